import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
import torch
from scipy.special import log_softmax
from scipy.stats import norm
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mixmix import InputError, MixMaxHead, MixmixWarning, WorstGroupScorer
from mixmix.head.pair_regression import PairRegression


def gaussians(means, sizes, seed=0):
    """Draw unit Gaussians, and return the rows and the position of each row's mean."""
    which = np.repeat(np.arange(len(means)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(which), len(means[0])))
    return np.array(means)[which] + noise, which


def spurious(sizes=(300, 40, 40, 300), seed=0):
    """Return features, labels and groups. The classes lie closer together under the second cue."""
    X, groups = gaussians([(-1.5, 0), (0, 4), (1.5, 0), (1.5, 4)], sizes, seed)
    return X, groups // 2, groups


def group_losses(log_p, y, groups):
    return np.bincount(groups, -log_p[np.arange(len(y)), y]) / np.bincount(groups)


def test_the_regression_agrees_with_scikit_learn_on_all_rows_and_out_of_fold():
    X, pairs = gaussians([(0, 0, 1), (1, 0, 0), (0, 2, 0)], [60, 90, 50])
    X = (X * [1, 5, 0.5] + 3).astype(np.float32)
    weights, folds = np.random.default_rng(1).dirichlet(np.full(200, 5)), np.arange(200) % 3
    fit = PairRegression(X, pairs, weights, folds).fit(1e-3)
    variance = np.cov(X.T, aweights=weights, ddof=0).trace()

    def expected(rows):
        model = LogisticRegression(C=1 / (1e-3 * variance), tol=1e-9, max_iter=1000)
        model.fit(X[rows].astype(float), pairs[rows], weights[rows] / weights[rows].sum())
        return model.predict_proba(X)

    ours = np.exp(log_softmax(X @ fit.coef.T + fit.intercept, axis=1))
    np.testing.assert_allclose(ours, expected(folds >= 0), atol=0.01)
    out_of_fold = np.exp(fit.out_of_fold[folds == 1])
    np.testing.assert_allclose(out_of_fold, expected(folds != 1)[folds == 1], atol=0.01)


def test_the_head_reaches_the_minimax_loss_of_the_true_densities():
    means, label_of = np.array([[-2.0], [0.0], [1.5]]), np.array([0, 0, 1])

    def at_quantiles(sizes):  # a sample without sampling noise
        points = np.concatenate([norm.ppf((np.arange(n) + 0.5) / n) for n in sizes])
        which = np.repeat(np.arange(3), sizes)
        return means[which] + points[:, None], which

    (X, groups), (test, test_groups) = at_quantiles([4000, 2000, 3000]), at_quantiles([999] * 3)
    densities = np.exp(-((test - means.T) ** 2) / 2)

    def worst_loss(weights):
        joint = (densities * weights) @ np.eye(2)[label_of]
        log_p = np.log(joint / joint.sum(1, keepdims=True))
        return group_losses(log_p, label_of[test_groups], test_groups).max()

    grid = np.arange(40) / 40
    best = min(((a, b, 1 - a - b) for a in grid for b in grid if b and a + b < 1), key=worst_loss)
    head = MixMaxHead().fit(X, label_of[groups], groups=groups)
    ours = group_losses(head.predict_log_proba(test), label_of[test_groups], test_groups).max()
    assert ours == pytest.approx(worst_loss(best), rel=0.01)
    assert ours < 0.96 * worst_loss([1 / 3] * 3)
    assert head.weights_[2] / head.weights_[1] == pytest.approx(best[2] / best[1], rel=0.05)
    assert head.group_losses_[1] == pytest.approx(head.group_losses_[2], rel=0.01)


def test_the_worst_group_loss_is_below_that_of_a_balanced_logistic_regression():
    X, y, groups = spurious()
    test, test_y, test_groups = spurious([2000] * 4, seed=1)
    balanced = LogisticRegression().fit(X, y, len(y) / 4 / np.bincount(groups)[groups])
    ours, theirs = (
        group_losses(model.predict_log_proba(test), test_y, test_groups).max()
        for model in (MixMaxHead().fit(X, y, groups=groups), balanced)
    )
    assert ours < 0.9 * theirs


