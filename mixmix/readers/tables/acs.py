"""Build ACSIncome (Ding et al. 2021) from the US Census Bureau's person files."""

from __future__ import annotations

from pathlib import Path

from mixmix.errors import InputError
from mixmix.files import default_cache
from mixmix.readers.tables.table import Table

STATES = ("AL", "AK", "AZ", "AR", "CA", "CO", "CT", "DE", "FL", "GA")
YEAR = 2018
HIGH_INCOME = 50_000
# After 2018 the relationship to the householder has a new name, and new codes from 20 up.
_RELP = dict(enumerate([0, 1, 13, 1, 13, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 15, 16, 17], start=20))


def fetch() -> list[Path]:
    """Return the Census files of the paper's ten states, downloading those not yet cached."""
    try:
        from folktables.load_acs import initialize_and_download
    except ImportError:
        raise InputError(
            "Set data.path to an ACSIncome table or to raw Census files, or install "
            "mixmix[acs] to download them."
        ) from None
    folder = default_cache() / "acs"
    folder.mkdir(parents=True, exist_ok=True)
    files = []
    for state in STATES:
        file = Path(initialize_and_download(folder, state, YEAR, "1-Year", "person", download=True))
        if not file.exists():
            raise InputError(f"The Census file of {state} did not download. Set data.path to it.")
        files.append(file)
    return files


def use_2018_columns(table: Table) -> None:
    """Add the 2018 columns RELP and ST to a table from a later year, which renamed them."""
    if (relation := table.match("RELSHIPP")) and not table.match("RELP"):
        table.cells["RELP"] = table.numbers(relation).map(_RELP)
    if (state := table.match("STATE")) and not table.match("ST"):
        table.cells["ST"] = table.cells[state]


def prepare(table: Table) -> None:
    """Filter a raw Census table to working adults, and make the target "earns over $50,000"."""
    use_2018_columns(table)
    income = table.find("PINCP")
    if table.text(income).nunique() <= 2:
        return
    dollars = table.numbers(income)
    keep = dollars > 100
    for name, above in ("AGEP", 16), ("WKHP", 0), ("PWGTP", 0):
        if column := table.match(name):
            keep &= table.numbers(column) > above
    table.cells = table.cells.assign(**{income: dollars > HIGH_INCOME})[keep]
