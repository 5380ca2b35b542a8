"""Choose among the proposed weights, the baselines and interpolations, on validation data.

The theory assumes a model that fits any mixture perfectly. Real trees can overfit a small group
that gets a high weight, so the proposed weights must beat plain training on held-out rows.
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
"""Skip a candidate if all its weights are within this relative tolerance of another's."""
IN_BETWEEN = (("natural", 0.5), ("natural", 0.25), ("natural", 0.75), ("balanced", 0.5))
"""Further candidates: a baseline, and the fraction of the way from it to the proposed weights."""
OVERFIT = 1.05
"""Warn of overfitting if held-out loss exceeds this multiple of a constant prediction's loss."""


@dataclass(frozen=True)
class Selection:
    """Validation results of the candidate mixtures, and the rule for picking one."""

    candidates: dict[str, Mixture]
    tables: dict[Metric, pd.DataFrame]
    """Results by metric. Each row has a candidate's `worst`, `gain` over natural and `noise`."""
    caution: float = 1.0
    """Number of standard errors subtracted from each gain before ranking."""
    negligible: float = 0.0
    """Gains below this fraction of the worst group's score count as zero."""

    def best(self, metric: Metric) -> str:
        """Name the candidate with the highest `gain - caution * noise`. Natural wins ties."""
        table = self.tables[metric]
        is_negligible = table["gain"].between(0, self.negligible * table["worst"])
        gain = table["gain"].mask(is_negligible, 0)
        return str((gain - self.caution * table["noise"]).idxmax())

    def table(self, metric: Metric) -> pd.DataFrame:
        """Return the results for `metric`, with a `chosen` column that marks the winner."""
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


def within_bounds(mixture: Mixture, bounds: Bounds) -> Mixture:
    """Return the nearest mixture that satisfies the floors and caps."""
    projected = bounds.nearest(mixture.weights)
    is_same = np.allclose(projected, mixture.weights, rtol=1e-9, atol=0)
    return mixture if is_same else Mixture(projected, mixture.names)


def candidates(natural: Mixture, proposed: Mixture, bounds: Bounds) -> dict[str, Mixture]:
    """Return the mixtures to validate: natural, balanced, proposed, and up to four in between."""
    found = {
        "natural": within_bounds(natural, bounds),
        "balanced": within_bounds(Mixture.balanced(natural.names), bounds),
        "proposed": proposed,
    }
    for start, fraction in IN_BETWEEN:
        weights = (1 - fraction) * found[start].weights + fraction * proposed.weights
        if not any(np.allclose(weights, m.weights, SAME_WEIGHTS, 0) for m in found.values()):
            found[f"{fraction:.0%} from {start} to proposed"] = Mixture(weights, natural.names)
    return found


def compare_candidates(
    mixtures: dict[str, Mixture],
    predictions: Iterable[NDArray],
    rows: EncodedRows,
    rng: np.random.Generator,
) -> Selection:
    """Compare candidates by their out-of-fold predictions for `rows`.

    The first candidate must be the natural weights, from which gains are measured.
    """
    names = list(mixtures)
    metrics: list[Metric] = ["loss"] if rows.y.dtype.kind == "f" else ["loss", "accuracy"]
    scores = {metric: np.empty((len(rows.y), len(names))) for metric in metrics}
    for column, predicted in enumerate(predictions):
        for metric in metrics:
            scores[metric][:, column] = row_scores(metric, predicted, rows.y)
    tables = {}
    for metric in metrics:
        values, groups, weights = rows.cluster_means(scores[metric])
        members = [groups == group for group in range(len(rows.names))]
        shares = None if weights is None else [weights[in_group] for in_group in members]
        per_group = [values[in_group] for in_group in members]
        tables[metric] = compare(per_group, rng, shares).set_axis(names)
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
    """Estimate each candidate's gain in worst-group score over the first candidate, and its noise.

    `per_group` holds each group's (rows, candidates) scores. Group means are redrawn from their
    sampling distribution, jointly because all candidates saw the same rows. A small group is then
    the worst in only some draws, so its chance variation shows up as noise and not as gain.
    """
    weights = weights or [np.ones(len(scores)) for scores in per_group]
    shares = [row_weights / row_weights.sum() for row_weights in weights]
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
