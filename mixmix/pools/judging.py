"""Group a selection into a few sources, which the search for a target can then weigh.

Tokens cannot show that an answer is wrong, so a run selects more than it needs and judges that.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from string import ascii_lowercase

import numpy as np

from mixmix.data.overlap import Indices
from mixmix.readers.record_forms import TokenIds

SURPLUS = 1.5
"""Size of the selection, as a multiple of what the run trains on."""
GROUPS, GROUP_ROWS = 8, 200
"""Most groups, and the rows that the selection must have for each."""
MAX_SOURCES = 100
"""Most sources that are judged one by one. More are taken as one pool."""


def is_pool(sources: int, rows: int) -> bool:
    return not 1 < sources <= MAX_SOURCES and rows >= 2 * GROUP_ROWS


def group_rows(
    rows: Sequence[TokenIds], sources: Sequence[str] | None, seed: int
) -> dict[str, Indices]:
    """Return each group's rows: those of the most selected `sources` if known, or else clusters.

    Groups that are too small to judge are merged.
    """
    from mixmix.pools.grouping import Groups  # scikit-learn is slow to import

    count = int(np.clip(len(rows) // GROUP_ROWS, 1, GROUPS))
    if sources is None:
        labels = Groups(rows, count, seed).labels
        sources = [f"cluster_{ascii_lowercase[label]}" for label in labels]
    sizes = Counter(sources).most_common(GROUPS)
    large = [name for name, size in sizes if size >= GROUP_ROWS / 8]
    names = np.where(np.isin(sources, large), sources, "other_selected")
    if large and (is_other := names == "other_selected").sum() < GROUP_ROWS / 8:
        names[is_other] = large[-1]
    return {str(name): np.flatnonzero(names == name) for name in np.unique(names)}
