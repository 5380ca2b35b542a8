"""Read a record of any known form into an `Example`: text, a conversation or token ids."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from mixmix.errors import listed
from mixmix.readers.conversations import (
    FURTHER_FIELDS,
    READER_VERSION,
    UNUSED_FIELD,
    Conversation,
    Dialogue,
    conversation_of,
    from_choices,
    from_messages,
    from_prompt,
    is_filled,
)
from mixmix.readers.fields import (
    MISSING,
    BrokenRecordError,
    as_text,
    describe_value,
    join_paragraphs,
    look_up,
    parse_if_json,
    require_field,
    wrong_value_error,
)

Format = Literal["auto", "text", "chat", "tokens"]
TEXT_FIELD = "text"
_LOSS_MASKS = ("completion_mask", "assistant_masks", "loss_mask", "label_mask")
MASK_FIELDS = ("attention_mask", "labels", *_LOSS_MASKS)
_EXTRAS = {
    "text": (),
    "chat": (*FURTHER_FIELDS, "instruction", "input", "context"),
    "tokens": MASK_FIELDS,
}
"""Optional fields that are read when present, for each format."""


class TokenIds(NamedTuple):
    ids: np.ndarray
    counts: np.ndarray
    """Boolean mask that is True for the tokens that count in the loss."""


class Form(NamedTuple):
    """One layout of a record: its format, the fields that it needs, and how to read them."""

    format: str
    fields: tuple[str, ...]
    read: Callable[..., Any]
    """Function of a record and its field names that returns text, a Dialogue or TokenIds."""

    def __str__(self) -> str:
        return f"{self.format} ({', '.join(self.fields)})"


class Example(NamedTuple):
    """One record, read. Every way into mixmix gives these, whatever the record's form."""

    content: Any
    """Text, a Conversation or TokenIds. A text file's text is an iterator of blocks."""
    form: Form
    id: str
    """The record's `id` field, or else its place, such as a file and a line."""
    fields: dict[str, Any]
    """The record as it was stored."""

    def unused_fields(self) -> set[str]:
        """Return the names of the record's fields that are not part of its content."""
        turns = self.content.messages if isinstance(self.content, Conversation) else []

        def is_used(name: str, value: Any) -> bool:
            if name not in _EXTRAS[self.form.format]:
                return any(column_of(field, [name]) for field in self.form.fields)
            is_text = isinstance(value, str) and not isinstance(parse_if_json(value), list | dict)
            return not is_text or any(value.strip() in turn["content"] for turn in turns)

        return {name for name, v in self.fields.items() if is_filled(v) and not is_used(name, v)}


def _text(row: dict[str, Any], *fields: str) -> str:
    if len(fields) > 1:
        return join_paragraphs(*(as_text(field, look_up(row, field)) for field in fields))
    if not isinstance(text := look_up(row, fields[0]), str):
        raise wrong_value_error(fields[0], text, "text")
    return text


def _instruction(row: dict[str, Any], prompt: str, answer: str) -> Dialogue:
    """Read a prompt and an answer, adding any `instruction`, `input` or `context` to the prompt.

    Alpaca has `input` and Dolly has `context`. Other datasets have both an instruction and a
    question.
    """
    if isinstance(row[prompt], list):  # the prompt is already a list of messages
        return from_prompt(row, prompt, answer)
    return from_prompt(row, *_prompt_fields(row, prompt), answer)


def _multiple_choice(row: dict[str, Any], prompt: str, choices: str, answer: str) -> Dialogue:
    return from_choices(row, *_prompt_fields(row, prompt), choices, answer)


def _prompt_only(row: dict[str, Any], prompt: str) -> Dialogue:
    return _instruction(row | {"completion": []}, prompt, "completion")


def _prompt_fields(row: dict[str, Any], prompt: str) -> list[str]:
    parts = dict.fromkeys(["instruction", prompt, "input", "context"])
    return [name for name in parts if name == prompt or isinstance(row.get(name), str)]


