"""What a record holds: text, a conversation or token ids."""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from mixmix.readers.conversations import (
    FURTHER_FIELDS,
    READER_VERSION,
    UNUSED_FIELD,
    Conversation,
    Dialogue,
    conversation_of,
    from_messages,
    from_prompt,
)
from mixmix.readers.fields import (
    MISSING,
    BrokenRecordError,
    as_text,
    brief,
    look_up,
    paragraphs,
    required,
    wrong,
)

Format = Literal["auto", "text", "chat", "tokens"]
TEXT_FIELD = "text"
_LOSS_MASKS = ("completion_mask", "assistant_masks", "loss_mask", "label_mask")
BESIDE_IDS = ("attention_mask", "labels", *_LOSS_MASKS)
_EXTRAS = {
    "text": (),
    "chat": (*FURTHER_FIELDS, "instruction", "input", "context"),
    "tokens": BESIDE_IDS,
}
"""The further fields that are read if they are there."""


class TokenIds(NamedTuple):
    ids: np.ndarray
    counts: np.ndarray
    """Whether each token counts in the loss."""


class Form(NamedTuple):
    format: str
    fields: tuple[str, ...]
    read: Callable[..., Any]
    """From a record and the fields to text, a Dialogue or TokenIds."""

    def __str__(self) -> str:
        return f"{self.format} ({', '.join(self.fields)})"


def _text(row: dict[str, Any], *fields: str) -> str:
    if len(fields) > 1:
        return paragraphs(*(as_text(field, look_up(row, field)) for field in fields))
    if not isinstance(text := look_up(row, fields[0]), str):
        raise wrong(fields[0], text, "text")
    return text


def _instruction(row: dict[str, Any], prompt: str, answer: str) -> Dialogue:
    """Alpaca has an `input` beside the instruction, Dolly a `context`, and others a question."""
    if isinstance(row[prompt], list):  # messages already
        return from_prompt(row, prompt, answer)
    parts = ("instruction", prompt, "input", "context")
    given = [name for name in parts if name == prompt or isinstance(row.get(name), str)]
    return from_prompt(row, *dict.fromkeys(given), answer)


def _token_ids(row: dict[str, Any], field: str) -> TokenIds:
    ids = _integers(field, look_up(row, field))
    # A `labels` that is one number is a class, and has no say in the loss.
    beside = {n: _integers(n, row[n]) for n in BESIDE_IDS if isinstance(row.get(n), list)}
    for name, values in beside.items():
        if len(values) != len(ids):
            raise BrokenRecordError(
                f"{name!r} has {len(values):,} entries for {len(ids):,} tokens. Fix it"
            )
    labels = beside.get("labels", ids)
    counts = labels != -100
    if (labels != ids)[counts].any():
        raise BrokenRecordError(
            f"'labels' is not {field!r} with -100 where no loss counts. Leave it unshifted"
        )
    for name in beside.keys() & _LOSS_MASKS:
        counts &= beside[name] != 0
    real = beside["attention_mask"] != 0 if "attention_mask" in beside else ids != -100
    return TokenIds(ids[real], counts[real])


def _integers(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, list):
        raise wrong(name, value, "a list of whole numbers")
    if len(value) == 1 and isinstance(value[0], list):  # as return_tensors leaves one example
        value = value[0]
    with suppress(ValueError):  # if it is ragged
        if (array := np.array(value)).ndim == 1 and array.dtype.kind in "ib":
            return array.astype(np.int64)
    for entry in value:
        if not (isinstance(entry, int | float) and abs(entry) < 2**53 and entry == int(entry)):
            raise BrokenRecordError(f"{name!r} holds {brief(entry)}, not a token's id. Fix it")
    return np.array(value, np.int64)


