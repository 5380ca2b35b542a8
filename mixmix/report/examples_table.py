"""Print what a run made of each source and target: the table that opens every run."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from mixmix.errors import listed
from mixmix.report.terminal import MAX_GROUPS, new_table, plain, print_table


class SetAccount(NamedTuple):
    """One row of the table. A count is None where it cannot be known, as in a stream."""

    forms: Collection[str]
    rows: int | None = None
    tokens: int | None = None
    in_loss: float | None = None
    """Share of the tokens that count in the loss."""
    cut: int | None = None
    """Number of rows that are too long for the model to be given whole."""
    removed: int = 0
    """Number of rows that are left out because they hold a held-out question."""
    unused: Collection[str] = ()


def print_examples(sources: Mapping[str, SetAccount], targets: Mapping[str, SetAccount]) -> None:
    largest = set(sorted(sources, key=lambda name: -(sources[name].rows or 0))[:MAX_GROUPS])
    shown = [(name, one) for name, one in sources.items() if name in largest or one.removed]
    hidden = len(sources) - len(shown)
    shown += [(n if n == "target" else f"target {n}", one) for n, one in targets.items()]
    removes = any(one.removed for _, one in shown)
    table = new_table(["", "form", "rows", "tokens", "in the loss", "cut off"])
    for heading in ["held-out copies removed"] * removes + ["fields not used"]:
        table.add_column(heading.replace(" ", "\n", 1), justify="right", overflow="fold")
    table.columns[1].no_wrap, table.columns[1].overflow = False, "fold"
    for name, one in shown:
        figures = [(one.rows, ","), (one.tokens, ","), (one.in_loss, ".0%"), (one.cut, ",")]
        figures += [(one.removed, ",")] * removes
        cells = ("?" if value is None else format(value, form) for value, form in figures)
        row = [name, ", ".join(one.forms), *cells, listed(sorted(one.unused), most=12)]
        table.add_row(*map(plain, row))
    if hidden:
        table.add_row(f"and {hidden} smaller sources")
    print_table(table)
