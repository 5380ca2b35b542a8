"""Kill runs with SIGKILL at random moments, and check that each resumes to the very same result.

Runs are forked from one process that has the libraries loaded, so that the moments fall in the
phases and not in the imports. Linux only.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import random
import socket
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mixmix import cli

RUN = [
    *("train", "--config", "text.yaml", "--methods", "mixmax,groupdro,doremi"),
    *("--data.max_tokens_per_domain", "20000", "--context", "16", "--max_held_out", "16"),
    *(
        "--model.hidden_size",
        "16",
        "--model.num_layers",
        "1",
        "--model.config.resid_dropout",
        "0.1",
    ),
    *("--mixmax.objective", "excess", "--mixmax.stages", "5", "--mixmax.examples", "4"),
    *("--batch_size", "6", "--trainer.accumulate_grad_batches", "2", "--curve_points", "2"),
    *("--checkpoint_seconds", "0.1", "--trainer.enable_progress_bar", "false"),
]
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["mixmix.tracks.text.recipe", "mixmix.report"])


def rank_main(words: list[str], environment: dict[str, str], log: Path) -> None:
    os.environ.update(environment)
    with log.open("a") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
        sys.exit(cli.main(words))


def attempt(folder: Path, ranks: int, steps: int, kill_after: float | None = None) -> bool:
    """Start a job's ranks as torchrun would. Returns whether it was killed before its end."""
    folder.mkdir(exist_ok=True)
    words = [*RUN, "--trainer.max_steps", str(steps)]
    words += ["--out", str(folder / "run"), "--cache", str(folder / "cache")]
    with socket.create_server(("127.0.0.1", 0)) as free:
        job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    job |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(ranks))
    processes = [
        FORKS.Process(
            target=rank_main, args=(words, job | {"LOCAL_RANK": str(rank)}, folder / "log")
        )
        for rank in range(ranks)
    ]
    for process in processes:
        process.start()
    processes[0].join(kill_after or 600)
    status = processes[0].exitcode
    for process in processes:
        process.kill()
        process.join()
    if status or (status is None and kill_after is None):
        sys.exit(f"A run failed:\n{(folder / 'log').read_text()}")
    return status is None


def outcome(folder: Path) -> dict[str, Any]:
    """All of every method's result but its duration."""
    methods = json.loads((folder / "run" / "result.json").read_text())["methods"]
    return {name: method | {"seconds": None} for name, method in methods.items()}


def whereabouts(folder: Path) -> str:
    logs = sorted((folder / "run").glob("metrics/*.csv"), key=lambda path: path.stat().st_mtime)
    has_checkpoint = any((folder / "run").glob("checkpoints/*.safetensors"))
    return f"{logs[-1].stem if logs else 'the set-up'}{', with a checkpoint' * has_checkpoint}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--steps", type=int, default=30, help="of each phase")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    rng, failures = random.Random(options.seed), 0
    for ranks in options.ranks:
        with TemporaryDirectory() as scratch:
            whole = Path(scratch) / "whole"
            attempt(whole, ranks, options.steps)
            duration = time.time() - (whole / "run" / "config.yaml").stat().st_mtime
            kills = 0
            while kills < options.kills:
                folder, moment = Path(scratch) / f"{rng.random()}", rng.uniform(0.01, duration)
                if not attempt(folder, ranks, options.steps, kill_after=moment):
                    continue
                place = whereabouts(folder)
                attempt(folder, ranks, options.steps)
                is_equal = outcome(folder) == outcome(whole)
                kills, failures = kills + 1, failures + (not is_equal)
                verdict = "equal" if is_equal else "DIFFERENT"
                print(
                    f"{ranks} rank(s), killed at {moment:.2f} s in {place}: {verdict}", flush=True
                )
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
