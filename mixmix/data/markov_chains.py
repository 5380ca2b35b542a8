"""Implement the paper's synthetic task: each group is a Markov chain, so losses are exact."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from mixmix.data.shuffle import Indices
from mixmix.data.windows import PAD
from mixmix.errors import MixmixWarning
from mixmix.mixture import Mixture, Scores, Vector, solve


@dataclass(frozen=True)
class MarkovChain:
    """Markov chain over S states.

    A sequence is a row of tokens: the start token (id S), the visited states, then PAD.
    """

    start: Vector
    transitions: Vector

    @classmethod
    def random(cls, states: int, magnitude: float, rng: np.random.Generator) -> MarkovChain:
        """Draw a chain that starts at its stationary distribution.

        Each row of its transition matrix comes from a symmetric Dirichlet with parameter
        `magnitude`.
        """
        transitions = np.maximum(rng.dirichlet(np.full(states, magnitude), size=states), 1e-12)
        transitions /= transitions.sum(axis=1, keepdims=True)
        start = np.linalg.solve(np.eye(states) - transitions.T + 1, np.ones(states)).clip(1e-15)
        return cls(start / start.sum(), transitions)

    @cached_property
    def _after(self) -> Vector:
        """(S + 1, S) next-state distribution for each state and, last, for the start token."""
        return np.vstack([self.transitions, self.start])

    def sample(self, per_length: int, max_length: int, rng: np.random.Generator) -> Indices:
        """Sample `per_length` sequences of each length from 1 to `max_length`.

        The lengths cycle from row to row, so any long enough slice contains them all.
        """
        lengths = np.tile(np.arange(1, max_length + 1), per_length)
        tokens = np.full((len(lengths), max_length + 1), len(self.start))
        thresholds = self._after.cumsum(axis=1)[:, :-1]
        for place in range(1, max_length + 1):
            rolls = rng.random((len(lengths), 1))
            tokens[:, place] = (rolls >= thresholds[tokens[:, place - 1]]).sum(axis=1)
        tokens[np.arange(max_length + 1) > lengths[:, None]] = PAD
        return tokens

    def log_likelihood(self, sequences: Indices) -> Vector:
        """Return the (N,) log-probability of each sequence, given its length."""
        padded = np.asarray(sequences)
        tokens = padded.clip(min=0)
        steps = np.log(self._after)[tokens[:, :-1], tokens[:, 1:]]
        return (steps * (padded[:, 1:] != PAD)).sum(axis=1)


class ExactLosses:
    """Exact expected losses in nats per sequence, computed by enumerating all sequences."""

    def __init__(self, chains: Sequence[MarkovChain], max_length: int) -> None:
        states = len(chains[0].start)
        transitions = np.stack([chain.transitions for chain in chains], axis=-1)
        by_length = [np.stack([chain.start for chain in chains], axis=-1)]
        for _ in range(max_length - 1):
            longer = by_length[-1].reshape(-1, states, 1, len(chains)) * transitions
            by_length.append(longer.reshape(-1, len(chains)))
        self._likelihoods = np.concatenate(by_length)
        self._max_length = max_length

    def group_losses(self, weights: Vector) -> Vector:
        """Return each chain's loss, (K,), under the Bayes-optimal model of the mixture."""
        return -np.log(self._likelihoods @ weights) @ self._likelihoods / self._max_length

    def optimum(self) -> Mixture:
        """Return the exact MixMax weights, which minimise the worst chain's loss."""
        rows, count = self._likelihoods.shape
        scores = Scores(
            np.tile(np.log(self._likelihoods), (count, 1)),
            np.repeat(np.arange(count), rows),
            row_weights=self._likelihoods.T.ravel(),
        )
        # The solver's small products gain nothing from threads, and stall if one is descheduled.
        with warnings.catch_warnings(), threadpool_limits(1, user_api="blas"):
            warnings.simplefilter("ignore", MixmixWarning)  # the true answer may be one chain
            return solve(scores)
