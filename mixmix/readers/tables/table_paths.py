"""Find and open the table files that `data.path` refers to."""

from __future__ import annotations

import os
import re
from pathlib import Path

from mixmix.errors import InputError
from mixmix.readers.finding import entries, expand
from mixmix.readers.tables import acs
from mixmix.readers.tables.options import TableData
from mixmix.readers.tables.table import Table

_SUFFIX = re.compile(r"\.(csv|tsv|tab|txt|data|parquet|pq|xlsx)(\.(gz|bz2|xz|zst|zip))?$", re.I)


def open_tables(data: TableData) -> list[Table]:
    is_census = data.source == "acs_income"
    if not data.path and not is_census:
        raise InputError(f"Set data.path to the table that holds the column {data.target!r}.")
    tables = [Table(file, data) for file in (table_files(data.path) if data.path else acs.fetch())]
    for table in tables:
        if is_census:
            acs.prepare(table)
        if data.columns and not table.has_header and table.columns != data.columns:
            raise InputError(
                f"{table.path} has {len(table.columns)} columns, and data.columns must give each "
                f"a unique name, but it lists {len(data.columns)}."
            )
    return tables


def table_files(places: list[Path]) -> list[Path]:
    files = []
    for place in places:
        is_folder = place.expanduser().is_dir()
        if is_folder:
            found = list(filter(_is_table, entries(place.expanduser())))
        else:
            found = expand(str(place))
        if not found:
            what = "holds no table" if is_folder else "does not exist"
            raise InputError(f"{place} {what}. Set data.path to a CSV, TSV, Parquet or xlsx file.")
        files += sorted(found)  # alphabetically: a stored run's split depends on the rows' order
    return list(dict.fromkeys(files))


def _is_table(file: Path) -> bool:
    is_note = file.name.lower().startswith(("readme", "licen"))
    return file.is_file() and not is_note and bool(_SUFFIX.search(file.name))


def short_names(files: list[Path]) -> list[str]:
    """Name each file by its stem, or by its path below their common folder if stems collide."""
    root = os.path.commonpath([file.absolute().parent for file in files])
    paths = [file.absolute().relative_to(root).as_posix() for file in files]
    stems = [_SUFFIX.sub("", file.name) for file in files]
    return stems if len(set(stems)) == len(files) else paths
