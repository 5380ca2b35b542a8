import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.ensemble import RandomForestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from xgboost import XGBClassifier

from mixmix import InputError, MixMaxClassifier, MixMaxRegressor, MixmixWarning
from mixmix.tabular import base
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.table_experiment import oracle_predictions

pytestmark = pytest.mark.filterwarnings("ignore:The model overfits")
TREES = {"n_estimators": 8, "max_depth": 3, "folds": 2, "random_state": 0}
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "age": RNG.normal(size=400),
        "noise": RNG.normal(size=400),
        "job": RNG.choice(["cook", "nurse", "pilot"], 400),
        "floor": pd.Categorical(RNG.choice([1, 2, 10], 400)),
    }
)
SCORE = X["age"] + 2 * (X["job"] == "pilot") - (X["floor"] == 10)
GROUPS = RNG.choice(["north", "south"], 400)
BANDS = pd.cut(SCORE, [-9, 0, 1.5, 9], labels=["low", "mid", "top"]).astype(str)


def test_the_inner_model_takes_a_dataframe_whatever_its_category_codes():
    model = MixMaxClassifier(**TREES).fit(X, SCORE > 0.5, GROUPS)
    some = X[(X["job"] == "pilot") & (X["floor"] != 1)].astype({"floor": int})
    some = some.astype({"job": "category", "floor": "category"})
    for given in some, model.encode(some):
        inner = model.estimator_.predict_proba(given)
        np.testing.assert_allclose(inner, model.predict_proba(some), atol=1e-6)
    assert {"age", "job", "floor"} <= model.estimator_.get_booster().get_score().keys()


@pytest.mark.parametrize("estimator", [None, RandomForestClassifier(5, random_state=0)])
def test_importances_and_encoded_rows_carry_the_names(estimator):
    table = X[["noise", "age"]].assign(**{"day[0]": pd.Timestamp("2020-01-01"), "place": 0})
    if estimator is None:
        table["place"] = RNG.choice(["Köln", "Ems", "Århus"], 400)
    model = MixMaxClassifier(estimator, method="natural", **(TREES if estimator is None else {}))
    model.fit(table, X["age"] > 0, GROUPS)
    assert list(model.feature_importances_.index) == list(table)
    assert model.feature_importances_.idxmax() == "age"
    inner = model.estimator_.predict_proba(model.encode(table.iloc[:, ::-1]))
    np.testing.assert_allclose(inner, model.predict_proba(table), atol=1e-6)


