"""Kill runs at random moments, and check that each resumes to the very same result.

    python scripts/kill_and_resume.py command|trainer [--kills N] [--record FILE]

Every process of a job gets SIGTERM or SIGKILL, as from a scheduler: its ranks, their loader workers
and W&B's service. A run is killed again and again, until it ends before its next moment comes.
Runs are forked from one process that has the libraries loaded, so that the moments fall in the
work and not in the imports. Linux only.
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

FORKS = multiprocessing.get_context("forkserver")
SIGNALS = (signal.SIGTERM, signal.SIGKILL)
LONGEST_SECONDS = 300


@dataclass(frozen=True)
class Job:
    module: str
    ranks: int
    steps: int

    def start(self, folder: Path) -> list[Any]:
        """Its ranks, with the variables that torchrun would set."""
        folder.mkdir(exist_ok=True)
        with socket.create_server(("127.0.0.1", 0)) as free:
            shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
        shared |= dict.fromkeys(("WORLD_SIZE", "LOCAL_WORLD_SIZE"), str(self.ranks))
        processes = []
        for rank in map(str, range(self.ranks)):
            own = {"RANK": rank, "LOCAL_RANK": rank} if self.ranks > 1 else {}
            processes.append(FORKS.Process(target=self._run_rank, args=(folder, shared | own)))
            processes[-1].start()
        return processes

    def _run_rank(self, folder: Path, variables: dict[str, str]) -> None:
        os.environ.update(variables)
        multiprocessing.set_start_method("fork", force=True)  # for its workers, as in a script
        with (folder / "log").open("a") as file:
            os.dup2(file.fileno(), 1)
            os.dup2(file.fileno(), 2)
            sys.exit(import_module(self.module).run(folder, self.steps))

    def outcome(self, folder: Path) -> dict[str, Any]:
        return import_module(self.module).outcome(folder)


def wait_or_kill(processes: list[Any], folder: Path, seconds: float, number: int) -> bool:
    """Returns whether the job was still there after `seconds`, and was stopped by the signal."""
    processes[0].join(seconds)
    if is_late := processes[0].is_alive():
        send_to_all(processes, number)
    processes[0].join(LONGEST_SECONDS)
    status = processes[0].exitcode
    send_to_all(processes, signal.SIGKILL)
    for process in processes:
        process.join()
    if status != 0 and not (is_late and status in (-number, 128 + number)):
        sys.exit(f"{(folder / 'log').read_text()[-6000:]}\nA run ended with status {status}.")
    return status != 0


def send_to_all(processes: list[Any], number: int) -> None:
    family = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_alive():
                rank = psutil.Process(process.pid)
                family += [rank, *rank.children(recursive=True)]
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.send_signal(number)


def kill_runs(job: Job, kills: int, seed: int, record: Path) -> list[dict[str, Any]]:
    """The record's lines for this job, once they hold that many kills."""
    lines = map(json.loads, record.read_text().splitlines())
    runs = [run for run in lines if run["job"] == repr(job)]

    def kills_left() -> int:
        return kills - sum(len(run["kills"]) for run in runs)

    if kills_left() <= 0:
        return runs
    with TemporaryDirectory() as scratch:
        whole = Path(scratch) / "whole"
        processes, started = job.start(whole), time.monotonic()
        if wait_or_kill(processes, whole, LONGEST_SECONDS, signal.SIGKILL):
            sys.exit(f"A run took over {LONGEST_SECONDS} seconds.")
        latest = (time.monotonic() - started) / 2  # so that a run takes several kills
        while kills_left() > 0:
            folder, made = Path(scratch) / str(len(runs)), list[str]()
            rng = random.Random(f"{job} {seed} {len(runs)}")
            while True:
                moment = rng.uniform(0, latest) if len(made) < kills_left() else LONGEST_SECONDS
                number = SIGNALS[(kills_left() - len(made)) % 2]
                if not wait_or_kill(job.start(folder), folder, moment, number):
                    break
                made.append(f"{number.name} at {moment:.1f} s")
            expected, found = job.outcome(whole), job.outcome(folder)
            differing = [key for key in expected | found if expected.get(key) != found.get(key)]
            runs.append({"job": repr(job), "kills": made, "differing": differing})
            with record.open("a") as file:
                print(json.dumps(runs[-1]), file=file)
            verdict = f"DIFFERENT in {', '.join(differing)}" if differing else "equal"
            print(f"{job.ranks} rank(s), {', '.join(made) or 'no kill'}: {verdict}", flush=True)
    return runs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("subject", nargs="?", choices=["command", "trainer"], default="command")
    parser.add_argument("--kills", type=int, default=25, help="for each number of ranks")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--steps", type=int, default=12, help="of each phase")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--record", type=Path, help="a file of the runs so far, to go on from")
    options = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
    os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)  # the fork server takes no other
    os.environ.pop("WANDB_SERVICE", None)  # each run is to start its own
    module = f"kill_checks.{options.subject}"
    FORKS.set_forkserver_preload([module, *import_module(module).PRELOAD])
    runs = []
    with TemporaryDirectory() as scratch:
        record = options.record or Path(scratch) / "record"
        record.touch()
        for ranks in options.ranks:
            job = Job(module, ranks, options.steps)
            runs += kill_runs(job, options.kills, options.seed, record)
    kills, failures = (sum(len(r["kills"]) for r in runs), sum(bool(r["differing"]) for r in runs))
    print(f"{kills} kills in {len(runs)} runs, of which {failures} ended differently.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
