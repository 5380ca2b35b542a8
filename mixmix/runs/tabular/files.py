"""The files that `data.path` stands for."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

from mixmix.errors import InputError

_SUFFIX = re.compile(r"\.(csv|tsv|tab|txt|data|parquet|pq|xlsx)(\.(gz|bz2|xz|zst|zip))?$", re.I)


def expand(paths: list[Path]) -> list[Path]:
    files = []
    for path in (path.expanduser() for path in paths):
        if path.is_dir():
            found = [file for file in sorted(path.iterdir()) if _is_table(file)]
        elif path.exists():
            found = [path]
        else:
            found = [Path(name) for name in sorted(glob.glob(str(path)))]  # noqa: PTH207
        if not found:
            what = "holds no table" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {what}. Set data.path to a CSV, TSV, Parquet or xlsx file.")
        files += found
    return list(dict.fromkeys(files))


def _is_table(file: Path) -> bool:
    is_clutter = file.name.lower().startswith((".", "~$", "readme", "licen"))
    return file.is_file() and not is_clutter and bool(_SUFFIX.search(file.name))


def short_names(files: list[Path]) -> list[str]:
    """Each file's name without its suffix, with as much of its path as tells them apart."""
    root = os.path.commonpath([file.absolute().parent for file in files])
    paths = [file.absolute().relative_to(root).as_posix() for file in files]
    stems = [_SUFFIX.sub("", file.name) for file in files]
    return stems if len(set(stems)) == len(files) else paths
