"""Solve for the best mixture for target sets, from each source's expert's token likelihoods.

The experts' predictions are mixed token by token, as in MixMin (Thudi et al. 2025). With several
targets, the solver maximises the progress of the one that progresses least. Progress is the
fraction of a target's achievable loss reduction that a mixture achieves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax, stdtrit

from mixmix.mixture.bounds import Bounds
from mixmix.mixture.budget import Budget
from mixmix.mixture.mixture import Vector
from mixmix.mixture.newton import equilibrium
from mixmix.mixture.objectives import TargetLoss

RESAMPLES = 40
SOFTNESS = 0.01
"""Temperature of the soft minimum over the targets' progress."""
MIN_RELATIVE_SHARE = 0.5
"""Minimum weight in the whole-example mixture for a source to matter, in uniform shares (1 / K)."""
DECISIVE_GAIN = math.log(2)
"""Gain in nats per token above which a source is used whatever it does to the other sources.

The gain is counted on the target examples that the source accounts for.
"""
MIN_TOKENS = 8
"""Minimum mean tokens per example in the whole-example mixture.

Shorter examples are joined, because the best expert for a word or two is a matter of luck.
"""


@dataclass(frozen=True)
class TargetScores:
    """Log-likelihoods of a target's N tokens under each expert and under the initial model."""

    experts: NDArray
    """(N, K) log-likelihood of each token under each source's expert."""
    start: Vector
    """(N,) log-likelihood of each token under the model before any training."""
    example: NDArray[np.integer]
    """(N,) index of the example that each token belongs to."""
    noise: Vector | float = 0.0
    """(K,) standard deviation of each expert's mean log-likelihood between two trainings."""

    @property
    def tokens(self) -> Vector:
        """Number of tokens in each example."""
        return np.bincount(self.example).astype(float)

    def noise_of(self, contrast: Vector) -> float:
        """Return the training noise in a weighted sum of the experts' mean log-likelihoods."""
        return float(np.linalg.norm(contrast * self.noise))

    def by_example(self, values: Vector) -> Vector:
        """Sum (N,) per-token values within each example."""
        return np.bincount(self.example, values).astype(float)

    def losses(self, weights: Vector) -> Vector:
        """Return each example's summed loss under the experts mixed by `weights`."""
        return self.by_example(-logsumexp(self.experts, axis=1, b=weights))

    def cautious_losses(self, weights: Vector) -> Vector:
        """Average each example's mixed-expert loss with the weighted mean of its expert losses.

        The mixed loss alone is too optimistic: a bad source hardly hurts a mixture of experts, but
        it does hurt a model that is trained on it.
        """
        return (self.losses(weights) - self.by_example(self.experts @ weights)) / 2

    def loss(self, weights: Vector) -> float:
        """Return the target's loss per token under the experts mixed by `weights`."""
        return float(self.losses(weights).sum() / len(self.example))


class TargetAnswer(NamedTuple):
    """Result of `solve_for_targets`, for K sources, T targets and B bootstrap resamples."""

    weights: Vector
    """(K,) each source's share of the training tokens."""
    draws: NDArray
    """(B, K) best weights for each bootstrap resample of the targets' examples."""
    gains: Vector
    """(T,) fall in each target's loss per token from the baseline, on out-of-bag examples."""
    errors: Vector
    """(T,) standard errors of `gains`."""
    is_clear: bool
    """True if the targets can tell the mixtures apart. If False, `weights` is the baseline."""


