"""What the experiments share: their options, and trials that are run only once."""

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
    """One call of reproduce.py. An experiment is a function that takes one."""

    out: Path
    full: bool
    """The paper's own trial counts and hyperparameter grids, in place of the quick setting."""
    trials: int | None
    seed: int
    data: Path | None
    """A folder with the tables that the tabular experiments need."""

    def seeds(self, quick: int, full: int) -> range:
        return range(self.seed, self.seed + (self.trials or (full if self.full else quick)))

    def once(self, trial: Callable[..., dict[str, Any]], **settings: Any) -> dict[str, Any]:
        """`trial(**settings)`, read from disk if any experiment has run it before."""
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
    """The mean ± one standard deviation."""
    numbers = np.fromiter(values, float)
    deviation = numbers.std(ddof=1) if len(numbers) > 1 else 0.0
    return f"{numbers.mean():.{digits}f} ± {deviation:.{digits}f}"
