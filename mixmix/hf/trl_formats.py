"""Sources in the formats that TRL reads, from those that the corpus's readers know."""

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

DECIDING = (
    *("text", "messages", "conversations", "prompt", "completion", "chosen", "rejected"),
    *("input_ids", "labels", "chat_template_kwargs"),
)
"""TRL tells a format by whether these columns are there, even if they are empty."""
IMAGES = ("image", "images")
INSPECTED = 256
"""So many rows are looked at for parts that TRL cannot honour."""
_FIELDS = Fields()
_TURNS = datasets.List(datasets.Json())  # turns differ in their keys


def as_table(dataset: Any) -> Any:
    """TRL and sentence-transformers take only Hugging Face's datasets."""
    is_list = isinstance(dataset, list | tuple | Subset) and first_row(dataset)
    return (
        datasets.Dataset.from_list(list(dataset), on_mixed_types="use_json") if is_list else dataset
    )


def without_empty_columns(dataset: Any) -> Any:
    """A source that was cut from one table has the columns of the others too."""
    row = first_row(dataset)
    empty = [name for name in DECIDING if name in row and row[name] is None]
    return dataset.remove_columns(empty) if empty else dataset


def for_sft(name: str, dataset: Any, text_field: str) -> Any:
    """A dataset that SFTTrainer reads as it is, or else the same records in a form that it does."""
    row = first_row(dataset)
    if not row or _is_read_by_trl(row, text_field):
        return dataset
    if not _FIELDS.fit(row := _filled(row)):
        raise InputError(
            f"Dataset {name!r} has the columns {listed(row)}, which are of no known format. Give "
            f"it {text_field!r}, 'messages', or 'prompt' and 'completion', or set formatting_func."
        )
    form = _FIELDS.form_of(row)
    reading = _Reading(name, form, text_field)
    reading.warn_of_unused(dataset)
    made = {
        key: _TURNS if isinstance(value, list) and form.format == "chat" else None
        for key, value in reading(row).items()
    }
    kept = [column for column in IMAGES if column in row]
    features = None
    if form.format == "chat" and dataset.features:
        features = {key: kind or datasets.Value("string") for key, kind in made.items()}
        features = datasets.Features(features | {key: dataset.features[key] for key in kept})
    used_up = [column for column in first_row(dataset) if column not in kept]
    return dataset.map(reading, remove_columns=used_up, features=features)


def without_turns(dataset: Any) -> Any:
    """For a tokenizer with no chat template: a prompt and a completion as plain text."""
    if not isinstance(first_row(dataset).get("prompt"), list):
        return dataset
    plain = {key: datasets.Value("string") for key in ("prompt", "completion")}
    features = dataset.features and datasets.Features(dataset.features | plain)
    return dataset.map(_as_plain_text, features=features)


def with_images(named: Named) -> Named:
    """A list of images in every row. TRL has one collator for a run that has any."""
    listed_in = {}
    for name, dataset in named.items():
        row = first_row(dataset)
        if row and (row.get("images") is None or "image" in row):
            kinds = dataset.features and {k: v for k, v in dataset.features.items() if k != "image"}
            images = {"images": datasets.List(datasets.Image())}
            dataset = dataset.map(
                _images_listed,
                remove_columns=["image"] if "image" in row else None,
                features=kinds and datasets.Features(kinds | images),
            )
        listed_in[name] = dataset
    return listed_in


def has_images(dataset: Any) -> bool:
    return any(column in first_row(dataset) for column in IMAGES)


def has_turns(dataset: Any) -> bool:
    row = first_row(dataset)
    return any(isinstance(row.get(key), list) for key in ("messages", "prompt", "chosen"))


def has_completions(dataset: Any) -> bool:
    return {"prompt", "completion"} <= first_row(dataset).keys()


@dataclass
class EitherFormat:
    """TRL's collator for images is made for one format. This gives each batch that for its own."""

    collator: Any

    def __call__(self, examples: list[Any]) -> Any:
        return replace(self.collator, completion_only_loss="completion" in examples[0])(examples)


@dataclass(frozen=True)
class _Reading:
    """Turns a record into TRL's columns."""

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
        unused = set()
        for document in map(self._document, islice(dataset, INSPECTED)):
            if isinstance(document, Conversation):
                unused |= {part for part in document.unused if "'image" not in part}
                turns = enumerate(document.messages)
                said = [n for n, turn in turns if turn["role"] == "assistant" and turn["content"]]
                counted = said if len(self.form.fields) == 1 else said[-1:]
                if set(counted) - set(document.answers):
                    unused.add("the marks that keep an answer out of the loss")
        if unused:
            warn(f"TRL makes no use of these parts of {self.name!r}: {listed(sorted(unused))}.")

    def _document(self, row: Mapping[str, Any]) -> Any:
        try:
            return _FIELDS.read(dict(row), self.form)
        except BrokenRecordError as problem:
            raise InputError(f"A row of {self.name!r} cannot be used: {problem}.") from problem


def _is_read_by_trl(row: Mapping[str, Any], text_field: str) -> bool:
    """TRL takes ShareGPT too, but leaves its roles as "human" and "gpt"."""
    if "input_ids" in row:
        return True
    if "prompt" in row:
        return "completion" in row and (isinstance(row["prompt"], str) or _are_turns(row["prompt"]))
    return _are_turns(row.get("messages")) or (text_field in row and "conversations" not in row)


def _are_turns(value: Any) -> bool:
    if not (isinstance(value, list) and value and isinstance(value[0], Mapping)):
        return False
    return all(turn.get("role") not in (None, "human", "gpt") for turn in value)


def _filled(row: Mapping[str, Any]) -> dict[str, Any]:
    is_chat = row.get("conversations") is not None
    return {k: v for k, v in row.items() if v is not None and not (is_chat and k == "text")}


def _as_plain_text(row: Mapping[str, Any]) -> dict[str, str]:
    prompt, completion = ([turn["content"] for turn in row[k]] for k in ("prompt", "completion"))
    return {"prompt": "\n\n".join([*prompt, ""]), "completion": "\n\n".join(completion)}


def _images_listed(row: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {"images": row.get("images") or ([] if row.get("image") is None else [row["image"]])}
