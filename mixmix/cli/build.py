"""Write a mixture of a corpus's sources as one shuffled dataset."""

from __future__ import annotations

import argparse
from pathlib import Path

from mixmix.cli import pool_options
from mixmix.cli.next_step import command, print_next

USAGE = "WEIGHTS --data.path CORPUS (--examples N | --tokens N) --out DIR [options]"
FIRST_RUN = """\
  mixmix build runs/text --data.path corpus --tokens 1B --out mixed

  WEIGHTS      the output folder of `mixmix train` or `mixmix fit`, or "{web: 0.7, code: 0.3}"
  --data.path  the corpus, whose domains the weights name"""
_SOURCES = {
    "path": "a folder, a file, a pattern, a URL or hf:owner/name",
    "domain_field": "the field that names a record's source; by default each file is one",
    "domains": "each source's files, or its values of the domain field",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("weights", metavar="WEIGHTS", help="a run, a fit, a mapping or a schedule")
    pool_options.add_budget(parser)
    parser.add_argument("--seed", default="0", metavar="N", help="the seed of the draws")
    pool_options.add_options(parser, _SOURCES | pool_options.READING)


def run(arguments: argparse.Namespace) -> None:
    from mixmix.config.yaml_text import parse_yaml
    from mixmix.corpus.tokenizer_kinds import ByteTokenizer
    from mixmix.pools.building import build_files, phases_of
    from mixmix.pools.draws import EXAMPLES, LOSS_TOKENS, TOKENS
    from mixmix.pools.pool import Pool
    from mixmix.runs.weights import parse_weights, read_weights

    (budget, name), out = pool_options.budget_of(arguments), pool_options.output_of(arguments)
    unit = budget_unit = TOKENS if name == "tokens" else EXAMPLES
    if arguments.weights.startswith("{"):
        given, tokenizer = parse_yaml(arguments.weights, "WEIGHTS"), None
        weights = parse_weights(given)
    else:
        stored = read_weights(Path(arguments.weights).expanduser())
        weights, tokenizer = stored.for_training, getattr(stored, "tokenizer", None)
        unit = LOSS_TOKENS if stored.unit == "tokens" else EXAMPLES
    # A run's weights are shares of the tokens of the run's own tokenizer.
    is_named = tokenizer not in ("bytes", "none")
    config = pool_options.corpus_of(arguments, tokenizer=tokenizer if is_named else None)
    pool = Pool.of(config) if is_named or config.tokenizer else Pool(config, ByteTokenizer())
    seed = pool_options.whole(arguments.seed, "--seed", 0)
    print(build_files(pool, phases_of(weights), (unit, budget_unit), budget, seed, out))
    words = ["inspect", arguments.out, "--data.domain_field", "source"]
    print_next("give that folder to your trainer, or check it", command("mixmix", *words))
