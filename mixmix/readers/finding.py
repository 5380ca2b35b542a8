"""List the files that a path, a folder or a glob pattern refers to."""

from __future__ import annotations

import glob
import os
import re
from pathlib import Path
from typing import Any

from mixmix.files import as_input_error, as_path
from mixmix.readers.compression import without_compression

_METADATA_NAME = re.compile(
    r"(readme|licen[cs]e|copying|notice|changelog|citation|(md5|sha\d+)sums|checksums)(\.\w+)?"
    r"|dataset_(infos?|dict)\.json|_success|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)
_DATA_SUFFIXES = {".jsonl", ".ndjson", ".parquet", ".arrow", ".feather", ".csv", ".tsv", ".xlsx"}


def expand(place: str, root: str | None = None) -> list[Path]:
    """Return `[place]` if that path exists, or else its matches as a glob pattern, if any.

    A relative `place` is resolved against `root`. Matches such as a README are left out.
    """
    path: Any = joined(place, root)
    if exists(path):
        return [path]
    if isinstance(path, Path):
        base, pattern = as_path(root or ""), str(as_path(place))
        matches = [base / one for one in glob.glob(pattern, root_dir=base, recursive=True)]  # noqa: PTH207
    else:
        matches = [path.with_segments(one) for one in path.fs.glob(path.path)]
    if "**" in place:  # `**` matches both a folder and its files, which would list them twice
        matches = [match for match in matches if not match.is_dir()]
    return sorted((one for one in matches if not is_metadata_file(one)), key=_natural_order)


def joined(place: str, root: str | None) -> Path:
    """Resolve a relative `place` against `root`. Either may be a URL."""
    path = as_path(place)
    return path if path.is_absolute() else as_path(root or "") / str(path)


def exists(path: Path) -> bool:
    # Path.exists raises on a name that is too long.
    return os.path.exists(path) if isinstance(path, Path) else path.exists()  # noqa: PTH110


def entries(folder: Path) -> list[Path]:
    """List a folder in natural order, without hidden files and office programs' lock files."""
    with as_input_error(folder):
        found = [path for path in folder.iterdir() if not path.name.startswith((".", "__", "~$"))]
    return sorted(found, key=_natural_order)


def is_metadata_file(path: Path) -> bool:
    """Return True for a README, licence, checksum or similar file that holds no data.

    A folder or a data file with such a name, like license.jsonl, counts as data.
    """
    is_data = format_suffix(path) in _DATA_SUFFIXES or path.is_dir()
    return bool(_METADATA_NAME.fullmatch(path.name)) and not is_data


def format_suffix(path: Path) -> str:
    """Return the lower-case suffix that names a file's format: .jsonl for web.JSONL.gz."""
    return without_compression(path).suffix.lower()


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    """Return a sort key that puts part-2 before part-10."""
    parts = re.split("([0-9]+)", str(path))  # digits are at the odd indices
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], str(path)
