"""Read an SFT trainer's datasets as examples, and tokenise their conversations by one rule."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any

import datasets
import numpy as np

from mixmix.corpus.rendering import Renderer
from mixmix.data.windows import PAD
from mixmix.errors import InputError
from mixmix.hf.named_datasets import first_row
from mixmix.hf.trl_formats import IMAGES, trl_form
from mixmix.readers.conversations import READER_VERSION, Conversation, is_masked
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import Example, Fields, TokenIds
from mixmix.readers.tool_calls import with_text_as_calls

INSPECTED_ROWS = 512
"""Number of rows, evenly spaced, that are checked for parts that would not be used."""
_USUAL = {version: Fields(version=version) for version in (3, READER_VERSION)}
_TURNS = datasets.List(datasets.Json())  # turns differ in their keys


@dataclass
class SftSet:
    """One dataset of an SFT run.

    Args:
        names: the fields that the user named for it, if any.
    """

    name: str
    dataset: Any
    text_field: str
    names: Sequence[str] | None = None
    version: int = READER_VERSION

    @cached_property
    def form(self) -> str | None:
        """The form in which TRL would read the whole of each row, or None if there is none."""
        form = None if self.names else trl_form(first_row(self.dataset), self.text_field)
        if form in (None, "text", "token ids") or self.version < 4:
            return form
        if self.has_marks or any(map(_has_turns_in_other_fields, self.sample)):
            return None
        return form

    @cached_property
    def sample(self) -> list[Example]:
        """Examples from all over the dataset. A row that only TRL can read is skipped."""
        rows = self.dataset
        if isinstance(rows, datasets.Dataset):
            places = np.linspace(0, len(rows) - 1, min(len(rows), INSPECTED_ROWS)).astype(int)
            rows = rows.select(places).remove_columns(set(IMAGES) & set(rows.column_names))
        elif isinstance(rows, datasets.IterableDataset):
            rows = rows.take(INSPECTED_ROWS)
        examples = []
        for row in islice(rows, INSPECTED_ROWS):
            with suppress(BrokenRecordError):
                examples.append(self._read(row))
        return examples

    @property
    def conversations(self) -> list[Conversation]:
        return [one.content for one in self.sample if isinstance(one.content, Conversation)]

    @property
    def has_marks(self) -> bool:
        """True if the data marks some answers as not to be trained on."""
        return any(is_masked(turn) for one in self.conversations for turn in one.messages)

    @property
    def has_prompts(self) -> bool:
        """True if the rows hold a prompt and an answer apart, and not one list of messages."""
        return any(len(one.form.fields) > 1 for one in self.sample[:1])

    def in_trl_form(self) -> Any:
        """Return the dataset in a form that TRL reads, converting it if necessary."""
        if self.form or not (row := first_row(self.dataset)):
            return self.dataset
        convert = SftSet(self.name, None, self.text_field, self.names, self.version)._to_trl
        converted, features = convert(row), None
        kept = [column for column in IMAGES if column in row]
        if "tools" in converted and self.dataset.features:
            string = datasets.Value("string")
            kinds = {k: _TURNS if isinstance(v, list) else string for k, v in converted.items()}
            kinds |= {key: self.dataset.features[key] for key in kept}
            if "chat_template_kwargs" in converted:
                kinds["chat_template_kwargs"] = datasets.Json()
            features = datasets.Features(kinds)
        old_columns = [column for column in row if column not in kept]
        return self.dataset.map(convert, remove_columns=old_columns, features=features)

    def unused_parts(self, renderer: Renderer | None) -> Iterator[str]:
        """Describe what is left out of the sample's conversations, by the reader or a template."""
        for conversation in self.conversations:
            yield from (part for part in conversation.unused if "'image" not in part)
            with suppress(BrokenRecordError):  # reported if the row is rendered for training
                if renderer and conversation.answers:
                    yield from renderer.unused(conversation, renderer.parts(conversation))

    def _read(self, row: Mapping[str, Any]) -> Example:
        if self.names:
            fields = Fields(tuple(self.names), "chat" if self.names[1:] else "auto", "`fields`")
        elif trl_form(row, self.text_field) == "text":
            fields = Fields((self.text_field,), "text")
        else:  # TRL prefers a conversation to any `text` beside it
            fields, row = _USUAL[self.version], {**row, "text": None}
        return fields.read_python(row)

    def _to_trl(self, row: Mapping[str, Any]) -> dict[str, Any]:
        with _naming(self.name):
            content, form, *_ = self._read(row)
        if isinstance(content, str):
            return {self.text_field: content}
        if isinstance(content, TokenIds):
            return _columns(content)
        turns = [with_text_as_calls(turn) for turn in content.messages]
        shared: dict[str, Any] = {"tools": json.dumps(content.tools)}
        if "chat_template_kwargs" in row and self.version > 3:
            shared["chat_template_kwargs"] = content.options or {}
        if len(form.fields) == 1:
            for place in range(content.answers[0] if content.answers and self.version > 3 else 0):
                turns[place] = turns[place] | {"masked": True}
            return {"messages": turns} | shared
        start = content.answers[0] if content.answers else len(turns) - 1
        return {"prompt": turns[:start], "completion": turns[start:]} | shared


def is_stock(sets: Collection[SftSet]) -> bool:
    """Return True if TRL reads every set, and all the conversations are in the same form."""
    forms = {one.form for one in sets if one.conversations or one.form} - {"text", "token ids"}
    return len(forms) <= 1 and None not in forms


def counts_prompts(sets: Collection[SftSet], args: Any) -> bool:
    """Return True if the run's settings put the loss on prompts as well as answers.

    Left unset, they mean what they do in TRL: answers only, unless all the data is whole
    conversations.
    """
    if args.assistant_only_loss or args.completion_only_loss is not None:
        return not (args.assistant_only_loss or args.completion_only_loss)
    return not any(one.has_prompts or one.has_marks for one in sets if one.conversations)


def rendered(name: str, dataset: Any, renderer: Renderer, processes: int | None) -> Any:
    """Tokenise conversations in a form of TRL's, and drop those with no answer that counts."""
    options = {"num_proc": processes} if isinstance(dataset, datasets.Dataset) else {}
    render, columns = partial(_render, name, renderer), list(first_row(dataset))
    return dataset.map(render, batched=True, remove_columns=columns, **options)


def _render(name: str, renderer: Renderer, batch: Mapping[str, list[Any]]) -> dict[str, list[Any]]:
    rows = (dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True))
    fields = _USUAL[READER_VERSION]
    with _naming(name):
        conversations = [fields.read_python(row | {"text": None}).content for row in rows]
        found = list(map(_columns, renderer.tokens([one for one in conversations if one.answers])))
    return {column: [one[column] for one in found] for column in ("input_ids", "labels")}


def _columns(tokens: TokenIds) -> dict[str, list[int]]:
    ids = tokens.ids.astype(np.int64)
    return {"input_ids": ids.tolist(), "labels": np.where(tokens.counts, ids, PAD).tolist()}


def _has_turns_in_other_fields(example: Example) -> bool:
    """Return True if a system prompt, a history or an answer lies outside the form's own fields."""
    stored = (example.fields[name] for name in example.form.fields)
    turns = sum(len(value) if isinstance(value, list) else 1 for value in stored)
    return len(example.content.messages) > turns


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenRecordError as problem:
        raise InputError(f"A row of {name!r} cannot be used: {problem}.") from problem
