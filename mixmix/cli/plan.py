"""Write the mixtures to train for `mixmix fit`: the first ones, or the most useful next ones."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cli.fit import add_domain_arguments
from mixmix.errors import InputError
from mixmix.files import write_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "domains", nargs="*", metavar="DOMAIN", help="the domains' names, or the folder of a fit"
    )
    parser.add_argument(
        "--runs", type=int, metavar="N", help="for K domains, by default 2(K + 1), and later K / 2"
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="by default it is printed")
    add_domain_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.run_tables.planning import plan

    out = arguments.out
    if out is None:
        print(plan(arguments), end="")
    elif out.exists():
        raise InputError(f"{out} exists, and may hold your losses. Choose another --out.")
    else:
        write_text(out, plan(arguments))
        print(f"Wrote {out}. Train each row, add a column for each metric, and run `mixmix fit`.")
