"""Run `mixmix fit`: read tables of runs, fit a law, and write the weights and the report."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mixmix.config.amounts import optional
from mixmix.errors import InputError, warn
from mixmix.law.advice import BestRun, answer
from mixmix.law.arrays import Array
from mixmix.law.fitted import Fitted
from mixmix.law.fitting import at_size, calibrate_law, fit_law
from mixmix.law.goal import cap_by_passes, make_goal, named_mixture
from mixmix.law.inputs import token_counts
from mixmix.law.model_average import Progress
from mixmix.law.trust import warn_of_unexplained
from mixmix.logs.log_options import Layout, layout_of
from mixmix.logs.objective import Objective, read_objective
from mixmix.logs.parsing.run_rows import Runs
from mixmix.logs.parsing.scales import scales_differ
from mixmix.logs.read_logs import read_runs
from mixmix.logs.sizing import Sizing, describe_runs, sizing_of
from mixmix.logs.values import OlmixConfig, by_name, mixture_from, named_numbers, read_olmix
from mixmix.mixture import Bounds
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.report.fit_page import write_fit_report
from mixmix.runs.fit_file import FIT_FILE, Account, Fit
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.weights import WeightsFile, without_affix
from mixmix.version import __version__


def fit_folder(flags: Namespace, show: Callable[[Account], None], progress: Progress) -> Fit:
    """Fit a law to the tables in `flags`, and save the fit, weights and report in `flags.out`.

    `show` is called before fitting starts, with the summary of how each column was used.
    """
    _check_folder(flags.out)
    with collect_warnings() as warnings:
        layout, olmix, account = layout_of(flags), read_olmix(flags.olmix), Account()
        runs = read_runs(flags.tables, layout, account, more=flags.add)
        large = read_runs(flags.large, layout, check_flags=False) if flags.large else None
        objective = read_objective(flags, runs, large, olmix, account)
        runs = objective.measured(runs)
        account.runs = describe_runs(runs)

        domains = list(runs.weights)
        given_tokens = named_numbers(flags.tokens, "--tokens", layout.options) or olmix.tokens
        goal_args = _goal_arguments(flags, domains, layout, olmix)
        parameters = optional(flags.parameters, "--parameters")
        run_tokens = optional(flags.run_tokens, "--run-tokens")
        sizing = sizing_of(runs, parameters, goal_args["budget"], run_tokens)
        tokens = token_counts(_by_domain(given_tokens, domains) or None, domains)
        extrapolates = parameters or scales_differ(runs.scale["length"])
        limits_passes = given_tokens or goal_args["max_passes"]
        if extrapolates and not limits_passes:
            goal_args["budget"] = None  # the budget only gives the real run's length here
        _check_goal_arguments(goal_args, domains, tokens, sizing.longest_run)
        show(account)

        law = _fit_at_real_size(runs, objective, sizing, tokens, flags.seed, progress)
        law = _calibrate(law, objective.measured(large)) if large else law
        warn_of_unexplained(law)
        goal = make_goal(law, flags.objective, metrics=objective.importance, **goal_args)
        mixture, gain = answer(law, goal)
    best_run = BestRun.model_validate((mixture.notes or {})["best_run"])
    fit = Fit(
        weights=mixture.as_dict(),
        gain=gain,
        baseline_name=_baseline_name(goal_args["baseline"], goal_args["prior"]),
        warnings=warnings,
        goal=goal,
        law=law,
        best_run=best_run.model_copy(update={"run_tokens": None} if sizing.counts_steps else {}),
        account=account,
        arguments=flags.words,
    )
    fit.save(flags.out / FIT_FILE)
    _weights_file(fit, goal_args, flags.seed).save(flags.out / "weights.json")
    write_fit_report(flags.out, fit)
    return fit


def _goal_arguments(
    flags: Namespace, domains: list[str], layout: Layout, olmix: OlmixConfig
) -> dict[str, Any]:
    """Collect the constraints, prior and baseline as keyword arguments for `make_goal`.

    Flags take precedence over olmix's config.
    """
    prior = mixture_from(flags.prior, "--prior", layout.options) or olmix.prior or None
    return {
        "floors": by_name(flags.floor, domains, "--floor"),
        "caps": by_name(flags.cap, domains, "--cap"),
        "budget": optional(flags.token_budget, "--token-budget", olmix.budget),
        "max_passes": optional(flags.max_passes, "--max-passes", olmix.max_passes),
        "prior": _by_domain(prior, domains),
        "baseline": _by_domain(mixture_from(flags.baseline, "--baseline", layout.options), domains),
        "pull": olmix.pull if flags.pull is None else flags.pull,
    }


def _by_domain(values: Any, domains: list[str]) -> Any:
    """Rename the keys of `values`, if it is a mapping, from columns like `w_web` to domains."""
    if not isinstance(values, dict):
        return values
    return {name if name in domains else without_affix(name): one for name, one in values.items()}


def _check_folder(out: Path) -> None:
    """Refuse an output path that is a file, or that holds another command's results."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file, but --out must be a folder.")
    results = ("weights.json", "report.html", "data.json")
    if any((out / name).exists() for name in results) and not (out / FIT_FILE).exists():
        raise InputError(f"{out} holds another command's results. Choose another --out.")


