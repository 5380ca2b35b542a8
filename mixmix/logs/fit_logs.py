"""`mixmix fit`: from tables of runs to a folder with the law, the weights and the report."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.config.amounts import optional
from mixmix.errors import InputError, warn
from mixmix.law.advice import BestRun, answer
from mixmix.law.fitted import Fitted
from mixmix.law.fitting import at_size, calibrated, fit_law
from mixmix.law.goal import make_goal, named_mixture, within_passes
from mixmix.law.inputs import token_counts
from mixmix.law.model_average import Progress
from mixmix.logs.log_options import Layout, layout_of
from mixmix.logs.objective import Objective, read_objective
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.parsing.scales import differs
from mixmix.logs.read_logs import read_runs
from mixmix.logs.sizing import Sizing, described, sizing_of
from mixmix.logs.values import OlmixConfig, by_name, mixture_from, named_numbers, read_olmix
from mixmix.mixture import Bounds
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.report.fit_page import write_fit_report
from mixmix.runs.fit_file import FIT_FILE, Account, Fit
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.weights import WeightsFile
from mixmix.version import __version__


def fit_folder(flags: Namespace, show: Callable[[Account], None], progress: Progress) -> Fit:
    """`show` gets the account of the columns before the fitting starts."""
    _check_folder(flags.out)
    with collect_warnings() as warnings:
        layout, olmix, account = layout_of(flags), read_olmix(flags.olmix), Account()
        runs = read_runs(flags.tables, layout, account, more=flags.add)
        large = read_runs(flags.large, layout) if flags.large else None
        objective = read_objective(flags, runs, large, olmix, account)
        runs = objective.measured(runs)
        account.runs = described(runs)

        tokens = named_numbers(flags.tokens, "--tokens", layout.options) or olmix.tokens
        request = _request(flags, list(runs.weights), layout, olmix)
        parameters = optional(flags.parameters, "--parameters")
        run_tokens = optional(flags.run_tokens, "--run-tokens")
        sizing = sizing_of(runs, parameters, request["budget"], run_tokens)
        if (parameters or differs(runs.scale["length"])) and not (tokens or request["max_passes"]):
            request["budget"] = None  # it only gives the real run's length, and limits nothing
        _check_request(request, list(runs.weights), tokens, sizing.longest_run)
        show(account)

        law = _law(runs, objective, sizing, tokens, flags.seed, progress)
        law = _calibrated(law, objective.measured(large)) if large else law
        goal = make_goal(law, flags.objective, metrics=objective.importance, **request)
        mixture, gain = answer(law, goal)
    best_run = BestRun.model_validate((mixture.notes or {})["best_run"])
    fit = Fit(
        weights=mixture.as_dict(),
        gain=gain,
        baseline_name=_name_of(request["baseline"], request["prior"]),
        warnings=warnings,
        goal=goal,
        law=law,
        best_run=best_run.model_copy(update={"run_tokens": None} if sizing.counts_steps else {}),
        account=account,
    )
    fit.save(flags.out / FIT_FILE)
    _weights(fit, request, flags.seed).save(flags.out / "weights.json")
    write_fit_report(flags.out, fit)
    return fit


def _request(
    flags: Namespace, domains: list[str], layout: Layout, olmix: OlmixConfig
) -> dict[str, Any]:
    """The limits and the baseline, as `make_goal` takes them."""
    return {
        "floors": by_name(flags.floor, domains, "--floor"),
        "caps": by_name(flags.cap, domains, "--cap"),
        "budget": optional(flags.token_budget, "--token-budget", olmix.budget),
        "max_passes": optional(flags.max_passes, "--max-passes", olmix.max_passes),
        "prior": mixture_from(flags.prior, "--prior", layout.options) or olmix.prior or None,
        "baseline": mixture_from(flags.baseline, "--baseline", layout.options),
        "pull": olmix.pull if flags.pull is None else flags.pull,
    }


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


def _law(
    runs: Runs,
    objective: Objective,
    sizing: Sizing,
    tokens: dict[str, float],
    seed: int,
    progress: Progress,
) -> Fitted:
    law = fit_law(
        runs.weights,
        runs.losses,
        tokens=None if sizing.counts_steps else tokens or None,
        higher_is_better=objective.scores,
        seed=seed,
        progress=progress,
        **sizing.of_rows,
    )
    if sizing.of_real_run:
        law = at_size(law, **sizing.of_real_run)
    if sizing.counts_steps:  # the domains' tokens still set the caps
        sizes = token_counts(tokens or None, law.domains)
        law = law.model_copy(update={"tokens": sizes, "run_tokens": None})
    return law


def _calibrated(law: Fitted, large: Runs) -> Fitted:
    large = large.last_checkpoints()
    if large.scales.max() > 0:
        warn(
            "The runs of --large differ in size or length, and are taken as alike. To tell them "
            "apart, give them as --add."
        )
    unused = dict.fromkeys(set(law.domains) - set(large.weights), 0.0)
    return calibrated(law, large.weights.assign(**unused), large.losses)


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
