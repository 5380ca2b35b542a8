"""Present a fitted mixing law as report.html and as a terminal summary."""

from __future__ import annotations

import base64
import hashlib
import re
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from mixmix.errors import listed
from mixmix.files import write_text
from mixmix.law import forms
from mixmix.law.advice import BestRun, best_run
from mixmix.law.arrays import Array
from mixmix.law.fitted import Fitted
from mixmix.law.model_average import FORMS
from mixmix.report.templating import count, percent, templates
from mixmix.report.terminal import new_table, plain, print_table, printable
from mixmix.runs.fit_file import Account, Fit

MAX_LISTED = 30
"""Maximum column names printed per role in the terminal. The page and fit.json list them all."""
NUDGE = 0.1
"""Share of the baseline mixture moved to one domain, to show which metrics that domain helps."""
CURVE = np.linspace(0, 0.95, 20) ** 2
"""Weights at which each domain's response curve is evaluated, denser near 0 where it is steep."""


def print_account(account: Account) -> None:
    """Print how the log was read: its runs, the role of each column, and the metrics."""
    print(printable(f"Read {account.runs}."))
    for title, columns in account.other_columns():
        print(printable(f"  {title}: {listed(columns, most=MAX_LISTED)}"))
    table = new_table(["metric", "better", "weight", "share of variation"])
    for metric in sorted(account.metrics, key=lambda metric: -metric.share):
        table.add_row(
            plain(metric.label), metric.direction, f"{metric.weight:.3g}", percent(metric.share)
        )
    print_table(table)


def print_fit(fit: Fit) -> None:
    law, best = fit.law, _best_run(fit)
    table = new_table(["domain", "weight", "best run"])
    for domain, weight in sorted(fit.weights.items(), key=lambda item: -item[1]):
        table.add_row(plain(domain), f"{weight:.6f}", f"{best.weights[domain]:.6f}")
    print_table(table)
    print(
        f"From {len(law.weights)} runs, the law explains {_mean_r_squared(law):.0%} of the "
        "variation in held-out runs."
    )
    sentences = _describe_predicted_size(fit), _compare_with_best_run(fit, best), fit.verdict()
    for sentence in sentences:
        print(printable(sentence))


def _best_run(fit: Fit) -> BestRun:
    return fit.best_run or best_run(fit.law, fit.goal)


def _describe_predicted_size(fit: Fit) -> str:
    """Return a sentence that says which model size and run length the predictions are for."""
    law = fit.law
    larger = len(law.calibration.weights) if law.calibration else 0
    if larger:
        return f"The figures are for the model of the {larger} larger runs."
    if size := _size(law.parameters, law.run_tokens):
        seen = ""
        if law.scaling:
            # A law has no `run_tokens` if its log counts steps.
            tokens = law.scaling.run_tokens if law.run_tokens else None
            seen = _size(law.scaling.parameters, tokens)
        beyond = f", estimated from runs of at most {seen}" if seen and seen != size else ""
        return f"The figures are for a finished run of {size}{beyond}."
    return "The figures are for runs like the log's own, at their end."


def _size(parameters: float | None, tokens: float | None) -> str:
    amounts = {"parameters": parameters, "tokens": tokens}
    return " and ".join(f"{count(amount)} {unit}" for unit, amount in amounts.items() if amount)


def _compare_with_best_run(fit: Fit, best: BestRun) -> str:
    """Return a sentence comparing the predictions for the recommended and best-run mixtures."""
    size = _size(best.parameters, best.run_tokens)
    run = f"The best run seen is {best.name}{f' ({size})' if size else ''}"
    if best.is_recommended:
        return f"{run}. The law cannot beat it, so its mixture is the answer."
    if not best.is_allowed:
        return f"{run}, but every run lies outside the floors and caps."
    mixtures = fit.weights, best.weights
    both = np.array([[weights[name] for name in fit.law.domains] for weights in mixtures])
    at_answer, at_best = fit.goal.judge(fit.law, both, fit.law.mean(both))
    side = "better" if at_answer <= at_best else "worse"
    return (
        f"{run}. The answer is predicted to be {abs(at_best - at_answer):.3g} {side} than its "
        "mixture, in the same run."
    )


