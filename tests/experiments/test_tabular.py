import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wandb
from sklearn.metrics import log_loss

from mixmix import InputError, MixmixWarning
from mixmix.cli import main
from mixmix.experiments.run import train
from mixmix.experiments.run_config import load_config
from mixmix.experiments.tables.prediction import predict
from mixmix.experiments.tables.table_run import example_table
from mixmix.readers.tables import acs
from mixmix.tabular import table_experiment
from mixmix.tabular.dataset import load
from wandb_files import read_offline_run

pytestmark = pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
FEW_TREES = ["--model.n_estimators", "8", "--model.max_depth", "3", "--model.learning_rate", "0.5"]
COLUMNS = {"path": "t.csv", "target": "relapsed", "group": "clinic"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table():
    table = example_table().head(1500)
    table.to_csv("t.csv", index=False)
    return table


def configure(*words, name="tabular.yaml", **data):
    flags = [word for key, value in data.items() for word in (f"--data.{key}", str(value))]
    return load_config(name, ["--out", "run", *FEW_TREES, *words, *flags])


def dataset(table=None, **data):
    if table is not None:
        table.to_csv("t.csv", index=False)
    return load(configure(**COLUMNS | data).data)


def run(methods="natural", *words, **data):
    return train(configure("--methods", methods, *words, **COLUMNS | data))[0]


def predicted(file):
    predict(Path("run"), Path(file), Path("out.csv"))
    return pd.read_csv("out.csv")


def test_the_shipped_config_needs_no_data_and_its_saved_model_is_the_one_tested():
    assert not main(["train", "--config", "tabular.yaml", "--out", "run", *FEW_TREES])
    methods = json.loads(Path("run/result.json").read_text())["methods"]
    worst = {name: max(method["test_loss"].values()) for name, method in methods.items()}
    assert worst["oracle"] < worst["mixmax"] < worst["balanced"] < worst["natural"]
    assert methods["mixmax"]["proposed_weights"].keys() == {"city", "town", "village"}
    on_village = {name: row["village"] for name, row in methods["mixmax"]["proxy_loss"].items()}
    assert on_village["village"] < on_village["town"] < on_village["city"]

    assert not main(["predict", "run", "run/example.csv", "--out", "out.csv"])
    _, test = dataset(path="run/example.csv").split(0.2, seed=0)
    village = test[test.groups == 2]
    out = pd.read_csv("out.csv").loc[village.X.index]
    loss = log_loss(village.y, out["probability_yes"])
    accuracy = np.mean((out["prediction"] == "yes") == village.y)
    assert methods["mixmax"]["test_loss"]["village"] == pytest.approx(loss, rel=1e-5)
    assert methods["mixmax"]["test_accuracy"]["village"] == pytest.approx(accuracy)


def test_a_run_continues_where_it_stopped_and_only_on_the_same_data(table, monkeypatch):
    fit, fitted = table_experiment.fit, []

    def fit_or_die(train, method, **settings):
        fitted.append(method)
        if fitted == ["mixmax-paper", "natural"]:
            raise KeyboardInterrupt
        return fit(train, method=method, **settings)

    monkeypatch.setattr(table_experiment, "fit", fit_or_die)
    with pytest.raises(KeyboardInterrupt):
        run("mixmax-paper,natural")
    table.to_csv("t.csv", sep=";", decimal=",", index=False)
    assert list(run("mixmax-paper,natural").methods) == ["mixmax-paper", "natural"]
    assert fitted == ["mixmax-paper", "natural", "natural"]
    table.assign(dose=table["dose"] + 1).to_csv("t.csv", index=False)
    with pytest.raises(InputError, match="has changed"):
        run("mixmax-paper,natural")


@pytest.mark.parametrize(
    "setting", ["max_dept=2", "max_depth=deep", "subsample=7", "n_estimators=x"]
)
def test_a_bad_setting_leaves_the_folder_free_for_the_fixed_command(table, setting):
    with pytest.raises(InputError, match="XGBoost"):
        run("natural", f"--model.{setting}")
    assert run().methods["natural"].test_loss


def test_the_result_says_when_plain_training_is_as_good(table):
    table.assign(dose=0, age=0, smoker=0, relapsed=np.arange(1500) % 2).to_csv("t.csv", index=False)
    result = run("mixmax,natural")
    assert result.methods["mixmax"].weights == result.methods["natural"].weights
    assert "Plain training is already as good" in result.methods["mixmax"].warnings[-1]


def test_awkward_rows_and_columns_are_handled_and_reported(table):
    table = table.assign(patient_id=np.arange(1500) * 7, name=[f"n{i}" for i in range(1500)], x="")
    table.loc[:2, "clinic"] = "trio"
    table.loc[3:6, "clinic"] = "?"
    table.loc[20, "smoker"] = "Never"
    table.loc[7:8, "relapsed"] = None
    table.loc[table["clinic"] == "village", "relapsed"] = "no"
    table.loc[table.index[table["clinic"] == "city"][-1], "relapsed"] = "unclear"
    table.to_csv("t.csv", index=False)
    result = run("mixmax,oracle")
    messages = " ".join(result.warnings + result.methods["mixmax"].warnings)
    for notice in (
        "4 of 1,500 rows, which have no group (clinic)",
        "rows, which have no target (relapsed)",
        "identifiers: patient_id, name",
        "empty: x",
        "'Never' differ only in letter case",
        "'trio' is too small to test",
        "keep their natural share: 'trio' (3)",
        "'village' has no training row of class 'yes'",
    ):
        assert notice in messages
    assert result.provenance["features"] == ["age", "dose", "smoker"]
    assert result.methods["oracle"].test_accuracy["village"] == 1
    assert "trio" not in result.methods["mixmax"].test_loss
    assert predicted("t.csv")["patient_id"].tolist() == table["patient_id"].tolist()


def test_groups_from_crossed_columns_or_from_files(table):
    assert dataset(group="Clinic,SMOKER").names[:2] == ["city & current", "city & former"]
    Path("parts").mkdir()
    for number, (clinic, part) in enumerate(table.groupby("clinic")):
        part = part.drop(columns="clinic").iloc[:, :: -1 if number else 1]
        part.to_csv(f"parts/{clinic}.tsv.gz", sep="\t", index=False)
    for path in "parts", "parts/*.gz":
        found = dataset(path=path, group="null")
        assert found.labels.value_counts().to_dict() == table["clinic"].value_counts().to_dict()
        assert found.X["dose"].sum() == table["dose"].sum()


@pytest.mark.parametrize(
    ("values", "task", "classes"),
    [
        ([-1, 1], "null", ["-1", "1"]),
        ([0.0, 1.0, 2.0], "null", ["0", "1", "2"]),
        ([3, 4, 5], "null", None),
        ([0.5, 1.5, 2.5], "null", None),
        ([3, 4, 5], "classification", ["3", "4", "5"]),
        ([0, 1], "regression", None),
    ],
)
def test_the_task_follows_the_target_unless_it_is_set(table, values, task, classes):
    assert dataset(table.assign(relapsed=np.resize(values, 1500)), task=task).classes == classes


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"path": "nowhere.csv"}, "nowhere.csv does not exist"),
        ({"path": "null"}, "Set data.path"),
        ({"target": "null"}, "Set data.target to a column of t.csv: clinic, age"),
        ({"target": "relapse"}, "Did you mean 'relapsed'"),
        ({"group": "null"}, "Set data.group"),
        ({"group": "relapsed"}, "both data.target and data.group"),
        ({"task": "regression"}, "line 2, column 'relapsed'.*not a number"),
        ({"features": "[age, relapsed]"}, "is in data.features"),
        ({"ignore": "age,dose,smoker"}, "no column left"),
    ],
)
def test_bad_data_settings_are_named(table, data, message):
    with pytest.raises(InputError, match=message):
        dataset(**data)


