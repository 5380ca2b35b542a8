"""Read a run's target sets, and split each into rows for the search and rows for testing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixmix.corpus import TokenStore
from mixmix.data.groups import GroupedData
from mixmix.data.overlap import hold_out_questions
from mixmix.data.shuffle import Indices
from mixmix.errors import InputError
from mixmix.experiments.text.text_config import TextConfig
from mixmix.experiments.text.text_overlap import document_rows
from mixmix.experiments.text.text_rows import documents_of, rows_of
from mixmix.search.recipes import VERDICT_EVERY, check_split, held_out_count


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
    keys = {}
    for number, (name, size) in enumerate(zip(whole.names, whole.sizes, strict=True)):
        if size < 2:
            raise InputError(
                f"The target set {paths[name]} is shorter than two sequences. Add text to it, or "
                "lower context."
            )
        keys[name] = np.arange(size) + (number << 32)
        # Split by document if there are enough. Runs of 0.3 did so only for experts.
        keeps_copies_together = config.data.reader_version > 3 and splits[name].index is not None
        if config.search == "experts" or keeps_copies_together:
            documents = documents_of(
                whole.select({name: None}), splits, config.context, has_tokenizer
            )
            if keeps_copies_together:
                documents = document_rows(splits[name]).question_keys().view(np.int64)[documents]
            if len(np.unique(documents)) >= VERDICT_EVERY:
                keys[name] = documents
    if config.data.reader_version > 3:
        counts = {name: -(-len(own) // VERDICT_EVERY) for name, own in keys.items()}
        if config.mixmax.train_on_target:
            counts = {name: held_out_count(len(own)) for name, own in keys.items()}
        held = hold_out_questions(keys, counts, seed=0)
    else:  # earlier releases held out every fifth document
        places = {name: np.unique(own, return_inverse=True)[1] for name, own in keys.items()}
        held = {name: own % VERDICT_EVERY == 0 for name, own in places.items()}
    if config.mixmax.train_on_target:
        if shared := store.domains.keys() & held.keys():
            raise InputError(f"A source and a target are both named {min(shared)!r}. Rename one.")
        check_split(held)
    train = whole.select({name: np.flatnonzero(~mask) for name, mask in held.items()})
    test = whole.select({name: np.flatnonzero(mask) for name, mask in held.items()})
    test = test.thinned(config.max_held_out)
    documents = documents_of(test, splits, config.context, has_tokenizer)
    return Targets(train.thinned(config.max_held_out), train, test, documents)
