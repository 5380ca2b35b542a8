"""What training knows about a later file, so that its layout need not be guessed from its rows."""

from __future__ import annotations

import re
from collections.abc import Iterable

from mixmix.reading.tables.cells import tidy


class Expected:
    """The names of the features, and the categories of them all."""

    def __init__(self, names: Iterable[str], categories: Iterable[str]) -> None:
        self.names, self.categories = set(map(folded, names)), set(categories)

    def is_header(self, cells: list[str]) -> bool:
        # Names such as 0 and 1 could as well be data, so they count only if all are there.
        found = self.names.intersection(map(folded, cells))
        words = [name for name in found if not name.isdecimal()]
        return 2 * len(words) > len(self.names) or found == self.names

    def is_value(self, cell: str) -> bool:
        """Whether a cell that reads like a remark, such as Total, is data after all."""
        return tidy(cell) in self.categories or cell.strip()[:1].isdigit()


def folded(name: str) -> str:
    """A column's name, whatever its letter case and spacing."""
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())
