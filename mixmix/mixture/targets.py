"""The mixture for some targets, from how an expert for each source predicts their tokens.

The experts' predictions are mixed token by token, as in MixMin (Thudi et al. 2025). With several
targets, the one that makes the least progress decides.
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
"""Targets whose progress is within about this much of the least one's share the say with it."""
EXPLAINS = 0.5
"""A source explains part of a target if it takes this much of an even share of whole examples."""
DECISIVE = math.log(2)
"""A source that gains so much a token on the examples it explains is used, whatever it harms."""
MIN_TOKENS = 8
"""Shorter examples are joined for that, since a word or two is predicted best by luck."""


@dataclass(frozen=True)
class TargetScores:
    """The log-likelihood of each of a target's N tokens."""

    experts: NDArray
    """(N, K)"""
    start: Vector
    """(N,) under the model before any training."""
    example: NDArray[np.integer]
    """(N,) which example each token is from, counted from 0."""

    @property
    def tokens(self) -> Vector:
        """How many each example has."""
        return np.bincount(self.example).astype(float)

    def by_example(self, values: Vector) -> Vector:
        return np.bincount(self.example, values).astype(float)

    def losses(self, weights: Vector) -> Vector:
        """Each example's summed loss under the mixed experts."""
        return self.by_example(-logsumexp(self.experts, axis=1, b=weights))

    def cautious_losses(self, weights: Vector) -> Vector:
        """Halfway to those of one expert drawn by the weights. Mixed experts shrug off a bad
        source, and a model that is trained on it does not."""
        return (self.losses(weights) - self.by_example(self.experts @ weights)) / 2

    def loss(self, weights: Vector) -> float:
        return float(self.losses(weights).sum() / len(self.example))


class TargetAnswer(NamedTuple):
    weights: Vector
    """Shares of the tokens."""
    draws: NDArray
    """(B, K) the same for each resample of the targets' examples."""
    gains: Vector
    """(T,) the mixed experts' loss at the baseline, less that at the weights found, on examples
    that did not choose them."""
    errors: Vector
    """(T,) the standard errors of those."""
    is_clear: bool
    """Whether the targets can tell the mixtures apart. If not, `weights` is the baseline."""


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
    """The best shares of the tokens that repeat no source more than `most_passes`.

    Args:
        baseline: the shares to stay near unless the targets say otherwise.
        side_effects: (K,) the change that each expert makes in the loss on the other sources.
        expert_examples: how many each expert was trained on. Their luck adds to the noise.
        max_passes: the user's limit, for where `most_passes` cannot fill the run.
    """
    baseline = budget.limited(baseline, most_passes)
    most_passes = _passes_to_use(targets, side_effects, budget, most_passes, max_passes)
    solver, rng = _Solver(targets, baseline, budget, most_passes), np.random.default_rng(seed)
    resamples = [[_resampled(target, rng) for target in targets] for _ in range(RESAMPLES)]
    draws = np.array([solver.solve(counts) for counts in resamples])
    gains, errors = np.zeros((2, len(targets)))
    for place, target in enumerate(targets):
        is_left_out = np.array([counts[place] == 0 for counts in resamples])
        changes = target.cautious_losses(baseline) - [target.cautious_losses(d) for d in draws]
        held_out = (changes * is_left_out).sum(axis=0) / is_left_out.sum(axis=0).clip(1)
        gains[place], errors[place] = _mean_and_error(held_out, target.tokens, expert_examples)

    # Levelling several targets may cost one of them something, so the clearest one decides.
    doubt = float(np.min(errors / np.maximum(gains, 1e-300), initial=1, where=gains > 0))
    if doubt > 0.5 and not _experts_differ(targets, baseline, expert_examples):
        return TargetAnswer(baseline, draws, gains, errors, is_clear=False)
    among_used = baseline * (most_passes > 0)
    among_used = budget.limited(among_used / among_used.sum(), most_passes)
    weights = (1 - doubt**2) * draws.mean(axis=0) + doubt**2 * among_used
    return TargetAnswer(weights, draws, gains, errors, is_clear=True)


def _passes_to_use(
    targets: Sequence[TargetScores],
    side_effects: Vector,
    budget: Budget,
    most_passes: Vector,
    max_passes: float,
) -> Vector:
    """None over the sources that are of no use, unless the run cannot be filled without them.

    The others are first repeated more, up to twice as often as plain training would.
    """
    is_used = np.any([_is_useful(target, side_effects) for target in targets], axis=0)
    stretched = np.maximum(most_passes, min(2 * budget.examples / budget.sizes.sum(), max_passes))
    for source in np.argsort(np.sum([_harm(t, side_effects) for t in targets], axis=0)):
        is_used[source] |= (stretched * is_used) @ budget.sizes < budget.examples
    if (most_passes * is_used) @ budget.sizes < budget.examples:
        most_passes = np.maximum(most_passes, budget.examples / budget.sizes[is_used].sum())
    return most_passes * is_used


def _harm(target: TargetScores, side_effects: Vector) -> Vector:
    """(K,) each expert's loss on the target, and what it adds to that on the other sources."""
    return side_effects - target.experts.mean(axis=0)


def _resampled(target: TargetScores, rng: np.random.Generator) -> NDArray:
    """How often each example is drawn."""
    count = len(target.tokens)
    return rng.multinomial(count, np.full(count, 1 / count))


