"""Save and load versioned cache files: NumPy arrays as .npz, and tensors as .pt."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xxhash

from mixmix.cache import mark_used, store

_INCIDENTAL = {"_name_or_path", "transformers_version", "use_cache"}


def save_cached(path: Path, version: int, fields: Mapping[str, Any]) -> None:
    """Store `fields` and the format version as the path's suffix says, if there is room."""
    content: dict[str, Any] = {"format_version": version, **fields}
    if path.suffix == ".npz":
        store(path, lambda draft: np.savez(draft, **content))
    else:
        store(path, lambda draft: torch.save(content, draft))


def load_cached(path: Path, version: int, names: Sequence[str]) -> dict[str, Any] | None:
    """Load the named fields, or return None if the file is missing, damaged or another version."""
    try:
        with _open(path) as stored:
            mark_used(path)
            is_known = stored["format_version"] == version
            return {name: stored[name] for name in names} if is_known else None
    except Exception:  # a damaged archive can fail in any way
        return None


def model_hash(model: Any) -> str:
    """Hash all that decides how a model predicts and trains: its weights, layers and config."""
    config = model.config.to_dict() if hasattr(getattr(model, "config", None), "to_dict") else {}
    settings = {key: config[key] for key in sorted(config.keys() - _INCIDENTAL)}
    scalings = [vars(part).get("scaling") for part in model.modules()]  # an adapter's
    found = xxhash.xxh3_128(repr((model, settings, scalings)).encode())
    for name, tensor in chain(model.named_parameters(), model.named_buffers()):
        found.update(f"{name} {tensor.shape} {tensor.dtype} {tensor.requires_grad}".encode())
        found.update(b"" if tensor.is_meta else as_bytes(tensor.detach()))
    return found.hexdigest()


def as_bytes(tensor: torch.Tensor) -> memoryview:
    """Return a tensor's raw bytes. For a contiguous CPU tensor this is a view, not a copy."""
    return tensor.cpu().flatten().contiguous().view(torch.uint8).numpy().data


def _open(path: Path) -> AbstractContextManager[Mapping[str, Any]]:
    if path.suffix == ".npz":
        return np.load(path)
    with zipfile.ZipFile(path) as archive:
        if archive.testzip():  # torch does not verify the checksums
            raise zipfile.BadZipFile(path)
    return nullcontext(torch.load(path, map_location="cpu", mmap=True, weights_only=True))
