"""Estimate a recommended mixture's gain with an interval, and warn when it is unreliable."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from mixmix.errors import listed, warn
from mixmix.law.arrays import Array
from mixmix.law.checkpoint_rows import LENGTH, SIZE
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.law.scaling import Scaling

POOR_FIT = 0.2
"""Mean held-out R² below which a law is too poor to use."""
FAR = 0.25
"""Total variation distance from the runs' convex hull beyond which a mixture gets a warning."""


class Gain(NamedTuple):
    """Predicted decrease in the objective relative to the baseline, with a 90% interval."""

    predicted: float
    low: float
    high: float


def gain_of(law: Fitted, goal: Goal, weights: Array) -> Gain:
    """Predict the gain of `weights` over the goal's baseline, with a 90% interval.

    The interval is for one new run of each mixture, so it includes run-to-run noise.
    """
    if law.calibration:  # an error in the level is common to both runs
        exact_level = law.calibration.model_copy(update={"level_variance": None})
        law = law.model_copy(update={"calibration": exact_level})
    both = np.array([weights, goal.baseline])
    mean, deviation = law.predict(both)
    reach = deviation * [law.half_width_near(mixture, 0.9) for mixture in both]

    def gains(at_answer: Array, at_baseline: Array) -> Array:
        before, after = (goal.terms(law, at, at_baseline) for at in (at_baseline, at_answer))
        return before.max(axis=1) - after.max(axis=1)

    # Random sums of the held-out errors keep their correlation, without which the mean of a
    # hundred metrics would look far too certain.
    scores = np.nan_to_num(law.scores)
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-12)
    errors = np.random.default_rng(0).normal(size=(2, 2000, len(scores))) @ scores
    simulated = mean[:, None] + errors * reach[:, None] / 1.645
    low, high = np.quantile(gains(*simulated), [0.05, 0.95])
    predicted = float(gains(*mean[:, None])[0])
    return Gain(predicted, min(float(low), predicted), max(float(high), predicted))


def explained(law: Fitted, counted: Array) -> float:
    """Return the mean held-out R² of the metrics in the mask `counted`, each clipped at 0.

    The result is NaN if the runs are too isolated to cross-validate.
    """
    return float(np.fmax(law.explained()[counted], 0).mean()) if law.can_be_checked() else np.nan


def is_poor(law: Fitted, counted: Array) -> bool:
    """Return True if the mean held-out R² of the metrics in the mask `counted` is too low."""
    return explained(law, counted) < POOR_FIT


def warn_if_poor(law: Fitted, counted: Array) -> None:
    if is_poor(law, counted):
        warn(
            f"The fit is too poor to use: it explains {explained(law, counted):.0%} of the "
            "variation in held-out runs. Add runs whose mixtures differ more, or use metrics with "
            "less noise."
        )


def warn_of_unexplained(law: Fitted) -> None:
    """Name every metric that the law does not predict, since a good average would hide it."""
    if law.can_be_checked() and (is_unexplained := law.explained() < POOR_FIT).any():
        names = listed(law.metrics, is_unexplained, most=len(law.metrics))
        warn(
            f"The law explains under {POOR_FIT:.0%} of the held-out variation in these metrics: "
            f"{names}. Check that their values are matched to the right runs. If they are only "
            "noise, leave them out with --ignore."
        )


def warn_if_unmeasured(scaling: Scaling, place: Array) -> None:
    """Warn if all runs share one model size or run length, and `place` has a different one."""
    places = scaling.rungs.places
    for axis, what in [(SIZE, "size"), (LENGTH, "length")]:
        if np.ptp(places[:, axis]) < 0.1 < abs(place[axis] - places[:, axis].mean()):
            warn(
                f"Every run has the same {what}, so the losses at another {what} are only a guess, "
                f"based on typical pretraining runs. Add a few runs of another {what}."
            )


def warn_if_outside(law: Fitted, weights: Array) -> None:
    """Warn if the recommended weights lie well outside the mixtures that were trained."""
    tried = law.weights
    if law.calibration:
        tried = np.vstack([tried, law.calibration.weights])
    least, most = tried.min(axis=0), tried.max(axis=0)
    sides = {"more": weights > 1.1 * most + 0.01, "less": weights < 0.5 * least - 0.001}
    reasons = [
        f"it gives {side} weight than any run to {listed(law.domains, beyond)}"
        for side, beyond in sides.items()
        if beyond.any()
    ]
    if len(np.unique(tried, axis=0)) >= 2 * len(weights):  # fewer runs leave gaps by chance
        _, spreads, axes = np.linalg.svd(tried - tried.mean(axis=0), full_matrices=False)
        fixed = axes[spreads < 0.001 * np.sqrt(len(tried))]
        if (is_raised := fixed.T @ fixed @ (weights - tried.mean(axis=0)) > 0.005).any():
            reasons.append(
                f"it raises a total that no run varied: {listed(law.domains, is_raised)}"
            )
    blend = nnls(tried.T, weights, maxiter=100 * len(tried))[0] @ tried
    distance = abs(blend / max(blend.sum(), 1e-12) - weights).sum() / 2
    if not reasons and distance > FAR:
        reasons = [f"{distance:.0%} of its data differs from the nearest blend of their mixtures"]
    if reasons:
        warn(
            f"The answer lies outside what the runs cover: {', and '.join(reasons)}. "
            "Train one small model on that mixture, add the run to the others, and fit again."
        )
