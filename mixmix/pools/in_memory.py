"""Define `mixmix.select`, which returns its selection as a dataset."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import datasets
import pyarrow.parquet as pq

from mixmix.corpus.corpus_config import CorpusConfig
from mixmix.errors import InputError
from mixmix.pools.output import DATA, Output
from mixmix.pools.pool import Part, Pool
from mixmix.pools.selecting import select_files
from mixmix.readers.records import Reader, Record

_ROW = "mixmix_row"


def select(
    pool: Any,
    target: Any,
    *,
    examples: int | None = None,
    tokens: int | None = None,
    tokenizer: str | Path | None = None,
    text_field: str | list[str] = "text",
) -> datasets.Dataset:
    """Select the examples of a pool that are best to train on for a target.

    The result is that of `mixmix select`, which can also use many cores or a cluster.

    Args:
        pool: a `datasets.Dataset`, or a path, pattern or URL, or a list of those paths. It may
            hold text, conversations or token ids.
        target: examples of what the model must do well, given in the same ways or as a list of
            records. With a mapping from names to targets, the worst served of them counts.
        examples: the number of examples to select.
        tokens: the number of tokens to select, in place of `examples`.
        tokenizer: a tokenizer.json, its folder or a Hub name. By default, words and marks count
            as tokens.
        text_field: the field or fields that hold a record's text, if they are not the usual ones.

    Returns:
        The selected rows with all their columns, shuffled. Copies, and rows that hold an example
        of the target, are left out.

    Raises:
        InputError: if a record cannot be read, or not exactly one of `examples` and `tokens` is a
            number above 0.
    """
    budget = examples if tokens is None else tokens
    if None not in (examples, tokens) or not budget or budget < 1:
        raise InputError("Give either examples or tokens, as a number above 0.")
    config = CorpusConfig.model_validate({"tokenizer": tokenizer, "text_field": text_field})
    reading, unit = Pool.of(config), "examples" if tokens is None else "tokens"
    named = target if isinstance(target, Mapping) and target else {"target": target}
    targets = {repr(name): _sources(reading, "target", one) for name, one in named.items()}
    sources = _sources(reading, "pool", pool)
    with TemporaryDirectory() as folder:
        select_files(reading, sources, targets, int(budget), unit, Output(Path(folder), workers=1))
        chosen = pq.read_table(Path(folder) / DATA)
    if isinstance(pool, datasets.Dataset):
        return pool.select(chosen[_ROW].to_numpy())
    return datasets.Dataset(chosen.drop_columns([_ROW] if _ROW in chosen.column_names else []))


def _sources(pool: Pool, name: str, given: Any) -> Part:
    places = given if isinstance(given, list | tuple) else [given]
    if all(isinstance(place, str | os.PathLike) for place in places):
        return [one for place in places for one in pool.sources(name, os.fspath(place))]
    if not isinstance(given, datasets.Dataset | list):
        raise InputError(f"The {name} is a {type(given).__name__}. Give a Dataset or a path.")
    return [(name, _Rows(name, given))]


@dataclass(frozen=True)
class _Rows:
    """A source whose records are in memory."""

    name: str
    rows: Any

    def records(self, reader: Reader) -> Iterator[Record]:
        rows = self.rows
        if isinstance(rows, datasets.Dataset):  # other columns may hold images, which are slow
            needed = reader.fields.columns(rows.column_names) or rows.column_names
            rows = rows.with_format(None).select_columns(sorted(needed))
        numbered = (r | {_ROW: n} if isinstance(r, dict) else r for n, r in enumerate(rows))
        return reader.rows(self.name, numbered)

    def __str__(self) -> str:
        return self.name

    stamp = __str__
