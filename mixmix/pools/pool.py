"""Read a pool's records, with all their fields, in parts that tasks can take."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from mixmix.corpus.corpus_config import CorpusConfig, domain_of_value, fields_of, named_domains
from mixmix.corpus.documents import Content, content_size, encode_contents
from mixmix.corpus.layout import find_layout
from mixmix.corpus.notices import warnings_about_layout
from mixmix.corpus.rendering import Renderer
from mixmix.corpus.sources import File
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.corpus.tokenizer_files import load_tokenizer
from mixmix.errors import InputError, listed, warn
from mixmix.pools.columns import Columns
from mixmix.pools.features import batches
from mixmix.pools.words import WordTokenizer
from mixmix.readers.conversations import Conversation
from mixmix.readers.record_forms import TEXT_FIELD, Example, Form, TokenIds
from mixmix.readers.records import Reader

PART_BYTES = 2**24
"""Size up to which small files share a task."""

Part = Sequence[tuple[str | None, Any]]
"""Sources that one task reads, each after its domain, or None if its records name theirs."""


class Record(NamedTuple):
    source: str
    """Name of the record's domain."""
    file: str
    content: Content
    fields: dict[str, Any]


@dataclass
class Tally:
    """What a pass has seen of the pool."""

    records: int = 0
    blank: int = 0
    skipped: int = 0
    first_skipped: str | None = None
    forms: set[Form] = field(default_factory=set)
    columns: Columns = field(default_factory=Columns)

    def add(self, other: Tally) -> None:
        self.records, self.blank = self.records + other.records, self.blank + other.blank
        self.skipped += other.skipped
        self.first_skipped = self.first_skipped or other.first_skipped
        self.forms |= other.forms
        self.columns.merge(other.columns.types, other.columns.bytes)

    def check(self, name: str) -> None:
        """Raise InputError if there was no record, and warn of those that were left out."""
        if not self.records:
            raise InputError(f"{name} has no examples. {self.first_skipped or 'Check the path.'}")
        if self.skipped:
            warn(f"Skipped {self.skipped:,} broken records. The first: {self.first_skipped}")
        if self.blank:
            warn(f"Left out {self.blank:,} records of {name} that are blank or have no answer.")


@dataclass(frozen=True)
class Pool:
    config: CorpusConfig
    tokenizer: Tokenizer

    @classmethod
    def of(cls, config: CorpusConfig) -> Pool:
        return cls(config, load_tokenizer(config) if config.tokenizer else WordTokenizer())

    @property
    def settings(self) -> list[object]:
        """Everything but the files that decides how records are read."""
        return [self.config.model_dump(), self.tokenizer.fingerprint, self.tokenizer.chat_template]

    def check_comparable(self, forms: set[Form]) -> None:
        """Raise InputError if token ids would be compared with text in another vocabulary."""
        if len({form.format == "tokens" for form in forms}) > 1 and not self.tokenizer.is_chosen:
            raise InputError(
                "Some records are token ids and some are text. Set data.tokenizer to the tokenizer "
                "that made the ids."
            )

    def sources(self, domain: str | None = None, place: str = "") -> Part:
        """Find the corpus's training files, or those at `place`, which make up one `domain`."""
        config = self.config
        if domain:
            keep_splits = config.keep_splits and domain != "target"
            settings = {"domains": {domain: [place]}, "keep_splits": keep_splits}
            config = config.model_copy(update=settings)
        layout = find_layout(config)
        for message in warnings_about_layout(layout):
            warn(message)
        training = layout.sources.pop("train")
        if others := [str(f) for each in layout.sources.values() for f in chain(*each.values())]:
            fix = "To use it, set data.keep_splits to false."
            warn(f"Left out, because it is named as held-out data: {listed(others)}. {fix}")
        return [(name, _for_workers(one)) for name, each in training.items() for one in each]

    def batches(self, part: Part, tally: Tally | None = None) -> Iterator[list[Record]]:
        """Read the records that have something to train on, and count all of them in `tally`."""
        records = self._records(part, tally or Tally())
        for batch in batches(records, lambda record: content_size(record.content)):
            if tally:
                tally.records += len(batch)
                tally.columns.add([record.fields for record in batch])
            yield batch

    def tokens(self, contents: Sequence[Content]) -> list[TokenIds]:
        encoded = (encode_contents(self.tokenizer, one) for one in batches(contents, content_size))
        return [
            one if isinstance(one, TokenIds) else TokenIds(one, np.ones(len(one), bool))
            for one in chain.from_iterable(encoded)
        ]

    def _records(self, part: Part, tally: Tally) -> Iterator[Record]:
        config, renderer = self.config, Renderer(self.tokenizer)
        domain_of = domain_of_value(config)
        owners = domain_of or {domain: domain for domain in named_domains(config)}

        def convert(example: Example) -> tuple[Any, dict[str, Any]]:
            """Return an example's content, which is falsy if it is blank, and its fields."""
            content = example.content
            if isinstance(content, Iterator):  # a text file
                text = "".join(content)
                return text.strip() and text, {TEXT_FIELD: text}
            if isinstance(content, Conversation):
                return content.answers and renderer.parts(content), example.fields
            if isinstance(content, TokenIds):
                self.tokenizer.check_ids(content.ids)
                return content if content.counts.any() else None, example.fields
            if example.form.format == "chat":  # a chat template has already rendered it
                return content.strip() and ["", content], example.fields
            return content.strip() and content, example.fields

        for name, source in part:
            reader = Reader(
                fields_of(config, name),
                None if name else config.domain_field,
                config.skip_broken,
                {label: fields_of(config, domain) for label, domain in owners.items()},
                convert,
                self.tokenizer.end_marks,
                keeps_all_columns=True,
            )
            file = "/".join(str(source).split("/")[-2:])  # a card should not give away the rest
            for label, (content, fields) in source.records(reader):
                if not content:
                    tally.blank += 1
                elif domain := name or (domain_of.get(label) if domain_of else label):
                    yield Record(domain, file, content, fields)
            forms = {form for _, form in reader.forms}
            tally.add(Tally(0, 0, reader.skipped, reader.first_skipped, forms))


def _for_workers(source: Any) -> Any:
    """Check that a source has records, and make it readable from any working directory."""
    if not isinstance(source, File):
        return source
    if source.format == "tokens":
        raise InputError(f"{source} is a token file, which has no records. Give the text instead.")
    return replace(source, path=source.path.absolute())


def size_of(source: Any) -> int:
    """Return a file's bytes. Any other source counts as one part."""
    return source.stamp()[1] if isinstance(source, File) else PART_BYTES


def parts_of(sources: Part) -> list[Part]:
    """Divide sources among tasks. The number of workers has no say, so it changes no result."""
    return [*batches(sources, lambda one: size_of(one[1]), PART_BYTES)]
