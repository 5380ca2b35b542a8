"""Estimate, by a paired bootstrap, the noise in the difference between two test losses."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mixmix.runs.results import ExampleLosses
from mixmix.runs.target_results import MIN_DOCUMENTS

Combine = Callable[..., NDArray]
"""Function that reduces the groups' losses to one number: np.max or np.mean."""

_RESAMPLES = 2000
_TEXT_BLOCKS = 32
_BLOCKS = 200


@dataclass(frozen=True)
class ResampledGroup:
    """Two models' losses on one group, under the same resamples of its test set."""

    losses: NDArray
    """(2, resamples) mean losses: first our model's, then the baseline's."""
    documents: int
    """Number of independent test units: documents if they are known, and otherwise examples."""
    effective_documents: float
    """Kish's effective sample size: the equivalent number of documents of equal length."""

    @property
    def is_too_small(self) -> bool:
        return round(self.effective_documents) < MIN_DOCUMENTS

    def may_reach(self, losses: NDArray) -> bool:
        """Return True if either model's true loss on this group may reach its entry in `losses`."""
        from scipy.special import stdtrit  # slow to import, and few runs need it

        freedom = self.effective_documents - 1
        if freedom < 1:
            return True
        error = self.losses.std(axis=1) * np.sqrt(self.effective_documents / freedom)
        highest = self.losses.mean(axis=1) + stdtrit(freedom, 0.975) * error
        return bool((highest >= losses).any())


def resample(
    ours: ExampleLosses, theirs: ExampleLosses, in_runs: bool
) -> dict[int, ResampledGroup]:
    """Run a paired bootstrap of two models' test losses, separately within each group.

    Return {} if the models were tested on different examples, or a loss is not finite. The
    bootstrap draws blocks of whole documents, so a large test set costs no more than a small one.
    With `in_runs`, blocks are consecutive documents, since neighbours in a corpus tend to be alike.
    """
    if not len(ours.group) or not np.array_equal(ours.group, theirs.group):
        return {}
    if not np.isfinite([ours.loss, theirs.loss]).all():
        return {}
    known = [model.document for model in (ours, theirs) if model.document is not None]
    documents = known[0] if known else np.arange(len(ours.group))
    random = np.random.default_rng(0)
    groups = {}
    by_group = np.argsort(ours.group, kind="stable")
    for members in np.split(by_group, np.flatnonzero(np.diff(ours.group[by_group])) + 1):
        members = members[ours.size[members] > 0]
        if not len(members):
            continue
        _, document = np.unique(documents[members], return_inverse=True)
        lengths = np.bincount(document, ours.size[members])
        blocks = min(len(lengths), _TEXT_BLOCKS if in_runs else _BLOCKS)
        block = document * blocks // len(lengths) if in_runs else document % blocks
        drawn = random.integers(blocks, size=(_RESAMPLES, blocks))
        losses = []
        for model in (ours, theirs):
            loss = np.bincount(block, model.loss[members])[drawn].sum(axis=1)
            size = np.bincount(block, model.size[members])[drawn].sum(axis=1)
            losses.append(loss / size)
        effective = float(lengths.sum() ** 2 / np.square(lengths).sum())
        groups[int(ours.group[members[0]])] = ResampledGroup(
            np.array(losses), len(lengths), effective
        )
    return groups


def gain_interval(groups: dict[int, ResampledGroup], combine: Combine) -> tuple[float, float]:
    """Return a 95% interval for the baseline's combined loss minus our model's."""
    ours, theirs = combine([group.losses for group in groups.values()], axis=0)
    low, high = np.quantile(theirs - ours, [0.025, 0.975])
    return float(low), float(high)
