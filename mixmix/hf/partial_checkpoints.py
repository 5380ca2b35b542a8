"""Skip incomplete checkpoints on resuming. The Trainer does not write them atomically."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from transformers.trainer import TRAINER_STATE_NAME
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, get_last_checkpoint

from mixmix.errors import warn
from mixmix.hf.trainer_stages import STATE_FILE


def complete_checkpoint(requested: Any, output_dir: str) -> Any:
    """Return the checkpoint to resume from, given the Trainer's `resume_from_checkpoint`.

    If the requested checkpoint is incomplete, return the latest complete one before it, or None.
    """
    found = get_last_checkpoint(output_dir) if requested is True else requested
    if not found:
        return requested
    folder = Path(found)
    found_step = _step(folder)
    if found_step is None or not _is_incomplete(folder):
        return found
    steps = {step: each for each in folder.parent.iterdir() if (step := _step(each)) is not None}
    earlier = (steps[step] for step in sorted(steps, reverse=True) if step < found_step)
    complete = next((str(each) for each in earlier if not _is_incomplete(each)), None)
    warn(f"Checkpoint {folder} is incomplete, so the run resumes from {complete or 'its start'}.")
    return complete


def _step(folder: Path) -> int | None:
    """Return the step number of a `checkpoint-N` folder, or None for any other path."""
    number = folder.name.removeprefix(f"{PREFIX_CHECKPOINT_DIR}-")
    return int(number) if number != folder.name and number.isdecimal() and folder.is_dir() else None


def _is_incomplete(folder: Path) -> bool:
    """Return True if saving this checkpoint was interrupted.

    Our state file is written first and the Trainer's last. A folder with a model but neither file
    was made by the user, and counts as complete.
    """
    try:
        json.loads((folder / TRAINER_STATE_NAME).read_bytes())
    except (FileNotFoundError, ValueError):
        return (folder / STATE_FILE).exists() or not any(folder.glob("*model*"))
    return False
