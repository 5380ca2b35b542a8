"""Select the examples of a pool that are best to train on for a target."""

from __future__ import annotations

import argparse

from mixmix.cli import pool_options
from mixmix.cli.next_step import command, print_next

USAGE = "POOL --target FILE (--examples N | --tokens N) --out DIR [options]"
FIRST_RUN = """\
  mixmix select crawl --target target.jsonl --examples 20k --out selected

  POOL      a folder, a file, a pattern, a URL or hf:owner/name
  --target  examples of what the model must do well: a hundred are enough"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pool", metavar="POOL", help="text, conversations or token ids")
    parser.add_argument(
        "--target",
        action="append",
        required=True,
        metavar="FILE",
        help="examples of the task; repeat the flag to serve the worst served of several",
    )
    pool_options.add_budget(parser)
    pool_options.add_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.pools.pool import Pool
    from mixmix.pools.selecting import select_files

    budget, out = pool_options.budget_of(arguments), pool_options.output_of(arguments)
    pool = Pool.of(pool_options.corpus_of(arguments))
    targets = {place: pool.sources("target", place) for place in arguments.target}
    print(select_files(pool, pool.sources("pool", arguments.pool), targets, *budget, out))
    words = [arguments.out, "--clusters", "8", "--out", f"{arguments.out.rstrip('/')}-clusters"]
    print_next("train on it, or see what it holds", command("mixmix", "cluster", *words))
