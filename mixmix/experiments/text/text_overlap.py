"""Read a run's targets, and find its held-out questions in its training data."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mixmix.corpus import SPLITS, TokenStore
from mixmix.corpus.domain import Split
from mixmix.corpus.store import target_store
from mixmix.data.overlap import Copies, Indices, Questions, Rows
from mixmix.errors import warn
from mixmix.experiments.text.text_config import TextConfig


@dataclass(frozen=True)
class HeldOut:
    targets: dict[str, TokenStore]
    left_out: dict[str, Indices] = field(default_factory=dict)
    """(2, N) start and stop of each span of a domain's training tokens that is not trained on."""
    leaks: dict[str, Indices] = field(default_factory=dict)
    """Each held-out set's documents that are still trained on, by the set's words."""

    @property
    def removed(self) -> dict[str, int]:
        return {name: spans.shape[1] for name, spans in self.left_out.items()}


def read_held_out(config: TextConfig, store: TokenStore, cache: Path) -> HeldOut:
    """Tokenise the targets, and scan the training data once for their questions.

    Held-out files of conversations are scanned for too. Those of plain text may be very large, and
    are compared by their documents' hashes, in `corpus.account`.
    """
    targets = {n: target_store(config.data, path, cache) for n, path in config.target_paths.items()}
    held_out = {
        f"the target {config.target_paths[name]}": target.domains["target"].split("train")
        for name, target in targets.items()
    }
    for name, domain in store.domains.items():
        for split in store.reading.files[name].keys() & SPLITS[1:] if domain.answers else ():
            held_out[f"the {split} files of {name!r}"] = domain.split(split)
    if not held_out:
        return HeldOut(targets)
    examples = {name: document_rows(held_out[name]).examples() for name in sorted(held_out)}
    questions = Questions(examples, store.reading.tokenizer.special_ids)
    sources = {name: domain.split("train") for name, domain in store.domains.items()}
    found = {name: questions.find(document_rows(split)) for name, split in sources.items()}
    if config.remove_overlap:
        spans = {name: _spans(sources[name], copies) for name, copies in found.items()}
        return HeldOut(targets, left_out={name: each for name, each in spans.items() if each.size})
    leaked = {name: copies.example for name, copies in found.items()}
    for message in questions.warnings(leaked, "remove_overlap to true"):
        warn(message)
    return HeldOut(targets, leaks=questions.leaks(leaked.values()))


def document_rows(split: Split) -> Rows:
    """Return a split's documents. Token files have no index, and count as one document."""
    if split.index is None:
        return Rows(split.tokens, np.array([len(split.tokens)]))
    return Rows(split.tokens, split.document_ends())


def _spans(split: Split, copies: Copies) -> Indices:
    """Return the documents that hold the copies, or in token files the copies alone."""
    if split.index is None:
        return np.unique(np.stack([copies.start, copies.stop]), axis=1)
    rows, documents = document_rows(split), np.unique(copies.row)
    return np.stack([rows.starts[documents], rows.ends[documents]])
