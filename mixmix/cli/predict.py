"""Apply a tabular run's model to a new file."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="the folder of a tabular run")
    parser.add_argument("file", type=Path, help="a table with the same feature columns")
    parser.add_argument("--out", type=Path, required=True, metavar="CSV")


def run(arguments: argparse.Namespace) -> None:
    from mixmix.tracks.tabular.predict import predict

    predict(arguments.run, arguments.file, arguments.out)
