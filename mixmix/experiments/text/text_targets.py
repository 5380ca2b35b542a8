"""Read a run's target sets, and split each into rows for the search and rows for testing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mixmix.corpus import Domain, TokenStore
from mixmix.corpus.store import target_domain
from mixmix.data.groups import GroupedData
from mixmix.data.overlap import warn_of_shared_keys
from mixmix.data.shuffle import Indices
from mixmix.errors import InputError
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_rows import documents_of, rows_of

TEST_EVERY = 5
"""One in this many of a target's rows, or of its documents, is held out for testing."""


class Targets(NamedTuple):
    steering: GroupedData | None = None
    """Target rows that the search chooses weights on."""
    test: GroupedData | None = None
    """Target rows held out for the reported loss."""
    test_documents: Indices | None = None
    """Document that each test row starts in."""


def read_targets(config: TextConfig, store: TokenStore, cache: Path) -> Targets:
    """Tokenise and split the files in `mixmax.target`. All fields are None without a target."""
    if (given := config.mixmax.target) is None:
        return Targets()
    paths = given if isinstance(given, dict) else {"target": given}
    domains = {name: target_domain(config.data, path, cache) for name, path in paths.items()}
    splits = {name: domain.split("train") for name, domain in domains.items()}
    whole, has_tokenizer = rows_of(domains, "train", config.context), store.reading.has_tokenizer
    search_rows, test_rows = {}, {}
    for name, size in zip(whole.names, whole.sizes, strict=True):
        if size < 2:
            raise InputError(
                f"The target set {paths[name]} is shorter than two sequences. Add text to it, or "
                "lower context."
            )
        _warn_of_overlap(paths[name], domains[name], store.domains)
        units = np.arange(size)
        # Split by document if there are enough. Other searches split by row, as they were released.
        if config.search == "experts":
            rows = whole.select({name: None})
            documents = documents_of(rows, splits, config.context, has_tokenizer)
            document_numbers = np.unique(documents, return_inverse=True)[1]
            if document_numbers.max() + 1 >= TEST_EVERY:
                units = document_numbers
        is_test = units % TEST_EVERY == 0
        search_rows[name], test_rows[name] = np.flatnonzero(~is_test), np.flatnonzero(is_test)
    steering = whole.select(search_rows).thinned(config.max_held_out)
    test = whole.select(test_rows).thinned(config.max_held_out)
    return Targets(steering, test, documents_of(test, splits, config.context, has_tokenizer))


def _warn_of_overlap(path: str, target: Domain, sources: Mapping[str, Domain]) -> None:
    """Warn if documents of the target also occur in the training data."""
    held_out = {document for block in _documents(target) for document in block.tolist()}
    hashes = np.array([key for key, *_ in held_out], np.uint64)

    def with_same_hash(source: Domain) -> Iterable[tuple[int, ...]]:
        for block in _documents(source):
            yield from block[np.isin(block["key"], hashes)].tolist()

    keys = ((name, held_out, with_same_hash(source)) for name, source in sources.items())
    warn_of_shared_keys(f"the target {path}", keys)


def _documents(domain: Domain) -> Iterable[np.ndarray]:
    """Yield the hashes and lengths of a domain's training documents, in blocks.

    Token files have no index of documents, and yield nothing.
    """
    index = domain.split("train").index
    return (block[["key", "tokens", "bytes"]] for block in (index() if index else ()))
