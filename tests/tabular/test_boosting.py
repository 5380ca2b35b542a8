"""Test the default fit: early stopping, averaging, weight updates and the validation check."""

import numpy as np
import pytest
import xgboost as xgb
from scipy.special import expit
from sklearn.ensemble import GradientBoostingClassifier

from mixmix import MixMaxClassifier, MixMaxRegressor, MixmixWarning, WorstGroupScorer
from mixmix.mixture import MixMaxRule, Mixture
from mixmix.tabular.boosting_plan import BoostingPlan
from mixmix.tabular.merging import merge
from mixmix.tabular.stopping import HeldOutLosses, Stopping


def noisy(rows, seed=0):
    """Make a table with a weak signal, the same in both groups. The best loss is about 0.6."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 2))
    return X, (rng.random(rows) < expit(X[:, 0])).astype(int), rng.choice(["a", "b"], rows)


def offsets(sizes=(1800, 200)):
    """Make y = x in the large group and x + 2 in the small. Equal weights are best: x + 1."""
    groups = np.repeat(["large", "small"], sizes)
    x = np.arange(len(groups)) % 2
    return x[:, None], x + 2.0 * (groups == "small"), groups


class Recorder:
    def __init__(self, every=None):
        self.every, self.losses = every, []

    def on_stage_end(self, learner):
        self.losses.append(learner.group_losses())
        return Mixture({"a": 1, "b": 3})


@pytest.mark.parametrize(
    ("params", "classes"),
    [
        ({"objective": "binary:logistic"}, 2),
        ({"objective": "multi:softprob", "num_class": 3}, 3),
        ({"objective": "count:poisson"}, 5),
        ({"objective": "reg:absoluteerror"}, 5),
    ],
)
def test_a_merged_booster_is_the_weighted_mean_of_its_parts(params, classes):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(6, size=300), rng.normal(size=300)])
    y = (X[:, 0] + (X[:, 1] > 0)) % classes
    X[::9] = np.nan
    reading = {"feature_types": ["c", "q"], "enable_categorical": True}
    parts = [
        xgb.train(params | more, xgb.DMatrix(X[rows], y[rows], **reading), rounds)
        for rows, rounds, more in [
            (slice(100), 2, {}),
            (slice(100, 300), 5, {"num_parallel_tree": 2, "subsample": 0.5}),
        ]
    ]
    merged, rows = xgb.Booster(model_file=merge(parts, [0.25, 0.75])), xgb.DMatrix(X, **reading)
    assert merged.num_boosted_rounds() == 5
    for kind in "output_margin", "pred_contribs":
        first, second, ours = (b.predict(rows, **{kind: True}) for b in (*parts, merged))
        np.testing.assert_allclose(ours, 0.25 * first + 0.75 * second, atol=1e-5)


@pytest.mark.parametrize(
    "settings", [{}, {"method": "natural"}, {"method": "balanced"}, {"ensemble": True}]
)
def test_a_small_noisy_table_is_not_overfitted(settings):
    model = MixMaxClassifier(random_state=0, **settings).fit(*noisy(400))
    assert -WorstGroupScorer()(model, *noisy(10_000, seed=1)) < 0.64


@pytest.mark.parametrize(
    "settings",
    [{"n_estimators": 60}, {"estimator": GradientBoostingClassifier(max_depth=8, n_estimators=40)}],
)
def test_a_custom_model_worse_than_a_constant_gets_a_warning(settings):
    with pytest.warns(MixmixWarning, match="The model overfits"):
        MixMaxClassifier(random_state=0, folds=2, **settings).fit(*noisy(200))


@pytest.mark.parametrize(
    ("unit", "sizes"), [(1, (1800, 200)), (1e4, (1800, 200)), (1, (36e3, 4e3))]
)
def test_the_weights_level_the_groups_in_any_unit_and_at_any_size(unit, sizes):
    X, y, groups = offsets(np.array(sizes, int))
    model = MixMaxRegressor(random_state=0).fit(X, y * unit, groups)
    assert model.predict([[0], [1]]) / unit == pytest.approx([1, 2], abs=0.1)
    assert model.history_[0].as_dict() == pytest.approx({"large": 0.9, "small": 0.1})
    assert model.weights_["small"] == pytest.approx(0.5, abs=0.1)


def test_three_classes_are_mixed_into_even_odds():
    counts = np.array([[1600, 200, 200], [40, 320, 40], [20, 20, 160]])  # [group, class]
    groups, y = np.repeat(np.indices((3, 3)).reshape(2, -1), counts.ravel(), axis=1)
    model = MixMaxClassifier(random_state=0).fit(np.zeros((len(y), 1)), y, groups)
    assert model.predict_proba([[0]])[0] == pytest.approx([1 / 3] * 3, abs=0.02)


@pytest.mark.slow
def test_a_group_of_pure_noise_does_not_stop_the_others_learning():
    rng = np.random.default_rng(0)
    groups = np.arange(3000) % 10 == 0
    X = np.column_stack([rng.normal(size=3000), groups])
    y = np.where(groups, rng.random(3000) < 0.5, X[:, 0] > 0)
    model = MixMaxClassifier(random_state=0).fit(X, y, groups)
    assert -WorstGroupScorer()(model, X[~groups], y[~groups], groups[~groups]) < 0.3


def test_the_users_settings_reach_the_trees_and_the_estimator_is_the_model(tmp_path):
    X, y, groups = noisy(400)
    settings = {"n_estimators": 7, "max_depth": 1, "folds": 3, "method": "natural"}
    model = MixMaxClassifier(random_state=0, **settings).fit(X, y, groups)
    booster = model.estimator_.get_booster()
    assert booster.num_boosted_rounds() == 7
    assert [tree.count("leaf") for tree in booster.get_dump()] == [2] * 21
    assert model.estimator_.feature_importances_.argmax() == 0
    model.estimator_.save_model(tmp_path / "trees.ubj")
    loaded = xgb.XGBClassifier()
    loaded.load_model(tmp_path / "trees.ubj")
    np.testing.assert_allclose(loaded.predict_proba(X), model.predict_proba(X), atol=1e-6)


def test_a_setting_holds_for_every_shape_that_is_tried():
    shapes = BoostingPlan.of(500, {"max_depth": 2, "subsample": None}, None).shapes
    assert [(shape["max_depth"], shape["subsample"]) for shape in shapes] == [(2, 0.7)] * 2


@pytest.mark.parametrize(
    "params",
    [
        {"booster": "dart"},
        {"tree_method": "approx"},
        {"num_parallel_tree": 2},
        {"missing": -1.0, "max_bin": 16, "feature_weights": [1, 2], "eval_metric": ["auc"]},
        {"objective": "binary:hinge"},
    ],
)
def test_unusual_xgboost_parameters_train(params):
    X, y, groups = noisy(400)
    model = MixMaxClassifier(method="balanced", n_estimators=8, max_depth=1, **params)
    assert model.fit(X, y, groups).score(X, y) > 0.5


def test_a_callback_sees_the_losses_fall_and_its_weights_are_trained_on():
    callback = Recorder(every=2)
    model = MixMaxClassifier(callback=callback, select_by=None, n_estimators=7, max_depth=1)
    model.set_params(random_state=0).fit(*noisy(2000))
    assert len(callback.losses) == len(model.history_) - 1 == 4  # before rounds 0, 2, 4 and 6
    assert callback.losses[0] == pytest.approx(np.log(2), abs=0.01)
    assert (np.diff(callback.losses, axis=0) < 0).all()
    assert model.weights_ == {"a": 0.25, "b": 0.75}


def test_a_number_of_stages_is_how_often_the_callback_is_asked():
    callback = Recorder()
    MixMaxClassifier(callback=callback, stages=2, n_estimators=3, max_depth=1).fit(*noisy(400))
    assert len(callback.losses) == 2


def test_a_rule_that_asks_for_proxies_gets_them():
    model = MixMaxRegressor(callback=MixMaxRule("proxies"), random_state=0).fit(*offsets())
    assert model.proposed_weights_["small"] == pytest.approx(0.5, abs=0.02)


def test_caps_hold_at_every_stage_and_for_every_candidate(selections):
    model = MixMaxRegressor(callback=MixMaxRule(caps={"small": 0.3}), random_state=0)
    model.fit(*offsets())
    mixtures = [*model.history_, *selections[0].candidates.values()]
    assert max(mixture.as_dict()["small"] for mixture in mixtures) == pytest.approx(0.3)
    assert model.candidates_["worst"].min() == pytest.approx((2 - 2 * 0.3) ** 2, rel=0.05)
    assert model.predict([[0], [1]]).mean() == pytest.approx(0.5 + 2 * 0.3, abs=0.03)


def test_harmful_weights_are_refused_and_the_result_is_the_natural_model():
    class OnlyTheSmall:
        def on_stage_end(self, learner):
            return Mixture({"large": 0, "small": 1})

    X = np.random.default_rng(0).normal(size=(1030, 2))
    y, groups = X[:, 0] * X[:, 1], np.repeat(["large", "small"], [1000, 30])
    settings = {"n_estimators": 30, "random_state": 0}
    guarded = MixMaxRegressor(callback=OnlyTheSmall(), **settings).fit(X, y, groups)
    assert guarded.verdict_.startswith("Plain training is already as good")
    natural = MixMaxRegressor(method="natural", **settings).fit(X, y, groups)
    np.testing.assert_array_equal(guarded.predict(X), natural.predict(X))


def test_stopping_keeps_a_little_more_than_the_best_round():
    stopping, rounds = Stopping(None, 1000), 0
    while not stopping.should_stop(rounds):
        rounds += 1
        loss = 1 + abs(rounds - 100) / 100
        stopping.record(rounds, HeldOutLosses.of(np.full(4, loss), np.arange(4) % 2))
    assert rounds == 130 and stopping.should_keep(114) and not stopping.should_keep(116)


@pytest.mark.parametrize(("rows", "is_believed"), [(10, False), (10_000, True)])
def test_only_a_well_measured_group_can_stop_the_trees(rows, is_believed):
    groups = np.repeat([0, 1], [50_000, rows])
    losses = np.where(np.arange(len(groups)) % 10 == 0, 5.0, 0) * (1 + groups)  # means 0.5 and 1
    measured = HeldOutLosses.of(losses, groups)
    assert measured.means == pytest.approx([0.5, 1])
    assert measured.credible.max() == pytest.approx(1 if is_believed else 0.5, abs=0.03)