def test_many_classes_in_groups_that_lack_some_of_them():
    X, which = gaussians(6 * np.eye(6), [40] * 6)
    labels = np.array(["ant", "bee", "cat", "ant", "bee", "dog"])[which]
    head = MixMaxHead().fit(X, labels, groups=pd.Series(np.where(which < 3, "wood", "town")))
    assert head.score(X, labels) > 0.98 and head.weights_.keys() == {"town", "wood"}
    np.testing.assert_allclose(head.predict_proba(X).sum(1), 1, atol=1e-5)


def test_the_torch_module_predicts_alike_and_passes_gradients():
    X, y, groups = (torch.tensor(array) for array in spurious())
    features = X.to(torch.bfloat16).requires_grad_()
    head = MixMaxHead().fit(features, y, groups=groups)
    layer = pickle.loads(pickle.dumps(head)).to_torch()
    log_p = layer(features.float().reshape(2, -1, 2)).flatten(0, 1)
    np.testing.assert_allclose(log_p.detach(), head.predict_log_proba(features), atol=1e-4)
    torch.nn.functional.cross_entropy(log_p, y).backward()
    assert features.grad.isfinite().all() and features.grad.any()


def test_the_scale_and_offset_of_the_features_do_not_matter():
    X, y, groups = spurious()
    plain, moved = (MixMaxHead().fit(f, y, groups).predict_proba(f) for f in (X, 1e3 * X + 1e4))
    np.testing.assert_allclose(plain, moved, atol=0.01)


def test_groups_reach_the_head_in_a_pipeline_and_a_search():
    X, y, groups = spurious()
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), MixMaxHead())
        grid = {"mixmaxhead__penalty": [10, 1e-3]}
        folds = sklearn.model_selection.KFold(2, shuffle=True, random_state=0)
        search = GridSearchCV(pipeline, grid, scoring=WorstGroupScorer(), cv=folds)
        head = search.fit(X, y, groups=groups).best_estimator_[-1]
    assert head.penalty_ == 1e-3 and len(head.weights_) == 4


@pytest.mark.filterwarnings("ignore")
def test_it_passes_the_checks_of_scikit_learn():
    results = check_estimator(MixMaxHead(1e-3, folds=2), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_missing_and_tiny_groups_warn():
    X, y, groups = spurious((50, 1, 20, 50))
    with pytest.warns(MixmixWarning, match="each class is treated as a group"):
        assert len(MixMaxHead().fit(X, y).weights_) == 2
    with pytest.warns(MixmixWarning, match="Group '1' has fewer rows than the 5 folds"):
        assert np.isfinite(MixMaxHead().fit(X, y, groups).predict_log_proba(X)).all()


@pytest.mark.parametrize(
    ("settings", "changes", "message"),
    [
        ({"penalty": 0}, {}, "penalty is 0"),
        ({"folds": 1}, {}, "folds is 1"),
        ({}, {"y": np.zeros(680)}, "one class"),
        ({}, {"groups": np.arange(680)}, "680 groups"),
        ({}, {"groups": [0, 1]}, "each of the 680 rows"),
    ],
)
def test_bad_input_is_refused(settings, changes, message):
    X, y, groups = spurious()
    with pytest.raises(InputError, match=message):
        MixMaxHead(**settings).fit(**{"X": X, "y": y, "groups": groups} | changes)


def test_irrelevant_features_of_a_larger_scale_do_not_hide_the_label():
    rng = np.random.default_rng(0)
    label, cue = rng.integers(2, size=(2, 1200))
    X = np.c_[
        np.c_[label, cue] + 0.3 * rng.normal(size=(1200, 2)), 10 * rng.normal(size=(1200, 20))
    ]
    head = MixMaxHead().fit(X[:600], label[:600], groups=np.c_[label, cue][:600])
    assert head.score(X[600:], label[600:]) > 0.9


def test_the_torch_module_warns_if_its_outputs_are_not_the_labels():
    X, y, groups = spurious()
    with pytest.warns(MixmixWarning, match="not the numbers 0 to 1"):
        MixMaxHead(0.1).fit(X, 2 * y, groups).to_torch()
