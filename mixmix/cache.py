"""Limit, list and clear the cache, which only ever saves time.

Its entries are experts, samples and proxies, each a file or a folder. Tokens lie beside them, and
are not limited, because running jobs map them.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mixmix.errors import InputError
from mixmix.files import atomic, remove

KINDS = ("experts", "samples", "proxies")
DEFAULT_GIGABYTES = 20
_DRAFT_SECONDS = 24 * 3600
"""Age beyond which a half-written entry must have been left by a killed job."""


def size_limit() -> float:
    """Return the most bytes that the entries may take together."""
    given = os.environ.get("MIXMIX_CACHE_GB") or DEFAULT_GIGABYTES
    try:
        return float(given) * 1e9
    except ValueError:
        raise InputError(f"MIXMIX_CACHE_GB is {given!r}. Give a number of gigabytes.") from None


def store(path: Path, write: Callable[[Path], None]) -> None:
    """Store the entry `path`, which `write` writes to a draft, and make room for it.

    On a full or read-only disk the entry is left out, without an error.
    """
    with suppress(OSError, RuntimeError):  # torch.save reports a full disk as a RuntimeError
        with atomic(path) as draft:
            write(draft)
        if path.parent.name in KINDS:
            _trim(path.parents[1])


def mark_used(path: Path) -> None:
    with suppress(OSError):
        os.utime(path)


def size_of(path: Path) -> int:
    """Return the bytes in a file, or in all the files of a folder."""
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.lstat().st_size for file in files if file.is_file())


def _trim(cache: Path) -> None:
    """Remove abandoned drafts, and the least recently used entries beyond the size limit."""
    entries = [entry for kind in KINDS for entry in (cache / kind).glob("*")]
    room = size_limit()
    for entry in sorted(entries, key=lambda entry: -entry.stat().st_mtime):
        if entry.name.startswith("."):
            if time.time() - entry.stat().st_mtime > _DRAFT_SECONDS:
                remove(entry)
        elif (size := size_of(entry)) > room:
            remove(entry)
        else:
            room -= size
