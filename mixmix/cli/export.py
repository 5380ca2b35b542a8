"""Print a run's weights in another trainer's syntax."""

from __future__ import annotations

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a run folder or a weights.json")
    trainers = "megatron, gpt-neox, levanter, nanotron, doremi, mosaic, litdata or hf"
    parser.add_argument("--format", required=True, metavar="NAME", help=trainers)
    parser.add_argument(
        "--path",
        action="append",
        default=[],
        metavar="[DOMAIN=]PATH",
        help="where the trainer finds one domain, or all if the path holds {domain}",
    )
    parser.add_argument(
        "--samples", choices=["documents", "packed"], help="what mosaic, litdata or hf will draw"
    )
    parser.add_argument(
        "--token-budget", type=float, metavar="N", help="the length of the run that you will train"
    )


def run(arguments: argparse.Namespace) -> None:
    from mixmix.export import export, parse_paths

    paths = parse_paths(arguments.run, arguments.path)
    print(export(arguments.run, arguments.format, paths, arguments.samples, arguments.token_budget))
