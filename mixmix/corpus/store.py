"""Tokenise a corpus into a `TokenStore`, or load it from the cache."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mixmix.corpus.building import Builder
from mixmix.corpus.cache import Cache, Manifest
from mixmix.corpus.corpus_config import CorpusConfig, named_domains
from mixmix.corpus.documents import MAX_DOMAINS
from mixmix.corpus.domain import SPLITS, Domain
from mixmix.corpus.in_place import map_domain
from mixmix.corpus.layout import Layout, Sources, find_layout
from mixmix.corpus.notices import Reading, warnings_about
from mixmix.corpus.sources import File, Source
from mixmix.corpus.splitting import SplitShares
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.corpus.tokenizer_files import load_tokenizer
from mixmix.errors import InputError, suggest, warn

_NO_HOLDOUT = SplitShares(0, 0)


@dataclass(frozen=True)
class TokenStore:
    """A tokenised corpus, split for training, validation and test."""

    domains: dict[str, Domain]
    """Domains by name, in sorted order."""
    skipped: int
    """Number of malformed lines that were skipped."""
    vocab_size: int
    eos_id: int | None
    """Id of the end token. None if the corpus is token ids with no tokenizer."""
    tokenizer_name: str
    tokenizer_fingerprint: str
    reading: Reading = field(repr=False, compare=False)

    def save_tokenizer(self, folder: Path) -> None:
        """Write the files that `AutoTokenizer.from_pretrained(folder)` loads."""
        if self.reading.has_tokenizer:
            self.reading.tokenizer.save(Path(folder))


def prepare(config: CorpusConfig, cache: Path) -> TokenStore:
    """Tokenise a corpus into `cache`, or load it from there if that was done before.

    A corpus that is already cached is not read again, and nothing is written.

    Args:
        config: a `CorpusConfig` that locates the corpus and says how to read it.
        cache: the folder that stores tokenised domains.

    Returns:
        A `TokenStore`, whose `domains` maps each domain's name to its tokens.

    Raises:
        InputError: if a file cannot be read, or a domain is too small to split.
    """
    shares = SplitShares(config.validation_share, config.test_share)
    domains, reading = _read(config, shares, Path(cache))
    for name, domain in domains.items():
        if empty := [split for split in SPLITS if not domain.split(split).loss_tokens]:
            raise InputError(
                f"The domain {name!r} has too little text of its own to make a {empty[0]} "
                f"split ({sum(domain.lengths.values()):,} tokens). Add text or leave it out."
            )
    for message in warnings_about(config, domains, reading):
        warn(message)
    return _store(domains, reading)


def _store(domains: dict[str, Domain], reading: Reading) -> TokenStore:
    tokenizer, manifest = reading.tokenizer, reading.manifest
    if manifest.template:  # so that a saved model is prompted as it was trained
        tokenizer.settings["chat_template"] = manifest.template
    if not reading.has_tokenizer:
        size = (manifest.highest_id or 0) + 1
        return TokenStore(domains, manifest.skipped, size, None, "none", f"{size} ids", reading)
    return TokenStore(
        domains,
        manifest.skipped,
        tokenizer.vocab_size,
        tokenizer.eos_id,
        tokenizer.name,
        tokenizer.fingerprint,
        reading,
    )


def target_store(config: CorpusConfig, path: str | Path, cache: Path) -> TokenStore:
    """Load the data at `path` with the corpus's settings, as one unsplit domain, "target"."""
    kept = {"tokenizer", "eos_token", "text_field", "skip_broken", "format", "add_bos"}
    shared = config.model_dump(include={*kept, "reader_version"})
    for key in [key for key, value in shared.items() if isinstance(value, dict)]:
        shared[key] = shared[key].get("target", CorpusConfig.model_fields[key].default)
    target = CorpusConfig(domains={"target": [str(path)]}, keep_splits=False, **shared)
    domains, reading = _read(target, _NO_HOLDOUT, Path(cache))
    for message in warnings_about(target, domains, reading):
        warn(message)
    return _store(domains, reading)


def prepare_target(config: CorpusConfig, path: str | Path, cache: Path) -> np.ndarray:
    """Return all the tokens at `path`, unsplit, using the corpus's tokenizer and text field."""
    return np.asanyarray(target_store(config, path, cache).domains["target"].tokens("train"))


