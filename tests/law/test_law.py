import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import rel_entr

from made_up_runs import DOMAINS, grid, make_runs, true_losses
from mixmix import InputError, MixingLaw, MixmixWarning, Mixture

pytestmark = pytest.mark.filterwarnings("ignore:The answer lies outside")


@pytest.fixture(scope="module")
def law():
    return MixingLaw(tokens={"maths": 1e8}).fit(*make_runs(24))


def test_unseen_runs_are_predicted_and_covered(law):
    weights, losses = make_runs(400, seed=1)
    assert np.median(abs(law.predict(weights) - losses)) < 0.012
    for level, least, most in [(0.9, 0.83, 0.97), (0.5, 0.38, 0.65)]:
        low, high = law.predict_interval(weights, level)
        assert least < ((low < losses) & (losses < high)).to_numpy().mean() < most


def test_mixtures_may_come_in_any_form(law):
    row = {"web": 0.4, "maths": 0.3, "code": 0.2, "books": 0.1}
    forms = [row, Mixture(row), pd.Series(row), pd.DataFrame([row]), pl.DataFrame([row])]
    for form in [*forms, [10, 20, 30, 40]]:
        assert law.predict(form) == pytest.approx(law.predict([[0.1, 0.2, 0.3, 0.4]]))
    assert (pickle.loads(pickle.dumps(law)).predict(row) == law.predict(row)).all()


def test_the_order_of_runs_and_percentages_change_nothing(law):
    weights, losses = make_runs(24)
    again = MixingLaw().fit(100 * weights[::-1], losses[::-1])
    assert again.predict(weights) == pytest.approx(law.predict(weights), abs=1e-9)


BASE = np.array([0.1, 0.1, 0.2, 0.6])
GOALS = {
    "mean": ({}, lambda f, w: f(w).mean(axis=1)),
    "worst": ({"objective": "worst"}, lambda f, w: f(w).max(axis=1)),
    "excess": (
        {"objective": "excess", "baseline": BASE},
        lambda f, w: (f(w) - f([BASE])).max(axis=1),
    ),
    "chosen": (
        {"metrics": {"code_loss": 3, "web_loss": 1}},
        lambda f, w: f(w) @ [0, 0.75, 0, 0.25],
    ),
    "pulled": (
        {"prior": BASE, "pull": 0.2},
        lambda f, w: f(w).mean(axis=1) + 0.2 * rel_entr(w, BASE).sum(axis=1),
    ),
}


@pytest.mark.parametrize(("arguments", "cost"), GOALS.values(), ids=GOALS)
def test_the_answer_beats_brute_force_and_is_nearly_the_true_one(law, arguments, cost):
    found = law.solve(**arguments).weights[None]
    assert cost(law.predict, found)[0] <= cost(law.predict, grid(16)).min() + 1e-4
    assert cost(true_losses, found)[0] <= cost(true_losses, grid()).min() + 0.02


def test_floors_caps_and_passes_hold_together(law):
    found = law.solve(floors={"web": 0.4}, caps={"code": 0.1}, budget=4e9, max_passes=2)
    assert found.weights == pytest.approx([0.45, 0.1, 0.05, 0.4], abs=0.12)
    assert found.weights[1:3] == pytest.approx([0.1, 0.05])
    assert found.weights[3] >= 0.4 - 1e-9


def test_the_gains_interval_holds_the_true_gain(law):
    found = law.solve(baseline=BASE)
    low, high = found.notes["gain_interval"]
    assert 0 < low < (true_losses(BASE) - true_losses(found.weights)).mean() < high < 2 * low


def test_a_few_large_runs_carry_the_law_to_their_size(law):
    def large(weights):
        return true_losses(weights) ** 1.2 * [0.4, 0.8, 0.5, 0.4]

    few, unseen = make_runs(4, seed=2)[0], make_runs(100, seed=3)[0]
    carried = law.calibrate(few, large(few))
    assert abs(carried.predict(unseen) / large(unseen) - 1).mean() < 0.01
    assert law.solve("worst").weights[1] < 0.2 < 0.6 < carried.solve("worst").weights[1]
    low, high = law.calibrate(few[:1], large(few[:1])).predict_interval(unseen)
    assert ((low < large(unseen)) & (large(unseen) < high)).mean() > 0.85


