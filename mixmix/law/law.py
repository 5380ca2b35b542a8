"""MixingLaw, the public face of this package."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

from mixmix.errors import InputError
from mixmix.law import inputs
from mixmix.law.advice import answer
from mixmix.law.arrays import Array
from mixmix.law.fitted import Fitted
from mixmix.law.fitting import at_size, calibrated, fit_law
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

    def fit(
        self,
        weights: Any,
        losses: Any,
        *,
        parameters: Any = None,
        run_tokens: Any = None,
        final_tokens: Any = None,
        runs: Any = None,
    ) -> Self:
        """Fit on (rows, domains) weights and (rows, metrics) losses, of which some may be NaN.

        A row is a run, or one checkpoint of it. The other arguments have a value for each row, or
        one for all, and any may be left out.

        Args:
            parameters: The size of the model.
            run_tokens: How many tokens it had trained on, in place of the law's own `run_tokens`.
            final_tokens: The length of the run's whole schedule, by default that of its last row.
                A row short of it has a learning rate that is yet to decay.
            runs: The run's name, which its checkpoints share. Without it, rows of one mixture and
                size are taken as one run if they have five lengths or more.

        Returns:
            The law, fitted. It predicts finished runs of the largest size, at that size's
            greatest length. `at` gives any other.

        Raises:
            InputError: if there are fewer than 3 runs or 2 domains, the runs' weights have
                different sums, all runs have the same mixture or the same losses, a size is not
                above 0, or one run has two mixtures.
        """
        self._fitted = fit_law(
            weights,
            losses,
            tokens=self.tokens,
            higher_is_better=self.higher_is_better,
            seed=self.seed,
            parameters=parameters,
            run_tokens=self.run_tokens if run_tokens is None else run_tokens,
            final_tokens=final_tokens,
            runs=runs,
        )
        return self

    def at(self, *, parameters: float | None = None, run_tokens: float | None = None) -> MixingLaw:
        """A new law, for finished runs of this size and length. One left out stays as it is.

        Its intervals widen with the distance from the runs that were fitted.

        Raises:
            InputError: if the law was fitted without that argument, or has been calibrated.
        """
        moved = copy.copy(self)
        moved._fitted = at_size(fitted(self), parameters, run_tokens)
        return moved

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

        A mixture counts as worse the less sure the law is of it.

        `metrics` lists those that count, or maps them to weights. A run of `budget` tokens repeats
        no domain more than `max_passes` times, by default 4. `pull` times the KL divergence from
        `prior` is added to the objective. `prior` and `baseline` are weights, "balanced" or
        "natural"; the baseline is by default the prior, and that balanced.

        Returns:
            A Mixture whose `notes` hold the predicted `losses`, the `gain` over the baseline, its
            90% `gain_interval`, and the `best_run` seen. That has the run's `name`, `parameters`,
            `run_tokens`, `weights` and `losses`, whether it `is_allowed` by the floors and caps,
            and whether it `is_recommended`: where the law cannot beat it, it is the answer.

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
