"""Convert datasets from any format that mixmix reads to the formats that TRL expects."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import datasets
from torch.utils.data import Subset

from mixmix.errors import InputError, listed, warn
from mixmix.hf.named_datasets import Named, first_row
from mixmix.readers.conversations import Conversation
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import Fields, Form
from mixmix.readers.tool_calls import with_text_as_calls

FORMAT_COLUMNS = (
    *("text", "messages", "conversations", "prompt", "completion", "chosen", "rejected"),
    *("input_ids", "labels", "chat_template_kwargs"),
)
"""Columns whose presence, even when empty, tells TRL the format of a dataset."""
IMAGES = ("image", "images")
INSPECTED_ROWS = 256
"""Number of rows checked for fields that TRL would ignore."""
_FIELDS = Fields()
_TURNS = datasets.List(datasets.Json())  # turns differ in their keys


def as_table(dataset: Any) -> Any:
    """Convert a list of rows to a `datasets.Dataset`, as TRL and sentence-transformers require."""
    if isinstance(dataset, list | tuple | Subset) and first_row(dataset):
        rows = [dataset[row] for row in range(len(dataset))]
        return datasets.Dataset.from_list(rows, on_mixed_types="use_json")
    return dataset


def without_empty_columns(dataset: Any) -> Any:
    """Remove the format columns that are None in the first row.

    A source split from a combined table also has the other sources' columns, which would mislead
    TRL.
    """
    row = first_row(dataset)
    empty = [name for name in FORMAT_COLUMNS if name in row and row[name] is None]
    return dataset.remove_columns(empty) if empty else dataset


def to_sft_format(name: str, dataset: Any, text_field: str) -> Any:
    """Convert a dataset to a format that SFTTrainer reads, unless it already has one."""
    row = first_row(dataset)
    if not row or _is_read_by_trl(row, text_field):
        return dataset
    row = _used_fields(row)
    if not _FIELDS.fit(row):
        raise InputError(
            f"Dataset {name!r} has the columns {listed(row)}, which match no known format. Give it "
            f"{text_field!r}, 'messages', or 'prompt' and 'completion', or set formatting_func."
        )
    form = _FIELDS.form_of(row)
    convert = _Reading(name, form, text_field)
    convert.warn_of_unused(dataset)
    new_columns = {
        key: _TURNS if isinstance(value, list) and form.format == "chat" else None
        for key, value in convert(row).items()
    }
    image_columns = [column for column in IMAGES if column in row]
    features = None
    if form.format == "chat" and dataset.features:
        features = {key: kind or datasets.Value("string") for key, kind in new_columns.items()}
        features = datasets.Features(
            features | {key: dataset.features[key] for key in image_columns}
        )
    old_columns = [column for column in first_row(dataset) if column not in image_columns]
    return dataset.map(convert, remove_columns=old_columns, features=features)


def without_turns(dataset: Any) -> Any:
    """Convert chat-style prompts and completions to plain text, for use without a chat template."""
    if not isinstance(first_row(dataset).get("prompt"), list):
        return dataset
    plain = {key: datasets.Value("string") for key in ("prompt", "completion")}
    features = dataset.features and datasets.Features(dataset.features | plain)
    return dataset.map(_as_plain_text, features=features)


def with_images(named: Named) -> Named:
    """Give every row of every dataset an `images` list, which may be empty.

    If any source has images, TRL uses its image collator for all of them.
    """
    converted = {}
    for name, dataset in named.items():
        row = first_row(dataset)
        if row and (row.get("images") is None or "image" in row):
            features_kept = dataset.features and {
                k: v for k, v in dataset.features.items() if k != "image"
            }
            images = {"images": datasets.List(datasets.Image())}
            dataset = dataset.map(
                _images_listed,
                remove_columns=["image"] if "image" in row else None,
                features=features_kept and datasets.Features(features_kept | images),
            )
        converted[name] = dataset
    return converted


def has_images(dataset: Any) -> bool:
    return any(column in first_row(dataset) for column in IMAGES)


def has_turns(dataset: Any) -> bool:
    """Return True if the dataset is conversational: it holds lists of chat messages."""
    row = first_row(dataset)
    return any(isinstance(row.get(key), list) for key in ("messages", "prompt", "chosen"))


def has_completions(dataset: Any) -> bool:
    return {"prompt", "completion"} <= first_row(dataset).keys()


@dataclass
class EitherFormat:
    """Wraps TRL's image collator to set `completion_only_loss` from each batch's format.

    The collator itself supports only one format per run.
    """

    collator: Any

    def __call__(self, examples: list[Any]) -> Any:
        return replace(self.collator, completion_only_loss="completion" in examples[0])(examples)


@dataclass(frozen=True)
class _Reading:
    """Converts one record to TRL's columns."""

    name: str
    form: Form
    text_field: str

    def __call__(self, row: Mapping[str, Any]) -> dict[str, Any]:
        document = self._document(row)
        if isinstance(document, str):
            return {self.text_field: document}
        if not isinstance(document, Conversation):
            labels = document.ids.copy()
            labels[~document.counts] = -100
            return {"input_ids": document.ids.tolist(), "labels": labels.tolist()}
        turns = [with_text_as_calls(turn) for turn in document.messages]
        tools = {"tools": json.dumps(document.tools)}
        if len(self.form.fields) == 1:
            return {"messages": turns} | tools
        start = document.answers[0] if document.answers else len(turns) - 1
        return {"prompt": turns[:start], "completion": turns[start:]} | tools

    def warn_of_unused(self, dataset: Any) -> None:
        """Warn if the dataset's first rows have fields or loss masks that TRL will ignore."""
        unused = set()
        for document in map(self._document, islice(dataset, INSPECTED_ROWS)):
            if isinstance(document, Conversation):
                unused |= {part for part in document.unused if "'image" not in part}
                turns = enumerate(document.messages)
                answers = [
                    n for n, turn in turns if turn["role"] == "assistant" and turn["content"]
                ]
                trained_by_trl = answers if len(self.form.fields) == 1 else answers[-1:]
                if set(trained_by_trl) - set(document.answers):
                    unused.add("the flags that exclude an answer from the loss")
        if unused:
            warn(f"TRL ignores these parts of dataset {self.name!r}: {listed(sorted(unused))}.")

    def _document(self, row: Mapping[str, Any]) -> Any:
        try:
            return _FIELDS.read(dict(row), self.form)
        except BrokenRecordError as problem:
            raise InputError(f"A row of {self.name!r} cannot be used: {problem}.") from problem


