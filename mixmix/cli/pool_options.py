"""Define the options that `select`, `cluster` and `build` share."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mixmix.cli.next_step import command
from mixmix.config.amounts import number
from mixmix.errors import InputError

if TYPE_CHECKING:
    from mixmix.corpus import CorpusConfig
    from mixmix.pools.output import Output

READING = {
    "tokenizer": "a tokenizer.json, a folder or a Hub name; by default words count as tokens",
    "eos_token": "the token that ends a document, if the tokenizer does not declare one",
    "text_field": "the field that holds a document, if it is not detected automatically",
    "format": "text, chat or tokens, if that is not detected automatically",
    "skip_broken": "true to skip and count malformed records",
    "keep_splits": "false to also read the files that are named as validation or test data",
}
"""Help for the corpus settings that all three commands take."""


def add_options(parser: argparse.ArgumentParser, settings: dict[str, str] = READING) -> None:
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="the folder or URL to write the dataset to")
    add("--format", choices=["parquet", "jsonl"], default="parquet", help="of the shards")
    add("--workers", metavar="N", help="tasks that run at once; by default as many as fit")
    add("--executor", choices=["local", "slurm", "ray"], default="local", help="where tasks run")
    for key, text in settings.items():
        add(f"--data.{key}", metavar="VALUE", help=text, required=key == "path")


def add_budget(parser: argparse.ArgumentParser) -> None:
    group = parser.add_mutually_exclusive_group(required=True)
    group.add_argument("--examples", metavar="N", help="the number of examples, such as 20k")
    group.add_argument("--tokens", metavar="N", help="the number of tokens, such as 1B")


def budget_of(arguments: argparse.Namespace) -> tuple[int, str]:
    unit = "examples" if arguments.tokens is None else "tokens"
    return whole(getattr(arguments, unit), f"--{unit}"), unit


def whole(text: str, flag: str, least: int = 1) -> int:
    value = round(number(text, flag), 3)
    if value < least or value % 1 or "%" in text:
        raise InputError(f"{flag} is {text}, but it must be a whole number, {least} or more.")
    return int(value)


def corpus_of(arguments: argparse.Namespace, **defaults: Any) -> CorpusConfig:
    from mixmix.config.loading import assign, parse_overrides, validate
    from mixmix.config.section import Section
    from mixmix.corpus import CorpusConfig

    settings: Any = type("Settings", (Section,), {"__annotations__": {"data": CorpusConfig}})
    given = {k: v for k, v in vars(arguments).items() if k.startswith("data.") and v is not None}
    values = {"data": defaults}
    for key, value in parse_overrides([f"--{key}={text}" for key, text in given.items()]):
        assign(values, key, value)
    return validate(settings, values, Path("the command"), given).data


def output_of(arguments: argparse.Namespace) -> Output:
    from mixmix.files import as_path
    from mixmix.pools.output import Output

    folder = as_path(arguments.out, use_listings_cache=False)  # other machines write there too
    workers = arguments.workers and whole(arguments.workers, "--workers")
    line = command("mixmix", *arguments.words)
    return Output(folder, arguments.format, arguments.executor, workers, line)
