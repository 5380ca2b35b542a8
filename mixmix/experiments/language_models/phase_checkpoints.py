"""Save and load a phase's training state as one checksummed safetensors file, without pickle."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import torch
import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from mixmix.errors import InputError, warn
from mixmix.experiments.language_models.model_building import as_os_error
from mixmix.files import atomic, check_version

FORMAT_VERSION = 1
TENSOR = "$tensor"


class Checkpoints:
    """A phase's two checkpoint files: the latest, and the previous one as a fallback."""

    def __init__(self, folder: Path, phase: str) -> None:
        self._latest = folder / f"{phase}.safetensors"
        self._previous = folder / f"{phase}.previous.safetensors"
        self._latest_is_damaged = False

    def save(self, state: dict[str, Any]) -> None:
        tensors: dict[str, torch.Tensor] = {}

        def extract_tensor(tensor: torch.Tensor) -> dict[str, str]:
            key = str(len(tensors))
            tensors[key] = tensor.detach().to("cpu", copy=True).contiguous()
            return {TENSOR: key}

        text = json.dumps(state, default=extract_tensor)
        header = {"format_version": str(FORMAT_VERSION), "state": text}
        with atomic(self._latest) as draft:
            try:
                save_file(tensors, draft, header | {"checksum": _checksum(text, tensors)})
            except SafetensorError as error:
                raise as_os_error(error) from error
            if self._latest.exists() and not self._latest_is_damaged:
                self._latest.replace(self._previous)
        self._latest_is_damaged = False

    def load(self) -> dict[str, Any] | None:
        """Return the newest undamaged state, or None if the phase has no checkpoint.

        Raises InputError if every checkpoint is damaged.
        """
        found = [path for path in (self._latest, self._previous) if path.exists()]
        for path in found:
            if (state := _read(path)) is not None:
                if self._latest_is_damaged:
                    warn(
                        f"The checkpoint {self._latest} is damaged, so the previous checkpoint is "
                        "used."
                    )
                return state
            self._latest_is_damaged = True
        if found:
            raise InputError(
                f"The checkpoint {' and '.join(map(str, found))} is damaged. Restore it, or "
                "delete it to start this phase again; finished phases are kept."
            )
        return None

    def clear(self) -> None:
        self._previous.unlink(missing_ok=True)
        self._latest.unlink(missing_ok=True)


def _read(path: Path) -> dict[str, Any] | None:
    """Read a checkpoint file, or return None if it is damaged."""
    try:
        with safe_open(path, "pt") as file:
            header = file.metadata() or {}
            check_version(path, header["format_version"], FORMAT_VERSION)
            tensors = {key: file.get_tensor(key).clone() for key in file.offset_keys()}
        if header["checksum"] != _checksum(header["state"], tensors):
            return None
    except (SafetensorError, KeyError):
        return None
    return json.loads(header["state"], object_hook=lambda item: tensors.get(item.get(TENSOR), item))


def _checksum(text: str, tensors: dict[str, torch.Tensor]) -> str:
    digest = xxhash.xxh3_128(text.encode())
    for key in sorted(tensors):
        digest.update(tensors[key].flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()
