"""The options, trial cache and output helpers that all experiments share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mixmix.files import atomic, read_json, write_json, write_text
from mixmix.runs.folder import digest


@dataclass(frozen=True)
class Study:
    """The options of one call of reproduce.py. Each experiment is a function of a Study."""

    out: Path
    full: bool
    """Use the full trial counts and hyperparameter grids instead of the quick ones."""
    trials: int | None
    seed: int
    data: Path | None
    """The folder of real data, for the experiments that need it."""

    def seeds(self, quick: int, full: int) -> range:
        return range(self.seed, self.seed + (self.trials or (full if self.full else quick)))

    def once(self, trial: Callable[..., dict[str, Any]], **settings: Any) -> dict[str, Any]:
        """Return `trial(**settings)`, cached on disk by the function's name and its settings."""
        path = self.out / "trials" / f"{trial.__name__}-{digest(settings)[:16]}.json"
        if not path.exists():
            print(trial.__name__, settings, flush=True)
            write_json(path, {"settings": settings, "outcome": trial(**settings)})
        return read_json(path)["outcome"]

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Print a Markdown table, and save it."""
        lines = [header, ["---"] * len(header), *rows]
        text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
        write_text(self.out / f"{name}.md", text)
        print(text)

    def figure(self, name: str, figure: Figure) -> None:
        with atomic(self.out / f"{name}.png") as draft:
            figure.savefig(draft, dpi=110, bbox_inches="tight")


def spread(values: Iterable[float], digits: int = 3) -> str:
    """Format values as their mean ± one standard deviation."""
    numbers = np.fromiter(values, float)
    deviation = numbers.std(ddof=1) if len(numbers) > 1 else 0.0
    return f"{numbers.mean():.{digits}f} ± {deviation:.{digits}f}"
