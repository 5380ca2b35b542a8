"""Summarise a corpus's domains, files and token counts, without training."""

from __future__ import annotations

import argparse

from mixmix.cli.next_step import command, print_next

USAGE = "[PATH] [--config FILE] [--all-files] [--data.KEY VALUE ...]"
FIRST_RUN = """\
  mixmix inspect corpus --data.tokenizer tokenizer.json

  PATH                 a folder, a file, a pattern or hf:owner/name
  --data.tokenizer     a tokenizer.json, a folder or a Hub name; by default a byte is a token
  --data.text_field    the field that holds a document, if it is not detected automatically
  --data.domain_field  the field that names a record's domain; by default each file is one"""

EPILOG = """\
The other settings are those of `mixmix train --config text.yaml --help`.
The tokens stay in the cache, so a run with the same settings starts at once."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # PATH is not declared, since argparse would take the first setting's value for it.
    parser.epilog = EPILOG
    parser.set_defaults(takes_overrides=True)
    parser.add_argument("--config", metavar="FILE", help="take the settings from a text config")
    parser.add_argument(
        "--all-files", action="store_true", help="list every file, not only the first few"
    )


def run(arguments: argparse.Namespace) -> None:
    if not (arguments.overrides or arguments.config):
        arguments.parser.error("give a PATH or --config")

    from mixmix.corpus import prepare
    from mixmix.corpus.account import account_of, warnings_about_mixing
    from mixmix.errors import InputError, warn
    from mixmix.experiments.run_config import load_config
    from mixmix.experiments.text.text_config import TextConfig
    from mixmix.experiments.text.text_overlap import read_held_out
    from mixmix.files import default_cache
    from mixmix.report.corpus_summary import print_account, print_summary

    file, settings = arguments.config or "text.yaml", _as_settings(arguments.overrides)
    config = load_config(file, settings)
    if not isinstance(config, TextConfig):
        raise InputError(
            f"{arguments.config} is a config for the {config.track} track, which has no corpus. "
            "Give a config for the text track."
        )
    config, cache = config.with_own_tokenizer(), config.cache or default_cache()
    store = prepare(config.data, cache)
    account = account_of(store)
    print_account(config.data, store, account, arguments.all_files)
    held_out = read_held_out(config, store, cache)
    if held_out.targets:
        print_summary(config.data, store, held_out.targets, config.context, held_out.removed)
    for message in warnings_about_mixing(account):
        warn(message)
    if not arguments.config and any(domain.answers for domain in store.domains.values()):
        file = "finetune.yaml"
    print_next("find its weights", command("mixmix", "train", "--config", file, *settings))


def _as_settings(words: list[str]) -> list[str]:
    """Rewrite the first positional argument, if there is one, as `--data.path=PATH`."""
    for index, word in enumerate(words):
        previous = words[index - 1] if index else ""
        is_flag_value = previous.startswith("--") and "=" not in previous
        if not word.startswith("--") and not is_flag_value:
            return [f"--data.path={word}", *words[:index], *words[index + 1 :]]
    return words
