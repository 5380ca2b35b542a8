from functools import partial

import pytest

from mixmix.experiments.markov.markov_config import ChainsConfig
from reproduction import markov, markov_trials, toys
from reproduction.trials import Study


def study(folder, full=False):
    return Study(folder, full=full, trials=1, seed=0, data=None)


def test_an_experiment_gives_a_figure_and_a_table_and_runs_no_trial_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(markov_trials, "ChainsConfig", partial(ChainsConfig, max_length=2))
    monkeypatch.setattr(markov_trials, "EPOCHS", 1)
    monkeypatch.setattr(markov, "MAGNITUDES", (1.0,))
    markov.reuse(study(tmp_path))
    markov_trials.problem_of.cache_clear()
    table = (tmp_path / "reuse.md").read_text()
    assert table.count("converged solver") == 2 and "| -" not in table.replace("| ---", "")
    assert (tmp_path / "reuse.png").stat().st_size

    monkeypatch.delattr(markov_trials, "problem_of")
    markov.reuse(study(tmp_path))
    assert (tmp_path / "reuse.md").read_text() == table


def test_the_full_grid_is_chosen_on_validation_data(tmp_path, monkeypatch):
    def trial(seed, magnitude, rate, batch_size):
        return {"part": {"validation": abs(rate - 1e-3) + batch_size, "worst": -rate - batch_size}}

    def exact(seed, magnitude):
        return {"optimum": {"worst": 0.0}}

    monkeypatch.setattr(markov_trials, "exact", exact)
    line = markov.Line(trial, "part")
    chosen = markov._excess(study(tmp_path, full=True), line, {"magnitude": 1}, "worst", range(1))
    assert chosen == pytest.approx([-50.001])


def test_the_toys_table_has_the_balance_of_the_extremes(tmp_path):
    toys.run(study(tmp_path))
    assert "outside | converged solver | 0.000, 0.500, 0.500" in (tmp_path / "toys.md").read_text()
