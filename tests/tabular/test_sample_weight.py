import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.neighbors import KernelDensity
from sklearn.preprocessing import scale

from mixmix import InputError, MixMaxClassifier, MixMaxRegressor, WorstGroupScorer
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.densities import GaussianKernels
from mixmix.tabular.features import Feature
from mixmix.tabular.rows import EncodedRows
from mixmix.tabular.stopping import HeldOutLosses
from mixmix.tabular.table_experiment import oracle_predictions

TREES = {"n_estimators": 15, "max_depth": 2, "learning_rate": 0.6, "random_state": 0}
GROUPS = np.repeat(["large", "small"], [2000, 1000])
X, Y = np.zeros((3000, 1)), np.arange(3000) % 2
# Unweighted, both groups are fair coins. Weighted, they land heads 90% and 30% of the time.
SURVEY = 500 * np.where(GROUPS == "large", 0.1 + 0.8 * Y, 3 * (0.7 - 0.4 * Y))


@pytest.mark.parametrize(
    "settings",
    [
        TREES,
        TREES | {"stages": 1},
        TREES | {"ensemble": True},
        {"estimator": LogisticRegression(), "random_state": 0},
    ],
)
def test_the_weighted_coins_are_mixed_into_a_fair_one(settings):
    model = MixMaxClassifier(select_by=None, **settings).fit(X, Y, GROUPS, sample_weight=SURVEY)
    assert model.weights_ == pytest.approx({"large": 1 / 3, "small": 2 / 3}, abs=0.02)
    assert model.predict_proba(X[:1])[0, 1] == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(("method", "mean"), [("natural", 0.54), ("balanced", 0.6)])
def test_the_baselines_predict_the_weighted_mean(method, mean):
    model = MixMaxRegressor(method=method, **TREES).fit(X, Y, GROUPS, SURVEY)
    assert model.predict(X[:1])[0] == pytest.approx(mean, abs=0.005)
    assert model.weights_["large"] == pytest.approx(0.4 if method == "natural" else 0.5)


def rare_positives():
    """Make a table with about 6% positives, and return it with its negatives per positive."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 1))
    y = (x[:, 0] + rng.normal(size=1500) > 2.2).astype(int)
    return x, y, rng.integers(2, size=1500), (1 - y.mean()) / y.mean()


@pytest.mark.parametrize("survey", [None, 1.0 + np.arange(1500) % 3])
@pytest.mark.parametrize(
    "settings",
    [{"max_depth": 2, "random_state": 0}, TREES | {"stages": 1}, TREES | {"ensemble": True}],
)
def test_scale_pos_weight_equals_the_same_ratio_in_sample_weight(settings, survey):
    x, y, groups, ratio = rare_positives()
    by_parameter = MixMaxClassifier(scale_pos_weight=ratio, folds=2, **settings)
    by_parameter.fit(x, y, groups, survey)
    weights = np.where(y, ratio, 1) * (1 if survey is None else survey)
    by_rows = MixMaxClassifier(folds=2, **settings).fit(x, y, groups, weights)
    np.testing.assert_allclose(by_parameter.predict_proba(x), by_rows.predict_proba(x), atol=1e-6)
    assert by_parameter.weights_ == pytest.approx(by_rows.weights_)
    assert by_parameter.predict(x)[y == 1].mean() > 0.5
    assert by_parameter.get_params()["scale_pos_weight"] == ratio


@pytest.mark.parametrize("stages", [None, 1])
def test_scale_pos_weight_raises_the_oracles_recall_too(stages):
    x, y, groups, ratio = rare_positives()
    rows = Dataset(pd.DataFrame(x), y, groups, ["a", "b"], ["no", "yes"], "y", [], [])
    settings = {"scale_pos_weight": ratio, "max_depth": 2, "random_state": 0}
    predictions = oracle_predictions(rows, rows, stages, folds=2, **settings)
    assert predictions.argmax(axis=1)[y == 1].mean() > 0.5


@pytest.mark.parametrize("ratio", [0, -1, np.inf, np.nan, "balanced"])
def test_a_bad_scale_pos_weight_is_refused(ratio):
    with pytest.raises(InputError, match=r"scale_pos_weight is .* above 0"):
        MixMaxClassifier(scale_pos_weight=ratio).fit(X, Y, GROUPS)


def test_the_papers_kernels_are_weighted():
    rng = np.random.default_rng(0)
    points, weights = scale(rng.normal(size=(200, 1))), rng.lognormal(size=200)
    rows = EncodedRows(points, np.zeros(200), np.zeros(200, int), ("all",), weights)
    ours = GaussianKernels(rows, [Feature("x", "number")]).log_density(points)
    exact = KernelDensity(bandwidth="scott").fit(points, sample_weight=weights)
    np.testing.assert_allclose(ours[:, 0], exact.score_samples(points), atol=1e-6)


def test_a_weight_of_zero_drops_a_row_and_the_scale_does_not_matter():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=600)}, index=rng.permutation(600))
    y, groups = table["x"] + rng.normal(size=600), rng.choice(["a", "b", "gone"], 600)
    kept = (groups != "gone") & (rng.random(600) < 0.8)
    weighted = MixMaxRegressor(**TREES).fit(table, y, groups, sample_weight=7.0 * kept)
    plain = MixMaxRegressor(**TREES).fit(table[kept], y[kept], groups[kept])
    assert weighted.weights_ == pytest.approx(plain.weights_)
    np.testing.assert_allclose(weighted.predict(table), plain.predict(table), atol=1e-6)


def test_uneven_weights_widen_a_groups_standard_error():
    rng = np.random.default_rng(0)
    weights, groups = rng.lognormal(size=500), np.zeros(500, int)
    draws = [HeldOutLosses.of(rng.normal(size=500), groups, weights) for _ in range(500)]
    observed = np.std([draw.means for draw in draws])
    assert np.mean([draw.errors for draw in draws]) == pytest.approx(observed, rel=0.1)


def test_a_search_routes_the_weights_to_the_fit_and_the_scorer():
    model, params = MixMaxRegressor(method="natural", **TREES), {"sample_weight": SURVEY}
    folds = [(np.arange(3000),) * 2]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_validate(
            model, X, Y, cv=folds, scoring=WorstGroupScorer(), params=params | {"groups": GROUPS}
        )
    assert scores["test_score"] == pytest.approx(-(0.3 * 0.46**2 + 0.7 * 0.54**2), abs=0.003)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (SURVEY[1:], "there are 3,000 rows"),
        (-SURVEY, "in row 0; it must be 0 or more"),
        (SURVEY * np.nan, "is nan in row 0"),
        (0, "is zero"),
        (GROUPS, "must hold numbers"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(InputError, match=message):
        MixMaxClassifier().fit(X, Y, GROUPS, weights)
