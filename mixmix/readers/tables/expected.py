"""Recognise the header, units and data in a new file by comparing it with the training data."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from mixmix.readers.tables.cells import tidy


class Expected:
    """Feature names, category values and column units that were seen in training."""

    def __init__(
        self, names: Iterable[str], categories: Iterable[str], units: Mapping[str, str]
    ) -> None:
        self.names, self.categories = set(map(normalise_column_name, names)), set(categories)
        self._units = {
            normalise_column_name(name): normalise_column_name(unit) for name, unit in units.items()
        }

    def is_header(self, cells: list[str]) -> bool:
        """Return True if a row has most of the training data's feature names."""
        # Names such as 0 and 1 could as well be data, so they count only if all are there.
        found = self.names.intersection(map(normalise_column_name, cells))
        words = [name for name in found if not name.isdecimal()]
        return 2 * len(words) > len(self.names) or found == self.names

    def is_units(self, header: list[str], cells: list[str]) -> bool:
        """Return True if a row repeats the training file's units. The target's may be blank."""
        row = dict(
            zip(map(normalise_column_name, header), map(normalise_column_name, cells), strict=False)
        )
        shown = [name for name in self._units if name in self.names or row.get(name)]
        return bool(shown) and all(row.get(name) == self._units[name] for name in shown)

    def is_value(self, cell: str) -> bool:
        """Return True if a cell is a known category or starts with a digit, unlike a footnote."""
        return tidy(cell) in self.categories or cell.strip()[:1].isdigit()


def normalise_column_name(name: str) -> str:
    """Normalise a column name for comparison, ignoring case, spacing and underscores."""
    return re.sub(r"[\s_]+", " ", tidy(name).casefold())
