"""A fit's report.html, and its summary for the terminal."""

from __future__ import annotations

import base64
import hashlib
import re
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from mixmix.files import write_text
from mixmix.law import forms
from mixmix.law.arrays import Array
from mixmix.law.ensemble import FORMS
from mixmix.law.fitted import Fitted
from mixmix.mixture import Mixture
from mixmix.report.templating import templates
from mixmix.report.terminal import mixture_table, print_table, printable
from mixmix.runs.fit import Fit

NUDGE = 0.1
"""The share of the baseline that is handed to a domain, to see which metrics that helps."""
CURVE = np.linspace(0, 0.95, 20) ** 2
"""The weights at which a domain's response is drawn, closer together where it is steep."""


def print_fit(fit: Fit) -> None:
    law = fit.law
    print_table(mixture_table(Mixture(dict(sorted(fit.weights.items(), key=lambda kv: -kv[1])))))
    print(
        f"From {len(law.weights)} runs, the law explains {_explained(law):.0%} of the variation "
        "in held-out runs."
    )
    print(printable(fit.verdict()))


def write_fit_report(folder: Path, fit: Fit) -> Path:
    law, goal, environment = fit.law, fit.goal, templates()
    answer = np.array([fit.weights[domain] for domain in law.domains])
    (predicted, at_baseline), (deviation, _) = law.predict(np.array([answer, goal.baseline]))
    script = "".join(environment.get_template(name).render() for name in ("law.js", "fit.js"))
    page = environment.get_template("fit.html").render(
        name=folder.resolve().name,
        fit=fit,
        law=law,
        answer=answer,
        short_domains=_shortened(law.domains),
        short_metrics=_shortened(law.metrics),
        order=np.argsort(-answer, kind="stable").tolist(),
        least=law.weights.min(axis=0),
        most=law.weights.max(axis=0),
        predicted=predicted,
        reach=law.half_width(0.9) * deviation,
        at_baseline=at_baseline,
        explained=law.explained(),
        mean_explained=_explained(law),
        forms=dict(zip(FORMS, law.ensemble.shares.mean(axis=1), strict=True)),
        nudge=NUDGE,
        effects=_effects(law, goal.baseline),
        data=_data(fit, answer),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_text(folder / "report.html", page)
    return folder / "report.html"


def _shortened(names: list[str]) -> list[str]:
    """Without the words that all of them begin or end with, for where room is scarce."""

    def shared(words: list[list[str]]) -> int:
        alike = takewhile(lambda column: len(set(column)) == 1, zip(*words, strict=False))
        return sum(len(column[0]) for column in alike)

    start = shared([re.split(r"(?<=[_/:. -])", name) for name in names])
    end = shared([re.split(r"(?=[_/:. -])", name[start:])[::-1] for name in names])
    short = [name[start : len(name) - end] for name in names]
    return short if all(short) else names


def _explained(law: Fitted) -> float:
    return float(np.nanmean(np.maximum(law.explained(), 0)))


def _effects(law: Fitted, baseline: Array) -> list[list[tuple[float, str]]]:
    """For each metric and domain, the change and the style of its cell."""
    nudged = (1 - NUDGE) * baseline + NUDGE * np.eye(len(baseline))
    changes = (law.mean(nudged) - law.mean(baseline[None])).T
    shades = np.rint(5 * abs(changes) / np.maximum(abs(changes).max(axis=1, keepdims=True), 1e-12))
    kinds = np.where(changes * law.signs[:, None] < 0, "helps", "hurts")
    return [
        [(change, f"{kind}{shade:.0f}") for change, kind, shade in zip(*row, strict=True)]
        for row in zip(changes, kinds, shades, strict=True)
    ]


def _data(fit: Fit, answer: Array) -> dict[str, Any]:
    """What the page's script works with."""
    law, curves = fit.law, []
    for is_own in np.eye(len(answer)):
        others = (answer + 1e-9) * (1 - is_own)
        curves.append(
            law.mean(np.outer(CURVE, is_own) + np.outer(1 - CURVE, others / others.sum()))
        )
    unused: Any = {"scores": True, "ensemble": {"kernel": {"basis"}}}
    return {
        "law": law.model_dump(mode="json", exclude=unused),
        "goal": fit.goal.model_dump(mode="json"),
        "constants": {"freshPasses": forms.FRESH_PASSES, "harmOnsets": forms.HARM_ONSETS},
        "answer": answer.tolist(),
        "curveWeights": CURVE.tolist(),
        "curves": TypeAdapter(Array).dump_python(np.array(curves, np.float32), mode="json"),
    }