def test_predict_reads_other_files_with_the_training_vocabulary(table):
    table = table.assign(smoker=table["smoker"].replace({"never": "007", "former": "1.50"}))
    table.to_csv("t.csv", index=False)
    run(target="dose")
    expected = predicted("t.csv")["prediction"]
    some = table[table["smoker"] != "current"]
    some.iloc[:, ::-1].drop(columns=["clinic", "dose"]).rename(columns=str.upper).to_parquet("a.pq")
    some.drop(columns="dose").to_csv("b.csv", header=False, index=False)
    for file in "a.pq", "b.csv":
        assert predicted(file)["prediction"].tolist() == expected[some.index].tolist()

    table.assign(smoker="pipe").to_csv("c.csv", index=False)
    with pytest.warns(MixmixWarning, match="such as 'pipe'"):
        assert len(predicted("c.csv")) == 1500
    table.drop(columns="age").to_csv("d.csv", index=False)
    with pytest.raises(InputError, match=r"d\.csv has no column 'age'"):
        predicted("d.csv")
    with pytest.raises(InputError, match="would overwrite"):
        predict(Path("run"), Path("t.csv"), Path("t.csv"))
    Path("run/models/natural/xgboost.ubj").write_bytes(b"")
    with pytest.raises(InputError, match="missing or damaged"):
        predicted("t.csv")


