"""Find weights by fitting a mixing law to the logs of runs from any trainer."""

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
  --metrics    the metric columns to optimise; by default all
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
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the output folder")
    tables: dict[str, Any] = {"nargs": "+", "type": Path, "metavar": "TABLE"}
    parser.add_argument(
        "--add", action="append", default=[], help="logs of additional runs", **tables
    )
    parser.add_argument(
        "--large", help="logs of a few runs of the larger model that the weights are for", **tables
    )

    objective = parser.add_argument_group("the objective")
    objective.add_argument(
        "--objective",
        choices=["mean", "worst", "excess"],
        default="mean",
        help="minimise the mean metric, the worst metric, or (excess) the worst change in a metric "
        "from the baseline (default: mean)",
    )
    objective.add_argument(
        "--parameters", metavar="N", help="the real run's model size, in parameters"
    )
    objective.add_argument(
        "--metrics", metavar="NAME[=WEIGHT]", help="the metrics to optimise", **MANY
    )
    objective.add_argument(
        "--baseline",
        metavar="MIXTURE",
        help="the mixture to compare with (default: the prior)",
        **MANY,
    )
    objective.add_argument(
        "--pull", type=float, help="the coefficient of a KL penalty towards the prior"
    )
    add_domain_arguments(parser).add_argument(
        "--run-tokens", metavar="N", help="the longest run's tokens, if the log does not count them"
    )

    reading = parser.add_argument_group("reading the tables", "A NAME may be a pattern: 'mmlu_*'.")
    reading.add_argument("--domains", metavar="NAME", help="the weight columns", **MANY)
    reading.add_argument("--id", metavar="NAME", help="the column that names the runs")
    reading.add_argument("--size-column", metavar="NAME", help="the column of model sizes")
    reading.add_argument(
        "--length-column", metavar="NAME", help="the column of tokens or steps trained so far"
    )
    reading.add_argument(
        "--metric-column", metavar="NAME", help="the column of metric names, in a long-format table"
    )
    reading.add_argument("--where", metavar="COLUMN=VALUE", help="the rows to keep", **MANY)
    reading.add_argument("--ignore", metavar="NAME", help="columns to leave out", **MANY)
    reading.add_argument("--higher-is-better", metavar="NAME", help="metrics to maximise", **MANY)
    reading.add_argument("--lower-is-better", metavar="NAME", help="metrics to minimise", **MANY)
    add_file_arguments(reading)


def add_file_arguments(group: Any) -> None:
    """Add the file-reading flags that `mixmix fit` and `mixmix solve` share."""
    group.add_argument("--sheet", help="the sheet to read from a workbook")
    group.add_argument("--encoding", help="the file's encoding, if it is not Unicode")
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','"
    )


def add_domain_arguments(parser: argparse.ArgumentParser) -> Any:
    """Add the domain flags that `mixmix fit` and `mixmix plan` share, and return their group."""
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    group = parser.add_argument_group(
        "the domains",
        "A MIXTURE is balanced, natural, DOMAIN=SHARE pairs, a run's folder or a file.\n"
        "Numbers may be written as 0.1, 10%, 2e9 or 2B.",
    )
    group.add_argument("--floor", metavar="[DOMAIN=]SHARE", help="the minimum weight", **MANY)
    group.add_argument("--cap", metavar="[DOMAIN=]SHARE", help="the maximum weight", **MANY)
    group.add_argument(
        "--prior", metavar="MIXTURE", help="your guess at good weights (default: balanced)", **MANY
    )
    group.add_argument(
        "--tokens",
        metavar="DOMAIN=N",
        help="each domain's size in tokens, or a file of sizes",
        **MANY,
    )
    group.add_argument("--token-budget", metavar="N", help="the real run's length in tokens")
    group.add_argument(
        "--max-passes",
        metavar="N",
        help="the maximum passes over a domain in the real run (default: 4)",
    )
    group.add_argument(
        "--olmix", type=Path, metavar="FILE", help="an olmix config to take defaults from"
    )
    return group


def run(arguments: argparse.Namespace) -> None:
    from mixmix.logs.parsing.limits import check_log

    for paths in filter(None, [arguments.tables, *arguments.add, arguments.large]):
        check_log(paths)

    from mixmix.logs.fit_logs import fit_folder
    from mixmix.report.fit_page import print_account, print_fit

    fit = fit_folder(arguments, print_account, _show_progress)
    print_fit(fit)
    print(f"Wrote {arguments.out / 'weights.json'} and {arguments.out / 'report.html'}.")
    if fit.is_sure:
        print_export_next(arguments.out, "tokens")
    else:
        print_next(
            "since that gain is uncertain, plan the most informative further runs",
            command("mixmix", "plan", arguments.out),
        )


def _show_progress(steps: Sequence[Any]) -> Iterator[Any]:
    """Yield the steps and print progress: in place on a terminal, or a line per step in a log."""
    end = "\r" if sys.stderr.isatty() else "\n"
    for done, step in enumerate(steps):
        print(f"Fitting and cross-validating: {done}/{len(steps)}", end=end, file=sys.stderr)
        yield step
    print(f"Fitting and cross-validating: {len(steps)}/{len(steps)}", file=sys.stderr)
