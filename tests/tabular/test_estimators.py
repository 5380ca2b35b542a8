import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy.special import entr
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from xgboost import XGBClassifier

from mixmix import InputError, MixMaxClassifier, MixMaxRegressor, MixmixWarning
from mixmix.mixture import MixMaxRule
from mixmix.tabular.scoring import WorstGroupScorer

TREES = {"n_estimators": 15, "max_depth": 2, "learning_rate": 0.6, "random_state": 0}


def coins(heads=(0.9, 0.3), sizes=(3600, 400)):
    """Make groups that differ only in P(y = 1). The hardest mixture of them is a fair coin."""
    y = np.concatenate([np.arange(n) < p * n for p, n in zip(heads, sizes, strict=True)])
    return np.zeros((len(y), 1)), y.astype(int), np.repeat(["large", "small"], sizes)


def people(rows=600):
    rng = np.random.default_rng(0)
    job = rng.choice(["cook", "nurse", "[pilot]"], rows)
    X = pd.DataFrame(
        {
            "age <years>": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(40, 9, rows)),
            "job": pd.Series(job).mask(rng.random(rows) < 0.05),
            "floor": pd.Categorical(rng.integers(3, size=rows)),
            "since": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(rows), "D"),
            "owner": pd.array(rng.random(rows) < 0.5, "boolean"),
        }
    )
    return X, job, rng.choice(["north", "south"], rows)


@pytest.mark.filterwarnings("ignore:No groups were given", "ignore:The model overfits")
@parametrize_with_checks(
    [MixMaxClassifier(n_estimators=5), MixMaxRegressor(n_estimators=10)],
    expected_failed_checks=lambda _: {
        f"check_sample_weight_equivalence_on_{kind}_data": "only the weights' ratios matter"
        for kind in ("dense", "sparse")
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("settings", "within"), [({}, 0.02), ({"stages": 1}, 0.01), ({"ensemble": True}, 0.01)]
)
def test_coins_are_mixed_into_a_fair_one(settings, within):
    X, y, groups = coins()
    model = MixMaxClassifier(**settings, **TREES).fit(X, y, groups=groups)
    assert model.weights_ == pytest.approx({"large": 1 / 3, "small": 2 / 3}, abs=within)
    assert model.predict_proba(X[:1])[0] == pytest.approx([0.5, 0.5], abs=0.01)
    assert model.candidates_["chosen"].idxmax() == "proposed"


def test_covariate_shift_matches_a_brute_force_search():
    counts = np.array([[[720, 80], [140, 60]], [[40, 160], [240, 560]]]) * 4  # [group, x, y]
    groups, x, y = np.repeat(np.indices(counts.shape).reshape(3, -1), counts.ravel(), axis=1)
    shares = np.linspace(0, 1, 1001)
    joint = np.tensordot(np.column_stack([shares, 1 - shares]), counts / 4000, 1)
    entropy = entr(joint).sum((1, 2)) - entr(joint.sum(2)).sum(1)
    model = MixMaxClassifier(select_by=None, **TREES).fit(x[:, None], y, groups=groups)
    assert model.weights_[0] == pytest.approx(shares[entropy.argmax()], abs=0.02)


def test_regression_settles_midway_between_the_extreme_groups():
    groups = np.repeat([0, 1, 2], [900, 300, 100])
    X = np.random.default_rng(0).integers(2, size=(len(groups), 1))
    y = 10 * X[:, 0] + np.array([0.0, 1.0, 4.0])[groups]
    for model in MixMaxRegressor(**TREES), MixMaxRegressor(LinearRegression(), random_state=0):
        assert model.fit(X, y, groups).predict([[0], [1]]) == pytest.approx([2, 12], abs=0.1)
        assert model.weights_[1] < 0.05


def test_the_papers_form_takes_twenty_small_steps():
    weights, heads = np.full(2, 0.5), np.array([0.9, 0.3])
    for _ in range(20):
        p = weights @ heads
        weights *= np.exp(-0.1 * (heads * np.log(p) + (1 - heads) * np.log(1 - p)))
        weights /= weights.sum()
    model = MixMaxClassifier(method="mixmax-paper", **TREES).fit(*coins(sizes=(500, 500)))
    assert list(model.weights_.values()) == pytest.approx(weights, abs=1e-3)


@pytest.mark.parametrize(("method", "shares"), [("natural", (0.9, 0.1)), ("balanced", (0.5, 0.5))])
def test_whole_model_baselines_are_plain_xgboost_with_weights_of_mean_one(method, shares):
    _, y, groups = coins()
    X = np.random.default_rng(0).normal(y[:, None], size=(len(y), 2))
    weights = np.where(groups == "large", shares[0] / 0.9, shares[1] / 0.1)
    plain = XGBClassifier(subsample=0.7, **TREES).fit(X, y, sample_weight=weights)
    ours = MixMaxClassifier(method=method, stages=1, subsample=0.7, **TREES).fit(X, y, groups)
    np.testing.assert_allclose(ours.predict_proba(X), plain.predict_proba(X), atol=1e-6)


def test_plain_training_is_kept_when_the_proposal_would_overfit_a_small_group():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3060, 5))
    y = X[:, 0] * X[:, 1] + rng.normal(0, 0.2, len(X)) > 0
    groups = np.repeat(["large", "small"], [3000, 60])
    model = MixMaxClassifier(stages=1, n_estimators=20, random_state=0).fit(X, y, groups)
    assert model.proposed_weights_["small"] > 0.5
    assert model.weights_["small"] == pytest.approx(60 / 3060)
    assert model.verdict_.startswith("Plain training is already as good")


