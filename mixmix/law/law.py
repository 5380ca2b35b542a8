"""Define `MixingLaw`, the public API of this package."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

from mixmix.errors import InputError
from mixmix.law import inputs
from mixmix.law.advice import answer
from mixmix.law.arrays import Array
from mixmix.law.fitted import Fitted
from mixmix.law.fitting import at_size, calibrate_law, fit_law
from mixmix.law.goal import Metrics, make_goal
from mixmix.mixture import Limits, Mixture


class MixingLaw:
    """Predict each metric from the mixture weights, after fitting on a few training runs.

    Tables are arrays, data frames or mappings of columns, with a row for each run. Named columns
    are matched by name. A metric named after a domain is expected to gain most from it.

    Args:
        tokens: Number of tokens in each domain, by name or in order.
        run_tokens: Number of tokens that each run trained on. With `tokens`, the law models the
            fading benefit and the harm of repeating a domain.
        higher_is_better: Names of the metrics that are scores rather than losses, or True for all.
        seed: Random seed for posterior sampling and the cross-validation folds.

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
        """Domain names: the column names of the fitted weights, or their positions if unnamed."""
        return tuple(fitted(self).domains)

    @property
    def metrics(self) -> tuple[str, ...]:
        """Metric names: the column names of the fitted losses, in the order of predictions."""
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
        """Fit the law to the mixture weights and losses of training runs.

        A row is a run, or one checkpoint of a run. Each keyword argument is optional, and takes
        either one value per row or a single value for all rows.

        Args:
            weights: Table of mixture weights, (rows, domains).
            losses: Table of metric values, (rows, metrics). NaN marks a missing value.
            parameters: Number of model parameters.
            run_tokens: Tokens trained on so far. Overrides the constructor's `run_tokens`.
            final_tokens: Length of the run's whole schedule in tokens, by default that of its last
                row. In an earlier row, the learning rate is taken to have not fully decayed.
            runs: Run names, which a run's checkpoints share. Without them, rows with the same
                mixture and model size are taken as checkpoints of one run if a typical mixture
                has five or more different values of `run_tokens`.

        Returns:
            This law, fitted. It predicts finished runs of the largest size, at that size's
            greatest length. Use `at` for another size or length.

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
        """Return a copy of the law that predicts finished runs of another size or length.

        Its intervals widen with the distance from the fitted runs.

        Args:
            parameters: Model size to predict for. None keeps the current size.
            run_tokens: Run length to predict for, in tokens. None keeps the current length.

        Returns:
            A new `MixingLaw`.

        Raises:
            InputError: if the law was fitted without that argument, or has been calibrated, or the
                value is under 0.1% of the runs' least or over a million times their most.
        """
        moved = copy.copy(self)
        moved._fitted = at_size(fitted(self), parameters, run_tokens)
        return moved

    def predict(self, weights: Any) -> Array:
        """Predict the losses of runs trained on the given mixtures.

        Args:
            weights: One mixture, or a (mixtures, domains) table. Rows are scaled to sum to 1.

        Returns:
            A (mixtures, metrics) array of expected values.

        Raises:
            InputError: if the law is not fitted, or the columns are not its domains.
        """
        return fitted(self).predict(self._shares(weights))[0]

    def predict_interval(self, weights: Any, level: float = 0.9) -> tuple[Array, Array]:
        """Predict an interval for the losses of new runs trained on the given mixtures.

        Args:
            weights: One mixture, or a (mixtures, domains) table.
            level: Probability that a new run's loss falls within its interval.

        Returns:
            The lower and upper bounds, each a (mixtures, metrics) array.

        Raises:
            InputError: as `predict` does, or if `level` is not between 0 and 1.
        """
        if not 0 < level < 1:
            raise InputError(f"The level is {level:g}; it must lie between 0 and 1, such as 0.9.")
        law = fitted(self)
        mean, deviation = law.predict(self._shares(weights))
        reach = law.half_width(level) * deviation
        return mean - reach, mean + reach

    def calibrate(self, weights: Any, losses: Any) -> MixingLaw:
        """Return a copy of the law calibrated to a larger model, from a few runs of that model.

        One run is enough, and four is a good number.

        Args:
            weights: Mixtures of the larger runs, (runs, domains).
            losses: Metric values of the larger runs, (runs, metrics).

        Returns:
            A new `MixingLaw` that predicts the larger model's metrics.

        Raises:
            InputError: if the columns are not the law's, or no run has a value for some metric.
        """
        large = copy.copy(self)
        large._fitted = calibrate_law(fitted(self), weights, losses)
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
        """Find the mixture with the best predicted objective.

        Mixtures are penalised for the uncertainty of their predictions. If the law cannot beat the
        best observed run, that run's weights are returned.

        Args:
            objective: "mean" for the average metric, "worst" for the worst metric, or "excess" for
                the worst change in any metric relative to `baseline`.
            metrics: Names of the metrics to optimise, or a mapping from names to their weights in
                the objective. By default all metrics count equally.
            baseline: Mixture that gains are measured against: weights, "balanced" or "natural".
                Defaults to `prior`.
            floors: Minimum weights: one number for all domains, or one per domain.
            caps: Maximum weights: one number for all domains, or one per domain.
            budget: Length of the real run in tokens, used to limit the passes over each domain.
            max_passes: Maximum passes over a domain in a run of `budget` tokens. Defaults to 4 if
                `budget` is given.
            prior: Mixture that `pull` draws the result towards: weights, "balanced" (the default)
                or "natural".
            pull: Coefficient of the KL divergence from `prior`, which is added to the objective.

        Returns:
            A Mixture whose `notes` hold the predicted `losses`, the `gain` over the baseline, its
            90% `gain_interval`, and the `best_run` observed. `best_run` has that run's `name`,
            `parameters`, `run_tokens`, `weights` and `losses`, `is_allowed` (it is within the
            floors and caps) and `is_recommended` (its weights are the ones returned).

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
    """Return a `MixingLaw`'s fitted state, or raise `InputError` if it has not been fitted."""
    if law._fitted is None:
        raise InputError("This MixingLaw has not been fitted. Call fit(weights, losses) first.")
    return law._fitted