def write_fit_report(folder: Path, fit: Fit) -> Path:
    law, goal, environment = fit.law, fit.goal, templates()
    answer = np.array([fit.weights[domain] for domain in law.domains])
    (predicted, at_baseline), (deviation, _) = law.predict(np.array([answer, goal.baseline]))
    best = _best_run(fit)
    script = "".join(environment.get_template(name).render() for name in ("law.js", "fit.js"))
    page = environment.get_template("fit.html").render(
        name=folder.resolve().name,
        fit=fit,
        law=law,
        answer=answer,
        best=best,
        size_predicted=_describe_predicted_size(fit),
        comparison=_compare_with_best_run(fit, best),
        short_domains=shorten_names(law.domains),
        short_metrics=shorten_names(law.metrics),
        order=np.argsort(-answer, kind="stable").tolist(),
        least=law.weights.min(axis=0),
        most=law.weights.max(axis=0),
        predicted=predicted,
        reach=law.half_width(0.9) * deviation,
        at_baseline=at_baseline,
        explained=law.explained(),
        mean_explained=_mean_r_squared(law),
        forms=dict(zip(FORMS, law.ensemble.shares.mean(axis=1), strict=True)),
        nudge=NUDGE,
        effects=_effects(law, goal.baseline),
        data=_script_data(fit, answer) | {"bestRun": [best.weights[name] for name in law.domains]},
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def shorten_names(names: list[str]) -> list[str]:
    """Shorten names by removing the leading and trailing words that all of them share."""

    def shared_length(words: list[list[str]]) -> int:
        alike = takewhile(lambda column: len(set(column)) == 1, zip(*words, strict=False))
        return sum(len(column[0]) for column in alike)

    start = shared_length([re.split(r"(?<=[_/:. -])", name) for name in names])
    end = shared_length([re.split(r"(?=[_/:. -])", name[start:])[::-1] for name in names])
    short = [name[start : len(name) - end] for name in names]
    return short if all(short) else names


def _mean_r_squared(law: Fitted) -> float:
    """Return the law's held-out R², clipped at 0 and averaged over the metrics."""
    return float(np.nanmean(np.maximum(law.explained(), 0)))


def _effects(law: Fitted, baseline: Array) -> list[list[tuple[float, str]]]:
    """Predict each metric's change when NUDGE of the baseline moves to each domain.

    Return (change, CSS class) pairs, indexed by metric and then by domain.
    """
    nudged = (1 - NUDGE) * baseline + NUDGE * np.eye(len(baseline))
    changes = (law.mean(nudged) - law.mean(baseline[None])).T
    shades = np.rint(5 * abs(changes) / np.maximum(abs(changes).max(axis=1, keepdims=True), 1e-12))
    kinds = np.where(changes * law.signs[:, None] < 0, "helps", "hurts")
    return [
        [(change, f"{kind}{shade:.0f}") for change, kind, shade in zip(*row, strict=True)]
        for row in zip(changes, kinds, shades, strict=True)
    ]


def _script_data(fit: Fit, answer: Array) -> dict[str, Any]:
    """Collect the JSON data that the page's sliders and charts need."""
    law, curves = fit.law, []
    for one_hot in np.eye(len(answer)):
        others = (answer + 1e-9) * (1 - one_hot)
        curves.append(
            law.mean(np.outer(CURVE, one_hot) + np.outer(1 - CURVE, others / others.sum()))
        )
    unused: Any = {"scores": True, "scaling": True, "ensemble": {"kernel": {"basis"}}}
    return {
        "law": law.model_dump(mode="json", exclude=unused),
        "goal": fit.goal.model_dump(mode="json"),
        "constants": {"freshPasses": forms.FRESH_PASSES, "harmOnsets": forms.HARM_ONSETS},
        "answer": answer.tolist(),
        "curveWeights": CURVE.tolist(),
        "curves": TypeAdapter(Array).dump_python(np.array(curves, np.float32), mode="json"),
    }
