"""Tokenise sources into cached domains, reusing whatever the cache already holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixmix.corpus.cache import Cache, Manifest
from mixmix.corpus.corpus_config import CorpusConfig, domain_of_value, fields_of, named_domains
from mixmix.corpus.documents import Tokenising
from mixmix.corpus.domain import DomainWriter
from mixmix.corpus.layout import Sources
from mixmix.corpus.rendering import Renderer
from mixmix.corpus.sources import Source
from mixmix.corpus.splitting import SplitShares, follow_plan, is_affected, is_cut, make_plan
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.errors import InputError, suggest
from mixmix.readers.record_forms import Example, TokenIds
from mixmix.readers.records import Reader, Record

_CACHE_KEY_SETTINGS = {
    *("text_field", "domain_field", "max_tokens_per_domain"),
    *("validation_share", "test_share", "skip_broken"),
}
"""Settings that are part of every cache key. Other settings are added only when set, so that the
keys of older caches stay valid."""


@dataclass
class Builder:
    """Loads tokenised domains from the cache, and builds any that are not there."""

    config: CorpusConfig
    tokenizer: Tokenizer
    cache: Cache
    shares: SplitShares
    """Shares to hold out. If both are 0, the whole domain becomes its training split."""
    given: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Held-out splits for which a domain has separate files, by domain name."""

    def shares_of(self, domain: str) -> SplitShares:
        given = self.given.get(domain)
        return replace(self.shares, given=given) if given else self.shares

    def load_or_build(self, sources: Sources) -> Manifest:
        """Return the manifest of `sources` from the cache, tokenising them first if needed."""
        if not sources:
            return Manifest()
        stamps = [[name, [file.stamp() for file in files]] for name, files in sources.items()]
        inputs = ["corpus", self._settings(None), stamps]
        if (manifest := self._load(inputs)) is None:
            with _progress() as on_progress, self.cache.writing():
                manifest = Manifest(reader_version=self.config.reader_version)
                for name, domain_sources in sources.items():
                    manifest.add(self._load_or_tokenise(name, domain_sources, on_progress))
                if self.shares.test:
                    self._rebalance_splits(manifest)
                self.cache.save(inputs, manifest)
        return manifest

    def _load(self, inputs: object) -> Manifest | None:
        """Return the cached manifest, if it is valid for this chat template and reader version."""
        manifest = self.cache.load(inputs)
        template, version = self.tokenizer.chat_template, self.config.reader_version
        return manifest if manifest and manifest.is_valid_for(template, version) else None

    def _settings(self, name: str | None) -> list[object]:
        """Return the settings in the cache key of domain `name`, or of all domains for None."""
        config = self.config
        keyed = config.model_dump(include=_CACHE_KEY_SETTINGS)
        if name and isinstance(config.text_field, dict):
            keyed["text_field"] = config.text_field.get(name, "text")
        shares = {"validation": self.shares.validation, "test": self.shares.test}
        values = config.domains if config.domain_field else None
        optional = {
            "format": config.format != "auto" and config.format,
            "given": self.given.get(name) if name else dict(self.given),
            # Version 1 skips records that version 2 reads, and does not count domain labels.
            "reader_version": config.reader_version > 1 and bool(config.skip_broken or values),
        }
        optional = {key: value for key, value in optional.items() if value}
        return [self.tokenizer.fingerprint, shares, keyed, values, *optional.items()]

    def _load_or_tokenise(
        self, name: str | None, sources: list[Source], on_progress: Callable[[int], None]
    ) -> Manifest:
        """Return the manifest of `sources` from the cache, or else tokenise and cache them.

        All their records go to the domain `name`. If `name` is None, each record's domain comes
        from its value of `config.domain_field`.
        """
        config = self.config
        # Under a token budget only part of the corpus is read, so hashing all of it is too slow.
        content = [one.stamp() if config.max_tokens_per_domain else one.digest() for one in sources]
        inputs = ["sources", self._settings(name), name, content]
        if manifest := self._load(inputs):
            return manifest

        manifest = Manifest(reader_version=config.reader_version)
        domain_of: dict[str | None, str] | None = {None: name} if name else domain_of_value(config)
        unused: set[str] = set()
        reader = self._reader(name, domain_of, manifest, unused)
        budget = config.max_tokens_per_domain
        tokenising = Tokenising(
            self.tokenizer, domain_of, self.shares_of, budget, self.cache.drafts, on_progress
        )
        files: Counter[str | None] = Counter()

        def records() -> Generator[Record]:
            for source in sources:
                before = tokenising.labels.copy()
                try:
                    yield from source.records(reader)
                finally:  # also runs when the token budget stops the reading
                    files.update({tokenising.domain(label) for label in tokenising.labels - before})

        with closing(records()) as stream:
            tokenising.run(stream)
        written = {name: writer for name, writer in tokenising.writers.items() if writer.length}
        # Held-out files whose records name their domains may lack a rare domain.
        expected = set(domain_of.values()) if domain_of and (name or self.shares.test) else set()
        missing = sorted(expected - set(written))
        if missing or not written:
            raise InputError(self._no_text_message(missing, sources, reader, tokenising))

        manifest.domains = {name: one.finish(self.cache.domains) for name, one in written.items()}
        manifest.skipped, manifest.first_skipped = reader.skipped, reader.first_skipped
        manifest.truncated, manifest.empty = sorted(tokenising.full), dict(tokenising.empty)
        manifest.unused = {name or str(sources[0]): sorted(unused)} if unused else {}
        manifest.spelt_ends = dict(+tokenising.spelt_ends)
        manifest.files = {name: files[name] for name in written}
        manifest.labels = {label: count for label, count in tokenising.labels.items() if label}
        for (label, form), unread_chat in reader.forms.items():
            if (owner := tokenising.domain(label)) in written:
                manifest.forms[owner] = sorted({str(form), *manifest.forms.get(owner, ())})
                fields = reader.unused_fields[label] | reader.unused_fields.get(None, set())
                fields |= {*manifest.unused_fields.get(owner, ())}
                manifest.unused_fields[owner] = sorted(fields - {config.domain_field})
                if unread_chat:
                    manifest.unread_chats[owner] = str(unread_chat)
        self.cache.save(inputs, manifest)
        return manifest

    def _reader(
        self,
        name: str | None,
        domain_of: dict[str | None, str] | None,
        manifest: Manifest,
        unused: set[str],
    ) -> Reader:
        """Create the record reader, which also renders conversations and checks token ids.

        While reading, it updates `manifest` and adds the unused parts of conversations to `unused`.
        """
        renderer = Renderer(self.tokenizer, version=self.config.reader_version)

        def convert(example: Example) -> Any:
            content = example.content
            if example.form.format == "text":
                return content
            if isinstance(content, TokenIds):
                self.tokenizer.check_ids(content.ids)
                manifest.highest_id = int(content.ids.max(initial=manifest.highest_id or 0))
                return content if len(content.ids) else None
            manifest.template = self.tokenizer.chat_template
            if isinstance(content, str):  # a chat template has already rendered it
                return ["", content]
            parts = renderer.parts(content) if content.answers else None
            unused.update(renderer.unused(content, parts) if parts else content.unused)
            return parts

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

    def _rebalance_splits(self, manifest: Manifest) -> None:
        """Move documents into splits that are far too small, and update `manifest` in place."""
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

    def _no_text_message(
        self, missing: list[str], sources: list[Source], reader: Reader, tokenising: Tokenising
    ) -> str:
        """Compose the error message for sources that gave a domain no text."""
        what = f"the domain {missing[0]!r}" if missing else "any domain"
        where = f"{sources[0]}"
        if len(sources) > 1:
            where += f" or {len(sources) - 1} more files"
        fix = "Give it documents or leave it out."
        labels = [label for label in tokenising.labels if label]
        if missing and tokenising.empty[missing[0]]:
            fix = f"Its records are blank, or have no answer. {fix}"
        elif missing and labels and self.config.domains:
            value = self.config.domains[missing[0]][0]
            fix = f"No record has the value {value!r}. {suggest(value, labels)}"
        return f"There is no text for {what} in {where}. {reader.first_skipped or fix}"


@contextmanager
def _progress() -> Iterator[Callable[[int], None]]:
    """Show a spinner with a token count, and yield the function that advances it."""
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), "Tokenising: {task.completed:,} tokens", TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda tokens: bar.advance(task, tokens)
