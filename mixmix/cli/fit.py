"""Find weights from runs that any trainer made, by fitting a mixing law to them."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mixmix.cli.next_step import command, print_export_next, print_next

USAGE = "TABLE [TABLE ...] --out DIR [options]"
FIRST_RUN = """\
  mixmix fit runs.csv --objective worst --out fit

  TABLE        a log of runs, with their weights and metrics; `mixmix plan` writes the weights
  --objective  mean, worst or excess
  --metrics    the columns that count; by default all
  --parameters and --token-budget  the real run's size and length, if the log has several
  --out        the folder for weights.json and report.html"""

MANY: dict[str, Any] = {"action": "extend", "nargs": "+", "default": []}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "tables",
        nargs="+",
        type=Path,
        metavar="TABLE",
        help="logs with each run's weights and metrics; or a table of weights, and then tables "
        "of metrics or folders of lm-evaluation-harness results",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for the results")
    more: dict[str, Any] = {"nargs": "+", "type": Path, "metavar": "TABLE"}
    parser.add_argument("--add", action="append", default=[], help="further runs", **more)
    parser.add_argument("--large", help="a few runs of the larger model to solve for", **more)

    aim = parser.add_argument_group("the aim")
    aim.add_argument(
        "--objective",
        choices=["mean", "worst", "excess"],
        default="mean",
        help="excess is the worst change from the baseline (default: mean)",
    )
    aim.add_argument("--parameters", metavar="N", help="the size of the real run's model")
    aim.add_argument("--metrics", metavar="NAME[=WEIGHT]", help="those that count", **MANY)
    aim.add_argument("--baseline", metavar="MIXTURE", help="by default the prior", **MANY)
    aim.add_argument("--pull", type=float, help="the coefficient of a KL penalty towards the prior")
    add_domain_arguments(parser).add_argument(
        "--run-tokens", metavar="N", help="the longest run's tokens, if the log does not count them"
    )

    reading = parser.add_argument_group("reading the tables", "A NAME may be a pattern: 'mmlu_*'.")
    reading.add_argument("--domains", metavar="NAME", help="the columns of weights", **MANY)
    reading.add_argument("--id", metavar="NAME", help="the column that names the runs")
    reading.add_argument("--size-column", metavar="NAME", help="the column of model sizes")
    reading.add_argument("--length-column", metavar="NAME", help="that of tokens or steps so far")
    reading.add_argument("--metric-column", metavar="NAME", help="that of a long table's metrics")
    reading.add_argument("--where", metavar="COLUMN=VALUE", help="the rows to keep", **MANY)
    reading.add_argument("--ignore", metavar="NAME", help="columns to leave out", **MANY)
    reading.add_argument("--higher-is-better", metavar="NAME", help="scores", **MANY)
    reading.add_argument("--lower-is-better", metavar="NAME", help="losses", **MANY)
    add_file_arguments(reading)


def add_file_arguments(group: Any) -> None:
    """Those that `mixmix solve` has too."""
    group.add_argument("--sheet", help="of a workbook")
    group.add_argument("--encoding", help="of a file that is not Unicode")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")


def add_domain_arguments(parser: argparse.ArgumentParser) -> Any:
    """Those that `mixmix plan` has too."""
    parser.add_argument("--seed", type=int, default=0)
    group = parser.add_argument_group(
        "the domains",
        "A MIXTURE is balanced, natural, words DOMAIN=SHARE, a run's folder or a file.\n"
        "Numbers may be written as 0.1, 10%, 2e9 or 2B.",
    )
    group.add_argument("--floor", metavar="[DOMAIN=]SHARE", help="the least weight", **MANY)
    group.add_argument("--cap", metavar="[DOMAIN=]SHARE", help="the most weight", **MANY)
    group.add_argument("--prior", metavar="MIXTURE", help="your guess; by default balanced", **MANY)
    group.add_argument("--tokens", metavar="DOMAIN=N", help="each one's size, or a file", **MANY)
    group.add_argument("--token-budget", metavar="N", help="the length of the real run")
    group.add_argument("--max-passes", metavar="N", help="over a domain in that run (default: 4)")
    group.add_argument("--olmix", type=Path, metavar="FILE", help="defaults from olmix's config")
    return group


def run(arguments: argparse.Namespace) -> None:
    from mixmix.logs.log_options import layout_of
    from mixmix.logs.parsing.limits import check_log

    for paths in filter(None, [arguments.tables, *arguments.add, arguments.large]):
        check_log(paths, layout_of(arguments), bool(arguments.metrics or arguments.olmix))

    from mixmix.logs.fit_logs import fit_folder
    from mixmix.report.fit_page import print_account, print_fit

    fit = fit_folder(arguments, print_account, _show_progress)
    print_fit(fit)
    print(f"Wrote {arguments.out / 'weights.json'} and {arguments.out / 'report.html'}.")
    if fit.is_sure:
        print_export_next(arguments.out, "tokens")
    else:
        print_next(
            "since that gain is not sure, plan the runs that would tell the most",
            command("mixmix", "plan", arguments.out),
        )


def _show_progress(steps: Sequence[Any]) -> Iterator[Any]:
    """One line that a terminal rewrites, and a line a step in a log."""
    end = "\r" if sys.stderr.isatty() else "\n"
    for done, step in enumerate(steps):
        print(f"Fitting and cross-validating: {done}/{len(steps)}", end=end, file=sys.stderr)
        yield step
    print(f"Fitting and cross-validating: {len(steps)}/{len(steps)}", file=sys.stderr)
