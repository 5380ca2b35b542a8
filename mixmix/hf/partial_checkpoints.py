"""Passing over a checkpoint that a kill has cut short, since the Trainer writes them in place."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from mixmix.errors import warn
from mixmix.hf.trainer_stages import STATE_FILE


def whole_checkpoint(asked: Any, output_dir: str) -> Any:
    """What to resume from: the checkpoint that was asked for, a whole one before it, or None."""
    found = get_last_checkpoint(output_dir) if asked is True else asked
    if not found:
        return asked
    if _step(folder := Path(found)) is None or not _is_cut_short(folder):
        return found
    steps = {step: each for each in folder.parent.iterdir() if (step := _step(each)) is not None}
    earlier = (steps[step] for step in sorted(steps, reverse=True) if step < (_step(folder) or 0))
    whole = next((str(each) for each in earlier if not _is_cut_short(each)), None)
    warn(f"{folder} was not saved to its end, so the run goes on from {whole or 'its start'}.")
    return whole


def _step(folder: Path) -> int | None:
    number = folder.name.removeprefix(f"{PREFIX_CHECKPOINT_DIR}-")
    return int(number) if number != folder.name and number.isdecimal() and folder.is_dir() else None


def _is_cut_short(folder: Path) -> bool:
    """Our state is written first and the Trainer's last. A model alone is the user's own doing."""
    try:
        json.loads((folder / TRAINER_STATE_NAME).read_bytes())
    except (FileNotFoundError, ValueError):
        return (folder / STATE_FILE).exists() or not any(folder.glob("*model*"))
    return False
