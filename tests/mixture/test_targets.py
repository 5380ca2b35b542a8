"""Test the target solver and the named baseline weights against closed forms and brute force."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from helpers import Mean, trainer
from mixmix import MixMaxController, MixMaxDataModule, MixMaxSampler
from mixmix.mixture.budget import Budget
from mixmix.mixture.targets import TargetScores, solve_for_targets

EXPERTS = np.array([[0.7, 0.1, 0.1, 0.1], [0.1, 0.7, 0.1, 0.1], [0.05, 0.05, 0.45, 0.45]])
EVEN = np.full(3, 1 / 3)


def target(shares, examples=300, seed=0, experts=EXPERTS):
    """Build a target whose examples are each twelve tokens sampled from one expert."""
    rng = np.random.default_rng(seed)
    owners = np.repeat(range(3), np.round(np.multiply(shares, examples)).astype(int))
    tokens = np.concatenate([rng.choice(4, 12, p=experts[owner]) for owner in owners])
    start = np.full(len(tokens), np.log(0.2))
    return TargetScores(np.log(experts.T[tokens]), start, np.arange(len(tokens)) // 12)


def solve_targets(*targets, sizes=(1e6,) * 3, lengths=(1, 1, 1), passes=np.inf, harms=(0, 0, 0)):
    budget = Budget(tuple("abc"), 1000, np.array(sizes, float), np.array(lengths, float))
    answer = solve_for_targets(
        targets, EVEN, budget, np.full(3, min(passes, 1e9)), np.array(harms, float), 10**6
    )
    return answer, budget


def test_a_target_drawn_from_a_mixture_of_the_experts_gives_that_mixture():
    answer, _ = solve_targets(target([0.6, 0.1, 0.3]))
    assert answer.is_clear and answer.weights == pytest.approx([0.6, 0.1, 0.3], abs=0.03)


@pytest.mark.parametrize("shares", [[1, 0, 0], [0.4, 0.6, 0]])
def test_a_targets_own_source_is_used_even_if_it_harms_other_sources(shares):
    answer, _ = solve_targets(target(shares), harms=(5, 0, 0))
    assert answer.weights == pytest.approx(shares, abs=0.03)


def test_passes_are_capped_in_examples_although_the_weights_are_of_tokens():
    answer, budget = solve_targets(
        target([0.8, 0.2, 0]), sizes=(100, 1e6, 1e6), lengths=(5, 20, 1), passes=3
    )
    assert budget.passes(answer.weights)[0] == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize(("sizes", "is_needed"), [((10, 10, 5000), True), ((100, 100, 100), False)])
def test_an_unhelpful_source_fills_only_what_the_others_cannot(sizes, is_needed):
    answer, budget = solve_targets(target([0.5, 0.5, 0]), sizes=sizes, passes=2)
    expected = [2, 2, 0.192] if is_needed else [5, 5, 0]
    assert budget.passes(answer.weights) == pytest.approx(expected, abs=0.01)


def test_several_targets_maximise_the_minimum_progress():
    targets = target([1, 0, 0]), target([0, 0.3, 0.7], seed=1)
    grid = [
        np.array([a, b, 100 - a - b]) / 100 for a in range(0, 101, 4) for b in range(0, 101 - a, 4)
    ]
    losses = np.array([[each.loss(weights) for each in targets] for weights in grid])

    def least_progress(target_losses):
        return ((np.log(5) - target_losses) / (np.log(5) - losses.min(axis=0))).min(axis=-1)

    found = solve_targets(*targets)[0].weights
    ours = least_progress(np.array([each.loss(found) for each in targets]))
    uniform = least_progress(np.array([each.loss(EVEN) for each in targets]))
    assert ours > least_progress(losses).max() - 0.03 > uniform


def test_experts_that_differ_only_by_chance_are_seldom_told_apart():
    def is_clear(seed):
        rng = np.random.default_rng(seed)
        scores = np.log(0.25) + 0.2 * rng.normal(size=(600, 3))
        return solve_targets(TargetScores(scores, scores[:, 0], np.arange(600) // 12))[0].is_clear

    assert sum(map(is_clear, range(20))) <= 3


def test_a_single_target_example_returns_the_baseline():
    answer, _ = solve_targets(target([1, 0, 0], examples=1))
    assert not answer.is_clear and answer.weights == pytest.approx(EVEN)


@given(st.lists(st.integers(1, 5000), min_size=2, max_size=7), st.integers(1, 20_000))
def test_unimax_is_the_papers_procedure(sizes, examples):
    shares, left = np.zeros(len(sizes)), examples
    for done, group in enumerate(np.argsort(sizes)):
        shares[group] = min(left / (len(sizes) - done), 4 * sizes[group])
        left -= shares[group]
    budget = Budget(
        tuple("abcdefg"[: len(sizes)]), examples, np.array(sizes, float), np.ones(len(sizes))
    )
    assert budget.named("unimax").weights == pytest.approx(shares / shares.sum())


def test_unimax_follows_the_length_of_a_lightning_fit_and_of_a_loop():
    groups = {"small": torch.zeros(10), "large": torch.ones(1000)}
    data = MixMaxDataModule(groups, weights="unimax", holdout=0, batch_size=10)
    trainer(max_steps=20, accumulate_grad_batches=2).fit(Mean(), datamodule=data)
    sampler = MixMaxSampler(groups, weights="unimax", holdout=0, batch_size=10)
    MixMaxController(sampler, Mean(), 40, adapt=False)
    assert data.passes()["small"] == 4 and sampler.mixture.weights == pytest.approx([0.1, 0.9])
    warm = MixMaxDataModule(groups | {"small": torch.zeros(8)}, weights="temperature", holdout=0)
    assert warm.mixture.weights == pytest.approx([2 / 12, 10 / 12])
