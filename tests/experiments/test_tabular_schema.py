"""A row's prediction is the same alone, in any batch, and from every form of file or table."""

import gzip
import json
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixmix import InputError, MixMaxRegressor, MixmixWarning
from mixmix.cli import main
from mixmix.experiments.tables.prediction import predict
from mixmix.readers.tables.options import TableData
from mixmix.tabular.dataset import load

pytestmark = pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
FEATURES = ["town", "postcode", "rent", "ratio", "rate", "signed", "insured"]


def leases(rows=240):
    """Generate a table where every column affects the target, and most cells are ambiguous."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "town": rng.choice(["Bad Ems", "Total", "Köln", "007"], rows),
            "postcode": rng.choice(["01067", "04109", "80331"], rows),
            "rent": rng.integers(800, 4000, rows) + rng.choice([0, 0, 0.5], rows),
            "ratio": rng.uniform(0.5, 3, rows).round(3),
            "rate": rng.integers(1, 300, rows) / 1000,
            "signed": pd.Timestamp("2021-01-01")
            + pd.to_timedelta(rng.integers(700, size=rows), "D"),
            "insured": pd.array(rng.random(rows) < 0.5, "boolean"),
        }
    )
    y = sum(column.rank(pct=True) for _, column in table.items())
    gaps = rng.random(table.shape) < 0.1
    gaps[:, 0] &= ~gaps[:, 1:].all(axis=1)
    gaps[:4] = ~np.eye(len(FEATURES), dtype=bool)[[0, 0, 2, 5]]  # rows that look like remarks
    table.loc[:1, "town"] = ["Total", "Bad Ems"]
    return table.mask(gaps).assign(site=rng.choice(["a", "b"], rows), y=y)


LEASES = leases()
BATCHES = st.lists(st.integers(0, 59), min_size=1, max_size=6)


def written(table, marks, date):
    """Format the table's cells as text, with these thousands and decimal marks and date format."""
    local = str.maketrans(",.", marks)
    styles = {
        "rent": lambda value: f"{value:,g} €".translate(local),
        "ratio": lambda value: f"{value:.3f}".translate(local),
        "rate": lambda value: f"{value:.1%}".translate(local),
        "signed": lambda value: value.strftime(date),
    }
    return table.assign(**{c: table[c].map(f, na_action="ignore") for c, f in styles.items()})


def save_workbook(table, path):
    book = openpyxl.Workbook()
    book.active.append(list(table))
    typed = table.astype({"postcode": float}).astype(object)
    for row in typed.where(table.notna(), None).to_numpy():
        book.active.append(list(row))
    for name, shown_as in ("postcode", "00000"), ("rate", "0.0%"):
        for row in book.active.iter_rows(min_row=2):
            row[list(table).index(name)].number_format = shown_as
    book.save(path)


def german(table):
    return written(table, ".,", "%d.%m.%y")


FORMS = {
    "german": lambda t, path: german(t).to_csv(path, sep=";", index=False),
    "no header": lambda t, path: german(t).to_csv(path, sep=";", index=False, header=False),
    "text in parquet": lambda t, path: german(t).to_parquet(path, index=False),
    "pandas": lambda t, path: t.iloc[:, ::-1].to_csv(path),
    "american": lambda t, path: written(t, ",.", "%b %d, %Y").to_csv(path, index=False),
    "tabs": lambda t, path: path.write_bytes(gzip.compress(t.to_csv(sep="\t").encode("utf-16"))),
    "parquet": lambda t, path: t.astype({"postcode": "Int64"}).to_parquet(path),
    "workbook": save_workbook,
}


def train(folder, *flags):
    words = "train --config tabular.yaml --data.target y --data.group site --methods natural"
    trees = "--model.n_estimators 30 --model.max_depth 4 --folds 2"
    places = ["--data.path", str(folder / "train"), "--out", str(folder / "run")]
    assert main([*words.split(), *trees.split(), *places, *flags]) == 0


