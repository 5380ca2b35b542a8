import numpy as np
import pytest

from made_up_runs import make_runs, true_losses
from mixmix import MixingLaw, MixmixWarning
from mixmix.law.goal import make_goal
from mixmix.law.law import fitted

pytestmark = pytest.mark.filterwarnings("ignore:The answer lies outside")


def test_the_best_run_seen_stands_beside_an_answer_that_beats_it():
    weights, losses = make_runs(12)
    law = MixingLaw().fit(weights, losses, runs=[f"run-{run}" for run in range(12)])
    for objective, observed in [("mean", losses.mean(axis=1)), ("worst", losses.max(axis=1))]:
        run = law.solve(objective).notes["best_run"]
        assert run["name"] == f"run-{observed.idxmin()}"
        assert run["weights"] == pytest.approx(weights.loc[observed.idxmin()].to_dict())
        assert run["losses"] == pytest.approx(losses.loc[observed.idxmin()].to_dict())
        assert not run["is_recommended"]
    assert true_losses(law.solve().weights).mean() < true_losses(weights).mean(axis=1).min()

    within = law.solve(caps={"web": 0.1}).notes["best_run"]
    assert within["name"] == f"run-{losses[weights.web < 0.1].mean(axis=1).idxmin()}"
    assert not law.solve(floors=0.24).notes["best_run"]["is_allowed"]


def test_a_law_of_noise_recommends_the_best_run_unless_that_breaks_a_cap():
    weights, noise = make_runs(12)[0], np.random.default_rng(0).normal(size=(12, 3))
    with pytest.warns(MixmixWarning, match="too poor to use"):
        law = MixingLaw().fit(weights, noise)
        free, capped = law.solve(), law.solve(caps=0.26)
    assert free.notes["best_run"]["is_recommended"]
    assert free.weights == pytest.approx(weights.loc[noise.mean(axis=1).argmin()])
    assert not capped.notes["best_run"]["is_recommended"]
    assert capped.weights.max() <= 0.26 + 1e-9


def test_a_domain_that_was_barely_tried_gets_little_on_noisy_evidence():
    weights, losses = make_runs(20, noise=0.1)
    rare = np.random.default_rng(1).uniform(0, 0.0012, 20)
    law = MixingLaw().fit(weights.mul(1 - rare, axis=0).assign(rare=rare), losses)
    incautious = make_goal(fitted(law)).model_copy(update={"caution": 0}).best(fitted(law))
    answer = law.solve()
    assert not answer.notes["best_run"]["is_recommended"]
    assert answer.weights[-1] < 0.01 < 0.04 < incautious[-1]


def test_runs_that_leave_a_domain_out_do_not_hide_a_gain_far_from_them():
    def smooth(weights):
        return 2 - [0.1, 0.1, 0.2] * np.log(np.maximum(weights, 0.05))

    weights = np.array([(a, b, 9 - a - b) for a in range(7) for b in range(1, 7) if a + b < 9]) / 9
    rng, is_absent = np.random.default_rng(0), weights[:, 0] == 0
    losses = smooth(weights) + rng.normal(0, 0.001, weights.shape)
    losses[is_absent, 0] += rng.uniform(1, 2, is_absent.sum())
    law = MixingLaw().fit(weights, losses)
    answer = law.solve()
    low, high = answer.notes["gain_interval"]
    assert 0 < low < (smooth(np.full(3, 1 / 3)) - smooth(answer.weights)).mean() < high
    assert answer.weights == pytest.approx([0.25, 0.25, 0.5], abs=0.01)
    inside, edge = (fitted(law).half_width_near(w, 0.9)[0] for w in (answer.weights, weights[2]))
    assert inside < edge == fitted(law).half_width(0.9)
