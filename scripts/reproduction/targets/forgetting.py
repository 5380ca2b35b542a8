"""`keep=True` against plain fine-tuning, and against what users do in its place, on pythia-14m."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mixmix.training.keep.keeper import MAX_DRIFT
from mixmix.training.keep.sample_budget import REPLAYED
from reproduction.targets.corpus import FILES, TARGETS, TOPICS
from reproduction.targets.kept_runs import guarded
from reproduction.targets.runs import STEPS
from reproduction.targets.trial import SMALL, Outcome, Trial
from reproduction.trials import Study, spread

RATE = 5e-5
"""The best for UniMax in the main trial."""
GAINING = ("a blend of two", "like one source", "topics", "a blend of three")
"""On the other targets, plain training has next to no gain to be left."""
GENERAL = "wikipedia"
"""The text that a user would replay."""
SHRUNK_TO = (0.8, 0.6, 0.4)
LIMITS = (0.1, MAX_DRIFT, 0.4)


def run(study: Study) -> None:
    """The default limit, on each target."""
    rows, shares = [], []
    for target in GAINING:
        plain = _changes(study, target, _plain(study, target))
        outcomes = _runs(study, target, **_keeping(MAX_DRIFT))
        kept = _changes(study, target, outcomes)
        left, gone = kept[0] / plain[0], 1 - kept[1] / plain[1]
        shares.append([left.mean(), gone.mean()])
        figures = [f"{gain:.3f}, {lost:.3f}" for gain, lost in (plain.mean(1), kept.mean(1))]
        rows.append([target, *figures, *(spread(100 * each, 0) for each in (left, gone))])
        rows[-1].append(_drifts(outcomes))
    rows.append(["mean", "", "", *(f"{share:.0f}" for share in 100 * np.mean(shares, 0)), ""])
    header = ["target", "plain: gain, forgetting", "with `keep`", "gain left, %"]
    study.table("keep", [*header, "forgetting gone, %", "drift: reported, fresh"], rows)


def peers(study: Study) -> None:
    """Gain against forgetting on the first target, for each remedy at a few strengths."""
    target = GAINING[0]
    plain = _plain(study, target)
    remedies: dict[str, dict[str, list[Outcome]]] = {
        "keep": {f"{x:g}": _runs(study, target, **_keeping(x)) for x in LIMITS},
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
        (gains, losses), (up, across) = changes.mean(2).T, changes.std(2).T
        axes.errorbar(losses, gains, up, across, marker=marker, label=remedy, elinewidth=0.6)
        for (strength, outcomes), change in zip(strengths.items(), changes, strict=True):
            place = change.mean(1)[::-1]
            axes.annotate(strength, place, (5, -10), textcoords="offset points", fontsize=7)
            rows.append([f"{remedy} {strength}", *map(spread, change), _drifts(outcomes)])
    axes.set(xlabel="forgetting: rise in loss on other text", ylabel="gain on the target")
    axes.legend(frameon=False)
    study.figure("keep-peers", figure)
    study.table("keep-peers", ["remedy", "gain", "forgetting", "drift: reported, fresh"], rows)


def _keeping(limit: float) -> dict[str, Any]:
    """With fewer steps, so that it trains on as many tokens in all."""
    return {"keep": True, "max_drift": limit, "steps": round(STEPS / (1 + REPLAYED))}


def _plain(study: Study, target: str) -> list[Outcome]:
    return _runs(study, target, shrunk_to=SHRUNK_TO if target == GAINING[0] else ())


def _runs(study: Study, target: str, replayed: float = 0.0, **more: Any) -> list[Outcome]:
    """For each seed, on equal shares of the sources that the target is made of."""
    own = TARGETS[target]
    weights = dict.fromkeys(own, (1 - replayed) / len(own))
    weights |= {GENERAL: replayed} if replayed else {}
    seen = {*(TOPICS if own == ["topics"] else own), GENERAL}
    settings = {"target": target, "kinds": [kind for kind in FILES if kind not in seen]}
    settings |= Trial(study, SMALL).common
    seeds = [0] if more.get("steps") == 0 else study.seeds(quick=3, full=5)
    return [
        study.once(guarded, **settings, **{"weights": weights, "rate": RATE, "seed": seed} | more)
        for seed in seeds
    ]


def _changes(study: Study, target: str, outcomes: Sequence[Outcome]) -> np.ndarray:
    """(2, seeds) the gain and the forgetting."""
    (start,) = _runs(study, target, steps=0)
    return np.array(
        [[start["target"] - one["target"], one["others"] - start["others"]] for one in outcomes]
    ).T


def _drifts(outcomes: Sequence[Outcome]) -> str:
    """The largest over the seeds."""
    if "drift" not in outcomes[0]:
        return ""
    return ", ".join(
        f"{max(o['drift'][key] for o in outcomes):.3f}" for key in outcomes[0]["drift"]
    )
