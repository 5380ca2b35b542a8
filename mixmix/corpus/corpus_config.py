"""Define the settings that locate a corpus and control how it is read."""

from __future__ import annotations

import os
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from mixmix.config.section import Added, Section
from mixmix.errors import InputError
from mixmix.readers.conversations import READER_VERSION
from mixmix.readers.record_forms import TEXT_FIELD, Fields, Format
from mixmix.readers.records import normalise_accents


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Name = Annotated[str, Field(min_length=1), BeforeValidator(_path_as_text)]
Names = Annotated[list[Name], Field(min_length=1), BeforeValidator(_as_list)]


class CorpusConfig(Section):
    """Settings that locate a corpus, and turn it into tokenised domains."""

    path: Name | None = None
    """Location of the corpus: a folder, a file, a pattern such as `data/*.jsonl`, a URL such as
    `s3://bucket/corpus`, or `hf:owner/name` for a Hub dataset. With no path and no `domains`, a
    small demo corpus is built from installed packages."""

    tokenizer: Name | None = None
    """Tokenizer to use: a tokenizer.json, its folder or a Hub name. By default each byte is a
    token."""

    eos_token: Name | None = None
    """Token that ends each document. Needed if the tokenizer does not declare one."""

    text_field: Name | Names | dict[Name, Name | Names] = TEXT_FIELD
    """Field or column that holds a record's text. Give a list to join several fields, or a mapping
    to set it per domain. Dots reach into nested fields. A record with no `text` is searched for the
    usual fields of conversations, token ids and code."""

    domain_field: Name | None = None
    """Field that names each record's domain, such as `meta.pile_set_name`. By default each file or
    sub-folder of `path` is a domain."""

    domains: dict[Name, Names] | None = Field(default=None, min_length=1)
    """Mapping from each domain's name to its files, folders or patterns, relative to `path`. With
    `domain_field`, it maps to values of that field instead. Unlisted data is left out."""

    max_tokens_per_domain: int | None = Field(default=None, ge=100)
    """Stop reading a domain at this many tokens, held-out ones included."""

    validation_share: float = Field(default=0.1, gt=0, lt=1)
    """Fraction of each domain that is held out to choose the weights."""

    test_share: float = Field(default=0.1, gt=0, lt=1)
    """Fraction of each domain that is held out for the final scores."""

    skip_broken: bool = False
    """Skip and count malformed lines, instead of failing at the first one."""

    format: Format | dict[Name, Format] = "auto"
    """Kind of record: `text`, `chat` or `tokens`, or a mapping to set it per domain. `auto` detects
    it from the records' fields."""

    validation_files: Names | dict[Name, Names] | None = None
    """Files to use as validation data, by domain name, relative to `path`. With `domain_field`, one
    list may serve all domains."""

    test_files: Names | dict[Name, Names] | None = None
    """Files to use as test data, by domain name, relative to `path`. With `domain_field`, one list
    may serve all domains."""

    keep_splits: Annotated[bool, Added(before=False)] = True
    """Hold out the files that are named as validation or test data. If false, they are pooled with
    the rest and split again."""

    add_bos: Annotated[bool | None, Added(before=False)] = None
    """Start each text document with the tokenizer's start token. By default this is done if the
    tokenizer itself adds one."""

    reader_version: Annotated[int, Added(before=1, in_0_2=2, in_0_3=3)] = Field(
        default=READER_VERSION, ge=1, le=READER_VERSION
    )
    """Version of the rules that turn files into domains and tokens. Runs started by release 0.3
    keep version 3, which reads no multiple choice and no `chat_template_kwargs`. Those of 0.2 keep
    version 2, which recognises fewer loss flags in conversations and fewer pipeline leftovers.
    Those of 0.1 keep version 1, which takes file names literally and reads only plain text."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.validation_share + self.test_share >= 1:
            raise ValueError(
                "validation_share and test_share leave nothing to train on. Make their sum less "
                "than 1"
            )
        if self.domain_field and not self.path:
            raise ValueError("domain_field needs a path to read the field from. Set data.path")
        for setting in ("validation_files", "test_files"):
            if isinstance(getattr(self, setting), list) and not self.domain_field:
                raise ValueError(f"{setting} must give each domain's files, as in {{web: a.jsonl}}")
        return self


def fields_of(config: CorpusConfig, domain: str | None) -> Fields:
    """Return the text fields and format for reading `domain`, or the defaults for None."""
    names, form = config.text_field, config.format
    if isinstance(names, dict):
        names = names.get(domain or "", TEXT_FIELD)
    if isinstance(form, dict):
        form = form.get(domain or "", "auto")
    hint = f", or data.text_field.{domain} for this domain alone" if domain else ""
    return Fields(
        tuple(_as_list(names)),
        "text" if config.reader_version == 1 and form == "auto" else form,
        f"data.text_field{hint}",
        config.reader_version,
    )


def named_domains(config: CorpusConfig) -> dict[str, str]:
    """Return {domain: setting name} for each domain that is a key of a per-domain setting."""
    return {
        domain: f"data.{setting}"
        for setting in ("text_field", "format", "validation_files", "test_files")
        if isinstance(by_domain := getattr(config, setting), dict)
        for domain in by_domain
    }


def domain_of_value(config: CorpusConfig) -> dict[str | None, str] | None:
    """Return {value: domain} for the values of `domain_field` listed in `config.domains`.

    Return None if there is no such list, in which case each value is a domain of its own.
    """
    if not config.domain_field:
        return None
    domain_of: dict[str | None, str] = {}
    for domain, values in (config.domains or {}).items():
        for value in (normalise_accents(value, config.reader_version) for value in values):
            if domain_of.setdefault(value, domain) != domain:
                raise InputError(
                    f"data.domains puts {value!r} in both {domain_of[value]!r} and {domain!r}. "
                    "Keep it in one."
                )
    return domain_of or None
