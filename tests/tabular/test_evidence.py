"""Test the parts of a fit: folds, densities, scores and the comparison of candidates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.neighbors import KernelDensity
from sklearn.preprocessing import scale
from sklearn.tree import DecisionTreeRegressor

from mixmix.tabular.densities import GaussianKernels, GroupClassifier
from mixmix.tabular.features import Feature
from mixmix.tabular.learner import PaperLearner, TableLearner
from mixmix.tabular.rows import EncodedRows, assign_folds, hold_out
from mixmix.tabular.selection import compare
from mixmix.tabular.weighted_fit import Fitter

FEATURES = [Feature("a", "number"), Feature("b", "number")]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1), st.integers(2, 5))
def test_folds_and_the_test_set_get_their_share_of_each_group_and_class(pairs, folds):
    groups, y = np.array(pairs).T
    fold = assign_folds(groups, y, folds, np.random.default_rng(0))
    is_test = hold_out(groups, y, 1 / folds, np.random.default_rng(0))
    for group, label in pairs:
        for members in groups == group, (groups == group) & (y == label):
            assert np.ptp(np.bincount(fold[members], minlength=folds)) <= 1
            assert abs(is_test[members].sum() - members.sum() / folds) <= 1


def test_kernel_densities_equal_scikit_learns():
    rng = np.random.default_rng(0)
    groups = np.repeat([0, 1], [150, 50])
    X = np.column_stack([rng.integers(9, size=200), groups]).astype(float)
    ours = GaussianKernels(EncodedRows(X, groups, groups, ("x", "y")), FEATURES).log_density(X)
    for group in 0, 1:
        kde = KernelDensity(bandwidth="scott").fit(scale(X)[groups == group])
        np.testing.assert_allclose(ours[:, group], kde.score_samples(scale(X)), atol=1e-6)


def test_the_group_classifier_gives_density_ratios_whatever_the_group_sizes():
    x = np.repeat([0.0, 1, 0, 1], [7200, 1800, 300, 700])
    groups = np.repeat([0, 1], [9000, 1000])
    rows = EncodedRows(np.column_stack([x, x]), groups, groups, ("x", "y"))
    density = GroupClassifier(rows, FEATURES, None, np.random.default_rng(0))
    ratios = np.exp(density.log_density(np.array([[0.0, 0], [1, 1]])) @ [1, -1])
    assert ratios == pytest.approx([0.8 / 0.3, 0.2 / 0.7], rel=0.02)


@pytest.mark.parametrize(("kind", "own_error"), [(TableLearner, 2), (PaperLearner, 0)])
def test_only_the_papers_proxies_score_rows_that_they_have_memorised(kind, own_error):
    rng = np.random.default_rng(0)
    rows = EncodedRows(
        rng.normal(size=(2000, 2)), rng.normal(size=2000), np.arange(2000) % 2, ("x", "y")
    )
    learner = kind(rows, FEATURES, Fitter(DecisionTreeRegressor(random_state=0), None), 2, rng)
    scores = learner.scores()
    errors = scores.values[np.arange(2000), scores.groups] - scores.targets
    assert np.mean(errors**2) == pytest.approx(own_error, abs=0.3)
    assert learner.group_losses() == pytest.approx([2, 2], abs=0.4)


def test_the_noise_of_a_gain_is_its_paired_standard_error():
    rng = np.random.default_rng(0)
    first, difference = rng.normal(-5, 3, 400), rng.normal(0.1, 0.5, 400)
    scores = np.column_stack([first, first + difference, first])
    table = compare([scores, scores + 100], rng)
    assert table["gain"][1] == pytest.approx(difference.mean(), abs=0.002)
    assert table["noise"][1] == pytest.approx(difference.std() / 20, rel=0.05)
    assert table["gain"][2] == table["noise"][2] == 0


@pytest.mark.parametrize(("copies", "is_trusted"), [(1, False), (100, True)])
def test_a_gain_in_a_small_group_must_outweigh_its_noise(copies, is_trusted):
    large = np.tile([[1.0, 1]] * 76 + [[1, 0]] * 4 + [[0, 0]] * 20, (100, 1))
    small = np.tile([[1.0, 1]] * 13 + [[0, 1]] * 3 + [[1, 0]] + [[0, 0]] * 3, (copies, 1))
    table = compare([large, small], np.random.default_rng(0))
    assert table["worst"].tolist() == pytest.approx([0.7, 0.76])
    assert (table["gain"][1] > table["noise"][1]) == is_trusted
