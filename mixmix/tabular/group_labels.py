"""Find the groups of a table, and which of them are large enough to be reweighted."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.data.row_labels import number_groups
from mixmix.errors import InputError, warn
from mixmix.mixture import Mixture
from mixmix.mixture.mixture import group_names
from mixmix.tabular.rows import MIN_GROUP_CLUSTERS, MIN_GROUP_ROWS, UNWEIGHTED, measurable_groups

MAX_GROUPS = 200
ROUTING_HINT = (
    "Pass groups=; in a Pipeline or a search, first call "
    "sklearn.set_config(enable_metadata_routing=True)."
)


def check_group_count(count: int) -> None:
    """Raise InputError if there are more than `MAX_GROUPS` groups."""
    if count > MAX_GROUPS:
        raise InputError(
            f"There are {count:,} groups, and the limit is {MAX_GROUPS}. "
            "Merge the small ones, or bin the column if it is continuous."
        )


def describe_min_size(clusters: NDArray | None) -> str:
    """Describe the minimum size of a measurable group, for use in a message."""
    rows = f"{MIN_GROUP_ROWS} training rows"
    if clusters is None:
        return rows
    return f"{rows} in {MIN_GROUP_CLUSTERS} sets that are kept together (by a key, or as repeats)"


@dataclass(frozen=True)
class GroupLabels:
    """Labels and sizes of all groups, with a mask of those large enough to be reweighted."""

    labels: list[Hashable]
    sizes: NDArray
    """Row count of each group, or the sum of its sample weights."""
    weighted: NDArray[np.bool_]

    @classmethod
    def of(
        cls, groups: Any, n_rows: int, sample_weight: NDArray | None, clusters: NDArray | None
    ) -> tuple[GroupLabels, NDArray[np.intp]]:
        """Return the groups, and each row's index among the reweighted groups (or UNWEIGHTED).

        Rows with a sample weight of 0 are dropped. `clusters` must cover only the remaining rows.
        """
        if groups is None:
            warn(f"No groups were given, so this is plain training. {ROUTING_HINT}")
            groups = np.full(n_rows, "all")
        numbers, labels = number_groups(groups, n_rows)
        if sample_weight is not None:
            kept, numbers = np.unique(numbers[sample_weight > 0], return_inverse=True)
            labels, sample_weight = [labels[k] for k in kept], sample_weight[sample_weight > 0]
        check_group_count(len(labels))
        sizes = np.bincount(numbers)
        weighted = measurable_groups(numbers, len(labels), clusters)
        if len(labels) > 1 and not weighted.all():
            small = ", ".join(f"{labels[k]!r} ({sizes[k]})" for k in np.flatnonzero(~weighted)[:10])
            warn(
                f"Groups with under {describe_min_size(clusters)} are too small to measure, and "
                f"keep their natural share: {small}. That is their share of the rows. Merge them "
                "with other groups to have them reweighted."
            )
        if not weighted.any():
            weighted[sizes.argmax()] = True
        renumbered = np.where(weighted, np.cumsum(weighted) - 1, UNWEIGHTED)
        return cls(labels, np.bincount(numbers, sample_weight), weighted), renumbered[numbers]

    @property
    def names(self) -> tuple[str, ...]:
        """Names of the groups that are large enough to be reweighted. Mixtures cover only these."""
        names = group_names(self.labels, len(self.labels))
        return tuple(names[k] for k in np.flatnonzero(self.weighted))

    def shares(self, mixture: Mixture) -> dict[Hashable, float]:
        """Return each group's share of training, by label. Tiny groups keep their natural share."""
        shares = self.sizes / self.sizes.sum()
        shares[self.weighted] = mixture.weights * (1 - shares[~self.weighted].sum())
        return dict(zip(self.labels, shares.tolist(), strict=True))
