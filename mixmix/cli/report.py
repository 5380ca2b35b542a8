"""Rebuild a run's report.html."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run folder")


def run(arguments: argparse.Namespace) -> None:
    from mixmix.report import write_report

    print(write_report(arguments.run))
