import warnings
from types import SimpleNamespace

import numpy as np
import pytest

from made_up_runs import DOMAINS, grid, make_runs, true_losses
from mixmix import MixingLaw, MixmixWarning
from mixmix.law import peers
from mixmix.law.forms import SHAPE, Repetition, Response
from mixmix.law.goal import make_goal
from mixmix.law.inputs import match_domains
from mixmix.law.law import fitted
from mixmix.law.planning import first_mixtures, next_mixtures
from mixmix.law.trust import warn_if_outside
from mixmix.mixture import Bounds

EVEN = np.full(4, 0.25)


@pytest.mark.parametrize("form", ["power", "saturating"])
def test_the_derivatives_are_those_of_the_value(form):
    rng, weights = np.random.default_rng(0), make_runs(9)[0].to_numpy()
    curves = Repetition.of(weights, np.array([0, 50, 1, 200])).curves(form, weights)
    parameters, factors = rng.normal(size=(3, SHAPE + 4 + 2)), rng.normal(size=(3, 9))
    response = Response(curves, parameters)
    nudged = [Response(curves, parameters + step).value for step in 1e-7 * np.eye(12)]
    expected = (np.stack(nudged, axis=2) - response.value[..., None]) / 1e-7
    assert response.jacobian() == pytest.approx(expected, abs=1e-4, rel=1e-4)
    summed = np.einsum("mr,mrp->mp", factors, response.jacobian())
    assert response.jacobian_times(factors) == pytest.approx(summed)


def test_a_metric_is_matched_to_the_domain_that_it_names():
    domains = ["train_pubmed", "train_pubmed_central", "train_c4", "train_code"]
    metrics = ["val/pubmed_central_loss", "val/PubMed", "encoded", "c4_and_code"]
    assert np.argwhere(match_domains(domains, metrics)).tolist() == [[0, 1], [1, 0]]


def test_the_first_mixtures_keep_to_the_bounds_and_extend_one_list():
    bounds = Bounds(DOMAINS, floors=0.02, caps={"maths": 0.3})
    mixtures = first_mixtures(EVEN, bounds, 12)
    assert mixtures.sum(axis=1) == pytest.approx(1)
    assert mixtures.min() >= 0.02
    assert mixtures[:, 2].max() <= 0.3
    assert np.ptp(mixtures, axis=0).min() > 0.25
    assert (first_mixtures(EVEN, bounds, 5) == mixtures[:5]).all()


def test_the_next_mixtures_start_with_the_answer_and_differ():
    law = fitted(MixingLaw().fit(*make_runs(6)))
    goal = make_goal(law, "worst")
    mixtures = next_mixtures(law, goal, 5)
    assert mixtures[0] == pytest.approx(goal.best(law))
    assert mixtures.sum(axis=1) == pytest.approx(1)
    assert len(np.unique(mixtures.round(2), axis=0)) == 5


def test_the_log_linear_peer_recovers_its_own_law():
    weights = make_runs(30)[0].to_numpy()
    losses = 1.5 + np.exp(weights @ [[-2.0], [0.3], [-0.5], [0.1]])
    assert peers.fit_log_linear(weights[:15], losses[:15])(weights) == pytest.approx(losses, 1e-4)


def test_the_peers_find_good_weights_from_enough_runs():
    weights, bounds = make_runs(100)[0].to_numpy(), Bounds(DOMAINS, caps={"code": 0.5})
    losses = true_losses(weights)[:, 1:2]
    best = true_losses(grid()[grid()[:, 1] <= 0.5])[:, 1].min()
    for peer in (peers.regmix_weights, peers.olmix_weights):
        found = peer(weights, losses, EVEN, bounds)
        assert found[1] <= 0.5
        assert true_losses(found)[1] < best + 0.07 < true_losses(EVEN)[1]


def test_an_answer_that_changes_a_total_which_no_run_varied_is_flagged():
    main, decay = np.random.default_rng(0).dirichlet([1, 1], (2, 20))
    tried = np.c_[0.8 * main, 0.2 * decay].round(3)
    law = SimpleNamespace(weights=tried, domains=list("abcd"), calibration=None)
    with warnings.catch_warnings(action="error"):
        warn_if_outside(law, np.array([0.4, 0.4, 0.1, 0.1]))
    with pytest.warns(MixmixWarning, match="raises a total that no run varied: c, d"):
        warn_if_outside(law, np.array([0.35, 0.35, 0.15, 0.15]))
