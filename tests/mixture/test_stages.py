from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixmix import InputError, Mixture
from mixmix.mixture import Bounds, MixMaxRule, next_mixture
from mixmix.mixture.ascent import settled


def simulate(rule, difficulty, stages=20):
    """Run a rule on a model whose group losses fall with a running mean of the groups' weights."""
    history = [Mixture.balanced("abc")]
    exposure = history[0].weights
    for _ in range(stages):
        exposure = 0.6 * exposure + 0.4 * history[-1].weights
        losses = np.asarray(difficulty) - 0.4 * np.log(exposure)
        learner = SimpleNamespace(
            mixture=history[-1], history=history, has_proxies=False, group_losses=losses.copy
        )
        history.append(next_mixture(rule, learner))
    return history


@pytest.mark.parametrize("spread", [0.1, 1.0])
def test_staged_rule_equalises_the_losses_whatever_their_spread(spread):
    difficulty = np.array([0, 0.5, 1]) * spread
    best = np.exp(difficulty / 0.4) / np.exp(difficulty / 0.4).sum()
    history = simulate(MixMaxRule(), difficulty)
    np.testing.assert_allclose(settled(history).weights, best, atol=0.04)


def test_staged_rule_keeps_to_its_bounds_and_reference():
    capped = simulate(MixMaxRule(caps={"c": 0.4}, floors=0.2), [0, 0, 5])
    assert all(m.weights[2] <= 0.4 and m.weights.min() >= 0.2 for m in capped)
    level = simulate(MixMaxRule(reference={"a": 0, "b": 0, "c": 5}), [0, 0, 5])
    np.testing.assert_allclose(level[-1].weights, 1 / 3)


@given(st.lists(st.floats(-2000, 2000), min_size=3, max_size=8))
def test_projection_lands_inside_the_bounds(log_weights):
    count = len(log_weights)
    bounds = Bounds(list("abcdefgh")[:count], floors=0.3 / count, caps=1.5 / count)
    weights = bounds.project(np.array(log_weights))
    assert weights.sum() == pytest.approx(1)
    assert (bounds.floors <= weights).all() and (weights <= bounds.caps).all()
    assert (np.diff(weights[np.argsort(log_weights)]) >= -1e-12).all()


def test_a_rule_may_answer_in_any_order_of_groups():
    rule = SimpleNamespace(on_stage_end=lambda _: Mixture({"b": 3, "a": 1}))
    learner = SimpleNamespace(mixture=Mixture.balanced("ab"))
    assert next_mixture(rule, learner).weights.tolist() == [0.25, 0.75]


@pytest.mark.parametrize("weights", [{"a": -1, "b": 2}, {"a": 0}, {"a": float("nan")}, {}])
def test_impossible_weights_are_refused(weights):
    with pytest.raises(InputError):
        Mixture(weights)
