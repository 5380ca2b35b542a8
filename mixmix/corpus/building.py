"""Reading sources into domains of the cache, unless that has been done before."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixmix.corpus.cache import Cache, Manifest
from mixmix.corpus.corpus_config import CorpusConfig, domain_of_value, fields_of, named_domains
from mixmix.corpus.documents import Tokenising
from mixmix.corpus.domain import DomainWriter
from mixmix.corpus.layout import Sources
from mixmix.corpus.sources import Source
from mixmix.corpus.splitting import SplitShares, follow_plan, is_affected, is_cut, make_plan
from mixmix.corpus.tokenizer import Tokenizer, Turns
from mixmix.errors import InputError, suggest
from mixmix.readers.conversations import Conversation
from mixmix.readers.record_forms import TokenIds
from mixmix.readers.records import Reader, Record

_KEYED = {
    *("text_field", "domain_field", "max_tokens_per_domain"),
    *("validation_share", "test_share", "skip_broken"),
}
"""The settings in every cache key. Others join it only when set, so that old keys still fit."""


@dataclass
class Builder:
    config: CorpusConfig
    tokenizer: Tokenizer
    cache: Cache
    shares: SplitShares
    """With none to hold out, a domain is read whole, as its training split."""
    given: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The splits that a domain has files of its own for."""

    def shares_of(self, domain: str) -> SplitShares:
        given = self.given.get(domain)
        return replace(self.shares, given=given) if given else self.shares

    def load_or_build(self, sources: Sources) -> Manifest:
        if not sources:
            return Manifest()
        stamps = [[name, [one.stamp() for one in of]] for name, of in sources.items()]
        inputs = ["corpus", self._settings(None), stamps]
        if (manifest := self._load(inputs)) is None:
            with _progress() as on_progress, self.cache.writing():
                manifest = Manifest(is_version_3=self.config.reader_version > 2)
                for name, of_domain in sources.items():
                    manifest.add(self._load_or_tokenise(name, of_domain, on_progress))
                if self.shares.test:
                    self._feed_starved_splits(manifest)
                self.cache.save(inputs, manifest)
        return manifest

    def _load(self, inputs: object) -> Manifest | None:
        manifest = self.cache.load(inputs)
        reading = self.tokenizer.chat_template, self.config.reader_version
        return manifest if manifest and manifest.holds_for(*reading) else None

    def _settings(self, name: str | None) -> list[object]:
        """All that decides the tokens of a domain, or with None of any."""
        config = self.config
        keyed = config.model_dump(include=_KEYED)
        if name and isinstance(config.text_field, dict):
            keyed["text_field"] = config.text_field.get(name, "text")
        shares = {"validation": self.shares.validation, "test": self.shares.test}
        values = config.domains if config.domain_field else None
        further = {
            "format": config.format != "auto" and config.format,
            "given": self.given.get(name) if name else dict(self.given),
            # Version 1 skips records that version 2 reads, and does not count the values.
            "reader_version": config.reader_version > 1 and bool(config.skip_broken or values),
        }
        further = {key: value for key, value in further.items() if value}
        return [self.tokenizer.fingerprint, shares, keyed, values, *further.items()]

    def _load_or_tokenise(
        self, name: str | None, sources: list[Source], on_progress: Callable[[int], None]
    ) -> Manifest:
        config = self.config
        # Hashing all of a corpus to read a budget's worth of it would cost more than it saves.
        content = [one.stamp() if config.max_tokens_per_domain else one.digest() for one in sources]
        inputs = ["sources", self._settings(name), name, content]
        if manifest := self._load(inputs):
            return manifest

        manifest = Manifest(is_version_3=config.reader_version > 2)
        domain_of: dict[str | None, str] | None = {None: name} if name else domain_of_value(config)
        unused: set[str] = set()
        reader = self._reader(name, domain_of, manifest, unused)
        budget = config.max_tokens_per_domain
        work = Tokenising(
            self.tokenizer, domain_of, self.shares_of, budget, self.cache.drafts, on_progress
        )
        files: Counter[str | None] = Counter()

        def records() -> Generator[Record]:
            for source in sources:
                before = work.labels.copy()
                try:
                    yield from source.records(reader)
                finally:  # also where a budget ends the reading
                    files.update({work.domain(label) for label in work.labels - before})

        with closing(records()) as stream:
            work.run(stream)
        written = {name: writer for name, writer in work.writers.items() if writer.length}
        # Held-out files that name their domains may well lack a rare one.
        expected = set(domain_of.values()) if domain_of and (name or self.shares.test) else set()
        if (missing := sorted(expected - set(written))) or not written:
            raise InputError(_no_text(missing, sources, reader, work, config))

        manifest.domains = {name: one.finish(self.cache.domains) for name, one in written.items()}
        manifest.skipped, manifest.first_skipped = reader.skipped, reader.first_skipped
        manifest.truncated, manifest.empty = sorted(work.full), dict(work.empty)
        manifest.unused = {name or str(sources[0]): sorted(unused)} if unused else {}
        manifest.spelt_ends = dict(+work.spelt_ends)
        manifest.files = {name: files[name] for name in written}
        manifest.labels = {label: count for label, count in work.labels.items() if label}
        for (label, form), beside in reader.forms.items():
            if (owner := work.domain(label)) in written:
                manifest.forms[owner] = sorted({str(form), *manifest.forms.get(owner, ())})
                manifest.unread_chats |= {owner: str(beside)} if beside else {}
        self.cache.save(inputs, manifest)
        return manifest

    def _reader(
        self,
        name: str | None,
        domain_of: dict[str | None, str] | None,
        manifest: Manifest,
        unused: set[str],
    ) -> Reader:
        def convert(document: Conversation | TokenIds) -> Turns | TokenIds | None:
            if isinstance(document, Conversation):
                manifest.template = self.tokenizer.chat_template
                unused.update(document.unused)
                if not document.answers:
                    return None
                parts = self._chat.parts(document)
                unused.update(self._chat.unwritten(document, "".join(parts)))
                return parts
            self.tokenizer.check_ids(document.ids)
            manifest.highest_id = int(document.ids.max(initial=manifest.highest_id or 0))
            return document if len(document.ids) else None

        config = self.config
        owners = domain_of or {domain: domain for domain in named_domains(config)}
        return Reader(
            fields_of(config, name),
            None if name else config.domain_field,
            config.skip_broken,
            {label: fields_of(config, domain) for label, domain in owners.items()},
            convert,
            self.tokenizer.end_marks if config.reader_version > 2 else (),
        )

    @cached_property
    def _chat(self) -> Any:
        from mixmix.corpus.chat import ChatTemplate  # plain text needs no Jinja

        tokenizer, version = self.tokenizer, self.config.reader_version
        return ChatTemplate(tokenizer.chat_template, tokenizer.settings, tokenizer.special, version)

    def _feed_starved_splits(self, manifest: Manifest) -> None:
        for shares in dict.fromkeys(map(self.shares_of, manifest.domains)):
            names = sorted(name for name in manifest.domains if self.shares_of(name) == shares)
            plan = make_plan([manifest.domains[name] for name in names], shares)
            manifest.cut += [name for name in names if is_cut(manifest.domains[name], plan)]
            for name in names:
                if is_affected(domain := manifest.domains[name], plan):
                    writer = DomainWriter(self.cache.drafts, self.tokenizer, np.dtype(domain.dtype))
                    follow_plan(domain, plan, self.tokenizer, writer)
                    mean = domain.mean_document_tokens
                    manifest.domains[name] = writer.finish(self.cache.domains, mean)


def _no_text(
    missing: list[str],
    sources: list[Source],
    reader: Reader,
    work: Tokenising,
    config: CorpusConfig,
) -> str:
    what = f"the domain {missing[0]!r}" if missing else "any domain"
    where = f"{sources[0]}" + (f" or {len(sources) - 1} more files" * (len(sources) > 1))
    fix = "Give it documents or leave it out."
    labels = [label for label in work.labels if label]
    if missing and work.empty[missing[0]]:
        fix = f"Its records are blank, or have no answer. {fix}"
    elif missing and labels and config.domains:
        value = config.domains[missing[0]][0]
        fix = f"No record has the value {value!r}. {suggest(value, labels)}"
    return f"There is no text for {what} in {where}. {reader.first_skipped or fix}"


@contextmanager
def _progress() -> Iterator[Callable[[int], None]]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), "Tokenising: {task.completed:,} tokens", TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda tokens: bar.advance(task, tokens)
