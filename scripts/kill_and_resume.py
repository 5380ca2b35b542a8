"""Kill runs at random times, and check that each resumes to exactly the same result.

    python scripts/kill_and_resume.py command|trainer [--kills N] [--record FILE]

Like a scheduler, this sends SIGTERM or SIGKILL to every process of a job: the ranks, their data
loader workers and the W&B service. A run is killed and restarted until it finishes before the next
kill. Runs are forked from a process that has already imported the libraries, so that the kills
interrupt real work instead of imports. Linux only.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import random
import signal
import socket
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import psutil

FORKSERVER = multiprocessing.get_context("forkserver")
SIGNALS = (signal.SIGTERM, signal.SIGKILL)
TIMEOUT = 300


@dataclass(frozen=True)
class Job:
    module: str
    ranks: int
    steps: int

    def start(self, folder: Path) -> list[Any]:
        """Start one process per rank, with the environment variables that torchrun would set."""
        folder.mkdir(exist_ok=True)
        with socket.create_server(("127.0.0.1", 0)) as free:
            shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
        shared |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(self.ranks))
        processes = []
        for rank in map(str, range(self.ranks)):
            rank_variables = {"RANK": rank, "LOCAL_RANK": rank} if self.ranks > 1 else {}
            processes.append(
                FORKSERVER.Process(target=self._run_rank, args=(folder, shared | rank_variables))
            )
            processes[-1].start()
        return processes

    def _run_rank(self, folder: Path, variables: dict[str, str]) -> None:
        os.environ.update(variables)
        multiprocessing.set_start_method("fork", force=True)  # loader workers fork, as usual
        with (folder / "log").open("a") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
            sys.exit(import_module(self.module).run(folder, self.steps))

    def outcome(self, folder: Path) -> dict[str, Any]:
        return import_module(self.module).outcome(folder)


def wait_or_kill(processes: list[Any], folder: Path, seconds: float, signum: int) -> bool:
    """Signal the job if it outlasts `seconds`. Return True if the signal stopped it."""
    processes[0].join(seconds)
    if was_signalled := processes[0].is_alive():
        send_to_all(processes, signum)
    processes[0].join(TIMEOUT)
    status = processes[0].exitcode
    send_to_all(processes, signal.SIGKILL)
    for process in processes:
        process.join()
    if status != 0 and not (was_signalled and status in (-signum, 128 + signum)):
        sys.exit(f"{(folder / 'log').read_text()[-6000:]}\nA run ended with status {status}.")
    return status != 0


def send_to_all(processes: list[Any], signum: int) -> None:
    targets = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_alive():
                rank = psutil.Process(process.pid)
                targets += [rank, *rank.children(recursive=True)]
    for target in targets:
        with suppress(psutil.NoSuchProcess):
            target.send_signal(signum)


def kill_runs(job: Job, kills: int, seed: int, record: Path) -> list[dict[str, Any]]:
    """Kill and resume the job until `record` holds `kills` kills of it. Return its runs."""
    lines = map(json.loads, record.read_text().splitlines())
    runs = [run for run in lines if run["job"] == repr(job)]

    def kills_left() -> int:
        return kills - sum(len(run["kills"]) for run in runs)

    if kills_left() <= 0:
        return runs
    with TemporaryDirectory() as scratch:
        uninterrupted = Path(scratch) / "whole"
        processes, started = job.start(uninterrupted), time.monotonic()
        if wait_or_kill(processes, uninterrupted, TIMEOUT, signal.SIGKILL):
            sys.exit(f"A run took over {TIMEOUT} seconds.")
        max_delay = (time.monotonic() - started) / 2  # so that a run takes several kills
        while kills_left() > 0:
            folder, kills_made = Path(scratch) / str(len(runs)), list[str]()
            rng = random.Random(f"{job} {seed} {len(runs)}")
            while True:
                delay = rng.uniform(0, max_delay) if len(kills_made) < kills_left() else TIMEOUT
                signum = SIGNALS[(kills_left() - len(kills_made)) % 2]
                if not wait_or_kill(job.start(folder), folder, delay, signum):
                    break
                kills_made.append(f"{signum.name} at {delay:.1f} s")
            expected, found = job.outcome(uninterrupted), job.outcome(folder)
            differing = [key for key in expected | found if expected.get(key) != found.get(key)]
            runs.append({"job": repr(job), "kills": kills_made, "differing": differing})
            with record.open("a") as file:
                print(json.dumps(runs[-1]), file=file)
            verdict = f"DIFFERENT in {', '.join(differing)}" if differing else "equal"
            print(
                f"{job.ranks} rank(s), {', '.join(kills_made) or 'no kill'}: {verdict}", flush=True
            )
    return runs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("subject", nargs="?", choices=["command", "trainer"], default="command")
    parser.add_argument("--kills", type=int, default=25, help="kills for each number of ranks")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--steps", type=int, default=12, help="training steps in each phase")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--record", type=Path, help="a log of finished runs, to resume from")
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # pass sys.path to the fork server
    os.environ.pop("WANDB_SERVICE", None)  # each run must start its own W&B service
    module = f"kill_checks.{options.subject}"
    FORKSERVER.set_forkserver_preload([module, *import_module(module).PRELOAD])
    runs = []
    with TemporaryDirectory() as scratch:
        record = options.record or Path(scratch) / "record"
        record.touch()
        for ranks in options.ranks:
            job = Job(module, ranks, options.steps)
            runs += kill_runs(job, options.kills, options.seed, record)
    kills = sum(len(run["kills"]) for run in runs)
    failures = sum(bool(run["differing"]) for run in runs)
    print(f"{kills} kills in {len(runs)} runs, of which {failures} ended differently.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
