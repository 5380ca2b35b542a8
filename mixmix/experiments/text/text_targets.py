"""A run's target sets, as rows to choose weights on and rows to report on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mixmix.corpus import Domain, TokenStore
from mixmix.corpus.store import target_domain
from mixmix.data.groups import GroupedData
from mixmix.data.shuffle import Indices
from mixmix.errors import InputError, listed, warn
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_rows import documents_of, rows_of

EVERY = 5
"""One part in so many is kept back to report on."""


class Targets(NamedTuple):
    steering: GroupedData | None = None
    test: GroupedData | None = None
    test_documents: Indices | None = None


def read_targets(config: TextConfig, store: TokenStore, cache: Path) -> Targets:
    if (given := config.mixmax.target) is None:
        return Targets()
    paths = given if isinstance(given, dict) else {"target": given}
    domains = {name: target_domain(config.data, path, cache) for name, path in paths.items()}
    splits = {name: domain.split("train") for name, domain in domains.items()}
    whole, has_tokenizer = rows_of(domains, "train", config.context), store.reading.has_tokenizer
    kept, held = {}, {}
    for name, size in zip(whole.names, whole.sizes, strict=True):
        if size < 2:
            raise InputError(f"The target set {paths[name]} is shorter than two sequences.")
        _warn_of_overlap(paths[name], domains[name], store.domains)
        parts = np.arange(size)
        if config.search == "experts":  # the earlier searches keep their released split
            own = documents_of(whole.select({name: None}), splits, config.context, has_tokenizer)
            numbers = np.unique(own, return_inverse=True)[1]
            parts = numbers if numbers.max() + 1 >= EVERY else parts
        kept[name], held[name] = np.flatnonzero(parts % EVERY), np.flatnonzero(parts % EVERY == 0)
    steering, test = (whole.select(rows).thinned(config.max_held_out) for rows in (kept, held))
    return Targets(steering, test, documents_of(test, splits, config.context, has_tokenizer))


def _warn_of_overlap(path: str, target: Domain, sources: Mapping[str, Domain]) -> None:
    wanted = {document for block in _documents(target) for document in block.tolist()}
    keys = np.array([key for key, *_ in wanted], np.uint64)
    counts = {
        name: sum(
            len(wanted & set(b[np.isin(b["key"], keys)].tolist())) for b in _documents(source)
        )
        for name, source in sources.items()
    }
    if found := [f"{count} in {name}" for name, count in counts.items() if count]:
        warn(
            f"Documents of the target {path} are also in the training data ({listed(found)}), so "
            "those domains look better than they are. Take them out of the corpus."
        )


def _documents(domain: Domain) -> Iterable[np.ndarray]:
    """Blocks of its training documents' hashes and lengths. Token files list none."""
    index = domain.split("train").index
    return (block[["key", "tokens", "bytes"]] for block in (index() if index else ()))
