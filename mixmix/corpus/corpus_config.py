"""The settings that say where a corpus is and how to read it."""

from __future__ import annotations

import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from mixmix.config.section import Added, Section
from mixmix.errors import InputError
from mixmix.readers.conversations import READER_VERSION
from mixmix.readers.record_forms import TEXT_FIELD, Fields, Format
from mixmix.readers.records import one_spelling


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

    text_field: Name | Names | dict[Name, Name | Names] = TEXT_FIELD
    """The field or column that holds a document, or several to join, or those of some domains by
    name. Dots reach into nested fields. A record with no `text` is searched for the usual fields
    of conversations, token ids and code."""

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

    format: Format | dict[Name, Format] = "auto"
    """What records hold, for all domains or for some by name: `text`, `chat` or `tokens`. With
    `auto`, their fields decide."""

    validation_files: Names | dict[Name, Names] | None = None
    """Validation data of your own for some domains by name, relative to `path`. With
    `domain_field`, it may be one list for all."""

    test_files: Names | dict[Name, Names] | None = None
    """The same for test data."""

    keep_splits: Annotated[bool, Added(before=False)] = True
    """Hold out the files that are named as validation or test data. Otherwise they are pooled with
    the rest and split anew."""

    add_bos: Annotated[bool | None, Added(before=False)] = None
    """Start each document of text with the tokenizer's start token. By default, if the tokenizer
    itself does."""

    reader_version: Annotated[int, Added(before=1, in_0_2=2)] = Field(
        default=READER_VERSION, ge=1, le=READER_VERSION
    )
    """The rules that turn files into domains and tokens. A run that release 0.2 began keeps 2,
    which knows fewer marks in conversations and fewer of the files that pipelines leave. One of
    release 0.1 keeps 1, which takes names literally and reads only plain text."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.validation_share + self.test_share >= 1:
            raise ValueError("validation_share and test_share leave nothing to train on")
        if self.domain_field and not self.path:
            raise ValueError("domain_field needs a path to read the field from")
        for setting in ("validation_files", "test_files"):
            if isinstance(getattr(self, setting), list) and not self.domain_field:
                raise ValueError(f"{setting} must give each domain's files, as in {{web: a.jsonl}}")
        return self


def fields_of(config: CorpusConfig, domain: str | None) -> Fields:
    """Where a domain's records keep their documents. None stands for any that is not named."""
    names, form = config.text_field, config.format
    names = names.get(domain or "", TEXT_FIELD) if isinstance(names, dict) else names
    form = form.get(domain or "", "auto") if isinstance(form, dict) else form
    alone = f", or data.text_field.{domain} for this domain alone" if domain else ""
    return Fields(
        tuple(_as_list(names)),
        "text" if config.reader_version == 1 and form == "auto" else form,
        f"data.text_field{alone}",
        config.reader_version,
    )


def named_domains(config: CorpusConfig) -> dict[str, str]:
    """Each domain that has a setting of its own, with the name of one such setting."""
    return {
        domain: f"data.{setting}"
        for setting in ("text_field", "format", "validation_files", "test_files")
        if isinstance(by_domain := getattr(config, setting), dict)
        for domain in by_domain
    }


def domain_of_value(config: CorpusConfig) -> dict[str | None, str] | None:
    """The domain of each value of the domain field that is kept. None if each is its own."""
    if not config.domain_field:
        return None
    domain_of: dict[str | None, str] = {}
    for domain, values in (config.domains or {}).items():
        for value in (one_spelling(value, config.reader_version) for value in values):
            if domain_of.setdefault(value, domain) != domain:
                raise InputError(
                    f"data.domains puts {value!r} in both {domain_of[value]!r} and {domain!r}. "
                    "Keep it in one."
                )
    return domain_of or None