def test_predictions_stay_text_in_a_spreadsheet(table):
    labels = table["relapsed"].replace({"yes": "=1+1", "no": "-1"})
    table.assign(relapsed=labels, who=[f"@{i}" for i in range(1500)]).to_csv("t.csv", index=False)
    run()
    predicted("t.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert {row["prediction"] for row in rows} == {"'=1+1", "-1"}
    assert rows[0]["who"] == "'@0"


def test_celeba_in_its_original_form_equals_its_csv_form():
    names = ["Bald", "Attractive", "Male", "Pale_Skin", "Smiling", "Young"]
    values = np.random.default_rng(0).choice([-1, 1], (50, 6))
    images = [f"{number:06}.jpg" for number in range(50)]
    pd.DataFrame(values, pd.Index(images, name="image_id"), names).to_csv("a.csv")
    rows = (f"{i} {' '.join(f'{v:2}' for v in row)}" for i, row in zip(images, values, strict=True))
    Path("a.txt").write_text("\r\n".join(["50", " ".join(names) + " ", *rows]))
    original, as_csv = (load(configure(name="celeba", path=p).data) for p in ("a.txt", "a.csv"))
    assert list(original.X) == ["Bald", "Smiling"]
    assert original.fingerprint() == as_csv.fingerprint()


def census(path, relation):
    people = {"AGEP": [16, 30, 30, 30, 40, 50], "WKHP": [40, None, 40, 40, 40, 40], "PWGTP": 9}
    people |= {"PINCP": [900, 900, 100, 50_000, 50_001, 70_000], "SEX": [1, 1, 1, 1, 2, 2]}
    others = dict.fromkeys(["SCHL", "COW", "MAR", "OCCP", "POBP", "RAC1P"], "01")
    pd.DataFrame({"RT": "P", **people, **others, **relation}).to_csv(path, index=False)


def test_raw_census_files_of_any_year_become_acs_income():
    census("psam_p01.csv", {"RELP": [0, 0, 0, 0, 1, 13]})
    census("psam_p02.csv", {"RELSHIPP": [20, 20, 20, 20, 23, 22]})
    income = load(configure(name="acs_income", path="psam_p*.csv").data)
    assert [income.classes[y] for y in income.y] == ["False", "True", "True"] * 2
    assert income.X["RELP"].tolist() == [0, 1, 13] * 2


def test_folktables_finds_the_files_it_has_downloaded(monkeypatch):
    source = pytest.importorskip("folktables.load_acs")
    monkeypatch.setattr(source, "download_and_extract", lambda *_, **__: None)
    monkeypatch.setattr(acs, "STATES", ("AL",))
    with pytest.raises(InputError, match="AL did not download"):
        load(configure(name="acs_income").data)
    census(Path(os.environ["MIXMIX_CACHE"]) / "acs" / "psam_p01.csv", {"RELP": 0})
    assert len(load(configure(name="acs_income").data).y) == 3


@pytest.mark.parametrize(
    ("path", "target", "group", "groups", "classes"),
    [
        ("acs_income_2018.csv.gz", "PINCP", "SEX", 2, 2),
        ("adult.data", "15", "9", 5, 2),
        ("bank-additional-full.csv.gz", "y", "marital", 4, 2),
        ("diabetic_data.csv.gz", "readmitted", "gender", 3, 3),
        ("winequality-*.csv", "quality", "null", 2, 0),
    ],
)
@pytest.mark.slow
def test_real_tables_train_and_predict(real_data, path, target, group, groups, classes):
    result = run("balanced", path=real_data / "tabular" / path, target=target, group=group)
    assert len(result.group_sizes) == groups
    out = predicted(next((real_data / "tabular").glob(path)))
    assert sum(name.startswith("probability_") for name in out) == classes
    assert out["prediction"].notna().all()


def test_wandb_gets_the_weights_and_a_repeated_command_keeps_its_run(table):
    result, folder = train(configure("--wandb.project", "p", **COLUMNS))
    train(configure("--wandb.project", "p", **COLUMNS))
    wandb.teardown()
    files = sorted(folder.glob("wandb/offline-run-*/*.wandb"))
    first, *later = map(read_offline_run, files)
    assert {run.run_id for run in (first, *later)} == {first.run_id}
    logged = {key: value for row in first.history for key, value in row.items()}
    for group, loss in result.methods["mixmax"].test_loss.items():
        assert logged[f"mixmax/test_loss/{group}"] == loss
    assert first.axes["mixmax/*"] == "mixmax/step"
    assert first.artifacts["mixture"] == ["weights.json"]