def _read(
    config: CorpusConfig, shares: SplitShares, cache: Path
) -> tuple[dict[str, Domain], Reading]:
    """Find and tokenise the corpus's files. Return the domains, and a record of the reading."""
    layout = find_layout(config)
    _check_names(config, layout)
    tokenizer, total = load_tokenizer(config), Manifest()
    files: dict[str, dict[str, int]] = {}

    def read(split: str, builder: Builder) -> dict[str, Domain]:
        domains, manifest = _load_domains(layout.sources.get(split, {}), builder)
        for name in domains:
            sources = layout.sources[split]
            count = manifest.files.get(name) or len(sources.get(name) or sources[None])
            files.setdefault(name, {})[split] = count
        total.add(manifest)
        return domains

    held_out: dict[str, dict[str, Domain]] = {}
    max_tokens = config.max_tokens_per_domain
    for split, share in (("validation", shares.validation), ("test", shares.test)):
        budget = max_tokens and max(round(max_tokens * share), 2)
        settings = config.model_copy(update={"max_tokens_per_domain": budget})
        builder = Builder(settings, tokenizer, Cache(cache), _NO_HOLDOUT)
        for name, domain in read(split, builder).items():
            held_out.setdefault(name, {})[split] = domain
    total.truncated = []  # only truncated training data changes the natural shares
    given = {name: tuple(splits) for name, splits in held_out.items()}
    training = read("train", Builder(config, tokenizer, Cache(cache), shares, given))
    _check_settings(config, training)
    domains = {n: training[n].with_held_out(held_out.get(n, {})) for n in sorted(training)}
    has_tokenizer = _has_tokenizer(tokenizer, total, domains)
    return domains, Reading(layout, total, files, tokenizer, has_tokenizer)


def _load_domains(sources: Sources, builder: Builder) -> tuple[dict[str, Domain], Manifest]:
    """Load the domains of `sources`: memory-map token files, and tokenise the rest."""
    mapped: dict[str, list[Path]] = {}
    to_tokenise: Sources = {}
    for name, domain_sources in sources.items():
        if name and (paths := _token_files(name, domain_sources)):
            mapped[name] = paths
        else:
            to_tokenise[name] = domain_sources
    manifest = builder.load_or_build(to_tokenise)
    domains: dict[str, Domain] = dict(manifest.domains)
    for name, paths in mapped.items():
        shares = builder.shares_of(name)
        domains[name], more = map_domain(name, paths, builder.tokenizer, shares, builder.config)
        manifest.add(more)
    return domains, manifest


def _token_files(name: str, sources: list[Source]) -> list[Path]:
    """Return the paths of a domain's token files. Raise if it also has other sources."""
    files = {one: one.path for one in sources if isinstance(one, File) and one.format == "tokens"}
    if files and (other := next((one for one in sources if one not in files), None)):
        raise InputError(
            f"The domain {name!r} has both {next(iter(files))} and {other}. If the tokens were "
            "made from that text, reading both would count it twice. List one in data.domains."
        )
    return list(files.values())


def _check_names(config: CorpusConfig, layout: Layout) -> None:
    """Raise if there are too many domains, or a setting refers to a domain with no files."""
    names = [name for name in layout.sources.get("train", {}) if name]
    if len(names) > MAX_DOMAINS:
        raise InputError(
            f"{config.path or 'data.domains'} makes {len(names):,} domains, and the limit is "
            f"{MAX_DOMAINS:,}. Put each domain's files in a sub-folder of its own."
        )
    for domain, values in (config.domains or {}).items():
        if domain not in names and layout.partition_values is not None:
            raise InputError(
                f"No folder has the value {values[0]!r}, which data.domains lists for the domain "
                f"{domain!r}. {suggest(values[0], sorted(layout.partition_values))}"
            )
    if names:  # fail before tokenising, which may take hours
        _check_settings(config, names)


def _check_settings(config: CorpusConfig, names: Collection[str]) -> None:
    """Raise if a per-domain setting refers to a domain that is not in `names`."""
    for name, setting in named_domains(config).items():
        if name not in (*names, "target"):
            raise InputError(
                f"{setting} names {name!r}, which is not a domain. {suggest(name, names)}"
            )


def _has_tokenizer(tokenizer: Tokenizer, manifest: Manifest, names: Collection[str]) -> bool:
    """Return False if the corpus is all token ids and the user named no tokenizer.

    Without a tokenizer, text is encoded as bytes. Raise InputError if the corpus has both text and
    token ids that are too large to be bytes.
    """
    if tokenizer.is_chosen or manifest.highest_id is None:
        return True
    forms = [form for name in names for form in manifest.forms.get(name, ["text"])]
    if all(form.startswith("tokens") for form in forms):
        return False
    if manifest.highest_id >= tokenizer.vocab_size:
        raise InputError(
            "Some of the corpus is token ids and some is text. Set data.tokenizer to the tokenizer "
            "that made the ids, so that both use the same vocabulary."
        )
    return True
