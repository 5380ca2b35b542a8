"""MixingLaw, the public face of this package."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

from mixmix.errors import InputError
from mixmix.law import inputs
from mixmix.law.arrays import Array
from mixmix.law.fitted import Fitted
from mixmix.law.fitting import answer, calibrated, fit_law
from mixmix.law.goal import Metrics, make_goal
from mixmix.mixture import Limits, Mixture


class MixingLaw:
    """Each metric as a function of the mixture's weights, fitted on a few training runs.

    Tables are arrays, data frames or mappings of columns, with a row for each run. Named columns
    are matched by name. A metric named after a domain is expected to gain most from it.

    Args:
        tokens: How many tokens each domain holds, by name or in order.
        run_tokens: How many tokens each run trained on. With `tokens`, the law then models the
            fading benefit and the harm of repeating a domain.
        higher_is_better: The metrics that are scores rather than losses, or True for all.
        seed: For the sampling and the folds.

    >>> import numpy as np
    >>> code = np.linspace(0.05, 0.95, 10)
    >>> losses = {"code": code**-0.2, "prose": (1 - code) ** -0.2}
    >>> law = MixingLaw().fit({"code": code, "prose": 1 - code}, losses)
    >>> law.solve("worst").weights.round(1)
    array([0.5, 0.5])
    """

    def __init__(
        self,
        *,
        tokens: Limits = None,
        run_tokens: float | None = None,
        higher_is_better: bool | str | Sequence[str] = False,
        seed: int = 0,
    ) -> None:
        self.tokens = tokens
        self.run_tokens = run_tokens
        self.higher_is_better = higher_is_better
        self.seed = seed
        self._fitted: Fitted | None = None

    @property
    def domains(self) -> tuple[str, ...]:
        """The names of the weights' columns, or else their numbers."""
        return tuple(fitted(self).domains)

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of the losses' columns, in the order of every prediction."""
        return tuple(fitted(self).metrics)

    def fit(self, weights: Any, losses: Any) -> Self:
        """Fit on (runs, domains) weights and (runs, metrics) losses, of which some may be NaN.

        Returns:
            The law, fitted.

        Raises:
            InputError: if there are fewer than 3 runs or 2 domains, the runs' weights have
                different sums, or all runs have the same mixture or the same losses.
        """
        self._fitted = fit_law(
            weights,
            losses,
            tokens=self.tokens,
            run_tokens=self.run_tokens,
            higher_is_better=self.higher_is_better,
            seed=self.seed,
        )
        return self

    def predict(self, weights: Any) -> Array:
        """The (runs, metrics) losses to expect from these mixtures.

        Raises:
            InputError: if the law is not fitted, or the columns are not its domains.
        """
        return fitted(self).predict(self._shares(weights))[0]

    def predict_interval(self, weights: Any, level: float = 0.9) -> tuple[Array, Array]:
        """The low and the high ends, between which `level` of new runs' losses should fall.

        Returns:
            Two (runs, metrics) arrays.

        Raises:
            InputError: as `predict` does, or if `level` is not between 0 and 1.
        """
        if not 0 < level < 1:
            raise InputError(f"The level is {level:g}; it must lie between 0 and 1, as 0.9 does.")
        law = fitted(self)
        mean, deviation = law.predict(self._shares(weights))
        reach = law.half_width(level) * deviation
        return mean - reach, mean + reach

    def calibrate(self, weights: Any, losses: Any) -> MixingLaw:
        """A new law for a larger model, from one or more of its runs. Four are a good number.

        Raises:
            InputError: if the columns are not the law's, or no run has a value for some metric.
        """
        large = copy.copy(self)
        large._fitted = calibrated(fitted(self), weights, losses)
        return large

    def solve(
        self,
        objective: str = "mean",
        *,
        metrics: Metrics = None,
        baseline: Any = None,
        floors: Limits = None,
        caps: Limits = None,
        budget: float | None = None,
        max_passes: Limits = None,
        prior: Any = None,
        pull: float = 0.0,
    ) -> Mixture:
        """The Mixture with the best predicted "mean", "worst" or worst "excess" over `baseline`.

        `metrics` lists those that count, or maps them to weights. A run of `budget` tokens repeats
        no domain more than `max_passes` times, by default 4. `pull` times the KL divergence from
        `prior` is added to the objective. `prior` and `baseline` are weights, "balanced" or
        "natural"; the baseline is by default the prior, and that balanced.

        Returns:
            A Mixture whose `notes` hold the predicted `losses`, the `gain` over the baseline and
            its 90% `gain_interval`.

        Raises:
            InputError: if a name is unknown, or the floors, caps and passes leave no mixture.
        """
        law = fitted(self)
        goal = make_goal(
            law,
            objective,
            metrics=metrics,
            baseline=baseline,
            floors=floors,
            caps=caps,
            budget=budget,
            max_passes=max_passes,
            prior=prior,
            pull=pull,
        )
        return answer(law, goal)[0]

    def _shares(self, weights: Any) -> Array:
        return inputs.shares_of(inputs.columns_of(weights, "weights", self.domains))


def fitted(law: MixingLaw) -> Fitted:
    if law._fitted is None:
        raise InputError("This MixingLaw has not been fitted. Call fit(weights, losses) first.")
    return law._fitted
