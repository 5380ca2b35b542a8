"""Benchmark mixmix against standard tools, and print a Markdown table. Linux only."""

from __future__ import annotations

import argparse
import os
import re
import sys
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

from benchmarks.measure import Row, in_new_process

FAMILIES = {
    "demo": "commands:demo",
    "busy": "commands:busy",
    "dsir": "pools:against_dsir",
    **{
        name: f"{name}:rows"
        for name in (
            *("text", "vocabulary", "callback", "proxies", "gptneo", "batches", "solver"),
            *("tokenise", "tabular", "head", "trainer", "search", "keep", "fit", "startup"),
            *("overlap", "long_rows", "gpu", "pools", "install"),
        )
    },
}


def measure(family: str, data: Path | None) -> list[Row]:
    module, function = FAMILIES[family].split(":")
    with redirect_stdout(sys.stderr):  # keep the runs' output out of the table
        return list(getattr(import_module(f"benchmarks.{module}"), function)(data))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", metavar="FAMILY", help=", ".join(FAMILIES))
    parser.add_argument("--data", type=Path, help="real data; see docs/evidence/performance.md")
    options = parser.parse_args()
    if unknown := min(set(options.families) - set(FAMILIES), default=None):
        parser.error(f"no family {unknown!r}; choose from {', '.join(FAMILIES)}")

    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    print(f"{models[0] if models else 'Unknown CPU'}, {os.cpu_count()} cores\n")
    print("| work | baseline | mixmix | outcome |")
    print("|---" * 4 + "|")
    for family in options.families or FAMILIES:
        for row in in_new_process(measure, family, options.data)[0]:
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