def _experts_differ(targets: Sequence[TargetScores], baseline: Vector, examples: int) -> bool:
    """Whether any expert is better or worse than the average one, at the 5% level overall."""
    level = 0.025 / len(targets) / len(baseline)
    for target in targets:
        threshold = -stdtrit(max(len(target.tokens) - 1, 1), level)
        for column in target.experts.T - target.experts @ baseline:
            totals = target.by_example(column)
            mean, error = _mean_and_error(totals, target.tokens, examples)
            if abs(mean) > threshold * error + 1e-9:
                return True
    return False


def _is_useful(target: TargetScores, side_effects: Vector) -> NDArray[np.bool_]:
    """The half of the sources that does the least harm, and any that explains some examples.

    Junk earns weight token by token, since it hedges the other experts' worst guesses. It gains
    less on whole examples than it costs the other sources.
    """
    harm, count = _harm(target, side_effects), len(side_effects)
    whole = target.example // math.ceil(MIN_TOKENS / target.tokens.mean())
    likelihoods = softmax(np.stack([np.bincount(whole, c) for c in target.experts.T], 1), axis=1)
    shares = equilibrium(TargetLoss(likelihoods), Bounds([""] * count), 1e-4, 100).weights
    mixed = (likelihoods @ shares)[:, None]
    without = (mixed - likelihoods * shares).clip(1e-300) / (1 - shares).clip(1e-12)
    gains = np.log(mixed / without).sum(axis=0) / len(target.example)
    is_worth_it = gains > shares * np.minimum(side_effects - np.median(side_effects), DECISIVE)
    return (harm <= np.median(harm)) | ((shares > EXPLAINS / count) & is_worth_it)


def _mean_and_error(totals: Vector, tokens: Vector, expert_examples: int) -> tuple[float, float]:
    """A mean per token. An expert's examples are taken to add as much noise as the target's."""
    mean, count = totals.sum() / tokens.sum(), len(tokens)
    if count < 2:
        return mean, np.inf
    variance = np.var(totals - mean * tokens, ddof=1) / tokens.mean() ** 2
    return mean, np.sqrt(variance * (1 / count + 1 / expert_examples))


class _Solver:
    """Solves among the sources that may be used, for any resample of the targets' examples."""

    def __init__(
        self, targets: Sequence[TargetScores], baseline: Vector, budget: Budget, most_passes: Vector
    ) -> None:
        self._targets, self._budget, self._most_passes = targets, budget, most_passes
        self._is_used = most_passes > 0
        self._likelihoods = [softmax(t.experts[:, self._is_used], axis=1) for t in targets]
        whole = [_LeastProgress([each], np.ones(1), np.zeros(1)) for each in self._likelihoods]
        self._best = [self._within_passes(alone, baseline) for alone in whole]
        # Progress counts from the start. Where training only harms, it counts from the baseline.
        reach = [
            max(-target.start.mean(), target.loss(baseline)) - target.loss(best)
            for target, best in zip(targets, self._best, strict=True)
        ]
        self._reach = np.maximum(reach, 1e-6) if len(targets) > 1 else np.ones(1)
        self._guess = self._within_passes(self._objective(self._likelihoods), baseline)

    def solve(self, counts: Sequence[NDArray]) -> Vector:
        """Given how often each example of each target is drawn."""
        parts = zip(self._likelihoods, counts, self._targets, strict=True)
        rows = [np.repeat(each, count[target.example], axis=0) for each, count, target in parts]
        return self._within_passes(self._objective(rows), self._guess, rounds=1)

    def _objective(self, rows: Sequence[NDArray]) -> _LeastProgress:
        pairs = zip(rows, self._best, strict=True)
        lowest = [-np.log(each @ best[self._is_used]).mean() for each, best in pairs]
        return _LeastProgress(rows, self._reach, np.array(lowest))

    def _within_passes(self, objective: _LeastProgress, guess: Vector, rounds: int = 3) -> Vector:
        """The run's tokens, and so the caps, depend on the mixture. A few rounds settle them."""
        budget, used = self._budget, self._is_used
        for _ in range(rounds):
            tokens = budget.examples * budget.shares_of_examples(guess) @ budget.example_sizes
            caps = self._most_passes * budget.sizes * budget.example_sizes / tokens
            bounds, guess = Bounds([""] * used.sum()).lowered(caps[used]), np.zeros(len(used))
            guess[used] = equilibrium(objective, bounds, 1e-5, 100).weights
            guess = budget.limited(guess, self._most_passes)
        return guess


@dataclass(frozen=True)
class _LeastProgress:
    """The negated gradient of a soft maximum, over the targets, of the progress left to make."""

    likelihoods: Sequence[NDArray]
    reach: Vector
    lowest: Vector

    def evaluate(self, weights: Vector) -> tuple[Vector, Vector]:
        losses = np.array([-np.log(each @ weights).mean() for each in self.likelihoods])
        say = softmax((losses - self.lowest) / self.reach / SOFTNESS)
        each = (TargetLoss(rows).evaluate(weights) for rows in self.likelihoods)
        pulls, jacobians = map(np.array, zip(*each, strict=True))
        pulls, jacobians = pulls / self.reach[:, None], jacobians / self.reach[:, None, None]
        pull = say @ pulls
        spread = (pulls - pull).T * say @ (pulls - pull)
        return pull, np.tensordot(say, jacobians, 1) - spread / SOFTNESS
