"""Read records that may hold only a prompt, which a model is to answer."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mixmix.readers.conversations import Dialogue, from_prompt
from mixmix.readers.record_forms import Fields, Form

PROMPT_FIELDS = ("prompt", "instruction", "question", "query")


class FieldsOrPrompt(Fields):
    """`Fields` that also accept a record with only a prompt, as a conversation with no answer."""

    @cached_property
    def forms(self) -> list[Form]:
        return [
            *Fields(self.names).forms,
            *(Form("chat", (name,), _prompt_only) for name in PROMPT_FIELDS),
        ]


def _prompt_only(row: dict[str, Any], field: str) -> Dialogue:
    context_fields = [name for name in ("input", "context") if isinstance(row.get(name), str)]
    return from_prompt(row | {"completion": []}, field, *context_fields, "completion")
