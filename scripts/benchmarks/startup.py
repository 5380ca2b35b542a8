"""Benchmark the start-up time of the commands that should not import torch."""

from __future__ import annotations

import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure import Row, median_seconds
from mixmix.runs.weights import WeightsFile


def imports(*arguments: str) -> set[str]:
    command = [sys.executable, "-X", "importtime", *arguments]
    report = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    return set(re.findall(r"\| +(\w+)$", report, re.MULTILINE))


def rows(data: Path | None) -> Iterator[Row]:
    with TemporaryDirectory() as run:
        WeightsFile(unit="tokens", weights={"a": 1, "b": 3}).save(Path(run) / "weights.json")
        commands = [
            partial(imports, "-m", "mixmix", "--help"),
            partial(imports, "-m", "mixmix", "export", run, "--format", "megatron"),
            partial(imports, "-m", "mixmix", "train", "--config", "text.yaml", "--sed", "1"),
        ]
        torch_seconds, *our_seconds = median_seconds(
            partial(imports, "-c", "import torch"), *commands
        )
        uses_torch = any("torch" in command() for command in commands)
    yield Row(
        "`--help`, `export`, a config typo",
        f"`import torch`: {torch_seconds:.2f} s",
        ", ".join(f"{seconds:.2f} s" for seconds in our_seconds),
        "imports torch" if uses_torch else "no torch",
    )
