"""Benchmark whole commands: the demo against release 0.1, and each config on a busy machine."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row, median_seconds

ROOT = Path(__file__).parents[2]
RELEASE = "60f5e89"
THREADS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
SHORTENED = {
    "markov.yaml": "--methods mixmax --trainer.max_steps 200",
    "text.yaml": "--methods mixmax --trainer.max_steps 100 --max_held_out 256",
    "tabular.yaml": "",
}


def command(arguments: str, code: Path = ROOT, **environment: str) -> None:
    """Run `mixmix train` from the checkout `code`, ignoring inherited thread-count variables."""
    inherited = {key: value for key, value in os.environ.items() if key not in THREADS}
    with TemporaryDirectory() as scratch:
        subprocess.run(
            [sys.executable, "-m", "mixmix", "train", "--config", *arguments.split()],
            env=inherited | {"PYTHONPATH": str(code)} | environment,
            cwd=scratch,
            capture_output=True,
            check=True,
        )


def checkout(commit: str, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def demo(data: Path | None) -> Iterator[Row]:
    with TemporaryDirectory() as released:
        checkout(RELEASE, Path(released))
        commands = (partial(command, "markov.yaml", code) for code in (Path(released), ROOT))
        before, now = median_seconds(*commands, repeats=1)
    yield Row(
        "`make demo`, once installed",
        f"release 0.1: {before:.0f} s",
        f"{now:.0f} s",
        f"{before / now:.1f}× faster",
    )


def busy(data: Path | None) -> Iterator[Row]:
    configs = dict(SHORTENED)
    tables = sorted(data.glob("tabular/acs_income*")) if data else []
    if tables:
        configs["acs_income.yaml"] = f"--data.path {tables[0].absolute()} --methods natural"
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy_process:
        try:
            for config, flags in configs.items():
                run = partial(command, f"{config} {flags}")
                one_thread, default_threads = median_seconds(
                    partial(run, **dict.fromkeys(THREADS, "1")), run, repeats=1
                )
                yield Row(
                    f"`{config}`{', shortened,' if flags else ''} beside one busy process",
                    f"one thread: {one_thread:.1f} s",
                    f"{default_threads:.1f} s",
                    f"{default_threads / one_thread:.2f}× the time",
                )
        finally:
            busy_process.kill()
