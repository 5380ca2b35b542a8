"""A `mixmix train` job that goes through every kind of phase."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from mixmix import cli

PRELOAD = ["mixmix.experiments.text.text_comparison", "mixmix.runs.wandb_run", "mixmix.report"]
TRAIN = """
    train --config text.yaml --methods mixmax,groupdro,doremi
    --data.max_tokens_per_domain 20000 --context 16 --max_held_out 16
    --model.hidden_size 16 --model.num_layers 1 --model.config.attention_dropout 0.1
    --mixmax.objective excess --mixmax.stages 4 --mixmax.examples 4
    --batch_size 6 --trainer.accumulate_grad_batches 2 --curve_points 2
    --checkpoint_seconds 0.1 --trainer.enable_progress_bar false --trainer.log_every_n_steps 1
    --num_workers 1 --wandb.project kills --wandb.mode offline
"""


def run(folder: Path, steps: int) -> int:
    paths = ["--out", str(folder / "run"), "--cache", str(folder / "cache")]
    return cli.main([*TRAIN.split(), "--trainer.max_steps", str(steps), *paths])


def outcome(folder: Path) -> dict[str, Any]:
    """Return each method's result, without its duration, and each phase's metrics log."""
    methods = json.loads((folder / "run" / "result.json").read_text())["methods"]
    logs = {file.name: file.read_text() for file in folder.glob("run/metrics/*.csv")}
    return {name: method | {"seconds": None} for name, method in methods.items()} | logs