def solve_for_targets(
    targets: Sequence[TargetScores],
    baseline: Vector,
    budget: Budget,
    most_passes: Vector,
    side_effects: Vector,
    expert_examples: int,
    max_passes: float = np.inf,
    seed: int = 0,
) -> TargetAnswer:
    """Find the token shares that best serve the targets, within a limit on passes per source.

    The result is the mean solution over bootstrap resamples, shrunk towards `baseline` as far as
    the gain is uncertain. Each resample also moves every expert's log-likelihoods by its `noise`.

    Args:
        baseline: (K,) the token shares to fall back on.
        most_passes: (K,) a soft limit on the passes over each source. It is increased if the
            sources cannot otherwise fill the run.
        side_effects: (K,) how much each source's expert (a short fine-tune on that source) changes
            the loss on the other sources.
        expert_examples: examples that each expert was trained on. Their sampling noise is added
            to the standard errors.
        max_passes: the user's hard limit on passes.
    """
    baseline = budget.limit_passes(baseline, most_passes)
    most_passes = _passes_to_use(targets, side_effects, budget, most_passes, max_passes)
    solver = _Solver(targets, baseline, budget, most_passes)
    rng = np.random.default_rng(seed)
    resamples = [[_bootstrap_counts(target, rng) for target in targets] for _ in range(RESAMPLES)]
    luck = rng.normal(size=(RESAMPLES // 2, len(baseline)))
    pairs = zip(resamples, [*luck, *-luck], strict=True)
    draws = np.array([solver.solve(counts, shifts) for counts, shifts in pairs])
    gains, errors = np.zeros((2, len(targets)))
    for place, target in enumerate(targets):
        is_left_out = np.array([counts[place] == 0 for counts in resamples])
        changes = target.cautious_losses(baseline) - [target.cautious_losses(d) for d in draws]
        held_out = (changes * is_left_out).sum(axis=0) / is_left_out.sum(axis=0).clip(1)
        gains[place], error = _mean_and_error(held_out, target.tokens, expert_examples)
        errors[place] = math.hypot(error, target.noise_of(draws.mean(axis=0) - baseline))

    # Balancing several targets may make one of them worse, so use the most significant gain.
    relative_error = float(np.min(errors / np.maximum(gains, 1e-300), initial=1, where=gains > 0))
    if relative_error > 0.5 and not _experts_differ(targets, baseline, expert_examples):
        return TargetAnswer(baseline, draws, gains, errors, is_clear=False)
    fallback = baseline * (most_passes > 0)
    fallback = budget.limit_passes(fallback / fallback.sum(), most_passes)
    weights = (1 - relative_error**2) * draws.mean(axis=0) + relative_error**2 * fallback
    return TargetAnswer(weights, draws, gains, errors, is_clear=True)


def _passes_to_use(
    targets: Sequence[TargetScores],
    side_effects: Vector,
    budget: Budget,
    most_passes: Vector,
    max_passes: float,
) -> Vector:
    """Return the (K,) pass limits, which are 0 for sources that help no target.

    If the useful sources cannot fill the run, they are first repeated more, up to twice as often as
    in plain training. If that is not enough, other sources are added, least harmful first.
    """
    is_used = np.any([_is_useful(target, side_effects) for target in targets], axis=0)
    stretched = np.maximum(most_passes, min(2 * budget.examples / budget.sizes.sum(), max_passes))
    for source in np.argsort(np.sum([_harm(t, side_effects) for t in targets], axis=0)):
        is_used[source] |= (stretched * is_used) @ budget.sizes < budget.examples
    if (most_passes * is_used) @ budget.sizes < budget.examples:
        most_passes = np.maximum(most_passes, budget.examples / budget.sizes[is_used].sum())
    return most_passes * is_used


def _harm(target: TargetScores, side_effects: Vector) -> Vector:
    """Return each expert's loss on the target plus the loss that it adds on other sources."""
    return side_effects - target.experts.mean(axis=0)


def _bootstrap_counts(target: TargetScores, rng: np.random.Generator) -> NDArray:
    """Resample the target's examples with replacement, and return how often each is drawn."""
    count = len(target.tokens)
    return rng.multinomial(count, np.full(count, 1 / count))


def _experts_differ(targets: Sequence[TargetScores], baseline: Vector, examples: int) -> bool:
    """Test whether any expert's target loss differs from the baseline-weighted mean of all.

    This is a two-sided t-test at the 5% level, with a Bonferroni correction.
    """
    level = 0.025 / len(targets) / len(baseline)
    for target in targets:
        threshold = -stdtrit(max(len(target.tokens) - 1, 1), level)
        for contrast in np.eye(len(baseline)) - baseline:
            totals = target.by_example(target.experts @ contrast)
            mean, error = _mean_and_error(totals, target.tokens, examples)
            if abs(mean) > threshold * math.hypot(error, target.noise_of(contrast)) + 1e-9:
                return True
    return False


def _is_useful(target: TargetScores, side_effects: Vector) -> NDArray[np.bool_]:
    """Flag the sources that are worth training on for a target.

    Token by token, even a junk source earns weight, because it hedges the other experts' worst
    guesses. So the experts are also mixed by whole examples, giving shares s. A source k is useful
    if condition 1 holds, or both 2 and 3:

    1. Its `_harm` is at most the median over the sources, give or take its `noise`.
    2. s_k > MIN_RELATIVE_SHARE / K.
    3. Removing it from that mixture would raise the target's loss per token by more than
       s_k · min(side_effect_k − median side effect, DECISIVE_GAIN).
    """
    harm, count = _harm(target, side_effects), len(side_effects)
    joined_example = target.example // math.ceil(MIN_TOKENS / target.tokens.mean())
    by_expert = [np.bincount(joined_example, column) for column in target.experts.T]
    likelihoods = softmax(np.stack(by_expert, 1), axis=1)
    shares = equilibrium(TargetLoss(likelihoods), Bounds([""] * count), 1e-4, 100).weights
    mixed = (likelihoods @ shares)[:, None]
    without = (mixed - likelihoods * shares).clip(1e-300) / (1 - shares).clip(1e-12)
    gains = np.log(mixed / without).sum(axis=0) / len(target.example)
    is_worth_it = gains > shares * np.minimum(side_effects - np.median(side_effects), DECISIVE_GAIN)
    return (harm - target.noise <= np.median(harm)) | (
        (shares > MIN_RELATIVE_SHARE / count) & is_worth_it
    )


def _mean_and_error(totals: Vector, tokens: Vector, expert_examples: int) -> tuple[float, float]:
    """Return the mean per token of per-example totals, and its standard error.

    An expert's training example is assumed to add as much variance as a target example.
    """
    mean, count = totals.sum() / tokens.sum(), len(tokens)
    if count < 2:
        return mean, np.inf
    variance = np.var(totals - mean * tokens, ddof=1) / tokens.mean() ** 2
    return mean, np.sqrt(variance * (1 / count + 1 / expert_examples))


class _Solver:
    """Solves for the weights of the allowed sources, on any resample of the targets' examples."""

    def __init__(
        self, targets: Sequence[TargetScores], baseline: Vector, budget: Budget, most_passes: Vector
    ) -> None:
        self._targets, self._budget, self._most_passes = targets, budget, most_passes
        self._is_used = most_passes > 0
        self._likelihoods = [softmax(t.experts[:, self._is_used], axis=1) for t in targets]
        per_target = [_LeastProgress([each], np.ones(1), np.zeros(1)) for each in self._likelihoods]
        self._best = [self._solve_within_passes(objective, baseline) for objective in per_target]
        # Measure progress from the initial model's loss, or from the baseline's if that is higher.
        reach = [
            max(-target.start.mean(), target.loss(baseline)) - target.loss(best)
            for target, best in zip(targets, self._best, strict=True)
        ]
        self._reach = np.maximum(reach, 1e-6) if len(targets) > 1 else np.ones(1)
        self._guess = self._solve_within_passes(self._objective(self._likelihoods), baseline)

    def solve(self, counts: Sequence[NDArray], luck: Vector) -> Vector:
        """Return the best weights for a resample, given as each target's count of every example.

        `luck` is the (K,) number of standard deviations by which each expert is made better.
        """
        rows = [
            np.repeat(each, count[target.example], 0) * np.exp(luck * target.noise)[self._is_used]
            for each, count, target in zip(self._likelihoods, counts, self._targets, strict=True)
        ]
        return self._solve_within_passes(self._objective(rows), self._guess, rounds=1)

    def _objective(self, rows: Sequence[NDArray]) -> _LeastProgress:
        pairs = zip(rows, self._best, strict=True)
        lowest = [-np.log(each @ best[self._is_used]).mean() for each, best in pairs]
        return _LeastProgress(rows, self._reach, np.array(lowest))

    def _solve_within_passes(
        self, objective: _LeastProgress, guess: Vector, rounds: int = 3
    ) -> Vector:
        """Solve `objective` within the pass limits, starting from the weights `guess`.

        The caps on the weights depend on the run's token count, which depends on the weights, so
        the two are updated in turn for a few rounds.
        """
        budget, used = self._budget, self._is_used
        for _ in range(rounds):
            tokens = budget.examples * budget.shares_of_examples(guess) @ budget.example_sizes
            caps = self._most_passes * budget.sizes * budget.example_sizes / tokens
            bounds = Bounds([""] * used.sum()).with_caps(caps[used])
            guess = np.zeros(len(used))
            guess[used] = equilibrium(objective, bounds, 1e-5, 100).weights
            guess = budget.limit_passes(guess, self._most_passes)
        return guess


@dataclass(frozen=True)
class _LeastProgress:
    """Objective for several targets: the negated gradient of their worst remaining progress.

    A target's remaining progress is (loss − lowest) / reach, and the worst is a soft maximum.
    """

    likelihoods: Sequence[NDArray]
    reach: Vector
    """(T,) achievable loss reduction of each target."""
    lowest: Vector
    """(T,) loss of each target under the mixture that is best for it alone."""

    def evaluate(self, weights: Vector) -> tuple[Vector, Vector]:
        losses = np.array([-np.log(each @ weights).mean() for each in self.likelihoods])
        target_weights = softmax((losses - self.lowest) / self.reach / SOFTNESS)
        per_target = (TargetLoss(rows).evaluate(weights) for rows in self.likelihoods)
        pulls, jacobians = map(np.array, zip(*per_target, strict=True))
        pulls, jacobians = pulls / self.reach[:, None], jacobians / self.reach[:, None, None]
        pull = target_weights @ pulls
        covariance = (pulls - pull).T * target_weights @ (pulls - pull)
        return pull, np.tensordot(target_weights, jacobians, 1) - covariance / SOFTNESS
