"""The tables and the figure of the XGBoost experiments."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import pearsonr

from reproduction.tabular_paper import CORRELATION, SETTINGS, STEPS, Setting
from reproduction.trials import Study, spread

Outcome = dict[str, dict[str, float]]
"""outcome[method][metric], for the worst group."""
Outcomes = dict[Setting, list[Outcome]]

RETRAINED = f"{STEPS[0]} steps"
LABELS = {
    "oracle": "oracle",
    "balanced": "balanced",
    RETRAINED: "`mixmax-paper`",
    "ensembled": "ensembled",
    "natural": "natural",
}
DEFAULT_LABELS = {
    "stopped natural": "natural",
    "stopped balanced": "balanced",
    "by loss": "`mixmax`",
    "by accuracy": "`mixmax` by accuracy",
}


def publish(study: Study, outcomes: Outcomes) -> None:
    def ours(setting: Setting, metric: str, methods: list[str]) -> list[str]:
        digits = 3 if metric == "loss" else 1
        return [spread(metric_values(outcomes[setting], m, metric), digits) for m in methods]

    study.table(
        "tabular-loss",
        ["setting, features", "paper: balanced / MixMax", *LABELS.values()],
        (
            [s.name, f"{p.balanced_loss:.3f} / {p.retrained_loss:.3f}", *ours(s, "loss", [*LABELS])]
            for s, p in SETTINGS.items()
        ),
    )
    study.table(
        "tabular-accuracy",
        ["setting, features", "paper: oracle / balanced / MixMax / ensembled", *LABELS.values()],
        (
            [s.name, " / ".join(map(str, paper[:4])), *ours(s, "accuracy", [*LABELS])]
            for s, paper in SETTINGS.items()
        ),
    )
    for metric in "loss", "accuracy":
        study.table(
            f"tabular-default-{metric}",
            ["setting, features", *DEFAULT_LABELS.values()],
            ([s.name, *ours(s, metric, [*DEFAULT_LABELS])] for s in SETTINGS),
        )
    steps = [f"{count} steps" for count in STEPS]
    study.table(
        "tabular-steps",
        ["setting, features", *steps],
        ([s.name, *ours(s, "accuracy", steps)] for s in SETTINGS if s.is_swept),
    )
    figure = Figure(figsize=(14, 4.4), layout="constrained")
    for draw, axes in zip(
        (_plot_losses, _plot_headroom, _plot_steps), figure.subplots(1, 3), strict=True
    ):
        draw(axes, outcomes)
        axes.spines[["top", "right"]].set_visible(False)
    study.figure("tabular", figure)


def metric_values(trials: list[Outcome], method: str, metric: str) -> np.ndarray:
    return np.array([trial[method][metric] for trial in trials]) * (1 if metric == "loss" else 100)


def _label(method: str) -> str:
    return (LABELS | DEFAULT_LABELS)[method].replace("`", "")


def _change(trials: list[Outcome], method: str, baseline: str, metric: str) -> np.ndarray:
    return metric_values(trials, method, metric) - metric_values(trials, baseline, metric)


def _plot_losses(axes: Axes, outcomes: Outcomes) -> None:
    for shift, method in (-0.2, "balanced"), (0, RETRAINED), (0.2, "by loss"):
        changes = np.array([_change(t, method, "natural", "loss") for t in outcomes.values()])
        positions, label = np.arange(len(changes)) + shift, _label(method)
        axes.errorbar(changes.mean(1), positions, xerr=changes.std(1), fmt="o", ms=4, label=label)
    axes.axvline(0, color="grey", linewidth=1)
    axes.set_yticks(range(len(outcomes)), [setting.name for setting in outcomes])
    axes.invert_yaxis()
    axes.set(
        title="Worst-group loss (lower is better)",
        xlabel="nats above natural weights with fixed trees",
    )
    axes.legend(frameon=False, loc="lower right")


def _plot_headroom(axes: Axes, outcomes: Outcomes) -> None:
    def over_balanced(method: str) -> list[float]:
        return [_change(t, method, "balanced", "accuracy").mean() for t in outcomes.values()]

    headroom = over_balanced("oracle")
    for colour, method in ("C1", RETRAINED), ("C4", "by accuracy"):
        gain = over_balanced(method)
        label = f"{_label(method)}: r = {pearsonr(headroom, gain).statistic:.2f}"
        axes.scatter(headroom, gain, color=colour, label=label)
    axes.axhline(0, color="grey", linewidth=1)
    axes.set(
        title=f"Gain against room to improve (paper: r = {CORRELATION})",
        xlabel="oracle's accuracy above balanced, points",
        ylabel="accuracy above balanced, points",
    )
    axes.margins(y=0.3)  # room for the legend
    axes.legend(loc="upper left")


def _plot_steps(axes: Axes, outcomes: Outcomes) -> None:
    for setting in (setting for setting in outcomes if setting.is_swept):
        changes = (_change(outcomes[setting], f"{n} steps", RETRAINED, "accuracy") for n in STEPS)
        axes.plot(STEPS, [change.mean() for change in changes], marker="o", label=setting.name)
    axes.set(
        title="More steps of Algorithm 1",
        xlabel="steps",
        ylabel=f"accuracy above {RETRAINED}, points",
        xticks=STEPS,
    )
    axes.legend(frameon=False)
