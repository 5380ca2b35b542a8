"""Warn when examples that should be unseen are also in the training data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from mixmix.errors import listed, warn


def warn_of_shared_keys(
    what: str, sources: Iterable[tuple[str, set[Any], Iterable[Hashable]]]
) -> None:
    """Count the distinct held-out examples that each source contains, and warn if there are any.

    Args:
        what: names the held-out examples in the warning.
        sources: for each source, its name, the keys of the held-out examples, and the keys of its
            own examples. Two examples have the same key if they have the same content.
    """
    counts = {name: len(held_out.intersection(keys)) for name, held_out, keys in sources}
    if found := [f"{count} in {name!r}" for name, count in counts.items() if count]:
        warn(
            f"Examples of {what} are also in the training data ({listed(found)}), so those sources "
            "look better than they are. Remove these examples from the training data."
        )