def test_select_by_accuracy_reads_the_same_cross_validation(selections):
    by_loss = MixMaxClassifier(**TREES).fit(*coins())
    by_accuracy = clone(by_loss).set_params(select_by="accuracy").fit(*coins())
    assert by_accuracy.candidates_["worst"]["natural"] == pytest.approx(0.3)
    assert by_accuracy.candidates_["chosen"].idxmax() == selections[0].best("accuracy")
    assert list(by_accuracy.candidates_.index) == list(by_loss.candidates_.index)
    assert by_accuracy.proposed_weights_ == by_loss.proposed_weights_


def test_the_callbacks_floors_hold_for_the_chosen_weights_too():
    model = MixMaxClassifier(callback=MixMaxRule(floors={"small": 0.4}), **TREES)
    assert model.fit(*coins(heads=(0.7, 0.7))).weights_["small"] >= 0.4 - 1e-9


@pytest.mark.parametrize(
    "settings",
    [TREES, TREES | {"method": "mixmax-paper", "ensemble": True}, TREES | {"ensemble": True}],
)
def test_dataframes_with_categories_dates_and_gaps(settings):
    X, y, groups = people()
    model = MixMaxClassifier(**settings).fit(X, y, groups)
    assert model.score(X, y) > 0.95
    cooks = X[X["job"] == "cook"]
    other_file = cooks.iloc[:, ::-1].astype({"job": "category", "floor": float}).assign(extra=1)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.predict_proba(other_file), model.predict_proba(cooks))


def test_an_unseen_category_counts_as_missing():
    X, y, groups = people()
    model = MixMaxClassifier(method="natural", **TREES).fit(X, y, groups)
    with pytest.warns(MixmixWarning, match="'job' has categories .* such as 'judge'"):
        unseen = model.predict_proba(X.assign(job="judge"))
    np.testing.assert_array_equal(unseen, model.predict_proba(X.assign(job=None)))


def test_other_estimators_get_categories_and_weights():
    X, y, groups = people()
    boosted = MixMaxClassifier(HistGradientBoostingClassifier(max_iter=3), method="balanced")
    assert boosted.fit(X, y, groups).estimator_.is_categorical_.tolist() == [0, 1, 1, 0, 0]
    linear = MixMaxClassifier(make_pipeline(StandardScaler(), LogisticRegression()))
    assert linear.fit(*coins()).predict_proba([[0]])[0, 1] == pytest.approx(0.5, abs=0.01)


