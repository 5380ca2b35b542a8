"""The files that `data.path` stands for."""

from __future__ import annotations

import os
import re
from pathlib import Path

from mixmix.errors import InputError
from mixmix.reading.finding import entries, expand

_SUFFIX = re.compile(r"\.(csv|tsv|tab|txt|data|parquet|pq|xlsx)(\.(gz|bz2|xz|zst|zip))?$", re.I)


def table_files(places: list[Path]) -> list[Path]:
    files = []
    for place in places:
        is_folder = place.expanduser().is_dir()
        found = (
            list(filter(_is_table, entries(place.expanduser())))
            if is_folder
            else expand(str(place))
        )
        if not found:
            what = "holds no table" if is_folder else "does not exist"
            raise InputError(f"{place} {what}. Set data.path to a CSV, TSV, Parquet or xlsx file.")
        files += sorted(found)  # alphabetically: a stored run's split depends on the rows' order
    return list(dict.fromkeys(files))


def _is_table(file: Path) -> bool:
    is_note = file.name.lower().startswith(("readme", "licen"))
    return file.is_file() and not is_note and bool(_SUFFIX.search(file.name))


def short_names(files: list[Path]) -> list[str]:
    """Each file's name without its suffix, with as much of its path as tells them apart."""
    root = os.path.commonpath([file.absolute().parent for file in files])
    paths = [file.absolute().relative_to(root).as_posix() for file in files]
    stems = [_SUFFIX.sub("", file.name) for file in files]
    return stems if len(set(stems)) == len(files) else paths
