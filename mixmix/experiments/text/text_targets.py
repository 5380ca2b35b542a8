"""Read a run's target sets, and split each into rows for the search and rows for testing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixmix.corpus import TokenStore
from mixmix.corpus.domain import Split
from mixmix.data.groups import GroupedData
from mixmix.data.shuffle import Indices
from mixmix.errors import InputError
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_rows import documents_of, rows_of

TEST_EVERY = 5
"""One in this many of a target's rows, or of its documents, is held out for testing."""


class Targets(NamedTuple):
    steering: GroupedData | None = None
    """Target rows that the search chooses weights on."""
    train: GroupedData | None = None
    """All the rows that are not held out. `steering` is a sample of them."""
    test: GroupedData | None = None
    """Target rows held out for the reported loss."""
    test_documents: Indices | None = None
    """Document that each test row starts in."""


def read_targets(
    config: TextConfig, store: TokenStore, targets: Mapping[str, TokenStore]
) -> Targets:
    """Cut the tokenised targets into rows, and split them. With no target, every field is None."""
    if not targets:
        return Targets()
    paths = config.target_paths
    domains = {name: target.domains["target"] for name, target in targets.items()}
    splits = {name: domain.split("train") for name, domain in domains.items()}
    # A target that is trained on shares batches with the sources, so it needs their kind of rows.
    beside = store.domains.values() if config.mixmax.train_on_target else ()
    whole = rows_of(domains, "train", config.context, any(one.answers for one in beside))
    has_tokenizer = store.reading.has_tokenizer
    search_rows, test_rows = {}, {}
    for name, size in zip(whole.names, whole.sizes, strict=True):
        if size < 2:
            raise InputError(
                f"The target set {paths[name]} is shorter than two sequences. Add text to it, or "
                "lower context."
            )
        units = np.arange(size)
        # Split by document if there are enough. Runs of 0.3 did so only for experts.
        keeps_copies_together = config.data.reader_version > 3 and splits[name].index is not None
        if config.search == "experts" or keeps_copies_together:
            rows = whole.select({name: None})
            documents = documents_of(rows, splits, config.context, has_tokenizer)
            if keeps_copies_together:
                documents = _first_copies(splits[name])[documents]
            document_numbers = np.unique(documents, return_inverse=True)[1]
            if document_numbers.max() + 1 >= TEST_EVERY:
                units = document_numbers
        is_test = units % TEST_EVERY == 0
        search_rows[name], test_rows[name] = np.flatnonzero(~is_test), np.flatnonzero(is_test)
    train = whole.select(search_rows)
    test = whole.select(test_rows).thinned(config.max_held_out)
    if config.mixmax.train_on_target:
        _check_trainable(train, store)
    documents = documents_of(test, splits, config.context, has_tokenizer)
    return Targets(train.thinned(config.max_held_out), train, test, documents)


def _check_trainable(train: GroupedData, store: TokenStore) -> None:
    if shared := store.domains.keys() & set(train.names):
        raise InputError(f"A source and a target are both named {min(shared)!r}. Rename one.")
    if min(train.sizes) < TEST_EVERY - 1:
        raise InputError(
            f"train_on_target needs at least {TEST_EVERY} examples of each target, since some are "
            "held out."
        )


def _first_copies(split: Split) -> Indices:
    """Return the index of each document's first copy, which is itself unless it is a repeat."""
    assert split.index is not None
    keys = np.concatenate([rows["key"] for rows in split.index()])
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first[inverse]
