"""Save and load versioned cache files: NumPy arrays as .npz, and tensors as .pt."""

from __future__ import annotations

import pickle
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mixmix.files import atomic

_UNREADABLE = (
    OSError,
    EOFError,
    KeyError,
    RuntimeError,
    ValueError,
    pickle.UnpicklingError,
    zipfile.BadZipFile,
)


def save_cached(path: Path, version: int, fields: Mapping[str, Any]) -> None:
    """Write `fields` and the format version atomically, in the format of the path's suffix."""
    content: dict[str, Any] = {"format_version": version, **fields}
    with atomic(path) as draft:
        if path.suffix == ".npz":
            np.savez(draft, **content)
        else:
            torch.save(content, draft)


def load_cached(path: Path, version: int, names: Sequence[str]) -> dict[str, Any] | None:
    """Load the named fields, or return None if the file is missing, damaged or another version."""
    try:
        with _open(path) as stored:
            is_known = stored["format_version"] == version
            return {name: stored[name] for name in names} if is_known else None
    except _UNREADABLE:
        return None


def _open(path: Path) -> AbstractContextManager[Mapping[str, Any]]:
    if path.suffix == ".npz":
        return np.load(path)
    return nullcontext(torch.load(path, weights_only=True))
