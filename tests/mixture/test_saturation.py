"""Test the staged rule on simulated learners whose best weights are known."""

import numpy as np
import pytest

from mixmix import MixmixWarning, Mixture
from mixmix.mixture import MixMaxRule, StageController
from mixmix.mixture.ascent import ascend
from mixmix.mixture.budget import within_useful_passes
from mixmix.mixture.lifting import lifted_caps
from mixmix.mixture.saturation import HeldBack

STAGES, EXAMPLES = 20, 10_000


class Simulation:
    """Simulated fit: loss falls with the examples seen, and each pass cuts training loss by 3%."""

    has_proxies = False

    def __init__(self, floor, sizes=1e9, learnable=1.0, harder_held_out=0.0, **rule):
        self.floor, self.learnable, self.offset = np.array(floor), learnable, harder_held_out
        self.sizes, self.seen = np.broadcast_to(sizes, len(floor)) * 1.0, np.zeros(len(floor))
        self.scored, self.held_out_sizes = 0, np.minimum(self.sizes / 8, 2000)
        controller = StageController(MixMaxRule(step_size=2, **rule))
        controller.start(Mixture.balanced("abcde"[: len(floor)]))
        self.history = controller.history
        for stage in range(1, STAGES + 1):
            self.mixture, self.progress = self.history[-1], stage / STAGES
            self.seen = self.seen + self.mixture.weights * EXAMPLES / STAGES
            self.passes = self.seen / self.sizes
            controller.end_stage(self)
        self.held_back, self.shares = HeldBack.of(self.history), self.seen / EXAMPLES

    def group_losses(self):
        return self.floor + self.learnable * 6 * (self.seen + 0.1 * self.seen.sum()) ** -0.3

    def training_losses(self, groups):
        self.scored += groups.sum()
        return (self.group_losses() * (1 - self.offset - 0.03 * self.passes))[groups]


def best_worst_loss(losses_at):
    """Find the lowest worst-group loss of any fixed three-group mixture, by grid search."""
    grid = np.linspace(0.002, 1, 500)
    mixtures = np.array([(a, b, 1 - a - b) for a in grid for b in grid if a + b < 1])
    return losses_at(mixtures * EXAMPLES).max(axis=1).min()


def test_large_groups_end_near_the_optimum_without_evaluating_training_losses():
    run = Simulation([1, 1.1, 1.2])
    best = best_worst_loss(lambda seen: run.floor + 6 * (seen + 0.1 * EXAMPLES) ** -0.3)
    balanced = 1.2 + 6 * (EXAMPLES / 3 + 0.1 * EXAMPLES) ** -0.3
    assert run.group_losses().max() < 1.02 * best < balanced
    assert not run.scored and not run.held_back.warning_messages()


def test_hold_back_only_adds_the_safety_margin_for_large_groups():
    run = Simulation([1, 1.2, 1.8])
    for stage in range(1, STAGES + 1):
        before, losses = run.history[:stage], run.history[stage].group_losses
        margin = np.where(before[-1].weights < 1 / 3, 0.02 * losses, 0)
        np.testing.assert_allclose(run.history[stage].weights, ascend(before, losses, -margin, 2))


def test_a_group_that_is_memorised_ends_near_the_best_of_its_held_out_loss():
    def held_out(seen):
        passes = seen / [1e9, 1e9, 200]
        return [1, 1, 1.6] + 6 * (seen + 0.1 * EXAMPLES) ** -0.3 + 4e-4 * passes**2

    class Overfitting(Simulation):
        def group_losses(self):
            return held_out(self.seen)

    best = best_worst_loss(held_out)
    ours, plain = (
        Overfitting([0, 0, 0], sizes=[1e9, 1e9, 200], hold_back=choice) for choice in (True, False)
    )
    assert ours.group_losses().max() < 1.01 * best < 1.2 * best < plain.group_losses().max()


@pytest.mark.parametrize("size", [30, 100, 400])
def test_a_scarce_group_gets_its_useful_passes(size):
    run = Simulation([1, 1, 1.1, 2], sizes=[1e9, 1e9, 1e9, size])
    assert run.held_back.useful_passes == pytest.approx({"d": 10}, rel=0.15)
    assert 9 < run.passes[3] < 12.5
    assert min(m.weights[3] for m in run.history) > 0.4 * 10 * size / EXAMPLES  # never cut off
    assert run.shares[2] > 1.3 * run.shares[0]  # the other groups still adapt
    assert Simulation([1, 1, 1.1, 2], sizes=[1e9, 1e9, 1e9, size], hold_back=False).passes[3] > 18


def test_a_held_out_set_that_is_merely_harder_is_not_taken_for_memorisation():
    run = Simulation([1, 1, 2], sizes=[1e9, 1e9, 400], harder_held_out=np.array([0, 0, 0.2]))
    assert run.passes[2] > 9


def test_a_small_easy_held_out_set_does_not_starve_its_group():
    shares = [Simulation([2, 2, 1.84], sizes=[1e9, 1e9, size]).shares[2] for size in (300, 1e9)]
    assert shares[0] > 0.3 > 0.2 > shares[1]


def test_a_group_that_is_only_a_little_easier_keeps_its_share():
    ours, plain = (Simulation([2, 2, 1.96], hold_back=choice) for choice in (True, False))
    assert ours.shares[2] > 0.31 > 0.29 > plain.shares[2]