def _check_goal_arguments(
    goal_args: dict[str, Any], domains: list[str], tokens: Array | None, run_tokens: float | None
) -> None:
    """Validate the constraints, prior and baseline early, before the slow fit starts."""
    bounds = Bounds(domains, goal_args["floors"], goal_args["caps"])
    cap_by_passes(bounds, domains, tokens, goal_args["budget"], goal_args["max_passes"], run_tokens)
    for what in ("prior", "baseline"):
        named_mixture(goal_args[what] or "balanced", domains, tokens, what)


def _fit_at_real_size(
    runs: Runs,
    objective: Objective,
    sizing: Sizing,
    tokens: Array | None,
    seed: int,
    progress: Progress,
) -> Fitted:
    """Fit the law, and extrapolate it to the real run's size and length if those are given."""
    law = fit_law(
        runs.weights,
        runs.losses,
        tokens=None if sizing.counts_steps else tokens,
        higher_is_better=objective.scores,
        seed=seed,
        progress=progress,
        **sizing.of_rows,
    )
    if sizing.of_real_run:
        law = at_size(law, **sizing.of_real_run)
    if sizing.counts_steps:  # the domains' tokens still set the caps
        law = law.model_copy(update={"tokens": tokens, "run_tokens": None})
    return law


def _calibrate(law: Fitted, large: Runs) -> Fitted:
    """Calibrate the law to the last checkpoints of the runs given as --large."""
    large = large.last_checkpoints()
    if large.scales.max() > 0:
        warn(
            "The runs of --large differ in size or length, but are treated as equal. To model the "
            "difference, pass them with --add instead."
        )
    unused = dict.fromkeys(set(law.domains) - set(large.weights), 0.0)
    return calibrate_law(law, large.weights.assign(**unused), large.losses)


def _baseline_name(baseline: object, prior: object) -> str:
    """Return the baseline's name for the report."""
    given = baseline or prior or "balanced"
    if isinstance(given, str):
        return f"{given} weights"
    return "the baseline" if baseline else "the prior"


def _weights_file(fit: Fit, goal_args: dict[str, Any], seed: int) -> WeightsFile:
    """Build the contents of weights.json from a fit."""
    law, sizes, passes = fit.law, None, None
    if law.tokens is not None and np.isfinite(law.tokens).all():
        sizes = dict(zip(law.domains, np.ceil(law.tokens).astype(int).tolist(), strict=True))
        if goal_args["budget"] or goal_args["max_passes"]:  # `export` keeps to the same limit
            passes = dict.fromkeys(law.domains, goal_args["max_passes"] or SAFE_PASSES)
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
