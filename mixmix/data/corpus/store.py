"""A corpus as tokens: built once, then found again in the cache."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mixmix.data.corpus.cache import Cache, Manifest
from mixmix.data.corpus.config import CorpusConfig
from mixmix.data.corpus.documents import MAX_DOMAINS, Tokenising
from mixmix.data.corpus.domain import Domain, DomainWriter
from mixmix.data.corpus.layout import Layout, find_layout
from mixmix.data.corpus.sources import Source
from mixmix.data.corpus.splitting import SplitShares, follow_plan, is_affected, is_cut, make_plan
from mixmix.data.corpus.tokenizer import Tokenizer, load_tokenizer
from mixmix.errors import InputError, warn
from mixmix.reading.records import Reader


@dataclass(frozen=True)
class TokenStore:
    """A tokenised corpus, split for training, validation and test."""

    domains: dict[str, Domain]
    """In sorted order."""
    skipped: int
    """How many broken lines were left out."""
    vocab_size: int
    eos_id: int
    tokenizer_name: str
    tokenizer_fingerprint: str
    _tokenizer: Tokenizer = field(repr=False, compare=False)

    def save_tokenizer(self, folder: Path) -> None:
        """Write the files that `AutoTokenizer.from_pretrained(folder)` loads."""
        self._tokenizer.save(Path(folder))


def prepare(config: CorpusConfig, cache: Path) -> TokenStore:
    """Tokenise a corpus into `cache`. If it is there already, nothing is read or written."""
    shares = SplitShares(config.validation_share, config.test_share)
    builder = _Builder(config, shares, cache)
    manifest, tokenizer = builder.load_or_build(), builder.tokenizer
    return TokenStore(
        domains=dict(sorted(manifest.domains.items())),
        skipped=manifest.skipped,
        vocab_size=tokenizer.vocab_size,
        eos_id=tokenizer.eos_id,
        tokenizer_name=tokenizer.name,
        tokenizer_fingerprint=tokenizer.fingerprint,
        _tokenizer=tokenizer,
    )


def prepare_target(config: CorpusConfig, path: str | Path, cache: Path) -> np.ndarray:
    """All the tokens at `path`, unsplit, read with the corpus's tokenizer and text field."""
    shared = config.model_dump(include={"tokenizer", "eos_token", "text_field", "skip_broken"})
    target = CorpusConfig(domains={"target": [str(path)]}, **shared)
    return (
        _Builder(target, SplitShares(0, 0), cache).load_or_build().domains["target"].tokens("train")
    )


