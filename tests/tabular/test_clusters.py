"""Test that no split separates duplicate rows, or rows that share a key."""

import json

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

from mixmix import InputError, MixMaxClassifier, MixmixWarning
from mixmix.cli import main
from mixmix.readers.tables.options import TableData
from mixmix.tabular.clusters import find_clusters
from mixmix.tabular.dataset import load
from mixmix.tabular.leaks import warn_of_keys
from mixmix.tabular.rows import EncodedRows, assign_folds
from mixmix.tabular.stopping import HeldOutLosses

FEATURES = ["width", "depth", "weather"]
strict = pytest.mark.filterwarnings("error::mixmix.errors.MixmixWarning")


def wells(count=120, readings=8, seed=0):
    """Make repeated readings of wells with random labels. A loss below log 2 means memorisation."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, 2)), columns=FEATURES[:2])
    table = table.assign(well_id=rng.permutation(count), dry=rng.integers(2, size=count))
    table = table.assign(valley=rng.choice(["upper", "lower"], count))
    table = table.loc[table.index.repeat(readings)].sample(frac=1, random_state=0)
    return table.assign(weather=rng.normal(size=len(table))).reset_index(drop=True)


def same_partition(ours, theirs):
    return np.array_equal(pd.factorize(ours)[0], pd.factorize(theirs)[0])


@pytest.mark.filterwarnings("ignore:The model overfits")
@pytest.mark.parametrize("estimator", [None, DecisionTreeClassifier(min_samples_leaf=4)])
@pytest.mark.parametrize("by", ["key", "repeats"])
def test_validation_is_no_better_than_a_coin_where_nothing_can_be_learnt(by, estimator):
    table, new = wells(), wells(1000, 1, seed=1)
    columns, key = (FEATURES, table["well_id"]) if by == "key" else (FEATURES[:2], None)
    model = MixMaxClassifier(estimator, random_state=0)
    model.fit(table[columns], table["dry"], table["valley"], keep_together=key)
    assert model.candidates_["worst"].min() > 0.65
    assert estimator or log_loss(new["dry"], model.predict_proba(new[columns])) < 0.75


def test_a_key_travels_through_a_pipeline_beside_sample_weights():
    table, weights = wells(), np.arange(960) % 3
    pipeline = make_pipeline("passthrough", MixMaxClassifier(random_state=0, max_depth=3))
    given = {"groups": table["valley"], "keep_together": table[["valley", "well_id"]]}
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline.fit(table[FEATURES], table["dry"], sample_weight=weights, **given)
    assert pipeline[-1].candidates_["worst"].min() > 0.65
    with pytest.raises(InputError, match="keep_together must hold one label for each"):
        pipeline[-1].fit(table[FEATURES], table["dry"], keep_together="well_id")


@pytest.mark.parametrize("form", [pd.DataFrame, np.asarray, sparse.csr_matrix])
def test_repeats_and_keys_join_into_clusters(form):
    X = np.random.default_rng(0).normal(size=(40, 3))
    X[1], X[3], X[7], X[[8, 9], 0], X[9, 1:] = X[0], X[2], X[2], np.nan, X[8, 1:]
    keys = np.r_[-1, 5, 5, -1, 6, 6, np.full(34, -1)]
    expected = np.r_[0, 0, 0, 0, 1, 1, 2, 0, 3, 3, np.arange(10, 40)]
    assert same_partition(find_clusters(form(X), np.zeros(40, int), keys), expected)


def test_rows_that_are_equal_by_chance_are_not_clustered():
    rng = np.random.default_rng(0)
    coarse, y = rng.integers(6, size=(3000, 3)), rng.integers(2, size=3000)
    assert find_clusters(coarse, y) is None
    assert find_clusters(coarse, coarse.sum(axis=1) % 2) is None
    of_regions = rng.normal(size=(40, 5))[rng.integers(40, size=3000)]
    assert find_clusters(of_regions, y) is None
    # Among the same coarse rows, a measured target shows which are copies.
    copies = rng.integers(1000, size=3000)
    assert same_partition(find_clusters(coarse[copies], rng.normal(size=1000)[copies]), copies)


@pytest.mark.parametrize("seed", range(20))
def test_clusters_that_span_groups_leave_every_group_in_the_first_two_folds(seed):
    rng = np.random.default_rng(seed)
    clusters = np.r_[np.arange(60), rng.choice(60, 5, replace=False).repeat(20)]
    groups = np.r_[np.zeros(60, int), np.ones(100, int)]
    fold = assign_folds(groups, rng.integers(2, size=160), 5, rng, clusters)
    assert (pd.Series(fold).groupby(clusters).nunique() == 1).all()
    assert {*groups[fold == 0]} == {*groups[fold == 1]} == {0, 1}


def test_copies_do_not_shrink_a_standard_error():
    losses, groups = np.random.default_rng(0).random(50), np.arange(50) % 2
    copies = np.arange(50).repeat(9)
    rows = EncodedRows(copies, copies, groups[copies], ("a", "b"), None, copies)
    ours = HeldOutLosses.of(*rows.cluster_means(losses[copies]))
    assert ours.errors == pytest.approx(HeldOutLosses.of(losses, groups).errors)


def test_a_group_of_a_few_clusters_is_too_small_to_measure():
    table = wells()
    groups = np.where(table["well_id"] < 3, "spring", table["valley"])
    with pytest.warns(MixmixWarning, match=r"5 sets that are kept together.*'spring' \(24\)"):
        model = MixMaxClassifier(n_estimators=2)
        model.fit(table[FEATURES], table["dry"], groups, keep_together=table["well_id"])
    assert model.weights_["spring"] == pytest.approx(24 / 960)


@strict
@pytest.mark.parametrize(
    ("name", "values", "is_key"),
    [
        ("wellId", lambda well: well, True),
        ("Subject", lambda well: well % 12, True),
        ("bore", lambda well: "B" + well.astype(str), True),
        ("bore", lambda well: well * 7919, True),
        ("pump_type_id", lambda well: well % 25, False),
        ("family", lambda well: well % 12, False),
        ("age", lambda well: well, False),
        ("village", lambda well: "V" + (well.index % 100).astype(str), False),
        ("reading_id", lambda well: well.index, False),
    ],
)
def test_a_column_that_looks_like_a_key_gets_a_warning(name, values, is_key):
    table = wells()
    X = pd.DataFrame({name: values(table["well_id"])})
    if is_key:
        with pytest.warns(MixmixWarning, match=f"'{name}' looks like a key.*as keep_together"):
            MixMaxClassifier(method="natural", n_estimators=1).fit(X, table["dry"], table["valley"])
    else:
        warn_of_keys(X, table["dry"].to_numpy(), None, "")


def test_a_code_whose_rows_have_nearly_one_value_gets_a_warning():
    table = wells()
    X = pd.DataFrame({"bore": "B" + table["well_id"].astype(str)})
    with pytest.warns(MixmixWarning, match="'bore' looks like a key"):
        warn_of_keys(X, (table["depth"] + table["weather"] / 10).to_numpy(), None, "")


def loaded(table, path, **settings):
    table.to_csv(path, index=False)
    return load(TableData(path=path, target="dry", group="valley", **settings))


@pytest.mark.filterwarnings("ignore:Group 'spring' is too small")
def test_the_test_rows_share_no_key_with_training_even_beside_a_tiny_group(tmp_path):
    table = wells()
    table.loc[:8, "valley"] = "spring"
    train, test = loaded(table, tmp_path / "a.csv", keep_together="WELL ID").split(0.2, 0)
    assert {*train.X["width"]}.isdisjoint(test.X["width"]) and 20 * 8 <= len(test.y) <= 24 * 8
    assert list(train.X) == FEATURES and train.identifiers == ["well_id"]


@pytest.mark.filterwarnings("ignore:Left out as identifiers")
def test_repeats_stay_together_under_other_row_numbers_but_not_in_a_released_run(tmp_path):
    table = wells().drop(columns=["weather", "well_id"]).reset_index()
    for version in (3, 2):
        train, test = loaded(table, tmp_path / "a.csv", reader_version=version).split(0.2, 0)
        assert {*train.X["width"]}.isdisjoint(test.X["width"]) == (version == 3)


def test_a_key_that_is_no_feature_still_gets_its_warning(tmp_path):
    with pytest.warns(MixmixWarning, match=r"'well_id' looks like a key.*data\.keep_together"):
        loaded(wells(), tmp_path / "a.csv", ignore="well_id")


def test_a_run_reports_an_honest_loss_for_every_method(tmp_path):
    wells().to_csv(tmp_path / "a.csv", index=False)
    words = f"--data.path {tmp_path}/a.csv --data.target dry --data.group valley --out {tmp_path}/r"
    words += " --data.keep_together well_id --model.max_depth 3"
    assert main(f"train --config tabular.yaml {words}".split()) == 0
    methods = json.loads((tmp_path / "r" / "result.json").read_text())["methods"]
    assert all(0.6 < max(one["test_loss"].values()) < 1 for one in methods.values())
    assert len({*np.load(tmp_path / "r" / "methods" / "natural.npz")["document"]}) == 24
