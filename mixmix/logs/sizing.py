"""The sizes and lengths of a log's runs as the law takes them, and those of the real run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.parsing.scales import differs
from mixmix.report.templating import count

SMALLEST_MODEL = 1000
"""A size below this is in millions, in layers or in some other unit that the log does not name."""


@dataclass(frozen=True)
class Sizing:
    of_rows: dict[str, Any]
    """The arguments of `fit_law` that say where each row stands."""
    of_real_run: dict[str, float]
    """Those of `at_size`."""
    counts_steps: bool
    """If so, the lengths are only relative, and cannot say how often a domain was repeated."""

    @property
    def longest_run(self) -> float | None:
        """In tokens."""
        lengths = self.of_rows["run_tokens"]
        return None if lengths is None or self.counts_steps else float(lengths.max())


def sizing_of(
    runs: Runs, parameters: float | None, budget: float | None, run_tokens: float | None
) -> Sizing:
    """From the log, and from --parameters, --token-budget and --run-tokens."""
    flags = {"--parameters": parameters, "--token-budget": budget, "--run-tokens": run_tokens}
    for flag, value in flags.items():
        if value is not None and value <= 0:
            raise InputError(f"{flag} must be above 0.")
    sizes, lengths, finals = (runs.scale[name] for name in ("size", "length", "final"))
    in_tokens, real_run = runs.counts_tokens, {}
    if run_tokens and in_tokens and differs(lengths):
        warn("--run-tokens is not used, since the log gives each row's tokens.")
    elif run_tokens:
        lengths, finals = (run_tokens * (one / finals.max()).fillna(1) for one in (lengths, finals))
        in_tokens = True

    if parameters and sizes.max() < SMALLEST_MODEL:
        raise InputError(
            f"The largest model has {sizes.max():g} parameters, so --parameters cannot be compared "
            "with it. Write the sizes as 410M, or end their column's name with (M) or (B)."
        )
    if parameters and sizes.notna().any():
        real_run["parameters"] = parameters
    elif parameters:
        warn("--parameters is not used, since the log gives no sizes. --size-column names them.")
    if budget and differs(lengths) and in_tokens:
        real_run["run_tokens"] = budget
    elif budget and differs(lengths):
        warn(
            "The log counts steps, so the answer is for its own longest runs and not for "
            "--token-budget. Give the longest run's tokens as --run-tokens."
        )
    elif budget and parameters:
        warn(
            "The runs have one length, so the answer is for that and not for --token-budget. Add "
            "runs of a second length. --tokens and --max-passes keep it from repeating a domain."
        )

    has_lengths = in_tokens or differs(lengths)
    of_rows = {
        "runs": runs.scale["run"].to_numpy(),
        "parameters": sizes.to_numpy() if sizes.notna().any() else None,
        "run_tokens": lengths.to_numpy() if has_lengths else None,
        "final_tokens": finals.to_numpy() if has_lengths else None,
    }
    return Sizing(of_rows, real_run, counts_steps=has_lengths and not in_tokens)


def described(runs: Runs) -> str:
    """Such as `40 runs with 400 checkpoints; 70M, 160M parameters; 2B, 6B tokens`."""
    scale = runs.scale
    parts = [f"{scale['run'].nunique():,} runs"]
    if scale["run"].duplicated().any():
        parts[0] += f" with {len(scale):,} checkpoints"
    unit = "tokens" if runs.counts_tokens else "steps"
    parts += [*_amounts(scale["size"], "parameters"), *_amounts(scale["final"], unit)]
    ends = scale.groupby("run")[["length", "final"]].max()
    if (is_short := ends["length"] < ends["final"]).any():
        parts.append(f"not finished: {listed(ends.index, is_short)}")
    return "; ".join(parts)


def _amounts(values: pd.Series, unit: str) -> list[str]:
    shown = list(dict.fromkeys(map(count, sorted(values.dropna().unique()))))
    text = f"{shown[0]} to {shown[-1]}" if len(shown) > 6 else ", ".join(shown)
    return [f"{text} {unit}"] if shown else []
