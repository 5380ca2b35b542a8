"""Apply a tabular run's model to a new file."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cli.next_step import command, print_next

USAGE = "RUN FILE --out CSV [options]"
FIRST_RUN = """\
  mixmix predict runs/tabular new.csv --out predictions.csv

  RUN    the folder of a tabular run
  FILE   the rows to predict; they need no target and no group
  --out  the table to write"""

_OPTIONS = {
    "decimal": ("MARK", "the decimal mark, . or ,"),
    "day_first": ("BOOL", "whether 01/02/2024 is in February"),
    "encoding": ("NAME", "such as cp1251"),
    "header": ("BOOL", "whether a row names the columns"),
    "sheet": ("NAME", "the sheet of a workbook"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="the folder of a tabular run")
    parser.add_argument("file", type=Path, help="a table with the same feature columns")
    parser.add_argument("--out", type=Path, required=True, metavar="CSV")
    group = parser.add_argument_group("where the file is written otherwise than the training file")
    for name, (metavar, meaning) in _OPTIONS.items():
        group.add_argument(f"--data.{name}", dest=name, metavar=metavar, help=meaning)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.experiments.tables.prediction import predict

    given = {name: value for name, value in vars(arguments).items() if name in _OPTIONS and value}
    predict(arguments.run, arguments.file, arguments.out, given)
    print_next("look at the predictions", command("head", arguments.out), after_data=True)
