"""The choice between the proposed weights, the usual ones and points between.

The theory assumes a model that fits any mixture perfectly. Real trees can overfit a small group
that λ lands on, so λ is a proposal, and has to beat plain training on rows that it has not seen.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixmix.errors import warn
from mixmix.mixture import Bounds, Mixture, Vector
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.scoring import Metric, row_scores
from mixmix.tabular.weighted_fit import constant_prediction, row_losses

DRAWS = 2000
SAME_WEIGHTS = 0.1
"""A point is not worth a fit if each weight is within this fraction of another candidate's."""
OVERFIT = 1.05
"""A held-out loss of this multiple of a constant prediction's gets a warning."""


@dataclass(frozen=True)
class Selection:
    candidates: dict[str, Mixture]
    tables: dict[Metric, pd.DataFrame]
    """For each metric, a row per candidate: `worst`, `gain` over natural, and its `noise`."""
    caution: float = 1.0
    """How many standard errors are taken off each gain."""
    negligible: float = 0.0
    """A gain below this share of the worst group's score counts as none."""

    def best(self, metric: Metric) -> str:
        """The largest gain less its share of noise. Natural has neither, so it wins ties."""
        table = self.tables[metric]
        gain = table["gain"].mask(table["gain"].between(0, self.negligible * table["worst"]), 0)
        return str((gain - self.caution * table["noise"]).idxmax())

    def table(self, metric: Metric) -> pd.DataFrame:
        """The metric's table, with whether each candidate is `chosen`."""
        table = self.tables[metric]
        return table.assign(chosen=table.index == self.best(metric))

    def verdict(self, metric: Metric) -> str:
        name = self.best(metric)
        if name == "natural":
            return (
                "Plain training is already as good: no other weights improved the worst group's "
                f"validation {metric} clearly, so the natural weights are kept."
            )
        gain, noise = self.tables[metric].loc[name, ["gain", "noise"]]
        return (
            f"The weights '{name}' improved the worst group's validation {metric} over plain "
            f"training by {gain:.3g} ± {noise:.2g}."
        )


def allowed(mixture: Mixture, bounds: Bounds) -> Mixture:
    """The nearest mixture within the floors and caps."""
    projected = bounds.nearest(mixture.weights)
    is_same = np.allclose(projected, mixture.weights, rtol=1e-9, atol=0)
    return mixture if is_same else Mixture(projected, mixture.names)


def candidates(natural: Mixture, proposed: Mixture, bounds: Bounds) -> dict[str, Mixture]:
    found = {
        "natural": allowed(natural, bounds),
        "balanced": allowed(Mixture.balanced(natural.names), bounds),
        "proposed": proposed,
    }
    for start, way in ("natural", 0.5), ("natural", 0.25), ("natural", 0.75), ("balanced", 0.5):
        weights = (1 - way) * found[start].weights + way * proposed.weights
        if not any(np.allclose(weights, m.weights, SAME_WEIGHTS, 0) for m in found.values()):
            found[f"{way:.0%} from {start} to proposed"] = Mixture(weights, natural.names)
    return found


def compare_candidates(
    mixtures: dict[str, Mixture],
    predictions: Iterable[NDArray],
    rows: EncodedRows,
    rng: np.random.Generator,
) -> Selection:
    """From each candidate's out-of-fold predictions for `rows`. The first is natural weights."""
    names = list(mixtures)
    metrics: list[Metric] = ["loss"] if rows.y.dtype.kind == "f" else ["loss", "accuracy"]
    scores = {metric: np.empty((len(rows.y), len(names))) for metric in metrics}
    for column, predicted in enumerate(predictions):
        for metric in metrics:
            scores[metric][:, column] = row_scores(metric, predicted, rows.y)
    tables = {}
    for metric in metrics:
        values, groups, weights = rows.independent(scores[metric])
        members = [groups == group for group in range(len(rows.names))]
        shares = None if weights is None else [weights[own] for own in members]
        tables[metric] = compare([values[own] for own in members], rng, shares).set_axis(names)
    return Selection(mixtures, tables)


def warn_if_overfit(
    selection: Selection, rows: EncodedRows, n_classes: int | None, advice: str
) -> None:
    """Warn if every candidate's worst group does clearly worse than with a constant prediction."""
    worst = selection.tables["loss"]["worst"].min()
    constant = constant_prediction(rows.y, n_classes, rows.sample_weight)
    losses = row_losses(np.broadcast_to(constant, (len(rows.y), *constant.shape)), rows.y)
    baseline = rows.group_means(losses).max()
    if worst > OVERFIT * baseline > 0:
        warn(
            f"The model overfits: its worst group's validation loss is {worst:.3g}, and a "
            f"constant prediction's is {baseline:.3g}. {advice}"
        )


def compare(
    per_group: list[NDArray], rng: np.random.Generator, weights: list[Vector] | None = None
) -> pd.DataFrame:
    """How much each column's worst group gains over the first column's.

    `per_group` holds each group's (rows, candidates) scores. The group means are redrawn from
    their sampling distribution, jointly since all candidates saw the same rows. A small group
    is then the worst in some draws only, and its luck shows as noise, not as gain.
    """
    shares = [w / w.sum() for w in weights or (np.ones(len(scores)) for scores in per_group)]
    means = [share @ scores for share, scores in zip(shares, per_group, strict=True)]
    worst = np.full((DRAWS, len(means[0])), np.inf)
    for mean, share, scores in zip(means, shares, per_group, strict=True):
        spread = np.linalg.qr(share[:, None] * (scores - mean), mode="r")
        spread *= np.sqrt(len(scores) / (len(scores) - 1))
        worst = np.minimum(worst, mean + rng.standard_normal((DRAWS, len(spread))) @ spread)
    gains = worst - worst[:, :1]
    gains[np.abs(gains) <= 1e-9 * np.abs(worst)] = 0  # rounding must not break a tie
    return pd.DataFrame(
        {"worst": np.abs(np.min(means, axis=0)), "gain": gains.mean(0), "noise": gains.std(0)}
    )
