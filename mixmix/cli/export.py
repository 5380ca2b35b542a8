"""Print a run's weights in another trainer's syntax."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cli.next_step import command, print_next
from mixmix.config.amounts import optional

USAGE = "RUN --format NAME [options]"
FIRST_RUN = """\
  mixmix export runs/text --format megatron --path 'data/{domain}'

  RUN       the folder of `mixmix train` or `mixmix fit`
  --format  the trainer, such as megatron, olmo-core or hf
  --path    where that trainer finds each domain"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, help="a folder of train or fit, or a weights.json")
    trainers = (
        "megatron, megatron-bridge, gpt-neox, levanter, nanotron, olmo-core, doremi, mosaic, "
        "litdata, hf, torchtitan, llama-factory, axolotl or ms-swift"
    )
    parser.add_argument("--format", required=True, metavar="NAME", help=trainers)
    parser.add_argument(
        "--path",
        action="append",
        default=[],
        metavar="[DOMAIN=]PATH",
        help="where the trainer finds one domain, or all if the path holds {domain}",
    )
    parser.add_argument(
        "--samples", choices=["documents", "packed"], help="what the trainer draws, if it can vary"
    )
    parser.add_argument(
        "--token-budget", metavar="N", help="the tokens that you will train on, such as 1T"
    )


def run(arguments: argparse.Namespace) -> None:
    from mixmix.export import export, parse_paths

    paths = parse_paths(arguments.run, arguments.path)
    budget = optional(arguments.token_budget, "--token-budget")
    print(export(arguments.run, arguments.format, paths, arguments.samples, budget))
    print_next(
        "paste that into your trainer's config, or save it",
        f"{command('mixmix', *arguments.words)} > mixture.txt",
        after_data=True,
    )
