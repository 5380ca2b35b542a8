"""Plan which mixtures to train for `mixmix fit`: a first batch, or the most useful next ones."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from mixmix.cli.fit import add_domain_arguments
from mixmix.cli.next_step import command, print_next
from mixmix.errors import InputError
from mixmix.files import write_text

USAGE = "DOMAIN [DOMAIN ...] [--out CSV] [options]"
FIRST_RUN = """\
  mixmix plan web code maths --out runs.csv

  DOMAIN     the domains' names or, for further runs, the folder of a fit
  --runs     how many runs you can afford
  --compute  a budget in FLOPs, to have the runs' sizes and lengths chosen too
  --out      the table to write; by default it is printed"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "domains", nargs="*", metavar="DOMAIN", help="the domains' names, or the folder of a fit"
    )
    parser.add_argument(
        "--runs",
        type=int,
        metavar="N",
        help="the number of runs (default for K domains: 2(K + 1) at first, K / 2 after a fit)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="CSV", help="the table to write; by default it is printed"
    )
    parser.add_argument(
        "--compute",
        metavar="FLOPS",
        help="choose run sizes and lengths for this budget, such as 1e19, or 1%% of the real run",
    )
    parser.add_argument(
        "--parameters", metavar="N", help="the real run's model size, in parameters"
    )
    add_domain_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.logs.plan_runs import plan

    out = arguments.out
    if out is not None and out.exists():
        raise InputError(f"{out} exists, and may hold your losses. Choose another --out.")
    table, spending, fit_words = plan(arguments)
    if spending:
        print(spending, file=sys.stderr if out is None else sys.stdout)
    if out is None:
        print(table, end="")
        print_next(
            "save the plan, so that each run's metrics can be added to it",
            command("mixmix", *arguments.words, "--out", "runs.csv"),
            after_data=True,
        )
    else:
        write_text(out, table)
        print(f"Wrote {out}.")
        _print_fit_next(arguments.domains, out, fit_words)


def _print_fit_next(domains: list[str], table: Path, fit_words: list[str] | None) -> None:
    purpose = "train each row, add a column for each metric, and fit a law"
    if fit_words is None:
        purpose += ", with your earlier tables and flags in place of runs.csv"
        fit_words = ["fit", "runs.csv", "--out", domains[0]]
    if len(domains) == 1 and Path(domains[0]).is_dir():
        line = command("mixmix", *fit_words, "--add", table)
    else:
        line = command("mixmix", "fit", table, *fit_words, "--out", table.parent / "fit")
    print_next(purpose, line)
