"""Compare `keep=True` with plain fine-tuning and other remedies for forgetting, on pythia-14m."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mixmix.training.keep.keeper import MAX_DRIFT
from mixmix.training.keep.sample_budget import REPLAYED
from reproduction.targets.corpus import FILES, TARGETS, TOPICS
from reproduction.targets.far_corpus import FAR, PUBLISHED, TUNING
from reproduction.targets.kept_runs import guarded
from reproduction.targets.runs import STEPS
from reproduction.targets.trial import SMALL, Outcome, Trial
from reproduction.trials import Study, spread

RATE = 5e-5
"""The best learning rate for UniMax in the `targets` experiment."""
FAR_RATE = 1e-4
IMPROVABLE_TARGETS = ("a blend of two", "like one source", "topics", "a blend of three")
"""Plain fine-tuning barely improves the other targets, so they have no gain to retain."""
REPLAY_SOURCE = "wikipedia"
"""The general text that a user would replay."""
SHRUNK_TO = (0.8, 0.6, 0.4)
LIMITS = (0.1, MAX_DRIFT, 0.4)


def run(study: Study) -> None:
    _report(study, "keep", IMPROVABLE_TARGETS)


def far(study: Study) -> None:
    _report(study, "keep-far", PUBLISHED)


def far_tuning(study: Study) -> None:
    _report(study, "keep-far-tuning", TUNING)


def _report(study: Study, name: str, targets: Sequence[str]) -> None:
    """Measure `keep` with the default drift limit on each target."""
    rows, shares = [], []
    for target in targets:
        plain = _changes(study, target, _plain(study, target))
        outcomes = _runs(study, target, **_keep_settings(MAX_DRIFT))
        kept = _changes(study, target, outcomes)
        retained, removed = kept[0] / plain[0], 1 - kept[1] / plain[1]
        shares.append([retained.mean(), removed.mean()])
        cells = [
            f"{gain:.3f}, {forgetting:.3f}" for gain, forgetting in (plain.mean(1), kept.mean(1))
        ]
        rows.append([target, *cells, *(spread(100 * each, 0) for each in (retained, removed))])
        rows[-1].append(_drifts(outcomes))
    rows.append(["mean", "", "", *(f"{share:.0f}" for share in 100 * np.mean(shares, 0)), ""])
    header = ["target", "plain: gain, forgetting", "with `keep`", "gain retained, %"]
    study.table(name, [*header, "forgetting removed, %", "drift: reported, fresh"], rows)


def peers(study: Study) -> None:
    """Plot gain against forgetting on the first target, for each remedy at a few strengths."""
    target = IMPROVABLE_TARGETS[0]
    plain = _plain(study, target)
    remedies: dict[str, dict[str, list[Outcome]]] = {
        "keep": {f"{x:g}": _runs(study, target, **_keep_settings(x)) for x in LIMITS},
        "lower rate": {f"{x:g}": _runs(study, target, rate=x) for x in (2e-5, 1e-5)},
        "fewer steps": {f"{x}": _runs(study, target, steps=x) for x in (32, 16)},
        "LoRA, at rate": {
            f"{x:g}": _runs(study, target, rate=x, lora_rank=8) for x in (1e-3, 3e-4)
        },
        "replayed text": {f"{x:.0%}": _runs(study, target, replayed=x) for x in (0.05, 0.25)},
        "averaged weights": {f"{x:g}": [one[f"{x:g}"] for one in plain] for x in SHRUNK_TO},
        "plain": {"": plain},
    }
    figure, rows = Figure((6.4, 4.4)), []
    axes = figure.subplots()
    for (remedy, strengths), marker in zip(remedies.items(), "osv^DP*", strict=True):
        changes = np.array([_changes(study, target, each) for each in strengths.values()])
        (gains, losses), (y_error, x_error) = changes.mean(2).T, changes.std(2).T
        axes.errorbar(losses, gains, y_error, x_error, marker=marker, label=remedy, elinewidth=0.6)
        for (strength, outcomes), change in zip(strengths.items(), changes, strict=True):
            position = change.mean(1)[::-1]
            axes.annotate(strength, position, (5, -10), textcoords="offset points", fontsize=7)
            rows.append([f"{remedy} {strength}", *map(spread, change), _drifts(outcomes)])
    axes.set(xlabel="forgetting: rise in loss on other text", ylabel="gain on the target")
    axes.legend(frameon=False)
    study.figure("keep-peers", figure)
    study.table("keep-peers", ["remedy", "gain", "forgetting", "drift: reported, fresh"], rows)


def _keep_settings(limit: float) -> dict[str, Any]:
    """Return the settings for `keep`, with fewer steps to offset the replayed tokens."""
    return {"keep": True, "max_drift": limit, "steps": round(STEPS / (1 + REPLAYED))}


def _plain(study: Study, target: str) -> list[Outcome]:
    return _runs(study, target, shrunk_to=SHRUNK_TO if target == IMPROVABLE_TARGETS[0] else ())


def _runs(study: Study, target: str, replayed: float = 0.0, **overrides: Any) -> list[Outcome]:
    """Run each seed, with equal weights on the sources that make up the target."""
    sources, rate = ([target], FAR_RATE) if target in FAR else (TARGETS[target], RATE)
    weights = dict.fromkeys(sources, (1 - replayed) / len(sources))
    weights |= {REPLAY_SOURCE: replayed} if replayed else {}
    seen = {*(TOPICS if sources == ["topics"] else sources), REPLAY_SOURCE}
    settings = {"target": target, "kinds": [kind for kind in FILES if kind not in seen]}
    settings |= Trial(study, SMALL).common
    seeds = [0] if overrides.get("steps") == 0 else study.seeds(quick=3, full=5)
    return [
        study.once(
            guarded, **settings, **{"weights": weights, "rate": rate, "seed": seed} | overrides
        )
        for seed in seeds
    ]


def _changes(study: Study, target: str, outcomes: Sequence[Outcome]) -> np.ndarray:
    """Return the gain and the forgetting of each seed, with shape (2, seeds)."""
    (start,) = _runs(study, target, steps=0)
    return np.array(
        [[start["target"] - one["target"], one["others"] - start["others"]] for one in outcomes]
    ).T


def _drifts(outcomes: Sequence[Outcome]) -> str:
    """Format the reported and the freshly measured drift, each as its maximum over seeds."""
    if "drift" not in outcomes[0]:
        return ""
    return ", ".join(
        f"{max(o['drift'][key] for o in outcomes):.3f}" for key in outcomes[0]["drift"]
    )