def test_shap_values_of_an_additive_model_are_its_terms():
    table = pd.DataFrame({"a": np.arange(400) % 2, "b": np.arange(400) // 2 % 2, "idle": 7})
    model = MixMaxRegressor(method="natural", n_estimators=40, max_depth=1, random_state=0)
    values = model.fit(table, 4 * table["a"] - 2 * table["b"], GROUPS).shap_values(table[5:9])
    terms = {"a": 4 * table["a"] - 2, "b": 1 - 2 * table["b"], "idle": 0, "(bias)": 1}
    expected = pd.DataFrame(terms)[5:9]
    pd.testing.assert_frame_equal(values, expected, check_dtype=False, atol=0.06)


def test_shap_values_sum_to_a_classifiers_logits():
    two = MixMaxClassifier(**TREES).fit(X, SCORE > 0.5, GROUPS)
    sums = two.shap_values(X).sum(axis=1)
    np.testing.assert_allclose(expit(sums), two.predict_proba(X)[:, 1], atol=1e-5)
    three = MixMaxClassifier(**TREES).fit(X, BANDS, GROUPS)
    values = three.shap_values(X)
    sums = np.column_stack([values[label].sum(axis=1) for label in three.classes_])
    np.testing.assert_allclose(softmax(sums, axis=1), three.predict_proba(X), atol=1e-5)
    with pytest.raises(InputError, match="no ensemble"):
        MixMaxClassifier(ensemble=True, **TREES).fit(X, BANDS, GROUPS).shap_values(X)


@pytest.mark.parametrize("stays_sparse", [False, True])
@pytest.mark.parametrize("extra", [{}, {"stages": 1}])
def test_a_sparse_matrix_and_its_array_give_the_same_predictions(monkeypatch, stays_sparse, extra):
    monkeypatch.setattr(base, "DENSE_CELLS", 100 if stays_sparse else 10**6)
    y = (X["job"] == "pilot") ^ (X["floor"] == 10)
    pipeline = make_pipeline(OneHotEncoder(), MixMaxClassifier(**TREES, **extra))
    pipeline.fit(X[["job", "floor"]], y, mixmaxclassifier__groups=GROUPS)
    assert pipeline.score(X[["job", "floor"]], y) == 1
    matrix, model = pipeline[0].transform(X[["job", "floor"]]), pipeline[-1]
    with_zeros = sparse.coo_array(
        (matrix.toarray().ravel(), np.indices(matrix.shape).reshape(2, -1))
    )
    monkeypatch.setattr(base, "DENSE_CELLS", 600)
    for other in matrix, matrix.tocsc(), with_zeros:
        np.testing.assert_array_equal(
            model.predict_proba(other), model.predict_proba(matrix.toarray())
        )
    assert model.shap_values(matrix).shape == (400, 7)


def test_feature_types_are_the_users():
    codes = RNG.integers(12, size=(400, 2))
    settings = TREES | {"max_depth": 1, "feature_types": ["c", "q"]}
    model = MixMaxClassifier(**settings).fit(codes, codes[:, 0] % 2, GROUPS)
    assert (
        model.score(codes, codes[:, 0] % 2) == model.estimator_.score(codes, codes[:, 0] % 2) == 1
    )
    settings["feature_types"] = ["c", "c"]
    mixed = pd.DataFrame({"code": codes[:, 0], "job": X["job"]})
    assert (
        MixMaxClassifier(**settings)
        .fit(mixed, codes[:, 0] % 2, GROUPS)
        .score(mixed, codes[:, 0] % 2)
        == 1
    )


@pytest.mark.parametrize("sets", [[["age"], ["job", "floor"]], [[0], [2, 3]]])
def test_interaction_constraints_by_name_or_position(sets):
    model = MixMaxRegressor(interaction_constraints=sets, **TREES)
    model.fit(X, X["age"] * (X["job"] == "pilot"), GROUPS)
    effect = model.predict(X.assign(job="pilot")) - model.predict(X.assign(job="cook"))
    older = X.assign(age=2)
    later = model.predict(older.assign(job="pilot")) - model.predict(older.assign(job="cook"))
    np.testing.assert_allclose(effect, later, atol=1e-5)


def test_a_quantile_is_fitted():
    y = RNG.normal(size=400)
    model = MixMaxRegressor(objective="reg:quantileerror", quantile_alpha=0.9, **TREES)
    with pytest.warns(MixmixWarning, match="still chosen by squared error"):
        model.fit(X[["job"]], y, GROUPS)
    assert np.mean(y <= model.predict(X[["job"]])) == pytest.approx(0.9, abs=0.03)


def test_the_oracle_fits_a_quantile_too():
    scale = np.where(X["job"] == "pilot", 10, 1)
    y = np.random.default_rng(1).normal(size=400) * scale
    rows = Dataset(X[["job"]], y, np.zeros(400, int), ["all"], None, "y", [], [])
    upper = oracle_predictions(rows, rows, objective="reg:quantileerror", quantile_alpha=0.9)
    assert np.mean((y <= upper)[scale == 10]) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    "with_gaps",
    [
        lambda table: table.convert_dtypes().to_numpy(),
        lambda table: table.convert_dtypes().to_numpy().tolist(),
        lambda table: np.ma.array(table.fillna(7).to_numpy(), mask=table.isna()),
    ],
)
def test_any_kind_of_gap_in_an_array_is_missing(with_gaps):
    table = X[["age", "noise"]].mask(X["age"] > 1)
    ours, clean = (
        MixMaxRegressor(**TREES).fit(one, SCORE, GROUPS).predict(one)
        for one in (with_gaps(table), table.to_numpy())
    )
    np.testing.assert_array_equal(ours, clean)


@pytest.mark.parametrize(
    "params",
    [
        {"objective": "reg:pseudohubererror", "huber_slope": 2, "base_score": 5},
        {"objective": "reg:tweedie", "tweedie_variance_power": 1.3},
        {"objective": "reg:absoluteerror"},
        {"booster": "dart", "rate_drop": 0.1},
        {"monotone_constraints": [1, 0, 0, 0], "feature_weights": {"noise": 0.1}},
    ],
    ids=str,
)
def test_xgboosts_further_parameters_train(params):
    assert MixMaxRegressor(**TREES, **params).fit(X, SCORE + 5, GROUPS).score(X, SCORE + 5) > 0.7


def test_other_names_and_copied_parameters_mean_the_same():
    def fit(**params):
        return MixMaxClassifier(**params | TREES).fit(X, BANDS, GROUPS).predict_proba(X)

    expected = fit(learning_rate=0.05, reg_lambda=9)
    np.testing.assert_array_equal(fit(**{"eta": 0.05, "lambda": 9}), expected)
    np.testing.assert_array_equal(
        fit(**XGBClassifier(eta=0.05, reg_lambda=9).get_params()), expected
    )


@pytest.mark.parametrize(
    "model",
    [
        MixMaxClassifier(objective="multi:softprob", num_class=3, stages=1, **TREES),
        MixMaxClassifier(objective="multi:softmax", ensemble=True, **TREES),
        MixMaxClassifier(
            XGBClassifier(objective="multi:softprob", num_class=3, n_estimators=8), folds=2
        ),
    ],
)
def test_a_multiclass_objective_allows_a_group_without_some_class(model):
    groups = np.where(BANDS == "top", "north", GROUPS)
    assert (
        model.fit(X[["age"]].assign(score=SCORE), BANDS, groups).score(
            X[["age"]].assign(score=SCORE), BANDS
        )
        > 0.9
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"interaction_constraints": [["agee"]]}, "Did you mean 'age'"),
        ({"feature_types": ["q"]}, "1 types for 4 columns"),
        ({"feature_types": ["q"] * 4}, "'job', which holds categories"),
        ({"eta": 0.1, "learning_rate": 0.2}, "given twice"),
        ({"seed": 1}, "Set random_state"),
        ({"quantile_alpha": [0.1, 0.9]}, "one value"),
    ],
)
def test_bad_parameters_get_an_accurate_error(params, message):
    with pytest.raises(InputError, match=message):
        MixMaxRegressor(**params).fit(X, SCORE, GROUPS)


def test_columns_that_are_numbered_are_matched_by_name_too():
    table = pd.DataFrame(X[["age", "noise"]].to_numpy())
    model = MixMaxRegressor(**TREES).fit(table, X["age"], GROUPS)
    np.testing.assert_array_equal(model.predict(table[[1, 0]]), model.predict(table))