_PLAIN = Form("text", (TEXT_FIELD,), _text)
_USUAL_FORMS = (
    _PLAIN,
    *(Form("chat", (name,), from_messages) for name in ("messages", "conversations")),
    Form("chat", ("prompt", "completion"), from_prompt),
    Form("chat", ("instruction", "output"), _instruction),
    Form("chat", ("instruction", "response"), _instruction),
    Form("chat", ("conversation",), from_messages),
    *(Form("tokens", (name,), _token_ids) for name in ("input_ids", "token_ids")),
    *(Form("text", (name,), _text) for name in ("content", "raw_content")),
    Form("chat", ("prompt", "response"), _instruction),
    Form("chat", ("question", "answer"), _instruction),
    Form("chat", ("input", "output"), from_prompt),
    *(Form("chat", (name, "response"), _instruction) for name in ("question", "query")),
    Form("chat", ("inputs", "targets"), from_prompt),
)
"""In order of preference."""
_PREFERENCE_FORMS = (
    *(
        Form("chat", (name, "chosen"), _instruction)
        for name in ("prompt", "instruction", "question")
    ),
    Form("chat", ("input", "chosen"), from_prompt),
    Form("chat", ("chosen",), from_messages),
)


@dataclass(frozen=True)
class Fields:
    """Where a domain's records keep their documents, as far as the user has said."""

    names: tuple[str, ...] = (TEXT_FIELD,)
    format: Format = "auto"
    setting: str = "data.text_field"
    """What to tell the user to change."""
    version: int = READER_VERSION

    @cached_property
    def forms(self) -> list[Form]:
        """The forms that a record may have, in order of preference."""
        if self.names == (TEXT_FIELD,) and self.format != "text":
            forms = [*_USUAL_FORMS, *(_PREFERENCE_FORMS if self.version > 2 else ())]
        else:
            forms = [
                Form("text", self.names, _text),
                Form("chat", self.names, from_prompt if len(self.names) > 1 else from_messages),
                Form("tokens", self.names[:1], _token_ids),
            ]
            forms = forms[:2] if len(self.names) > 1 and self.format == "auto" else forms
        return [form for form in forms if self.format in ("auto", form.format)]

    def read(self, row: dict[str, Any], form: Form | None = None) -> str | Conversation | TokenIds:
        """A record's document, in its own form unless one is given.

        Raises:
            BrokenRecordError: with the cause and the fix, if the record holds none.
        """
        form = form or self.form_of(row)
        found = form.read(row, *form.fields)
        if form.format == "chat":
            return conversation_of(row, form.fields, found, self.version)
        return found

    def form_of(self, row: dict[str, Any]) -> Form:
        """The first form that fits, or else the one whose reading will say what is wrong."""
        for form in self.forms:
            if form is _PLAIN and type(row.get(TEXT_FIELD)) is str:  # most records, so quickly
                return form
            if _fits(row, form):
                return form
        form = next((form for form in self.forms if _has_fields(row, form)), self.forms[0])
        for name in form.fields:
            required(row, name, self.setting)
        return form

    def fit(self, row: dict[str, Any]) -> bool:
        return any(_fits(row, form) for form in self.forms)

    def other_form(self, row: dict[str, Any]) -> Form | None:
        """A conversation that the record holds beside its text."""
        chats = (form for form in self.forms if form.format == "chat" and form.fields != self.names)
        return next((form for form in chats if _has_fields(row, form)), None)

    def columns(self, names: Collection[str]) -> set[str]:
        """Those of a table's columns that reading its rows may need. Empty if no form fits."""
        present = [form for form in self.forms if all(column_of(f, names) for f in form.fields)]
        # Text and ids are large, so they are read only for the form that comes first.
        wanted = [f for f in present if f.fields == present[0].fields or f.format == "chat"]
        fields = {field for form in wanted for field in (*form.fields, *_EXTRAS[form.format])}
        if any(form.format == "chat" for form in wanted):
            fields.update(filter(UNUSED_FIELD.fullmatch, names))
        return {column for field in fields if (column := column_of(field, names))}


def column_of(field: str, names: Collection[str]) -> str | None:
    """The column that holds a field, which may be nested."""
    return next((name for name in (field, field.partition(".")[0]) if name in names), None)


def _has_fields(row: dict[str, Any], form: Form) -> bool:
    return all(look_up(row, field) is not MISSING for field in form.fields)


def _fits(row: dict[str, Any], form: Form) -> bool:
    if not _has_fields(row, form):
        return False
    value = look_up(row, form.fields[-1])
    if form.format == "text":
        return isinstance(value, str) or len(form.fields) > 1
    if form.format == "tokens" or len(form.fields) > 1:
        return value is not None
    return isinstance(value, str) or (isinstance(value, list) and isinstance([*value, {}][0], dict))