def _is_read_by_trl(row: Mapping[str, Any], text_field: str) -> bool:
    """Return True if TRL reads this row correctly without conversion.

    ShareGPT rows do not qualify: TRL accepts them, but leaves their roles as "human" and "gpt".
    """
    if "input_ids" in row:
        return True
    if "prompt" in row:
        return "completion" in row and (isinstance(row["prompt"], str) or _are_turns(row["prompt"]))
    return _are_turns(row.get("messages")) or (text_field in row and "conversations" not in row)


def _are_turns(value: Any) -> bool:
    if not (isinstance(value, list) and value and isinstance(value[0], Mapping)):
        return False
    return all(turn.get("role") not in (None, "human", "gpt") for turn in value)


def _used_fields(row: Mapping[str, Any]) -> dict[str, Any]:
    """Return the row without None values, and without `text` if it has `conversations`."""
    is_chat = row.get("conversations") is not None
    return {k: v for k, v in row.items() if v is not None and not (is_chat and k == "text")}


def _as_plain_text(row: Mapping[str, Any]) -> dict[str, str]:
    prompt, completion = ([turn["content"] for turn in row[k]] for k in ("prompt", "completion"))
    return {"prompt": "\n\n".join([*prompt, ""]), "completion": "\n\n".join(completion)}


def _images_listed(row: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {"images": row.get("images") or ([] if row.get("image") is None else [row["image"]])}
