"""Log a run's metrics to one CSV file per phase, and optionally to Weights & Biases."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from mixmix.files import spreadsheet_safe, write_text
from mixmix.runs.base_config import RunConfig
from mixmix.runs.folder import RunFolder, file_stem
from mixmix.runs.results import Result

if TYPE_CHECKING:
    from mixmix.runs.wandb_run import WandbRun

HEADER = "format_version,step,metric,group,value\r\n"
FORMAT_VERSION = 1


class RunLog:
    """Logger for a run's metrics, named `metric` or `metric/group`. Only rank 0 writes."""

    def __init__(self, folder: RunFolder, wandb: WandbRun | None = None) -> None:
        self._folder = folder
        self._wandb = wandb

    @classmethod
    @contextmanager
    def open(cls, config: RunConfig, folder: RunFolder) -> Iterator[RunLog]:
        if not (config.wandb.project and folder.writes):
            yield cls(folder)
            return
        from mixmix.runs.wandb_run import WandbRun

        with WandbRun.open(config, folder.path) as wandb:
            yield cls(folder, wandb)

    def begin(self, phase: str, step: int = 0) -> None:
        """Start or resume a phase's log at `step`, dropping any rows logged after that step."""
        if not self._folder.writes:
            return
        path, kept = self._path(phase), io.StringIO()
        if step and path.exists():
            text = path.read_bytes().decode(errors="replace")
            whole_lines = text[len(HEADER) : text.rfind("\r\n") + 2]
            rows = csv.reader(io.StringIO(whole_lines, newline=""))
            csv.writer(kept).writerows(
                row for row in rows if len(row) == 5 and row[1].isdigit() and int(row[1]) <= step
            )
        write_text(path, HEADER + kept.getvalue())

    def log(self, phase: str, step: int, metrics: Mapping[str, float]) -> None:
        if not self._folder.writes:
            return
        if not self._path(phase).exists():
            self.begin(phase)
        with self._path(phase).open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            for name, value in metrics.items():
                metric, _, group = name.partition("/")
                writer.writerow([FORMAT_VERSION, step, metric, spreadsheet_safe(group), value])
        if self._wandb:
            self._wandb.log(phase, step, metrics)

    def finish(self, result: Result) -> None:
        if self._wandb:
            self._wandb.summarise(result, self._folder.path / "weights.json")

    def _path(self, phase: str) -> Path:
        return self._folder.path / "metrics" / f"{file_stem(phase)}.csv"
