import io

import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from made_up_runs import DOMAINS, make_ladder
from mixmix import MixingLaw
from mixmix.cli import main
from mixmix.law.advice import answer
from mixmix.law.goal import make_goal
from mixmix.law.law import fitted
from mixmix.law.planning import next_mixtures
from mixmix.runs.fit_file import FIT_FILE, Fit


def plan(capsys, words):
    assert main(["plan", *words.split()]) == 0
    printed = capsys.readouterr()
    return pd.read_csv(io.StringIO(printed.out), index_col="run"), printed.err


def flops(table):
    return (6.0 * table.params * table.tokens).sum()


@pytest.mark.parametrize(
    ("words", "budget"),
    [("--compute 1e19", 1e19), ("--compute 1% --parameters 7B --token-budget 1T", 4.2e20)],
)
def test_a_budget_is_spent_on_three_sizes_and_two_lengths(capsys, words, budget):
    table, stderr = plan(capsys, f"{' '.join(DOMAINS)} {words}")
    assert 0.8 * budget < flops(table) <= budget
    assert (table.params.nunique(), (table.tokens / table.params).nunique()) == (3, 2)
    assert table.groupby(["params", "tokens"]).size().tolist() == [10, 3, 3, 3, 3]
    assert table.filter(like="weight:").sum(axis=1).to_numpy() == pytest.approx(1)
    assert f"10 runs of {table.params.min() // 10**6}M parameters" in stderr


def test_no_planned_run_exceeds_the_real_one(capsys):
    table, _ = plan(capsys, "a b --compute 1e24 --parameters 1B --token-budget 5B")
    assert table.params.max() <= 1e9
    assert 4e9 < table.tokens.max() <= 5e9


@pytest.mark.filterwarnings("ignore:The answer lies outside")
def test_further_runs_have_the_usual_size_or_the_largest_that_a_budget_pays_for(capsys, tmp_path):
    weights, losses, rows = make_ladder([(7, 1e7, 1e9), (3, 4e7, 2e9)])
    law = fitted(MixingLaw().fit(weights, losses, **rows).at(parameters=1e9, run_tokens=1e11))
    goal = make_goal(law)
    mixture, gain = answer(law, goal)
    fit = Fit(
        weights=mixture.as_dict(), gain=gain, baseline_name="", warnings=[], goal=goal, law=law
    )
    fit.save(tmp_path / FIT_FILE)
    usual, _ = plan(capsys, f"{tmp_path} --runs 2")
    assert usual[["params", "tokens"]].to_numpy().tolist() == [[1e7, 1e9]] * 2
    capped = make_goal(law, caps={"books": 0.01, "code": 0.01, "maths": 0.01})
    assert pdist(next_mixtures(law, capped, 12), "cityblock").min() > 0.02
    paid, _ = plan(capsys, f"{tmp_path} --runs 2 --compute 1%")
    assert paid[["params", "tokens"]].to_numpy().tolist() == [[1e8, 5e9]] * 2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--compute 1%", "share of the real run"),
        ("--compute 5000", "pay for models of only"),
        ("--compute 0", "above 0"),
        ("--compute lots", "not a number"),
        ("--parameters 7B", "Give --compute too"),
    ],
)
def test_bad_budgets_are_refused(capsys, words, message):
    assert main(["plan", "a", "b", *words.split()]) != 0
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(3))
def test_a_plan_within_tight_caps_repeats_no_mixture(capsys, seed):
    table, stderr = plan(capsys, f"a b c d e --cap a=10% b=4% c=5% d=3% --seed {seed}")
    assert pdist(table, "cityblock").min() > 0.0199 and "nearly repeat" not in stderr


def test_repeats_that_cannot_be_avoided_are_named(capsys):
    assert "repeat an earlier one: run-002, run-003." in plan(capsys, "a b --cap a=1% --runs 3")[1]
