"""Whole commands: the demo against that of release 0.1, and each config beside a busy process."""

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


def command(words: str, code: Path = ROOT, **environment: str) -> None:
    """`mixmix train`, from the checkout `code`, with no thread count set but the given ones."""
    inherited = {key: value for key, value in os.environ.items() if key not in THREADS}
    with TemporaryDirectory() as scratch:
        subprocess.run(
            [sys.executable, "-m", "mixmix", "train", "--config", *words.split()],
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
        contenders = (partial(command, "markov.yaml", code) for code in (Path(released), ROOT))
        before, now = median_seconds(*contenders, repeats=1)
    yield Row(
        "`make demo`, once installed",
        f"release 0.1: {before:.0f} s",
        f"{now:.0f} s",
        f"{before / now:.1f}× faster",
    )


def busy(data: Path | None) -> Iterator[Row]:
    configs = dict(SHORTENED)
    for table in sorted(data.glob("tabular/acs_income*"))[:1] if data else ():
        configs["acs_income.yaml"] = f"--data.path {table.absolute()} --methods natural"
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            for config, words in configs.items():
                run = partial(command, f"{config} {words}")
                one, ours = median_seconds(
                    partial(run, **dict.fromkeys(THREADS, "1")), run, repeats=1
                )
                yield Row(
                    f"`{config}`{', shortened,' * bool(words)} beside one busy process",
                    f"one thread: {one:.1f} s",
                    f"{ours:.1f} s",
                    f"{ours / one:.2f}× the time",
                )
        finally:
            neighbour.kill()
