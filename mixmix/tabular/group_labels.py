"""From the user's group labels to group numbers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixmix.errors import InputError, warn
from mixmix.mixture import Mixture
from mixmix.mixture.mixture import group_names
from mixmix.tabular.frames import as_pandas
from mixmix.tabular.rows import MIN_GROUP_CLUSTERS, MIN_GROUP_ROWS, UNWEIGHTED, measurable

MAX_GROUPS = 200
ROUTING_HINT = (
    "Pass groups=; in a Pipeline or a search, first call "
    "sklearn.set_config(enable_metadata_routing=True)."
)


def cross(columns: pd.DataFrame) -> pd.Series:
    """One label for each combination of the columns' values; missing where any is missing."""
    first, *others = (column.astype("str") for _, column in columns.items())
    return first.str.cat(others, sep=" & ") if others else columns.iloc[:, 0]


def row_labels(given: Any, n_rows: int, argument: str) -> pd.Series:
    """An argument that has one label for each row, or several columns to cross."""
    if np.ndim(given) == 0 or len(given) != n_rows:
        raise InputError(f"{argument} must hold one label for each of the {n_rows:,} rows.")
    return cross(pd.DataFrame(as_pandas(given)))


def number_groups(groups: Any, n_rows: int) -> tuple[NDArray[np.intp], list[Hashable]]:
    """Each row's position among the sorted labels, and those labels."""
    numbers, labels = pd.factorize(row_labels(groups, n_rows, "groups"), sort=True)
    if (missing := np.flatnonzero(numbers < 0)).size:
        raise InputError(
            f"The group is missing in {missing.size:,} rows, first in row {missing[0]}. "
            "Drop those rows, or give them a label such as 'unknown'."
        )
    return numbers, labels.tolist()


def least_size(clusters: NDArray | None) -> str:
    """What a group needs in order to be measured, for a message."""
    sets = f" in {MIN_GROUP_CLUSTERS} sets that are kept together (by a key, or as repeats)"
    return f"{MIN_GROUP_ROWS} training rows{'' if clusters is None else sets}"


@dataclass(frozen=True)
class GroupLabels:
    """All the groups, and which of them are large enough to be weighted."""

    labels: list[Hashable]
    sizes: NDArray
    """Each one's rows, or the sum of their sample weights."""
    weighted: NDArray[np.bool_]

    @classmethod
    def of(
        cls, groups: Any, n_rows: int, sample_weight: NDArray | None, clusters: NDArray | None
    ) -> tuple[GroupLabels, NDArray[np.intp]]:
        """The groups, and each row's number among the weighted ones.

        A weight of 0 drops a row. `clusters` are those of the rows that are left.
        """
        if groups is None:
            warn(f"No groups were given, so this is plain training. {ROUTING_HINT}")
            groups = np.full(n_rows, "all")
        numbers, labels = number_groups(groups, n_rows)
        if sample_weight is not None:
            kept, numbers = np.unique(numbers[sample_weight > 0], return_inverse=True)
            labels, sample_weight = [labels[k] for k in kept], sample_weight[sample_weight > 0]
        if len(labels) > MAX_GROUPS:
            raise InputError(
                f"There are {len(labels):,} groups, and the limit is {MAX_GROUPS}. "
                "Merge the small ones, or bin the column if it is continuous."
            )
        sizes = np.bincount(numbers)
        weighted = measurable(numbers, len(labels), clusters)
        if len(labels) > 1 and not weighted.all():
            small = ", ".join(f"{labels[k]!r} ({sizes[k]})" for k in np.flatnonzero(~weighted)[:10])
            warn(
                f"Groups with under {least_size(clusters)} are too small to measure, and keep "
                f"their natural share: {small}. Merge them with others to protect them."
            )
        if not weighted.any():
            weighted[sizes.argmax()] = True
        renumbered = np.where(weighted, np.cumsum(weighted) - 1, UNWEIGHTED)
        return cls(labels, np.bincount(numbers, sample_weight), weighted), renumbered[numbers]

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the weighted groups: what a stage's Mixture is over."""
        names = group_names(self.labels, len(self.labels))
        return tuple(names[k] for k in np.flatnonzero(self.weighted))

    def shares(self, mixture: Mixture) -> dict[Hashable, float]:
        """Every group's share of the training weight, under its own label."""
        shares = self.sizes / self.sizes.sum()
        shares[self.weighted] = mixture.weights * (1 - shares[~self.weighted].sum())
        return dict(zip(self.labels, shares.tolist(), strict=True))
