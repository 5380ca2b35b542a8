import itertools

import numpy as np
import pytest

from mixmix.data.markov_chains import ExactLosses, MarkovChain
from mixmix.data.windows import PAD

CHAINS = [MarkovChain.random(3, 1.0, np.random.default_rng(seed)) for seed in range(3)]


def probability(chain, states):
    steps = [chain.transitions[a, b] for a, b in itertools.pairwise(states)]
    return chain.start[states[0]] * np.prod(steps)


def test_chains_start_at_their_stationary_distribution():
    for chain in CHAINS:
        np.testing.assert_allclose(chain.start @ chain.transitions, chain.start)


def test_samples_have_every_length_and_the_chains_own_entropy():
    sample = CHAINS[0].sample(5000, 4, np.random.default_rng(0))
    assert np.bincount((sample[:, 1:] != PAD).sum(axis=1)).tolist() == [0] + [5000] * 4
    scores = CHAINS[0].log_likelihood(sample)
    assert scores[2] == pytest.approx(np.log(probability(CHAINS[0], sample[2, 1:4])))
    entropy = ExactLosses(CHAINS, 4).group_losses(np.array([1.0, 0, 0]))[0]
    assert -scores.mean() == pytest.approx(entropy, abs=0.02)


def test_exact_losses_agree_with_a_plain_loop_and_the_optimum_with_a_grid():
    sequences = [s for n in range(1, 5) for s in itertools.product(range(3), repeat=n)]
    table = np.array([[probability(chain, s) for chain in CHAINS] for s in sequences])
    exact, weights = ExactLosses(CHAINS, 4), np.array([0.2, 0.3, 0.5])
    np.testing.assert_allclose(exact.group_losses(weights), -np.log(table @ weights) @ table / 4)
    grid = [np.array([a, b, 50 - a - b]) / 50 for a in range(51) for b in range(51 - a)]
    best = min(exact.group_losses(point).max() for point in grid)
    assert exact.group_losses(exact.optimum().weights).max() <= best + 1e-6
