"""Rebuild the report.html of a run or of a fit."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cli.next_step import print_open_next

USAGE = "RUN"
FIRST_RUN = """\
  mixmix report runs/text

  RUN  the folder of `mixmix train` or `mixmix fit`, or a Trainer's output_dir"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="the folder of a run or of a fit")


def run(arguments: argparse.Namespace) -> None:
    from mixmix.report import write_report
    from mixmix.report.fit_page import write_fit_report
    from mixmix.runs.fit_file import FIT_FILE, Fit

    folder = arguments.run
    if (folder / FIT_FILE).exists():
        page = write_fit_report(folder, Fit.load(folder / FIT_FILE))
    else:
        page = write_report(folder)
    print(page)
    print_open_next(page, after_data=True)
