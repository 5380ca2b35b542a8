"""Find weights from scores computed elsewhere."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from mixmix.cli.fit import add_file_arguments
from mixmix.cli.next_step import command, print_export_next, print_next

USAGE = "SCORES [--out JSON] [options]"
FIRST_RUN = """\
  mixmix solve scores.npz --out weights.json

  SCORES       each example's group, and its log-likelihood under each group's model
  --bootstrap  how many resamples to take, for an interval on each weight
  --out        the file for the weights"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scores", type=Path, help="a .npz, CSV or Parquet file of scores")
    limit: dict[str, Any] = {"action": "append", "default": [], "metavar": "[GROUP=]SHARE"}
    parser.add_argument("--floor", help="the minimum weight, for one group or all", **limit)
    parser.add_argument("--cap", help="the maximum weight, for one group or all", **limit)
    parser.add_argument(
        "--bootstrap",
        type=int,
        default=0,
        metavar="N",
        help="resamples for an interval on each weight",
    )
    parser.add_argument(
        "--out", type=Path, metavar="JSON", help="also save the weights to this file"
    )
    add_file_arguments(parser.add_argument_group("reading a table"))


def run(arguments: argparse.Namespace) -> None:
    from mixmix.cli.score_files import solve_file
    from mixmix.report.terminal import mixture_table, print_table

    mixture = solve_file(arguments)
    print_table(mixture_table(mixture))
    print(f"{'Converged' if mixture.converged else 'Not converged'}: the gap is {mixture.gap:.2g}.")
    if arguments.out:
        print_export_next(arguments.out, "sequences")
    else:
        again = command("mixmix", *arguments.words, "--out", "weights.json")
        print_next("save the weights", again)