def predicted(folder, **options):
    predict(folder / "run", folder / "new", folder / "out.csv", options)
    return pd.read_csv(folder / "out.csv")["prediction"].to_numpy()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run on the German file, and its predictions for the typed table."""
    folder = tmp_path_factory.mktemp("leases")
    FORMS["german"](LEASES, folder / "train")
    train(folder, "--data.categorical", "postcode")
    LEASES.to_parquet(folder / "new")
    expected = predicted(folder)
    assert np.corrcoef(expected, LEASES["y"])[0, 1] > 0.85
    return folder, expected


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=5)
@given(rows=BATCHES)
def test_a_rows_prediction_depends_on_neither_its_batch_nor_its_file(run, form, rows):
    folder, expected = run
    columns = [*FEATURES, "site"] if form == "no header" else FEATURES
    for batch in rows, rows[:1]:
        FORMS[form](LEASES.loc[batch, columns], folder / "new")
        np.testing.assert_array_equal(predicted(folder), expected[batch])


@pytest.mark.parametrize("form", ["german", "american", "workbook"])
def test_training_reads_the_same_table_from_every_form(tmp_path, form):
    FORMS[form](LEASES, tmp_path / "t")
    X = load(TableData(path=tmp_path / "t", target="y", group="site", categorical="postcode")).X
    for name in "rent", "ratio", "rate", "signed", "postcode":
        expected = LEASES[name].set_axis(X.index)
        pd.testing.assert_series_equal(X[name].astype(expected.dtype), expected)


def as_decimals(table):
    rent = table["rent"].map(lambda value: Decimal(str(value)), na_action="ignore")
    return table.assign(rent=rent, signed=table["signed"].dt.date)


TABLES = {
    "pandas": lambda table: table.iloc[:, ::-1],
    "categories": lambda table: table.astype({"town": "category", "postcode": "Int64"}),
    "from a database": as_decimals,
    "arrow types": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "text": lambda table: written(table, ",.", "%m/%d/%Y"),
    "polars": lambda table: pl.from_pandas(table).cast({"signed": pl.Date})[:, ::-1],
    "arrow": lambda table: pa.Table.from_pandas(table),
    "array": lambda table: table.to_numpy(),
    "lists": lambda table: table.astype(object).where(table.notna(), None).to_numpy().tolist(),
}


@pytest.fixture(scope="module", params=["pandas", "text", "polars"])
def fitted(request):
    X = TABLES[request.param](LEASES[FEATURES])[FEATURES]
    model = MixMaxRegressor(method="natural", n_estimators=30, folds=2, random_state=0)
    model.fit(X, LEASES["y"], LEASES["site"])
    kinds = [feature.kind for feature in model.features_[:6]]
    assert kinds == ["category", "category", "number", "number", "number", "date"]
    return model, model.predict(X), request.param


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@settings(max_examples=3)
@given(rows=BATCHES)
def test_an_estimators_prediction_depends_on_neither_the_batch_nor_the_library(fitted, rows):
    model, expected, trained_on = fitted
    for form, convert in TABLES.items():
        if form == "text" and trained_on != "text":  # nothing says which way 1/2/2021 is meant
            continue
        for batch in rows, rows[:1]:
            X = convert(LEASES.loc[batch, FEATURES])
            np.testing.assert_array_equal(model.predict(X), expected[batch], form)


def small_run(folder, x, *flags):
    table = pd.DataFrame({"x": np.resize(x, 200), "site": np.repeat(["a", "b"], 100)})
    table.assign(y=np.resize(np.arange(len(x)) * 2.5, 200)).to_csv(folder / "train", index=False)
    train(folder, "--data.task", "regression", *flags)


def test_xgboosts_mark_for_missing_is_kept_also_for_runs_that_did_not_save_it(tmp_path):
    small_run(tmp_path, [1, 2, -1], "--model.missing", "-1")
    (tmp_path / "new").write_text("x\n-1\n1\n")
    assert predicted(tmp_path) == pytest.approx([5, 0], abs=0.01)
    description = tmp_path / "run/models/natural/model.json"
    saved = json.loads(description.read_text())
    del saved["missing"]
    description.write_text(json.dumps(saved))
    assert predicted(tmp_path) == pytest.approx([5, 0], abs=0.01)


def test_one_column_with_gaps_spaces_and_commas(tmp_path):
    small_run(tmp_path, ["Bad Ems", "Rio, RJ", None])
    (tmp_path / "new").write_text("x\nRio, RJ\n\nBad Ems\nRio, RJ\n\n")
    assert predicted(tmp_path) == pytest.approx([2.5, 5, 0, 2.5], abs=0.01)


def test_an_empty_row_is_predicted_or_named(run):
    folder, expected = run
    gap = LEASES.reindex([5, -1, 6])
    for form in "german", "workbook", "parquet":
        FORMS[form](gap[FEATURES], folder / "new")
        assert predicted(folder)[[0, 2]].tolist() == expected[[5, 6]].tolist()
    FORMS["german"](gap, folder / "new")
    with pytest.warns(MixmixWarning, match="skipped line 3, an empty row"):
        assert len(predicted(folder)) == 2


@pytest.mark.parametrize(
    "text", ["plot,x,y\n,mm,t\nA,2,\nB,1,\n", "plot,x,y\n,mm,\nA,2,\nB,1,\n", "X\nmm\n2\n1\n"]
)
def test_the_units_of_the_training_file_get_no_prediction(text, tmp_path):
    rows = "".join(f"P{n},{n % 3},{'ab'[n % 2]},{n % 3 * 2.5}\n" for n in range(90))
    (tmp_path / "old.csv").write_text("plot,x,site,y\n,mm,,t\n" + rows)
    words = f"--data.path {tmp_path}/old.csv --data.target y --data.group site --methods natural"
    assert main(f"train --config tabular.yaml {words} --out {tmp_path}/run".split()) == 0
    (tmp_path / "new").write_text(text)
    with pytest.warns(
        MixmixWarning, match="skipped line 2 above the data, assuming .* a title or units"
    ):
        assert predicted(tmp_path) == pytest.approx([5, 2.5], abs=0.05)


def test_a_flag_settles_what_training_could_not_know(tmp_path):
    small_run(tmp_path, ["2024-02-03", "2024-03-02"])
    (tmp_path / "new").write_text("x\n02/03/2024\n")
    with pytest.raises(InputError, match=r"data\.day_first"):
        predicted(tmp_path)
    words = ["predict", *(str(tmp_path / name) for name in ("run", "new")), "--out"]
    assert main([*words, str(tmp_path / "out.csv"), "--data.day_first", "true"]) == 0
    assert pd.read_csv(tmp_path / "out.csv")["prediction"][0] == pytest.approx(2.5, abs=0.01)
    assert main([*words, str(tmp_path / "out.csv"), "--data.decimal", ";"]) == 2


def test_a_run_of_the_first_release_still_reads_a_percentage_as_points(tmp_path):
    small_run(tmp_path, ["5%", "50%"], "--data.reader_version", "1")
    description = tmp_path / "run/models/natural/model.json"
    saved = json.loads(description.read_text())
    del saved["data"]["reader_version"], saved["features"][0]["notation"]
    description.write_text(json.dumps(saved))
    (tmp_path / "new").write_text("x\n50%\n5%\n")
    assert predicted(tmp_path) == pytest.approx([2.5, 0], abs=0.01)


@pytest.mark.parametrize("classify", [True, False])
def test_columns_that_give_the_target_away_are_named_and_no_others(tmp_path, classify):
    rng = np.random.default_rng(0)
    score = np.sort(rng.normal(size=400))
    y = np.where(score > 0.5, "yes", "no") if classify else score
    leaks = {"cubed": score**3}
    if classify:
        leaks |= {"recoded": np.where(score > 0.5, "L", "K")}
        leaks |= {"paid_out": np.where(score > 0.5, rng.random(400), np.nan)}
    honest = {"strong": score + 0.3 * rng.normal(size=400), "constant": 1}
    table = pd.DataFrame(leaks | honest | {"site": rng.choice(["a", "b"], 400), "y": y})
    table.to_csv(tmp_path / "t.csv", index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        load(TableData(path=Path(tmp_path / "t.csv"), target="y", group="site"))
    (message,) = (str(warning.message) for warning in caught)
    assert {name for name in table if f"{name!r}" in message} == {*leaks, "y"}
