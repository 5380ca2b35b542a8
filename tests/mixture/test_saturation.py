"""The staged rule on simulated learners, whose best weights are known."""

import numpy as np
import pytest

from mixmix import MixmixWarning, Mixture
from mixmix.mixture import MixMaxRule, StageController
from mixmix.mixture.budget import within_useful_passes
from mixmix.mixture.saturation import HeldBack

STAGES, EXAMPLES = 20, 10_000


class Simulation:
    """Loss falls with a group's examples, and each pass takes 3% off its training loss."""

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
        self.verdict, self.shares = HeldBack.of(self.history), self.seen / EXAMPLES

    def group_losses(self):
        return self.floor + self.learnable * 6 * (self.seen + 0.1 * self.seen.sum()) ** -0.3

    def training_losses(self, groups):
        self.scored += groups.sum()
        return (self.group_losses() * (1 - self.offset - 0.03 * self.passes))[groups]


def test_plentiful_groups_are_treated_as_before_and_cost_no_further_scoring():
    ours, plain = (Simulation([1, 1.2, 1.8], hold_back=choice) for choice in (True, False))
    np.testing.assert_allclose(ours.shares, plain.shares, atol=0.005)
    assert ours.shares[2] > 0.7 and not ours.scored and not ours.verdict.sentences()


@pytest.mark.parametrize("size", [30, 100, 400])
def test_a_scarce_group_gets_the_passes_that_open_the_best_gap(size):
    run = Simulation([1, 1, 1.1, 2], sizes=[1e9, 1e9, 1e9, size])
    assert run.verdict.useful_passes == pytest.approx({"d": 10}, rel=0.15)
    assert 9 < run.passes[3] < 12.5
    assert min(m.weights[3] for m in run.history) > 0.4 * 10 * size / EXAMPLES  # never cut off
    assert run.shares[2] > 1.3 * run.shares[0]  # the others are still levelled
    assert Simulation([1, 1, 1.1, 2], sizes=[1e9, 1e9, 1e9, size], hold_back=False).passes[3] > 18


def test_a_held_out_set_that_is_merely_harder_is_not_taken_for_memorisation():
    run = Simulation([1, 1, 2], sizes=[1e9, 1e9, 400], harder_held_out=np.array([0, 0, 0.2]))
    assert run.passes[2] > 9


def test_a_group_is_not_starved_on_the_word_of_a_small_held_out_set():
    shares = [Simulation([2, 2, 1.88], sizes=[1e9, 1e9, size]).shares[2] for size in (600, 1e9)]
    assert shares[0] > 0.3 > 0.25 > shares[1]


def test_a_group_that_is_only_a_little_easier_keeps_its_share():
    ours, plain = (Simulation([2, 2, 1.96], hold_back=choice) for choice in (True, False))
    assert ours.shares[2] > 0.31 > 0.29 > plain.shares[2]


def test_noise_is_held_to_an_even_share_and_stops_steering():
    run = Simulation([1, 1, 1.15, 4.5], learnable=np.array([1, 1, 1, 0]))
    assert run.verdict.noise == ["d"] and "looks like noise" in run.verdict.sentences()[0]
    assert run.history[-1].weights[3] == pytest.approx(0.25) and run.shares[3] < 0.33
    assert run.shares[2] > 1.5 * run.shares[0]


def test_noise_is_noticed_although_it_improves_at_first_and_has_starved_the_others():
    class Starved(Simulation):
        def group_losses(self):
            stage = self.progress * STAGES
            return np.r_[2.7 - self.mixture.weights[:3], 4.55 + 0.6 * stage**-2.0]

    run = Starved([0, 0, 0, 0])
    assert run.verdict.noise == ["d"] and run.shares[3] < 0.35


def test_a_hard_group_is_not_taken_for_noise_beside_one_that_improves_by_leaps():
    run = Simulation([1, 1, 2, -3], learnable=np.array([1, 1, 1, 10]))
    assert not any(stage.notes["noise"] for stage in run.history[1:])
    assert run.history[-1].weights[2] > 0.7


def test_where_every_group_is_memorised_the_weights_stay_as_they_began():
    run = Simulation([1, 1, 2], sizes=[300, 50, 20])
    np.testing.assert_allclose([m.weights for m in run.history[4:]], 1 / 3)


def test_the_users_floors_and_caps_win():
    run = Simulation([1, 1, 2], sizes=[1e9, 1e9, 30], floors={"c": 0.2}, caps={"a": 0.35})
    assert all(m.weights[2] > 0.2 - 1e-9 and m.weights[0] < 0.35 + 1e-9 for m in run.history[1:])


def test_a_longer_budget_lowers_only_what_it_would_repeat_too_often():
    mixture, sizes = Mixture({"a": 0.2, "b": 0.6, "c": 0.2}), {"a": 1e6, "b": 1e6, "c": 100}

    def weights(budget):
        return within_useful_passes(mixture, {"c": 10}, sizes, budget).weights

    np.testing.assert_allclose(weights(5000), mixture.weights)
    np.testing.assert_allclose(weights(50_000), [0.245, 0.735, 0.02])
    with pytest.warns(MixmixWarning, match="needs more data"):
        np.testing.assert_allclose(weights(1e9), np.array([1e6, 1e6, 100]) / 2_000_100)
