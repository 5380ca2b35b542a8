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
    "day_first": ("BOOL", "true if 01/02/2024 means 1 February"),
    "encoding": ("NAME", "the file's encoding, such as cp1251"),
    "header": ("BOOL", "true if the file has a header row"),
    "sheet": ("NAME", "the sheet to read from a workbook"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="the folder of a tabular run")
    parser.add_argument("file", type=Path, help="a table with the same feature columns")
    parser.add_argument("--out", type=Path, required=True, metavar="CSV", help="the table to write")
    group = parser.add_argument_group("if the file's format differs from the training file's")
    for name, (metavar, meaning) in _OPTIONS.items():
        group.add_argument(f"--data.{name}", dest=name, metavar=metavar, help=meaning)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.experiments.tables.prediction import predict

    given = {name: value for name, value in vars(arguments).items() if name in _OPTIONS and value}
    predict(arguments.run, arguments.file, arguments.out, given)
    print_next("look at the predictions", command("head", arguments.out), after_data=True)
