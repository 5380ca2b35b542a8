import numpy as np
import pandas as pd

from reproduction import stress_tables
from reproduction.trials import Study


def test_a_case_ranks_the_methods_as_the_closed_form_does(tmp_path, monkeypatch, capsys):
    """The small group's target is 2 higher. Its loss is 3.24 on natural weights, and 1 at best."""
    groups, x = np.repeat(["large", "small"], [900, 100]), np.arange(1000) % 2
    (tmp_path / "tabular").mkdir()
    table = pd.DataFrame({"x": x, "g": groups, "y": x + 2.0 * (groups == "small") + 0.5})
    table.to_csv(tmp_path / "tabular" / "t.csv", index=False)
    tables = {"offsets": {"path": "t.csv", "target": "y", "group": "g"}}
    monkeypatch.setattr(stress_tables, "SIZES", (None,))
    study = Study(tmp_path, full=False, trials=1, seed=100, data=tmp_path)

    [(name, losses)] = stress_tables.cases(study, tables)
    assert name == "offsets, all rows"
    for method in "mixmax", "balanced", "minimax":
        assert 0.95 < losses[method][0] < 1.15
    for method in "natural", "early-stopped XGBoost":
        assert 2.8 < losses[method][0] < 3.4
    capsys.readouterr()
    assert list(stress_tables.cases(study, tables)) == [(name, losses)]
    assert not capsys.readouterr().out
