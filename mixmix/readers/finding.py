"""The files that a path, a folder or a pattern stands for."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path

from mixmix.files import as_input_error
from mixmix.readers.compression import without_compression

_PAPERWORK = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|citation|(md5|sha\d+)sums|checksums)(\.\w+)?"
    r"|dataset_(infos?|dict)\.json|_success|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
_DATA_SUFFIXES = {".jsonl", ".ndjson", ".parquet", ".arrow", ".feather", ".csv", ".tsv", ".xlsx"}


def expand(place: str, root: str | None = None) -> list[Path]:
    """The file or folder at `place`, or else those that match it as a pattern. Perhaps none."""
    base = Path(root or "").expanduser()
    path = base / Path(place).expanduser()
    if os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        return [path]
    matches = glob.glob(str(Path(place).expanduser()), root_dir=base, recursive=True)  # noqa: PTH207
    if "**" in place:  # it matches each folder and also the files in it
        matches = [match for match in matches if not (base / match).is_dir()]
    paths = [base / match for match in matches if not is_paperwork(base / match)]
    return sorted(paths, key=_natural_order)


def entries(folder: Path) -> list[Path]:
    """What a folder holds, less hidden files and the lock files of office programs."""
    with as_input_error(folder):
        found = [path for path in folder.iterdir() if not path.name.startswith((".", "__", "~$"))]
    return sorted(found, key=_natural_order)


def is_paperwork(path: Path) -> bool:
    """A README, say. A folder or a data file with such a name is a group's own."""
    is_data = format_suffix(path) in _DATA_SUFFIXES or path.is_dir()
    return bool(_PAPERWORK.fullmatch(path.name)) and not is_data


def format_suffix(path: Path) -> str:
    """The suffix that names the file's format: .jsonl for web.JSONL.gz."""
    return without_compression(path).suffix.lower()


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """Puts part-2 before part-10."""
    runs = re.split("([0-9]+)", str(path))
    return [int(run) if place % 2 else run for place, run in enumerate(runs)], str(path)
