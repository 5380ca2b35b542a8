"""`mixmix fit`: from tables of runs to a folder with the law, the weights and the report."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from mixmix.errors import InputError, listed, warn
from mixmix.law.ensemble import Progress
from mixmix.law.fitting import MIN_RUNS, answer, calibrated, fit_law
from mixmix.law.goal import make_goal, named_mixture, within_passes
from mixmix.law.inputs import token_counts
from mixmix.mixture import Bounds
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.reading.tables.options import ReadOptions
from mixmix.report.fit_page import write_fit_report
from mixmix.run_tables.columns import higher_is_better, matching
from mixmix.run_tables.reading import Layout, Runs, read_runs
from mixmix.run_tables.values import (
    OlmixConfig,
    by_name,
    mixture_from,
    named_numbers,
    optional,
    read_olmix,
)
from mixmix.runs.fit import FIT_FILE, Fit
from mixmix.runs.notices import collect_warnings
from mixmix.runs.weights import WeightsFile
from mixmix.version import __version__


def fit_folder(flags: Namespace, progress: Progress) -> Fit:
    _check_folder(flags.out)
    with collect_warnings() as warnings:
        options = _read_options(flags)
        layout = Layout(options, flags.id, flags.domains, flags.ignore)
        olmix = read_olmix(flags.olmix)
        runs = _all_runs([flags.tables, *flags.add], layout)
        large = read_runs(flags.large, layout) if flags.large else None
        importance = _importance(flags.metrics, runs, large, olmix)
        weights, losses = runs.weights, runs.losses[list(importance)]
        domains = list(weights)

        metrics = list(runs.losses)
        higher = matching(flags.higher_is_better, metrics, "--higher-is-better")
        lower = matching(flags.lower_is_better, metrics, "--lower-is-better")
        scores = [name for name in higher_is_better(losses, higher, lower) if name in losses]
        tokens = named_numbers(flags.tokens, "--tokens", options) or olmix.tokens
        run_tokens = optional(flags.run_tokens, "--run-tokens")
        request: dict[str, Any] = {
            "metrics": importance,
            "floors": by_name(flags.floor, domains, "--floor"),
            "caps": by_name(flags.cap, domains, "--cap"),
            "budget": optional(flags.token_budget, "--token-budget", olmix.budget),
            "max_passes": optional(flags.max_passes, "--max-passes", olmix.max_passes),
            "prior": mixture_from(flags.prior, "--prior", options) or olmix.prior or None,
            "baseline": mixture_from(flags.baseline, "--baseline", options),
            "pull": olmix.pull if flags.pull is None else flags.pull,
        }
        _check_request(request, domains, tokens, run_tokens)
        law = fit_law(
            weights,
            losses,
            tokens=tokens or None,
            run_tokens=run_tokens,
            higher_is_better=scores,
            seed=flags.seed,
            progress=progress,
        )
        if large:
            unused = dict.fromkeys(weights.columns.difference(large.weights.columns), 0.0)
            law = calibrated(law, large.weights.assign(**unused), large.losses[law.metrics])
        goal = make_goal(law, flags.objective, **request)
        mixture, gain = answer(law, goal)
    fit = Fit(
        weights=mixture.as_dict(),
        gain=gain,
        baseline_name=_name_of(request["baseline"], request["prior"]),
        warnings=warnings,
        goal=goal,
        law=law,
    )
    fit.save(flags.out / FIT_FILE)
    _weights(fit, request, flags.seed).save(flags.out / "weights.json")
    write_fit_report(flags.out, fit)
    return fit


def _read_options(flags: Namespace) -> ReadOptions:
    try:
        return ReadOptions(sheet=flags.sheet, encoding=flags.encoding, decimal=flags.decimal)
    except ValidationError:
        raise InputError(
            f"--encoding: {flags.encoding!r} is not an encoding; try cp1252."
        ) from None


def _check_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. --out names a folder.")
    has_results = any(
        (out / name).exists() for name in ("weights.json", "report.html", "data.json")
    )
    if has_results and not (out / FIT_FILE).exists():
        raise InputError(f"{out} holds results that are not a fit's. Choose another --out.")


def _check_request(
    request: dict[str, Any], domains: list[str], tokens: dict[str, float], run_tokens: float | None
) -> None:
    """Refuse now what would otherwise be refused after the fit."""
    sizes = token_counts(tokens or None, domains)
    bounds = Bounds(domains, request["floors"], request["caps"])
    within_passes(bounds, domains, sizes, request["budget"], request["max_passes"], run_tokens)
    for what in ("prior", "baseline"):
        named_mixture(request[what] or "balanced", domains, sizes, what)


def _all_runs(batches: list[list[Path]], layout: Layout) -> Runs:
    """Columns are sorted, so that their order in a file cannot change the answer."""
    weights, losses = zip(*(read_runs(paths, layout) for paths in batches), strict=True)
    domains = pd.concat(weights).sort_index(axis=1)
    if (is_new := domains.isna().any()).any():
        missing = listed(list(domains), is_new.to_numpy())
        warn(f"Not in every table, and taken as 0 where it is absent: {missing}.")
    return Runs(domains.fillna(0), pd.concat(losses).sort_index(axis=1))


def _importance(
    words: list[str], runs: Runs, large: Runs | None, olmix: OlmixConfig
) -> dict[str, float]:
    """The metrics to fit, each with its weight in the objective."""
    names = list(runs.losses)
    if words:
        words = [word if "=" in word and word not in names else f"{word}=1" for word in words]
        chosen = by_name(words, names, "--metrics")
    else:
        chosen = {n: olmix.importance.get(n, 1.0) for n in names if n not in olmix.dropped}
    usable = np.isfinite(runs.losses).sum() >= min(MIN_RUNS, len(runs.losses))
    if large:
        usable &= np.isfinite(large.losses.reindex(columns=names)).any()
    if lacking := [name for name in chosen if not usable[name]]:
        where = f"fewer than {MIN_RUNS} runs{', or no larger one,' if large else ''}"
        if words or len(lacking) == len(chosen):
            raise InputError(f"There are values from {where} for {listed(lacking)}.")
        warn(f"Left out, having values from {where.rstrip(',')}: {listed(lacking)}.")
    return {name: chosen[name] for name in names if name in chosen and usable[name]}


def _name_of(baseline: object, prior: object) -> str:
    given = baseline or prior or "balanced"
    if isinstance(given, str):
        return f"{given} weights"
    return "the baseline" if baseline else "the prior"


def _weights(fit: Fit, request: dict[str, Any], seed: int) -> WeightsFile:
    law, sizes, passes = fit.law, None, None
    if law.tokens is not None and np.isfinite(law.tokens).all():
        sizes = dict(zip(law.domains, np.ceil(law.tokens).astype(int).tolist(), strict=True))
        if request["budget"] or request["max_passes"]:  # so that `export` keeps to the same limit
            passes = dict.fromkeys(law.domains, request["max_passes"] or SAFE_PASSES)
    return WeightsFile.model_validate(
        {
            "unit": "tokens",
            "weights": fit.weights,
            "group_sizes": sizes,
            "useful_passes": passes,
            "method": "law",
            "objective": fit.goal.objective,
            "gain": fit.gain._asdict(),
            "runs": len(law.weights),
            "warnings": fit.warnings,
            "seed": seed,
            "mixmix_version": __version__,
        }
    )
