"""Say what a corpus holds, before any training."""

from __future__ import annotations

import argparse

from mixmix.cli.next_step import command, print_next

USAGE = "[PATH] [--config FILE] [--all-files] [--data.KEY VALUE ...]"
FIRST_RUN = """\
  mixmix inspect corpus --data.tokenizer tokenizer.json

  PATH                 a folder, a file, a pattern or hf:owner/name
  --data.tokenizer     a tokenizer.json, a folder or a Hub name; by default a byte is a token
  --data.text_field    the field that holds a document, if it is not found
  --data.domain_field  the field that names a record's domain; by default each file is one"""

EPILOG = """\
The other settings are those of `mixmix train --config text.yaml --help`.
The tokens stay in the cache, so a run with the same settings starts at once."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # PATH is not declared, since argparse would take the first setting's value for it.
    parser.epilog = EPILOG
    parser.set_defaults(takes_overrides=True)
    parser.add_argument("--config", metavar="FILE", help="take the settings from a text config")
    parser.add_argument("--all-files", action="store_true", help="cut no list of files short")


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.overrides or arguments.config):
        arguments.parser.error("give a PATH or --config")

    from mixmix.corpus import prepare
    from mixmix.corpus.account import account_of, warnings_about_mixing
    from mixmix.errors import InputError, warn
    from mixmix.experiments.run_config import load_config
    from mixmix.experiments.text.text_config import TextConfig
    from mixmix.files import default_cache
    from mixmix.report.corpus_summary import print_account

    file, settings = arguments.config or "text.yaml", _as_settings(arguments.overrides)
    config = load_config(file, settings)
    if not isinstance(config, TextConfig):
        raise InputError(f"{arguments.config} is of the {config.track} track, which has no corpus.")
    store = prepare(config.data, config.cache or default_cache())
    account = account_of(store)
    print_account(config.data, store, account, arguments.all_files)
    for message in warnings_about_mixing(account):
        warn(message)
    print_next("find its weights", command("mixmix", "train", "--config", file, *settings))


def _as_settings(words: list[str]) -> list[str]:
    """The words, with the first that is no flag and no flag's value made into --data.path."""
    for place, word in enumerate(words):
        is_value = place and words[place - 1].startswith("--") and "=" not in words[place - 1]
        if not word.startswith("--") and not is_value:
            return [f"--data.path={word}", *words[:place], *words[place + 1 :]]
    return words
