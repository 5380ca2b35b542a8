"""`mixmix plan`: mixtures to train, as a table that `mixmix fit` reads once it has losses."""

from __future__ import annotations

import csv
import io
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mixmix.errors import InputError
from mixmix.law.arrays import Array
from mixmix.law.goal import named_mixture, within_passes
from mixmix.law.inputs import token_counts
from mixmix.law.planning import first_mixtures, next_mixtures
from mixmix.mixture import Bounds
from mixmix.mixture.mixture import group_names
from mixmix.reading.tables.options import ReadOptions
from mixmix.run_tables.columns import WEIGHT_PREFIX
from mixmix.run_tables.values import by_name, mixture_from, named_numbers, optional, read_olmix
from mixmix.runs.fit import FIT_FILE, Fit

MAX_RUNS = 1000
MAX_DOMAINS = 500
DECIMALS = 5


def plan(flags: Namespace) -> str:
    """The plan, as CSV."""
    if flags.runs is not None and not 1 <= flags.runs <= MAX_RUNS:
        raise InputError(f"--runs is {flags.runs}; it must be from 1 to {MAX_RUNS:,}.")
    if len(flags.domains) == 1 and Path(flags.domains[0]).is_dir():
        return _after_fit(Path(flags.domains[0]), flags)
    return _first(flags)


def _first(flags: Namespace) -> str:
    options, olmix = ReadOptions(), read_olmix(flags.olmix)
    sizes = named_numbers(flags.tokens, "--tokens", options) or olmix.tokens
    prior = mixture_from(flags.prior, "--prior", options) or olmix.prior or "balanced"
    typed = [name.strip() for word in flags.domains for name in word.split(",") if name.strip()]
    names = typed or list(sizes or (prior if isinstance(prior, dict) else ()))
    if not 2 <= len(names) <= MAX_DOMAINS:
        raise InputError(f"Name 2 to {MAX_DOMAINS} domains, or the folder of a fit.")
    domains = group_names(names, len(names))
    tokens = token_counts(sizes or None, domains)
    bounds = within_passes(
        Bounds(
            domains, by_name(flags.floor, domains, "--floor"), by_name(flags.cap, domains, "--cap")
        ),
        domains,
        tokens,
        optional(flags.token_budget, "--token-budget"),
        optional(flags.max_passes, "--max-passes"),
    )
    centre = named_mixture(prior, domains, tokens, "prior")
    count = flags.runs or 2 * (len(domains) + 1)
    return _as_csv(domains, first_mixtures(centre, bounds, count, flags.seed), first=1)


def _after_fit(folder: Path, flags: Namespace) -> str:
    if not (folder / FIT_FILE).exists():
        raise InputError(f"{folder} has no {FIT_FILE}. Name the --out of `mixmix fit`, or domains.")
    for name in ("tokens", "olmix", "prior", "floor", "cap", "token_budget", "max_passes"):
        if getattr(flags, name):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"After a fit, the plan follows that fit. Give {flag} to `mixmix fit`."
            )
    fit = Fit.load(folder / FIT_FILE)
    count = flags.runs or max(4, len(fit.law.domains) // 2)
    mixtures = next_mixtures(fit.law, fit.goal, count, flags.seed)
    return _as_csv(fit.law.domains, mixtures, first=len(fit.law.weights) + 1)


def _as_csv(domains: Sequence[str], mixtures: Array, first: int) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["run", *(WEIGHT_PREFIX + domain for domain in domains)])
    for run, weights in enumerate(np.round(mixtures, DECIMALS), start=first):
        weights[weights.argmax()] += 1 - weights.sum()  # samplers check the sum
        writer.writerow([f"run-{run:03}", *(f"{weight:.{DECIMALS}f}" for weight in weights)])
    return text.getvalue()