def _token_ids(row: dict[str, Any], field: str) -> TokenIds:
    ids = _integers(field, look_up(row, field))
    # A scalar `labels` is a class label, not a loss mask, so only lists are read.
    masks = {n: _integers(n, row[n]) for n in MASK_FIELDS if isinstance(row.get(n), list)}
    for name, values in masks.items():
        if len(values) != len(ids):
            raise BrokenRecordError(
                f"{name!r} has {len(values):,} entries for {len(ids):,} tokens. Fix it"
            )
    labels = masks.get("labels", ids)
    counts = labels != -100
    if (labels != ids)[counts].any():
        raise BrokenRecordError(
            f"'labels' must equal {field!r}, except for -100 at tokens with no loss. "
            "Leave it unshifted"
        )
    for name in masks.keys() & _LOSS_MASKS:
        counts &= masks[name] != 0
    not_padding = masks["attention_mask"] != 0 if "attention_mask" in masks else ids != -100
    return TokenIds(ids[not_padding], counts[not_padding])


def _integers(name: str, value: Any) -> np.ndarray:
    if not isinstance(value, list):
        raise wrong_value_error(name, value, "a list of whole numbers")
    if len(value) == 1 and isinstance(value[0], list):  # return_tensors adds a batch axis
        value = value[0]
    with suppress(ValueError):  # if it is ragged
        if (array := np.array(value)).ndim == 1 and array.dtype.kind in "ib":
            return array.astype(np.int64)
    for entry in value:
        if not (isinstance(entry, int | float) and abs(entry) < 2**53 and entry == int(entry)):
            raise BrokenRecordError(
                f"{name!r} holds {describe_value(entry)}, not a token's id. Fix it"
            )
    return np.array(value, np.int64)


