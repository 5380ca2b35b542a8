"""Run `mixmix plan`: write mixtures to train as a table that `mixmix fit` can later read."""

from __future__ import annotations

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixmix.config.amounts import optional
from mixmix.errors import InputError, listed, warn
from mixmix.law.arrays import Array
from mixmix.law.compute_budget import Rung, first_rungs, scale_to_budget
from mixmix.law.fitted import Fitted
from mixmix.law.goal import cap_by_passes, named_mixture
from mixmix.law.inputs import token_counts
from mixmix.law.planning import SAME, first_mixtures, gaps_to, next_mixtures
from mixmix.logs.log_options import split_commas
from mixmix.logs.parsing.weight_columns import WEIGHT_PREFIX
from mixmix.logs.values import by_name, mixture_from, named_numbers, read_olmix
from mixmix.mixture import Bounds
from mixmix.mixture.mixture import group_names
from mixmix.readers.tables.options import ReadFlags
from mixmix.report import templating
from mixmix.runs.fit_file import FIT_FILE, Fit

MAX_PLANNED_RUNS = 1000
MAX_DOMAINS = 500
DECIMALS = 5
SHARED_WITH_FIT = "parameters token-budget tokens max-passes floor cap prior olmix"


class Plan(NamedTuple):
    csv: str
    spending: str
    """Summary of the runs' sizes and costs, for printing. Empty without --compute."""
    fit_words: list[str] | None
    """Flags that the next fit needs or, after a fit, all its words. None if it stored none."""


def plan(flags: Namespace) -> Plan:
    """Plan the first runs for the named domains, or follow-up runs if given a fit's folder."""
    if flags.runs is not None and not 1 <= flags.runs <= MAX_PLANNED_RUNS:
        raise InputError(f"--runs is {flags.runs}; it must be from 1 to {MAX_PLANNED_RUNS:,}.")
    if len(flags.domains) == 1 and Path(flags.domains[0]).is_dir():
        return _plan_next_runs(Path(flags.domains[0]), flags)
    return _plan_first_runs(flags)


def _plan_first_runs(flags: Namespace) -> Plan:
    """Plan the initial runs. With --compute, also choose their sizes and lengths."""
    options, olmix = ReadFlags(), read_olmix(flags.olmix)
    sizes = named_numbers(flags.tokens, "--tokens", options) or olmix.tokens
    prior = mixture_from(flags.prior, "--prior", options) or olmix.prior or "balanced"
    names = split_commas(flags.domains) or list(sizes or (prior if isinstance(prior, dict) else ()))
    if not 2 <= len(names) <= MAX_DOMAINS:
        raise InputError(f"Name 2 to {MAX_DOMAINS} domains, or the folder of a fit.")
    domains = group_names(names, len(names))
    tokens = token_counts(sizes or None, domains)
    parameters = _positive(flags.parameters, "--parameters")
    length = _positive(flags.token_budget, "--token-budget")
    flops = _flops(flags.compute, parameters, length)
    if parameters and not flops:
        raise InputError(
            "--parameters is only used with --compute, to choose the runs' model sizes. Give "
            "--compute too."
        )
    floors, caps = by_name(flags.floor, domains, "--floor"), by_name(flags.cap, domains, "--cap")
    bounds = Bounds(domains, floors, caps)
    # With --compute and no domain sizes, --token-budget only sizes the runs and caps nothing.
    budget = None if flops and tokens is None else length or None
    max_passes = optional(flags.max_passes, "--max-passes")
    bounds = cap_by_passes(bounds, domains, tokens, budget, max_passes)
    centre = named_mixture(prior, domains, tokens, "prior")
    count = flags.runs or 2 * (len(domains) + 1)
    mixtures = first_mixtures(centre, bounds, count, flags.seed)
    if not flops:
        return Plan(_as_csv(domains, mixtures, {}, first=1), "", _shared_flags(flags))
    rungs = first_rungs(flops, count, parameters, length)
    # Larger runs reuse the small runs' mixtures, which isolates the effect of size.
    repeated = np.arange(sum(rung.runs for rung in rungs[1:])) % count
    csv = _as_csv(domains, np.vstack([mixtures, mixtures[repeated]]), _sizes(rungs), first=1)
    return Plan(csv, _spending(rungs, flops), _shared_flags(flags))


