"""Test on noisy accuracies, where small models gain most from code and large ones from maths."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from made_up_runs import make_runs
from mixmix import MixingLaw
from mixmix.law import forms
from mixmix.law.law import fitted
from mixmix.report.templating import templates

pytestmark = pytest.mark.filterwarnings("ignore:The answer lies outside")

SMALL, LARGE = 5e8, 3e9
UNSEEN = make_runs(100, seed=1)[0].to_numpy()


def accuracies(weights, size):
    _, code, maths, web = np.sqrt(weights).T[..., None]
    gain = 0.1 * np.where(size == LARGE, maths, code) + 0.06 * web
    return np.where(size == LARGE, 0.75, 0.4) + np.array([0.6, 1, 1.2]) * gain


@pytest.fixture(scope="module")
def law():
    weights, sizes = make_runs(54)[0], np.repeat([SMALL, LARGE], [42, 12])
    noise = 0.007 * np.random.default_rng(0).normal(size=(54, 3))
    scores = accuracies(weights.to_numpy(), sizes[:, None]) + noise
    return MixingLaw(higher_is_better=True).fit(weights, scores, parameters=sizes)


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_many_small_runs_do_not_overrule_a_few_large_ones(law, size):
    moved, truth = law.at(parameters=size), accuracies(UNSEEN, size)
    assert abs(moved.predict(UNSEEN) - truth).mean() < 0.007
    assert accuracies(moved.solve().weights, size).mean() > truth.mean(axis=1).max() - 0.005


def test_the_level_of_an_accuracy_stays_between_0_and_1_at_any_size(law):
    tried = fitted(law).weights
    tiny, large, huge = (law.at(parameters=n).predict(tried).mean(0) for n in (1e6, 7e9, 1e12))
    assert -0.001 < tiny.min() < tiny.max() < 0.4
    assert 0.85 < large.mean() < huge.mean() < huge.max() < 1


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node.js")
def test_the_report_predicts_as_python_does(law):
    large = law.at(parameters=7e9)
    stored = fitted(large).model_dump_json(exclude={"scaling"})
    constants = json.dumps({"freshPasses": forms.FRESH_PASSES, "harmOnsets": forms.HARM_ONSETS})
    script = templates().get_template("law.js").render()
    script += f"console.log({UNSEEN[:3].tolist()}.map(predictor(unpack({stored}), {constants})))"
    printed = subprocess.run(["node"], input=script, capture_output=True, text=True, check=True)
    assert np.array(json.loads(printed.stdout)) == pytest.approx(large.predict(UNSEEN[:3]), 1e-5)
