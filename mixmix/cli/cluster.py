"""Find domains in a pool, and write it with the column `cluster`."""

from __future__ import annotations

import argparse

from mixmix.cli import pool_options
from mixmix.cli.next_step import command, print_next

USAGE = "POOL --clusters K --out DIR [options]"
FIRST_RUN = """\
  mixmix cluster crawl --clusters 24 --out clustered

  POOL   a folder, a file, a pattern, a URL or hf:owner/name
  --out  gets the records, and a README.md that describes each cluster"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pool", metavar="POOL", help="text, conversations or token ids")
    parser.add_argument("--clusters", required=True, metavar="K", help="the number of clusters")
    parser.add_argument(
        "--cross",
        action="append",
        default=[],
        metavar="FIELD[:Q]",
        help="split each cluster by a field's values, or by Q quantiles of them; may be repeated",
    )
    parser.add_argument("--seed", default="0", metavar="N", help="the seed of the clustering")
    pool_options.add_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.pools.clustering import cluster_files
    from mixmix.pools.pool import Pool

    count = pool_options.whole(arguments.clusters, "--clusters")
    out = pool_options.output_of(arguments)
    seed, crossed = pool_options.whole(arguments.seed, "--seed", 0), {}
    for name, _, quantiles in (text.partition(":") for text in arguments.cross):
        crossed[name] = pool_options.whole(quantiles, f"--cross {name}:Q", 2) if quantiles else None
    pool = Pool.of(pool_options.corpus_of(arguments))
    print(cluster_files(pool, pool.sources("pool", arguments.pool), count, crossed, seed, out))
    words = ["inspect", arguments.out, "--data.domain_field", "cluster"]
    print_next("read README.md there, and use the clusters as domains", command("mixmix", *words))
