"""Records that may hold only a prompt, for a model to answer."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mixmix.readers.conversations import Dialogue, from_prompt
from mixmix.readers.record_forms import Fields, Form

PROMPT_FIELDS = ("prompt", "instruction", "question", "query")


class FieldsOrPrompt(Fields):
    """The usual forms, and after them a prompt alone. That is a conversation with no answer."""

    @cached_property
    def forms(self) -> list[Form]:
        return [
            *Fields(self.names).forms,
            *(Form("chat", (name,), _asked) for name in PROMPT_FIELDS),
        ]


def _asked(row: dict[str, Any], field: str) -> Dialogue:
    beside = [name for name in ("input", "context") if isinstance(row.get(name), str)]
    return from_prompt(row | {"completion": []}, field, *beside, "completion")