def test_monotone_constraints_by_name():
    X = pd.DataFrame({"other": 0, "x": np.arange(40.0)})
    model = MixMaxRegressor(method="natural", monotone_constraints={"x": -1}, **TREES)
    assert np.ptp(model.fit(X, X["x"], np.arange(40) % 2).predict(X)) == 0


@pytest.mark.parametrize("method", ["mixmax", "mixmax-paper"])
def test_tiny_groups_lone_classes_and_missing_classes(method):
    X, y, groups = people()
    groups = np.where(y == "cook", groups, "north").astype(object)  # the south has only cooks
    groups[:3], y[3] = "trio", "rare"
    with pytest.warns(MixmixWarning, match=r"keep their natural share: 'trio' \(3\)"):
        model = MixMaxClassifier(method=method, **TREES).fit(X, y, groups)
    assert model.weights_["trio"] == pytest.approx(3 / 600)
    assert sum(model.weights_.values()) == pytest.approx(1)
    assert np.isfinite(model.history_[-1].group_losses).all()
    assert model.predict_proba(X).shape == (600, 4)


def test_several_columns_of_groups_are_crossed():
    X, y, region = people()
    groups = pd.DataFrame({"region": region, "shift": np.arange(600) % 2})
    model = MixMaxClassifier(method="balanced", **TREES).fit(X, y, groups)
    assert list(model.weights_) == ["north & 0", "north & 1", "south & 0", "south & 1"]


def test_a_search_over_a_pipeline_routes_groups_to_the_fit_and_the_scorer():
    X, y, groups = coins(sizes=(900, 100))
    pipeline = make_pipeline(StandardScaler(), MixMaxClassifier(**TREES))
    grid = {"mixmaxclassifier__method": ["natural", "mixmax"], "mixmaxclassifier__gamma": [0.5]}
    folds = KFold(2, shuffle=True, random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, grid, scoring=WorstGroupScorer(), cv=folds)
        best = search.fit(X, y, groups=groups).best_estimator_[-1]
        accuracy = cross_val_score(
            LogisticRegression(), X, y, scoring=WorstGroupScorer("accuracy"), cv=folds,
            params={"groups": groups},
        )  # fmt: skip
    assert (best.method, best.estimator_.gamma) == ("mixmax", 0.5)
    assert accuracy.mean() == pytest.approx(0.3, abs=0.02)
    small = groups == "small"
    plain = LogisticRegression().fit(X, y)
    expected = log_loss(y[small], plain.predict_proba(X[small]))
    assert WorstGroupScorer()(plain, X, y, groups) == pytest.approx(-expected)


def test_forgetting_the_groups_is_noticed():
    with pytest.warns(MixmixWarning, match="No groups were given.*enable_metadata_routing"):
        assert MixMaxClassifier(**TREES).fit(*coins()[:2]).weights_ == {"all": 1.0}


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (MixMaxClassifier(max_dept=3), {}, "Did you mean 'max_depth'"),
        (MixMaxClassifier(max_depth=-3), {}, "XGBoost refused.*max_depth"),
        (MixMaxClassifier(method="mixmix"), {}, "Did you mean 'mixmax'"),
        (MixMaxClassifier(folds=1), {}, "folds is 1"),
        (MixMaxRegressor(select_by="accuracy"), {}, "a regression does not have"),
        (MixMaxClassifier(KNeighborsClassifier()), {}, "takes no sample_weight"),
        (MixMaxClassifier(LogisticRegression(), max_depth=2), {}, "Set it on your estimator"),
        (MixMaxClassifier(), {"groups": ["a", "b"]}, "one label for each of the 4,000 rows"),
        (MixMaxClassifier(), {"groups": ["a", None] * 2000}, "missing in 2,000 rows"),
        (MixMaxClassifier(), {"groups": np.arange(4000)}, "the limit is 200"),
        (MixMaxClassifier(), {"y": ["a", None] * 2000}, "y is missing.*first in row 1"),
    ],
)
def test_bad_input_is_named(model, change, message):
    with pytest.raises(InputError, match=message):
        model.fit(**dict(zip(("X", "y", "groups"), coins(), strict=True)) | change)