def test_noise_is_capped_at_a_uniform_share_and_the_other_groups_still_adapt():
    run = Simulation([1, 1, 1.15, 4.5], learnable=np.array([1, 1, 1, 0]))
    assert (
        run.held_back.noise == ["d"] and "looks like noise" in run.held_back.warning_messages()[0]
    )
    assert run.history[-1].weights[3] == pytest.approx(0.25) and run.shares[3] < 0.33
    assert run.shares[2] > 1.5 * run.shares[0]


def test_noise_is_noticed_although_it_improves_at_first_and_has_starved_the_others():
    class Starved(Simulation):
        def group_losses(self):
            stage = self.progress * STAGES
            return np.r_[2.7 - self.mixture.weights[:3], 4.55 + 0.6 * stage**-2.0]

    run = Starved([0, 0, 0, 0])
    assert run.held_back.noise == ["d"] and run.shares[3] < 0.35


def test_a_group_is_no_longer_taken_for_noise_once_less_weight_raises_its_loss():
    class Forgetful(Simulation):
        def group_losses(self):
            return np.r_[1, 1, 3.5 - 2 * min(self.mixture.weights[2], 0.6)]

    run = Forgetful([0, 0, 0])
    calls = [bool(stage.notes["noise"]) for stage in run.history[1:]]
    assert any(calls) and not calls[calls.index(True) + 1]
    assert run.shares[2] > 0.6 and not run.held_back.noise


def test_a_group_that_overshot_and_then_settled_is_not_taken_for_noise():
    class Settling(Simulation):
        def group_losses(self):
            stage = round(self.progress * STAGES)
            last = np.interp(stage, [1, 3, 7, 10], [1.5, 0.4, 0.12, 0.28])
            return np.array([0.28, 0.18, last])

    run = Settling([0, 0, 0])
    assert not any("c" in stage.notes["noise"] for stage in run.history[1:])


def test_a_hard_group_is_not_taken_for_noise_beside_one_that_improves_quickly():
    run = Simulation([1, 1, 2, -3], learnable=np.array([1, 1, 1, 10]))
    assert not any(stage.notes["noise"] for stage in run.history[1:])
    assert run.history[-1].weights[2] > 0.7


def test_where_every_group_is_memorised_the_weights_stay_as_they_began():
    run = Simulation([1, 1, 2], sizes=[300, 50, 20])
    np.testing.assert_allclose([m.weights for m in run.history[4:]], 1 / 3)


def test_the_users_floors_and_caps_win():
    run = Simulation([1, 1, 2], sizes=[1e9, 1e9, 30], floors={"c": 0.2}, caps={"a": 0.35})
    assert all(m.weights[2] > 0.2 - 1e-9 and m.weights[0] < 0.35 + 1e-9 for m in run.history[1:])


def test_a_larger_budget_lowers_only_the_weights_of_over_repeated_groups():
    mixture, sizes = Mixture({"a": 0.2, "b": 0.6, "c": 0.2}), {"a": 1e6, "b": 1e6, "c": 100}

    def weights(budget):
        return within_useful_passes(mixture, {"c": 10}, sizes, budget).weights

    np.testing.assert_allclose(weights(5000), mixture.weights)
    np.testing.assert_allclose(weights(50_000), [0.245, 0.735, 0.02])
    with pytest.warns(MixmixWarning, match="needs more data"):
        np.testing.assert_allclose(weights(1e9), np.array([1e6, 1e6, 100]) / 2_000_100)


class Competing(Simulation):
    """Classifier whose last group is memorised, and whose loss falls at once with its weight."""

    def group_losses(self):
        return np.array([0.2, 0.2, 0.4]) * (3 * self.mixture.weights) ** -0.5

    def training_losses(self, groups):
        return 0.5 ** self.passes[groups] * self.group_losses()[groups]


def test_a_cap_is_lifted_when_less_weight_raises_the_held_out_loss():
    run = Competing([0, 0, 0], sizes=[1e9, 1e9, 20])
    weights = [mixture.weights[2] for mixture in run.history]
    assert weights[1] < 0.05 and min(weights[2:]) > 0.33  # capped for one stage only
    assert run.group_losses().max() < 1.03 * 0.2 * 2**0.5  # the optimum, at weights 1:1:4
    assert not run.held_back.warning_messages()


def test_a_cap_returns_when_more_weight_does_worse_than_it_did():
    class Worsening(Competing):
        def group_losses(self):
            return super().group_losses() + np.array([0, 0, 0.03]) * self.passes

    run = Worsening([0, 0, 0], sizes=[1e9, 1e9, 20])
    lifted = [mixture.notes["lifted"].get("c") for mixture in run.history[1:]]
    end = lifted.index(None, 1)
    assert end > 2 and run.history[end + 1].notes["scarce"].keys() == {"c"}
    assert run.history[end].group_losses[2] <= lifted[1] < run.history[end + 1].group_losses[2]


def test_the_first_version_of_the_rule_never_lifts_a_cap(monkeypatch):
    monkeypatch.setattr("mixmix.mixture.stages.HOLD_BACK_VERSION", 1)
    run = Competing([0, 0, 0], sizes=[1e9, 1e9, 20])
    assert max(mixture.weights[2] for mixture in run.history[1:]) < 0.05


def test_caps_are_lifted_when_most_groups_have_one():
    notes = {"scarce": dict.fromkeys("bcde")}
    last = Mixture(np.ones(5), tuple("abcde"), group_losses=np.r_[0.1, [0.5] * 4], notes=notes)
    lifted = lifted_caps(last, np.array([0.1, 1.5, 1.5, 1.5, 0.5]), np.zeros(5))
    assert lifted == {"b": 1.5, "c": 1.5, "d": 1.5}
