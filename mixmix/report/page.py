"""Render a run's report.html from the results in its folder."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mixmix.errors import InputError
from mixmix.files import write_text
from mixmix.report.charts import COLOURS, LineChart, line_chart, loss_matrix
from mixmix.report.templating import templates
from mixmix.report.verdict import judge
from mixmix.runs.folder import RunFolder
from mixmix.runs.results import DriftAccount, MethodResult, Result, Verdict
from mixmix.runs.target_results import BEFORE


def write_report(run: Path) -> Path:
    """Write the run folder's report.html from its stored results, and return its path."""
    folder = RunFolder(Path(run))
    result = folder.result()
    if not result.methods or not result.is_tested:
        raise InputError(f"{folder.path / 'result.json'} has no test losses to report.")
    page = templates().get_template("report.html").render(_contents(result, folder))
    write_text(folder.path / "report.html", page)
    return folder.path / "report.html"


def _contents(result: Result, folder: RunFolder) -> dict[str, Any]:
    methods = {result.lead: result.methods[result.lead], **result.methods}
    lead = methods[result.lead]
    groups = sorted(result.group_sizes, key=lambda group: -lead.weights.get(group, 0))
    total = sum(result.group_sizes.values()) or 1
    proxy_losses = _by_method(methods, "proxy_loss")
    curves = {name: curve for name, curve in _by_method(methods, "curve").items() if curve[1:]}
    verdict = result.verdict or judge(result, folder)  # earlier releases stored none
    return {
        "run_name": folder.path.resolve().name,
        "result": result,
        "methods": methods,
        "lead": lead,
        "groups": groups,
        "hardest_first": sorted(groups, key=lambda group: -lead.test_loss.get(group, 0)),
        "natural": {group: size / total for group, size in result.group_sizes.items()},
        "verdict": verdict,
        "warnings": _warnings(result, verdict),
        "histories": {
            name: _history_chart(method, groups)
            for name, method in methods.items()
            if len(method.history or ()) > 1 and len(groups) > 1
        },
        "curves": line_chart(curves, from_zero=False) if curves else None,
        "drifts": {
            name: _drift_chart(drift) for name, drift in _by_method(methods, "drift").items()
        },
        "matrix": next((loss_matrix(losses, groups) for losses in proxy_losses.values()), None),
        "colours": COLOURS,
        "before": BEFORE,
        "by_method": lambda field: _by_method(methods, field),
    }


def _by_method(methods: Mapping[str, MethodResult], field: str) -> dict[str, Any]:
    """Return {method name: value of `field`}, for the methods where that value is not empty."""
    return {name: value for name, method in methods.items() if (value := getattr(method, field))}


def _warnings(result: Result, verdict: Verdict) -> dict[str, list[str]]:
    """Map each distinct warning to the methods that raised it."""
    raised_by: dict[str, list[str]] = {text: [] for text in verdict.warnings + result.warnings}
    for name, method in result.methods.items():
        for text in method.warnings:
            raised_by.setdefault(text, []).append(name)
    return raised_by


def _drift_chart(drift: DriftAccount) -> LineChart:
    checks = drift.checks
    series = {f"gain on the {drift.gain_on}": [(check.step, check.gain) for check in checks]}
    for name in checks[0].drift:
        series[f"drift on {name}"] = [(check.step, check.drift[name]) for check in checks]
    if drift.limit is not None:
        series["limit"] = [(check.step, drift.limit) for check in checks]
    finite = {name: [p for p in points if math.isfinite(p[1])] for name, points in series.items()}
    return line_chart(finite, from_zero=False)


def _history_chart(method: MethodResult, groups: list[str]) -> LineChart:
    stages = list(enumerate(method.history or (), 1))
    series = {group: [(n, weights.get(group, 0)) for n, weights in stages] for group in groups}
    return line_chart(series, from_zero=True)
