import json

import numpy as np
import pandas as pd
import pytest

from mixmix import Scores, solve
from mixmix.cli import main

RNG = np.random.default_rng(0)
GROUPS = np.repeat([0, 1, 2], 30)
VALUES = RNG.normal(size=(90, 3)) - 6 + 2 * np.eye(3)[GROUPS]
VALUES[0, 1] = -np.inf
NAMES = ["web", "NA", "código"]
TABLE = pd.DataFrame(VALUES, columns=NAMES).assign(group=np.array(NAMES)[GROUPS])


def weights_of(path, *flags):
    assert main(["solve", str(path), "--out", f"{path}.json", *flags]) == 0
    return json.loads(path.with_name(f"{path.name}.json").read_text())["weights"]


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("s.npz", lambda path: np.savez(path, scores=VALUES, groups=GROUPS, names=NAMES)),
        ("s.csv", lambda path: TABLE.to_csv(path, index=False)),
        ("notes.csv", lambda path: TABLE.assign(note="checked").to_csv(path, index=False)),
        ("pandas.csv", TABLE.to_csv),
        ("twice.csv", lambda path: TABLE.reset_index(names="Unnamed: 0").to_csv(path)),
        ("index_and_numbers.csv", TABLE.assign(group=GROUPS).to_csv),
        ("ids.csv", TABLE.assign(doc=np.arange(90) // 2, sha="7f3a", day="2024-01-31").to_csv),
        ("s.parquet", TABLE.to_parquet),
        ("numbered.csv", lambda path: TABLE.assign(group=GROUPS).to_csv(path, index=False)),
        (
            "excel.csv",
            lambda p: TABLE.to_csv(p, index=False, sep=";", decimal=",", encoding="utf-16"),
        ),
    ],
)
def test_every_format_gives_the_librarys_answer(tmp_path, name, save):
    save(tmp_path / name)
    expected = solve(Scores(VALUES, GROUPS, names=NAMES)).as_dict()
    assert weights_of(tmp_path / name) == pytest.approx(expected)


def test_regression_under_shift_with_bounds_and_an_interval(tmp_path, capsys):
    predictions, density, targets = RNG.random((90, 3)), RNG.random((90, 3)), RNG.random(90)
    columns = [*NAMES, *(f"log_density_{name}" for name in NAMES)]
    table = pd.DataFrame(np.hstack([predictions, density]), columns=columns)
    table.assign(Group=TABLE["group"], target=targets).to_csv(tmp_path / "s.csv", index=False)
    found = weights_of(
        tmp_path / "s.csv", "--floor", "web=0.4", "--floor", "0.2", "--bootstrap", "9"
    )
    scores = Scores(predictions, GROUPS, names=NAMES, targets=targets, log_density=density)
    assert found == pytest.approx(solve(scores, floors=[0.4, 0.2, 0.2]).as_dict())
    assert "0.2000 to " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("group,a,b\na,-1,-2\nb,nan,-1\n", "line 3, column 'a' is NaN"),
        ("group,a,b\na,-1,-2\nb,low,-1\n", "line 3, column 'a': 'low' is not a number.\n"),
        ("group,a,b\na,-1,-2\n,-2,-1\n", "line 3: the group is missing"),
        ("group,a,b\na,-1,-2\nc,-2,-1\n", "group 'c' has no column"),
        ("group,a,b\na,-1,-2\na,-2,-1\n", "'b' is empty"),
        ("domain,a,b\na,-1,-2\nb,-2,-1\n", "no column 'group'"),
    ],
)
def test_a_bad_table_exits_with_2(tmp_path, capsys, text, message):
    (tmp_path / "s.csv").write_text(text)
    assert main(["solve", str(tmp_path / "s.csv")]) == 2
    assert message in capsys.readouterr().err


def test_numbers_that_read_both_ways_name_the_flag_that_settles_them(tmp_path, capsys):
    (path := tmp_path / "s.csv").write_text("group\ta\tb\na\t-1,250\t-2,500\nb\t-2,500\t-1,250")
    assert main(["solve", str(path)]) == 2 and "Set --decimal" in capsys.readouterr().err
    assert weights_of(path, "--decimal", ",") == pytest.approx({"a": 0.5, "b": 0.5})


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"scores": -VALUES}, "losses or probabilities"),
        ({"scores": np.exp(VALUES)}, "losses or probabilities"),
        ({"scores": np.roll(VALUES, 1, axis=1)}, "no group is scored best by its own proxy"),
        ({"scores": VALUES, "log_density": np.exp(VALUES)}, "If they are probabilities"),
        ({"scores": VALUES}, None),
        ({"scores": np.exp(VALUES), "targets": GROUPS}, None),
    ],
)
def test_numbers_of_the_wrong_kind_are_questioned(tmp_path, capsys, arrays, message):
    np.savez(tmp_path / "s.npz", groups=GROUPS, **arrays)
    main(["solve", str(tmp_path / "s.npz")])
    stderr = capsys.readouterr().err
    assert message in stderr if message else "s.npz" not in stderr


def test_pickled_arrays_are_not_loaded(tmp_path, capsys):
    np.savez(tmp_path / "s.npz", scores=VALUES, groups=GROUPS.astype(object))
    assert main(["solve", str(tmp_path / "s.npz")]) == 2
    assert "Python objects" in capsys.readouterr().err