def _plan_next_runs(folder: Path, flags: Namespace) -> Plan:
    """Plan the follow-up runs that would most improve the fit saved in `folder`."""
    if not (folder / FIT_FILE).exists():
        raise InputError(
            f"{folder} has no {FIT_FILE}. Give the --out folder of `mixmix fit`, or domain names."
        )
    if given := _shared_flags(flags):
        raise InputError(
            f"A plan from a fit uses that fit's settings. Give {given[0]} to `mixmix fit`."
        )
    fit = Fit.load(folder / FIT_FILE)
    law, count = fit.law, flags.runs or max(4, len(fit.law.domains) // 2)
    sizes, spending = _commonest_size(law), ""
    if flags.compute is not None:
        known = law.scaling
        if not (
            known and known.parameters and known.run_tokens and law.parameters and law.run_tokens
        ):
            raise InputError(
                "--compute needs a fit that knows its runs' model sizes and token counts. Add the "
                "columns `params` and `tokens` to the table of runs, and fit again."
            )
        flops = _flops(flags.compute, law.parameters, law.run_tokens)
        largest = Rung(count, known.parameters, known.run_tokens)
        rungs = scale_to_budget(flops, [largest], law.parameters, law.run_tokens)
        sizes, spending = _sizes(rungs), _spending(rungs, flops)
    mixtures = next_mixtures(law, fit.goal, count, flags.seed)
    csv = _as_csv(law.domains, mixtures, sizes, first=len(law.weights) + 1)
    return Plan(csv, spending, fit.arguments)


def _shared_flags(flags: Namespace) -> list[str]:
    """Return the given flags that `mixmix fit` takes too, as command-line words."""
    words = []
    for name in SHARED_WITH_FIT.split():
        if value := getattr(flags, name.replace("-", "_")):
            words += [f"--{name}", *(value if isinstance(value, list) else [str(value)])]
    return words


def _positive(text: str | None, flag: str) -> float:
    """Parse a flag's value as a positive number. Return 0 if the flag was not given."""
    value = optional(text, flag)
    if value is not None and value <= 0:
        raise InputError(f"{flag} is {text}; it must be above 0.")
    return value or 0.0


def _flops(compute: str | None, parameters: float, tokens: float) -> float:
    """Parse --compute, in FLOPs or as a fraction of the real run's cost. Return 0 if unset."""
    budget = _positive(compute, "--compute")
    if compute is None or not (budget < 1 or compute.strip().endswith("%")):
        return budget
    if not (parameters and tokens):
        raise InputError(
            f"--compute {compute} is a share of the real run's cost, which is unknown. Give that "
            "run's --parameters and --token-budget, or give a number of FLOPs, such as 1e19."
        )
    return budget * Rung(1, parameters, tokens).flops


def _commonest_size(law: Fitted) -> dict[str, Any]:
    """Return the fit's most common run size and length, as `params` and `tokens` columns.

    The result is empty if all runs have the same size and length, since new rows then need neither.
    """
    if not law.scaling or len(law.scaling.rungs.places) == 1:
        return {}
    sizes = Counter(law.scaling.size_of(run) for run in range(len(law.weights)))
    parameters, tokens = sizes.most_common(1)[0][0]
    columns = {"params": parameters, "tokens": law.run_tokens and tokens}
    return {name: value for name, value in columns.items() if value}


def _sizes(rungs: list[Rung]) -> dict[str, Any]:
    """Expand groups of planned runs to `params` and `tokens` columns, with one value per run."""
    runs, parameters, tokens = zip(*rungs, strict=True)
    return {"params": np.repeat(parameters, runs), "tokens": np.repeat(tokens, runs)}


def _spending(rungs: list[Rung], flops: float) -> str:
    """Describe how the compute budget is divided among the run sizes."""
    total = sum(rung.flops for rung in rungs)
    lines = [
        f"{rung.runs:>5} runs of {templating.count(rung.parameters)} parameters on "
        f"{templating.count(rung.tokens)} tokens: {rung.flops / total:.0%}"
        for rung in rungs
    ]
    return "\n".join([f"The plan spends {total:.3g} of {flops:.3g} FLOPs:", *lines])


def _as_csv(domains: Sequence[str], mixtures: Array, sizes: dict[str, Any], first: int) -> str:
    """Format mixtures as CSV, with runs numbered from `first` and weights that sum to exactly 1.

    `sizes` holds extra columns, each with one count per run or a single count for all.
    """
    weights = np.round(mixtures, DECIMALS)
    largest = np.arange(len(weights)), weights.argmax(axis=1)
    weights[largest] += 1 - weights.sum(axis=1)  # samplers check the sum
    table = pd.DataFrame(
        {
            "run": [f"run-{first + run:03}" for run in range(len(weights))],
            **{name: np.rint(counts).astype(int) for name, counts in sizes.items()},
            **{WEIGHT_PREFIX + domain: one for domain, one in zip(domains, weights.T, strict=True)},
        }
    )
    repeats = [
        table["run"][row]
        for rows in table.groupby(list(sizes) or np.zeros(len(table))).indices.values()
        for place, row in enumerate(rows)
        if gaps_to(weights[[row]], weights[rows[:place]])[0] <= SAME
    ]
    if repeats:
        warn(
            f"These runs nearly repeat an earlier one: {listed(repeats)}. Give fewer --runs, or "
            "leave more room with --floor, --cap or --max-passes."
        )
    return table.to_csv(index=False, float_format=f"%.{DECIMALS}f", lineterminator="\n")
