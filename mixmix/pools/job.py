"""Run passes over a pool on datatrove's executors, and keep their results in a working folder."""

from __future__ import annotations

import os
import pickle
import shlex
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from shutil import which
from typing import Any

import multiprocess
from datatrove.executor import LocalPipelineExecutor, RayPipelineExecutor, SlurmPipelineExecutor
from datatrove.utils.logging import logger
from rich.console import Console
from rich.live import Live

from mixmix.errors import InputError
from mixmix.pools.features import batches

SHARD_BYTES = 2**26
"""Size of the records that a task holds in memory, and so of an output file before compression."""
ATTEMPTS = 3

logger.disable("datatrove")  # it would print a dozen lines for each task


@dataclass(frozen=True)
class Job:
    """Runs the passes of one command. Tasks that an earlier attempt finished are skipped."""

    folder: Path
    executor: str = "local"
    workers: int | None = None
    """Tasks that run at once. By default one for each core, or as many as a cluster allows."""

    def __post_init__(self) -> None:
        if self.executor == "slurm" and not which("sbatch"):
            raise InputError("--executor slurm needs sbatch. Run the command on a login node.")
        if self.executor == "ray" and not find_spec("ray"):
            raise InputError("--executor ray needs Ray. Install mixmix with the extra [ray].")

    def run(self, name: str, function: Callable[[int, Any], Any], items: Sequence) -> list[Path]:
        """Call `function(number, item)` for each item, and return the files of the results."""
        folder = self.folder / name
        executor = self._executor(_Task(folder, function, items), len(items), str(folder))

        def progress() -> str:
            done = len(items) - len(executor.get_incomplete_ranks())
            return f"{name.capitalize()}: {done:,} of {len(items):,} tasks"

        console = Console(stderr=True)
        with Live(console=console, get_renderable=progress, refresh_per_second=1, transient=True):
            for _ in range(ATTEMPTS):  # a cluster may take a node away
                (folder / "error").unlink(missing_ok=True)
                executor.run()
                if not executor.get_incomplete_ranks():
                    return [folder / "results" / str(number) for number in range(len(items))]
                if (folder / "error").exists():
                    raise load(folder / "error")
        raise OSError(f"tasks of the pass {name!r} keep dying. Check their memory and time limits")

    def once(self, name: str, function: Callable[[], Any]) -> Any:
        """Call `function` in this process, or return what an earlier attempt got from it."""
        with suppress(FileNotFoundError, EOFError, pickle.UnpicklingError):
            return load(self.folder / name)
        save(self.folder / name, result := function())
        return result

    def scatter(self, task: int, items: Iterable[tuple[int, Any]]) -> None:
        """Send each (bucket, item) to the task of the next pass that gathers that bucket."""
        pickled = ((bucket, pickle.dumps(item)) for bucket, item in items)
        for number, batch in enumerate(batches(pickled, lambda one: len(one[1]), 4 * SHARD_BYTES)):
            buckets = defaultdict(list)
            for bucket, item in batch:
                buckets[bucket].append(item)
            for bucket, content in buckets.items():
                save(self.folder / "buckets" / str(bucket) / f"{task}-{number}", content)
            batch.clear()

    def gather(self, bucket: int) -> Iterator[Any]:
        for file in sorted((self.folder / "buckets" / str(bucket)).glob("*"), key=str):
            yield from map(pickle.loads, load(file))

    def _executor(self, task: _Task, tasks: int, folder: str) -> Any:
        options = {"tasks": tasks, "logging_dir": (folder, {"use_listings_cache": False})}
        if self.executor == "local":
            # Import once, and not in each worker of each pass.
            ours = [name for name in sys.modules if name.startswith("mixmix.pools.")]
            multiprocess.set_forkserver_preload(ours)
            workers = min(self.workers or os.cpu_count() or 1, tasks)
            return LocalPipelineExecutor([task], workers=workers, **options)
        options["workers"] = self.workers or -1
        if self.executor == "ray":
            return RayPipelineExecutor([task], **options)
        name = f"mixmix-{os.getpid()}-{self.folder.name}"
        return _WaitingSlurm([task], time="", partition="", qos="", job_name=name, **options)


class _Task:
    """A step of a datatrove pipeline, which stores a function's result or its error."""

    def __init__(self, folder: Path, function: Callable[[int, Any], Any], items: Sequence) -> None:
        self.folder, self.function, self.items = folder, function, items

    def __call__(self, _data: None, rank: int, _tasks: int) -> None:
        try:
            save(self.folder / "results" / str(rank), self.function(rank, self.items[rank]))
        except Exception as error:  # a cluster's executor does not pass it on
            save(self.folder / "error", error)
            raise


class _WaitingSlurm(SlurmPipelineExecutor):
    """Waits for its job, and leaves the partition and time limit to sbatch's own variables."""

    def launch_job(self) -> None:
        self.job_id = None  # or a second attempt would depend on the first
        try:
            super().launch_job()
        except subprocess.CalledProcessError as error:
            if not error.output:  # otherwise it ran, and `Job.run` finds out which tasks failed
                raise InputError("sbatch refused the job. Set its SBATCH_ variables.") from error
        finally:
            subprocess.run(["scancel", "--name", self.job_name], check=False)

    def launch_merge_stats(self) -> None:
        """Skip the further job that would add up datatrove's statistics."""

    def get_launch_file_contents(self, sbatch_args: dict, run_script: str) -> str:
        options = {key: shlex.quote(str(value)) for key, value in sbatch_args.items() if value}
        words = [sys.executable, "-m", "datatrove.tools.launch_pickled_pipeline"]
        line = shlex.join([*words, self.logging_dir.resolve_paths("executor.pik")])
        return super().get_launch_file_contents(options | {"wait": "", "requeue": ""}, line)


def save(path: Path, content: Any) -> None:
    with opened_to_write(path) as file:
        pickle.dump(content, file)


def load(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def opened_to_write(path: Path) -> Any:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.open("wb")