class _Builder:
    def __init__(self, config: CorpusConfig, shares: SplitShares, cache: Path) -> None:
        self.config = config
        self.shares = shares
        self.cache = Cache(Path(cache))
        self.layout = find_layout(config)
        if len(self.layout.sources) > MAX_DOMAINS:
            raise InputError(
                f"{config.path or 'data.domains'} makes {len(self.layout.sources):,} domains, and "
                f"the limit is {MAX_DOMAINS:,}. Put each domain's files in a sub-folder of its own."
            )
        self.tokenizer = load_tokenizer(config.tokenizer, config.eos_token)
        self.settings = [
            self.tokenizer.fingerprint,
            vars(shares),
            config.model_dump(exclude={"path", "tokenizer", "eos_token", "domains"}),
            config.domains if config.domain_field else None,
        ]

    def load_or_build(self) -> Manifest:
        stamps = [[name, [one.stamp() for one in of]] for name, of in self.layout.sources.items()]
        inputs = ["corpus", self.settings, stamps]
        if (manifest := self.cache.load(inputs)) is None:
            with _progress() as on_progress, self.cache.writing():
                manifest = Manifest()
                for name, sources in self.layout.sources.items():
                    manifest.add(self._load_or_tokenise(name, sources, on_progress))
                if self.shares.test:
                    self._feed_starved_splits(manifest)
                self.cache.save(inputs, manifest)
        for message in _warnings(self.config, self.layout, manifest):
            warn(message)
        return manifest

    def _load_or_tokenise(
        self, name: str | None, sources: list[Source], on_progress: Callable[[int], None]
    ) -> Manifest:
        config = self.config
        # Hashing all of a corpus to read a budget's worth of it would cost more than it saves.
        content = [one.stamp() if config.max_tokens_per_domain else one.digest() for one in sources]
        inputs = ["sources", self.settings, name, content]
        if manifest := self.cache.load(inputs):
            return manifest

        reader = Reader(config.text_field, config.domain_field, config.skip_broken)
        work = Tokenising(
            self.tokenizer,
            self.shares,
            config.max_tokens_per_domain,
            self.cache.drafts,
            on_progress,
        )
        domain_of = self._domain_of_label(name)
        work.run((record for source in sources for record in source.records(reader)), domain_of)
        missing = sorted(set(domain_of.values()) - set(work.writers)) if domain_of else []
        if missing or not work.writers:
            what = f"the domain {missing[0]!r}" if missing else "any domain"
            where = f"{sources[0]}" + (f" or {len(sources) - 1} more files" * (len(sources) > 1))
            fix = reader.first_skipped or "Give it documents or leave it out."
            raise InputError(f"There is no text for {what} in {where}. {fix}")

        domains = {name: one.finish(self.cache.domains) for name, one in work.writers.items()}
        manifest = Manifest(domains, reader.skipped, reader.first_skipped, sorted(work.full))
        self.cache.save(inputs, manifest)
        return manifest

    def _domain_of_label(self, name: str | None) -> dict[str | None, str] | None:
        if name is not None:
            return {None: name}
        domain_of: dict[str | None, str] = {}
        for domain, labels in (self.config.domains or {}).items():
            for label in labels:
                if domain_of.setdefault(label, domain) != domain:
                    raise InputError(
                        f"data.domains puts {label!r} in both {domain_of[label]!r} and "
                        f"{domain!r}. Keep it in one."
                    )
        return domain_of or None

    def _feed_starved_splits(self, manifest: Manifest) -> None:
        domains = dict(sorted(manifest.domains.items()))
        plan = make_plan(domains.values(), self.shares)
        manifest.cut = [name for name, domain in domains.items() if is_cut(domain, plan)]
        for name, domain in domains.items():
            if is_affected(domain, plan):
                writer = DomainWriter(self.cache.drafts, self.tokenizer)
                follow_plan(domain, plan, self.tokenizer, writer)
                domain = writer.finish(self.cache.domains, domain.mean_document_tokens)
                manifest.domains[name] = domain
            if empty := [split for split, length in domain.lengths.items() if not length]:
                raise InputError(
                    f"The domain {name!r} has too little text of its own to give a {empty[0]} "
                    f"split ({sum(domain.lengths.values()):,} tokens). Add text or leave it out."
                )


def _warnings(config: CorpusConfig, layout: Layout, manifest: Manifest) -> Iterator[str]:
    if layout.passed_over:
        yield (
            f"Left out of the corpus: {_some([str(path) for path in layout.passed_over])}. "
            "To read one, name it in data.domains."
        )
    if manifest.skipped:
        lines = "line" if manifest.skipped == 1 else "lines"
        yield f"Skipped {manifest.skipped:,} broken {lines}, starting at {manifest.first_skipped}"
    if manifest.truncated:
        yield (
            f"Only the first {config.max_tokens_per_domain:,} tokens were read of "
            f"{_some(manifest.truncated)}. Natural shares and passes refer to that part."
        )
    if manifest.cut:
        yield (
            f"Too few documents to hold out whole ones in {_some(manifest.cut)}. The end of the "
            "longest is held out instead, so the held-out loss there may be too low."
        )
    if "train" in layout.sources and not config.domains:
        yield (
            "A domain is named 'train'. If that is a split, set data.domain_field or data.domains "
            "to say what the domains are."
        )


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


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
