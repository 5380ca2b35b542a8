"""Read all the tokens of a Trainer's dataset quickly, to count them and to find copies."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import datasets
import numpy as np
import pyarrow as pa
from torch.utils.data import Subset

from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer_kinds import ByteTokenizer
from mixmix.data.overlap import Rows
from mixmix.data.streamed import Streamed
from mixmix.data.windows import PAD
from mixmix.hf.named_datasets import first_row, has_rows
from mixmix.readers.conversations import Conversation
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import Fields, TokenIds

TOKEN_COLUMNS = ("input_ids", "prompt_ids", "prompt_input_ids", "chosen_ids")
"""Columns in which the trainers keep what the model reads, in order of preference."""
_ROWS_AT_ONCE = 2**14
_FIELDS = Fields(allows_prompts=True)


def token_rows(dataset: Any) -> Iterator[Rows]:
    """Yield a dataset's rows in blocks, without padding. Rows that are still text give their bytes.

    A stream, or a dataset with neither tokens nor text, yields nothing.
    """
    row = first_row(dataset) if has_rows(dataset) else {}
    column = token_column(row)
    if column and _is_arrow(dataset):
        names = [name for name in (column, "labels", "attention_mask") if name in row]
        for table in dataset.select_columns(names).with_format("arrow").iter(_ROWS_AT_ONCE):
            yield _arrow_rows(table, column)
    elif row and len(_tokens_of(row)):
        for first in range(0, len(dataset), _ROWS_AT_ONCE):
            places = range(first, min(first + _ROWS_AT_ONCE, len(dataset)))
            yield python_rows([dataset[place] for place in places])


def examples_of(dataset: Any) -> list[TokenIds]:
    return [example for rows in token_rows(dataset) for example in rows.examples()]


def python_rows(rows: Sequence[Mapping[str, Any]]) -> Rows:
    return Rows.of([_tokens_of(row) for row in rows])


def token_column(row: Mapping[str, Any]) -> str | None:
    return next((name for name in TOKEN_COLUMNS if _is_flat(row.get(name))), None)


def is_quick_to_read(dataset: Any) -> bool:
    """Return True if reading all the tokens runs none of the user's code, and renders no text."""
    whole = dataset.dataset if isinstance(dataset, Subset) else dataset
    is_stored = _is_arrow(whole) or isinstance(whole, list | tuple)
    return is_stored and token_column(first_row(dataset)) is not None


def copy_keys(dataset: Any) -> Any:
    """Return a key for each row that is equal for copies, or None if finding out would be slow.

    A packed row is a copy of every other that has a repeated sequence, so they all stay together.
    A stream of tokens gets a function from a row to its key.
    """
    if isinstance(dataset, Streamed):
        row = dataset.sample[0]
        return _row_key if isinstance(row, Mapping) and token_column(row) else None
    if not is_quick_to_read(dataset):
        return None
    blocks = list(token_rows(dataset)) if "seq_lengths" in first_row(dataset) else None
    if blocks is None or not _is_arrow(dataset):
        return np.concatenate([rows.keys() for rows in token_rows(dataset)])
    lengths, counts = _flat(dataset.with_format("arrow")["seq_lengths"][:])
    ends = np.split(lengths, np.cumsum(counts)[_ROWS_AT_ONCE - 1 : -1 : _ROWS_AT_ONCE])
    keys = [Rows(b.tokens, np.cumsum(e)).keys() for b, e in zip(blocks, ends, strict=True)]
    _, sequence, copies = np.unique(np.concatenate(keys), return_inverse=True, return_counts=True)
    has_copy = np.add.reduceat(copies[sequence] > 1, np.cumsum(counts) - counts) > 0
    return np.where(has_copy, -1, np.arange(len(dataset)))


def question_keys(dataset: Any) -> np.ndarray | None:
    """Return `Rows.question_keys` of a whole dataset, or None if its rows have no tokens."""
    blocks = list(token_rows(dataset))
    rows = [
        block.tokens[a:b] for block in blocks for a, b in zip(block.starts, block.ends, strict=True)
    ]
    return Rows.of(rows).question_keys() if rows else None


def _row_key(row: Mapping[str, Any]) -> bytes:
    return _tokens_of(row).tobytes()


def _is_arrow(dataset: Any) -> bool:
    return isinstance(dataset, datasets.Dataset) and dataset.format["type"] != "custom"


def _is_flat(value: Any) -> bool:
    """Return True for one sequence of numbers, and False for a number or for several sequences."""
    return np.ndim(value[0]) == 0 if hasattr(value, "__len__") and np.size(value[:1]) else False


def _flat(column: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of lists as all their values, and the length of each list."""
    lengths = pa.compute.list_value_length(column).fill_null(0).to_numpy()
    return pa.compute.list_flatten(column).to_numpy().astype(np.int64), lengths


def _arrow_rows(table: pa.Table, column: str) -> Rows:
    tokens, lengths = _flat(table[column])
    lists = [name for name in table.column_names if hasattr(table[name].type, "value_type")]
    others = {name: _flat(table[name]) for name in lists if name != column}
    aligned = {name: values for name, (values, n) in others.items() if np.array_equal(n, lengths)}
    tokens, ends = _marked(tokens, aligned.get("labels")), np.cumsum(lengths, dtype=np.int64)
    if (mask := aligned.get("attention_mask")) is None or mask.all():
        return Rows(tokens, ends)
    return Rows(tokens[mask != 0], np.r_[0, np.cumsum(mask != 0)][ends])


def _marked(tokens: np.ndarray, labels: Any) -> np.ndarray:
    """Store the tokens outside the loss as ~id, if `labels` says which they are."""
    if np.shape(labels) != tokens.shape:
        return tokens
    return np.where(np.asarray(labels) == PAD, ~tokens, tokens)


def _tokens_of(row: Mapping[str, Any]) -> np.ndarray:
    if column := token_column(row):
        tokens, mask = np.asarray(row[column], np.int64), row.get("attention_mask", ())
        tokens = _marked(tokens, row.get("labels"))
        return tokens[np.asarray(mask) != 0] if np.shape(mask) == tokens.shape else tokens
    with suppress(BrokenRecordError):
        content = _FIELDS.read_python(row).content
        if isinstance(content, Conversation):
            (content,) = _byte_renderer().tokens([content])
        if isinstance(content, TokenIds):
            ids = content.ids.astype(np.int64)
            return np.where(content.counts, ids, ~ids)
        return np.frombuffer(content.encode(), np.uint8)
    return np.zeros(0, np.int64)


@cache
def _byte_renderer() -> Renderer:
    return Renderer(ByteTokenizer())
