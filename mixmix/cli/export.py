"""Print a run's weights in another trainer's config syntax."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cli.next_step import command, print_next
from mixmix.config.amounts import optional

USAGE = "RUN --format NAME [options]"
FIRST_RUN = """\
  mixmix export runs/text --format megatron --path 'data/{domain}'

  RUN       the output folder of `mixmix train` or `mixmix fit`
  --format  the trainer, such as megatron, olmo-core or hf
  --path    the path at which that trainer finds each domain's data"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "run", type=Path, help="the output folder of train or fit, or a weights.json"
    )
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
        help="the trainer's path to one domain's data, or to all if PATH contains {domain}",
    )
    parser.add_argument(
        "--samples",
        choices=["documents", "packed"],
        help="whether the trainer samples whole documents or packed sequences, if it can do either",
    )
    parser.add_argument(
        "--token-budget",
        metavar="N",
        help="the number of tokens that you will train on, such as 1T",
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
