"""Convert the model sizes and run lengths of a log and of the real run to the law's arguments."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mixmix.errors import InputError, listed, warn
from mixmix.law.compute_budget import SMALLEST_MODEL
from mixmix.law.inputs import check_reach
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.parsing.scales import scales_differ
from mixmix.report.templating import count


@dataclass(frozen=True)
class Sizing:
    """Model sizes and run lengths for fitting a law, and for extrapolating it to the real run."""

    of_rows: dict[str, Any]
    """Keyword arguments for `fit_law` that give each row's run, model size and length."""
    of_real_run: dict[str, float]
    """Keyword arguments for `at_size` that give the real run's size and length."""
    counts_steps: bool
    """True if lengths are in steps, not tokens, so the passes over a domain are unknown."""

    @property
    def longest_run(self) -> float | None:
        """Length of the longest run in tokens, or None if the log's lengths are not in tokens."""
        lengths = self.of_rows["run_tokens"]
        return None if lengths is None or self.counts_steps else float(lengths.max())


def sizing_of(
    runs: Runs, parameters: float | None, budget: float | None, run_tokens: float | None
) -> Sizing:
    """Combine the log's sizes and lengths with --parameters, --token-budget and --run-tokens.

    Warns about any of those flags that the log gives no way to use.
    """
    flags = {"--parameters": parameters, "--token-budget": budget, "--run-tokens": run_tokens}
    for flag, value in flags.items():
        if value is not None and value <= 0:
            raise InputError(f"{flag} must be above 0.")
    sizes, lengths, finals = (runs.scale[name] for name in ("size", "length", "final"))
    in_tokens, real_run = runs.counts_tokens, {}
    if run_tokens and in_tokens and scales_differ(lengths):
        warn("--run-tokens is not used, since the log gives each row's tokens.")
    elif run_tokens:
        lengths, finals = (run_tokens * (one / finals.max()).fillna(1) for one in (lengths, finals))
        in_tokens = True

    if parameters and sizes.max() < SMALLEST_MODEL:  # the sizes are in a unit such as millions
        raise InputError(
            f"The largest model has {sizes.max():g} parameters, which is too few to be a full "
            "count, so --parameters cannot be compared with it. Write the sizes with a unit, such "
            "as 410M, or end their column's name with (M) or (B)."
        )
    if parameters and sizes.notna().any():
        check_reach("--parameters", parameters, sizes, "410M or 7B")
        real_run["parameters"] = parameters
    elif parameters:
        warn("--parameters is not used, since the log gives no sizes. Give --size-column.")
    if budget and in_tokens and (scales_differ(lengths) or budget < finals.min()):
        check_reach("--token-budget", budget, finals, "300B or 1T")
    if budget and scales_differ(lengths) and in_tokens:
        real_run["run_tokens"] = budget
    elif budget and scales_differ(lengths):
        warn(
            "The log counts steps, not tokens, so the weights are chosen for the log's longest "
            "runs and not for --token-budget. Give the longest run's tokens as --run-tokens."
        )
    elif budget and parameters:
        warn(
            "All runs have the same length, so the answer is for that length and not for "
            "--token-budget. Add runs of a second length. To limit how often the real run repeats "
            "a domain, give --tokens and --max-passes."
        )

    has_lengths = in_tokens or scales_differ(lengths)
    of_rows = {
        "runs": runs.scale["run"].to_numpy(),
        "parameters": sizes.to_numpy() if sizes.notna().any() else None,
        "run_tokens": lengths.to_numpy() if has_lengths else None,
        "final_tokens": finals.to_numpy() if has_lengths else None,
    }
    return Sizing(of_rows, real_run, counts_steps=has_lengths and not in_tokens)


def describe_runs(runs: Runs) -> str:
    """Summarise the runs, as in `40 runs with 400 checkpoints; 70M, 160M parameters; 2B tokens`."""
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
    """Return a one-item list such as ["70M, 160M parameters"], or [] if there are no values."""
    shown = list(dict.fromkeys(map(count, sorted(values.dropna().unique()))))
    text = f"{shown[0]} to {shown[-1]}" if len(shown) > 6 else ", ".join(shown)
    return [f"{text} {unit}"] if shown else []
