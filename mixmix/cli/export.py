"""Print a run's weights in another trainer's config syntax."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import Any

from mixmix.cli.next_step import command, print_next
from mixmix.config.amounts import optional

USAGE = "RUN --format NAME [options]"
FIRST_RUN = """\
  mixmix export runs/text --format megatron --path 'data/{domain}'

  RUN       the output folder of `mixmix train` or `mixmix fit`
  --format  the trainer, such as megatron, olmo-core or hf
  --path    the path at which that trainer finds each domain's data"""


class _HelpWithFormats(argparse.Action):
    """Print the help, followed by the names of all export formats."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        # Imported only here: it loads NumPy and pydantic, and every command builds this parser.
        from mixmix.export.formats import FORMATS

        parser.epilog = textwrap.fill(
            f"formats: {', '.join(FORMATS)}", subsequent_indent="  ", break_on_hyphens=False
        )
        parser.print_help()
        parser.exit()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-h", "--help", action=_HelpWithFormats, nargs=0, help="show this help and the formats"
    )
    parser.add_argument(
        "run", type=Path, help="the output folder of train or fit, or a weights.json"
    )
    parser.add_argument("--format", required=True, metavar="NAME", help="one of the formats below")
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
    parser.add_argument(
        "--steps", type=int, metavar="N", help="the steps that you will train for, for a schedule"
    )


def run(arguments: argparse.Namespace) -> None:
    from mixmix.export import export, parse_paths

    paths = parse_paths(arguments.run, arguments.path)
    budget = optional(arguments.token_budget, "--token-budget")
    print(
        export(arguments.run, arguments.format, paths, arguments.samples, budget, arguments.steps)
    )
    print_next(
        "paste that into your trainer's config, or save it",
        f"{command('mixmix', *arguments.words)} > mixture.txt",
        after_data=True,
    )