PLAIN = Form("text", (TEXT_FIELD,), _text)
_USUAL_FORMS = (
    PLAIN,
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
"""Record layouts that are detected automatically, in order of preference."""
_PREFERENCE_FORMS = (
    *(
        Form("chat", (name, "chosen"), _instruction)
        for name in ("prompt", "instruction", "question")
    ),
    Form("chat", ("input", "chosen"), from_prompt),
    Form("chat", ("chosen",), from_messages),
)
_CHOICE_FORMS = tuple(
    Form("chat", ("question", choices, answer), _multiple_choice)
    for choices in ("choices", "options")
    for answer in ("answer", "answerKey", "label")
)
_PROMPT_FORMS = tuple(
    Form("chat", (name,), _prompt_only) for name in ("prompt", "instruction", "question", "query")
)
_TEMPLATED = Form("chat", (TEXT_FIELD,), _text)
"""Text that a chat template has already rendered, whose special tokens are read as such."""


@dataclass(frozen=True)
class Fields:
    """Reads a domain's records, using the field names and format that the user configured."""

    names: tuple[str, ...] = (TEXT_FIELD,)
    format: Format = "auto"
    setting: str = "data.text_field"
    """Name of the setting that error messages tell the user to change."""
    version: int = READER_VERSION
    allows_prompts: bool = False
    """True to also accept a record with only a prompt, as a conversation with no answer."""

    @cached_property
    def forms(self) -> list[Form]:
        """Layouts that a record may have, in order of preference."""
        if self.names == (TEXT_FIELD,) and self.format != "text":
            forms = [*_USUAL_FORMS, *(_PREFERENCE_FORMS if self.version > 2 else ())]
            if self.version > 3:
                pairs = next(n for n, form in enumerate(forms) if "question" in form.fields)
                forms[pairs:pairs] = _CHOICE_FORMS
                forms += [_TEMPLATED] if self.format == "chat" else []
            forms += _PROMPT_FORMS if self.allows_prompts else ()
        else:
            forms = [
                Form("text", self.names, _text),
                Form("chat", self.names, from_prompt if len(self.names) > 1 else from_messages),
                Form("tokens", self.names[:1], _token_ids),
            ]
            if len(self.names) > 1 and self.format == "auto":
                forms = forms[:2]
            if len(self.names) > 2:
                forms.insert(0, Form("chat", self.names, from_choices))
        return [form for form in forms if self.format in ("auto", form.format)]

    def read(self, row: dict[str, Any], place: str = "") -> Example:
        """Read a record in the first form that fits it. `place` is its id if it has none.

        Raises:
            BrokenRecordError: with the cause and the fix, if the record holds no example.
        """
        form = self.form_of(row)
        content = form.read(row, *form.fields)
        if form.format == "chat" and form is not _TEMPLATED:
            content = conversation_of(row, form.fields, content, self.version)
        return Example(content, form, place if row.get("id") is None else str(row["id"]), row)

    def read_python(self, row: Mapping[str, Any], place: str = "") -> Example:
        """Read a row of a dataset in memory, whose values may be arrays, or None if absent."""
        record = {
            name: value.tolist() if hasattr(value, "tolist") else value
            for name, value in row.items()
            if value is not None
        }
        if not self.fit(record):
            raise BrokenRecordError(
                f"it has the columns {listed(record)}, which match no known format. Give it "
                "'text', 'messages', or 'prompt' and 'completion', or name its fields"
            )
        return self.read(record, place)

    def form_of(self, row: dict[str, Any]) -> Form:
        """Return the first form that fits `row`, or else the one that will give the best error."""
        for form in self.forms:
            if form is PLAIN and type(row.get(TEXT_FIELD)) is str:  # fast path for plain text
                return form
            if _fits(row, form):
                return form
        form = next((form for form in self.forms if _has_fields(row, form)), self.forms[0])
        for name in form.fields:
            require_field(row, name, self.setting)
        return form

    def fit(self, row: dict[str, Any]) -> bool:
        """Return True if `row` fits any of the forms."""
        return any(_fits(row, form) for form in self.forms)

    def other_form(self, row: dict[str, Any]) -> Form | None:
        """Return a chat form whose fields the record has in addition to its text, or None."""
        chats = (form for form in self.forms if form.format == "chat" and form.fields != self.names)
        return next((form for form in chats if _has_fields(row, form)), None)

    def columns(self, names: Collection[str]) -> set[str]:
        """Return the columns among `names` needed to read a table's rows. Empty if no form fits."""
        present = [form for form in self.forms if all(column_of(f, names) for f in form.fields)]
        # Text and ids are large, so they are read only for the form that comes first.
        wanted = [f for f in present if f.fields == present[0].fields or f.format == "chat"]
        fields = {field for form in wanted for field in (*form.fields, *_EXTRAS[form.format])}
        if any(form.format == "chat" for form in wanted):
            fields.update(filter(UNUSED_FIELD.fullmatch, names))
        return {column for field in fields if (column := column_of(field, names))}


def column_of(field: str, names: Collection[str]) -> str | None:
    """Return the column that holds `field`, such as meta for meta.source, or None."""
    return next((name for name in (field, field.partition(".")[0]) if name in names), None)


def _has_fields(row: dict[str, Any], form: Form) -> bool:
    return all(look_up(row, field) is not MISSING for field in form.fields)


def _fits(row: dict[str, Any], form: Form) -> bool:
    if not _has_fields(row, form):
        return False
    value = look_up(row, form.fields[-1])
    if form.read in (from_choices, _multiple_choice):
        return isinstance(choices := look_up(row, form.fields[-2]), list | dict) and bool(choices)
    if form.format == "text":
        return isinstance(value, str) or len(form.fields) > 1
    if form.format == "tokens" or len(form.fields) > 1:
        return value is not None
    if isinstance(value, list):
        return not value or isinstance(value[0], dict)
    return isinstance(value, str)
