"""The settings that say where a corpus is and how to read it."""

from __future__ import annotations

import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from mixmix.config.section import Section


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Name = Annotated[str, Field(min_length=1), BeforeValidator(_path_as_text)]
Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(_as_list)]


class CorpusConfig(Section):
    """Where a corpus is, and how it becomes domains of tokens."""

    path: Name | None = None
    """A folder, a file, a pattern such as `data/*.jsonl`, or `hf:owner/name` for a Hub dataset.
    With no path and no `domains`, a small corpus is made from the files of this installation."""

    tokenizer: Name | None = None
    """A tokenizer.json, a tokenizer's folder or a Hub name. With none, each byte is a token."""

    eos_token: Name | None = None
    """The token that ends a document, for a tokenizer that does not say."""

    text_field: Name = "text"
    """The field or column that holds the text. Dots reach into nested fields."""

    domain_field: Name | None = None
    """The field that names a record's domain, such as `meta.pile_set_name`. With none, each
    file or sub-folder of `path` is a domain."""

    domains: dict[Name, Names] | None = Field(default=None, min_length=1)
    """Each domain's files, folders or patterns, relative to `path`. With `domain_field`, each
    domain's values of that field instead. What is not listed is left out."""

    max_tokens_per_domain: int | None = Field(default=None, ge=100)
    """Stop reading a domain at this many tokens, held-out ones included."""

    validation_share: float = Field(default=0.1, gt=0, lt=1)
    """The share of each domain that is held out to choose the weights."""

    test_share: float = Field(default=0.1, gt=0, lt=1)
    """The share of each domain that is held out for the final scores."""

    skip_broken: bool = False
    """Count and skip broken lines, where otherwise the first one is an error."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.validation_share + self.test_share >= 1:
            raise ValueError("validation_share and test_share leave nothing to train on")
        if self.domain_field and not self.path:
            raise ValueError("domain_field needs a path to read the field from")
        return self