def test_near_pure_runs_and_a_balanced_one_predict_the_mixtures_between():
    weights = pd.DataFrame(np.vstack([0.02 + 0.92 * np.eye(4), np.full(4, 0.25)]), columns=DOMAINS)
    law = MixingLaw().fit(weights, pd.DataFrame(true_losses(weights), columns=DOMAINS))
    unseen = np.random.default_rng(0).dirichlet(np.full(4, 3), 100)
    truth = true_losses(unseen)
    assert abs(law.predict(unseen) - truth).mean() < 0.25 * truth.std(axis=0).mean()
    answer = law.solve()
    assert answer.group_losses.mean() == pytest.approx(true_losses(grid()).mean(axis=1).min(), 0.02)


def test_repetition_is_learnt_from_token_counts():
    def memorising(weights):
        passes = np.asarray(weights)[:, 2:3] * 100
        return true_losses(weights) + [0, 0, 0.25, 0] * np.logaddexp(0, np.log1p(passes) - 3) ** 2

    weights = make_runs(16)[0]
    losses = pd.DataFrame(memorising(weights), columns=DOMAINS)
    law = MixingLaw(tokens={"maths": 1e6}, run_tokens=1e8).fit(weights, losses)
    best = grid()[memorising(grid())[:, 2].argmin()]
    assert law.solve(metrics="maths").weights[2] == pytest.approx(best[2], abs=0.1)


def test_a_messy_table_gives_the_clean_answer(law):
    weights, losses = make_runs(28)
    weights = (0.9 * weights).assign(legal=0.1, unused=0.0).round(3)
    losses.iloc[3], losses.iloc[5], losses.iloc[7, 1], losses.iloc[9, 2] = 11, np.inf, np.nan, 1e6
    losses = losses.assign(steps=1000, web_loss=-losses.web_loss.where(losses.web_loss < 11))
    with pytest.warns(MixmixWarning) as caught:
        messy = MixingLaw(higher_is_better="web_loss").fit(weights, losses)
    messages = " ".join(str(warning.message) for warning in caught)
    parts = ["most metrics: 3.", "outliers: 9.", "steps", "legal, unused"]
    assert all(part in messages for part in parts)
    found = messy.solve()
    assert found.weights == pytest.approx([*0.9 * law.solve().weights, 0.1, 0], abs=0.04)
    assert found.notes["losses"]["steps"] == 1000
    with pytest.raises(InputError, match="one kind"):
        messy.solve("worst")


def test_a_shape_that_no_form_has_is_still_followed():
    share = np.linspace(0, 1, 40)
    law = MixingLaw().fit(np.c_[share, 1 - share], np.sin(9 * share))
    assert law.solve().weights[0] == pytest.approx(np.pi / 6, abs=0.03)


def test_noise_is_called_a_poor_fit():
    with pytest.warns(MixmixWarning, match="too poor to use"):
        MixingLaw().fit(make_runs(12)[0], np.random.default_rng(0).normal(size=(12, 3)))


def test_an_answer_beyond_the_runs_is_flagged(law):
    with pytest.warns(MixmixWarning, match="more weight than any run to code"):
        law.solve(metrics="code_loss")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w, y: (w[:2], y[:2]), "at least 2 domains and 3 runs"),
        (lambda w, y: (w, y[1:]), "weights for 8 runs, and losses for 7"),
        (lambda w, y: (w, y[::-1]), "different orders"),
        (lambda w, y: (w.drop(columns="web"), y), "Is a domain missing"),
        (lambda w, y: (w.assign(web=-w.web), y), "gives 'web' the weight -"),
        (lambda w, y: (w.assign(name="a"), y), "numbers only"),
        (lambda w, y: (w * 0 + 0.25, y), "same mixture"),
        (lambda w, y: (w, y * 0), "same losses"),
        (lambda w, y: (w, y.assign(new=np.nan)), "value for 'new'"),
    ],
)
def test_bad_tables_are_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        MixingLaw().fit(*spoil(*make_runs(8)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda law: MixingLaw().solve(), "not been fitted"),
        (lambda law: law.solve("wurst"), "Did you mean 'worst'"),
        (lambda law: law.solve(metrics=["code"]), "Did you mean 'code_loss'"),
        (lambda law: law.solve(prior="natural"), "every domain's tokens"),
        (lambda law: law.solve(max_passes=2), "budget"),
        (lambda law: law.solve(budget=1e10, floors=0.1), "floor of 'maths'"),
        (lambda law: law.solve(budget=1e10, caps=0.3), "fills only 94"),
        (lambda law: law.predict({"books": 1}), "lack the column 'code'"),
        (lambda law: law.predict_interval(BASE, 90), "between 0 and 1"),
    ],
)
def test_bad_requests_are_refused(law, call, message):
    with pytest.raises(InputError, match=message):
        call(law)


def test_no_torch_is_imported():
    code = "import sys; from mixmix import MixingLaw; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
