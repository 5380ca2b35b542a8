"""Test the reading of model sizes, run lengths, and runs that did not finish."""

import numpy as np
import pandas as pd
import pytest

from made_up_runs import DOMAINS, checkpoints, make_log
from mixmix import InputError, MixmixWarning
from mixmix.logs.sizing import describe_runs, sizing_of

LOG = make_log(12)
HISTORY = checkpoints(LOG)


@pytest.mark.parametrize(
    ("column", "small", "large"),
    [
        ("n_params", 70e6, 1.4e9),
        ("size", "70M", "1.4B"),
        ("config.model.num_parameters", "70m", "1400000000"),
        ("params (M)", 70, 1400),
        ("model", "pythia-70m-deduped", "Qwen2.5-1.4B"),
        ("arch", "llama70m", "llama1.4b"),
        ("model", "pile-20B-tokens-70M", "pile-20B-tokens-1.4B"),
        ("base", "org/lm_70m", "org/lm_1p4b"),
    ],
)
def test_sizes_are_read_as_they_are_written(read, column, small, large):
    runs = read(pd.concat([LOG.assign(**{column: one}) for one in (small, large)]))
    assert runs.scale["size"].tolist() == [70e6] * 12 + [1.4e9] * 12
    assert runs.account.used["model size"] == [column]
    assert runs.scale["run"].is_unique


def test_a_files_name_gives_the_size_if_nothing_else_does(read, tmp_path):
    paths = [tmp_path / f"runs_{size}.csv" for size in ("1m", "60M")]
    for path in paths:
        LOG.to_csv(path)
    assert describe_runs(read(paths[0], "--add", paths[1]).runs) == "24 runs; 1M, 60M parameters"
    mixtures = LOG[["run", *DOMAINS]]
    assert describe_runs(read(mixtures, *paths).runs) == "24 runs; 1M, 60M parameters"


def test_tables_of_unnamed_sizes_are_not_pooled_in_silence(read):
    larger = LOG.assign(**0.8 * LOG.filter(like="_loss"))
    with pytest.warns(MixmixWarning, match="tables' metrics differ by more than their mixtures"):
        read(LOG, larger)


def test_a_table_with_one_step_in_its_names_joins_one_with_several(read):
    named = HISTORY.assign(run=HISTORY.run + "/" + HISTORY.step.astype(str)).drop(columns="step")
    runs = read(named.assign(size="70M"), named[HISTORY.step == 1000].assign(size="1B"))
    assert describe_runs(runs.runs) == "24 runs with 48 checkpoints; 70M, 1B parameters; 1k steps"


def test_runs_of_two_lengths_are_not_checkpoints(read):
    short, long = LOG.assign(tokens="2B"), LOG.assign(tokens="6B", run=LOG.run + "-long")
    runs = read(pd.concat([short, long]))
    assert describe_runs(runs.runs) == "24 runs; 2B, 6B tokens"


def test_steps_become_tokens_where_the_log_gives_each_runs_total(read):
    runs = read(HISTORY.assign(max_steps=1000, total_tokens=4e9))
    assert (set(runs.scale["length"]), runs.runs.counts_tokens) == ({1e9, 2e9, 4e9}, True)


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [("Status", "FINISHED", "KILLED"), ("outcome", "ok", "preempted"), ("finished", True, False)],
)
def test_runs_that_broke_off_are_left_out(read, column, good, bad):
    table = LOG.assign(**{column: [bad] * 2 + [good] * 10})
    with pytest.warns(MixmixWarning, match=f"'{column}' marks them as .*: mix-00, mix-01"):
        assert list(read(table).weights.index) == list(LOG.run[2:])
    assert len(read(table, "--ignore", column).weights) == 12


def test_a_run_was_running_before_it_finished(read):
    table = HISTORY.assign(state=np.where(HISTORY.step == 1000, "finished", "running"))
    assert len(read(table).weights) == len(HISTORY)


@pytest.mark.parametrize(
    ("planned", "stopped"),
    [({}, 1), ({"max_steps": 1000}, 5), ({"train/lr": 1e-6 * (1100 - HISTORY.step)}, 5)],
)
def test_a_run_that_stopped_short_keeps_its_checkpoints(read, planned, stopped):
    is_lost = HISTORY.run.isin(LOG.run[:stopped]) & (HISTORY.step == 1000)
    runs = read(HISTORY[~is_lost].assign(**planned))
    assert set(runs.scale["final"]) == {1000}
    assert "not finished: mix-00" in describe_runs(runs.runs)
    assert len(runs.runs.last_checkpoints().weights) == 12 - stopped


def test_one_early_row_does_not_pass_for_a_result(read):
    with pytest.warns(MixmixWarning, match="stopped early.*: mix-00, mix-01"):
        runs = read(LOG.assign(_step=[300, 650] + [1000] * 10))
    assert list(runs.weights.index) == list(LOG.run[2:])


def test_the_real_run_is_placed_among_the_logs(read):
    runs = read(HISTORY.assign(params="70M")).runs
    sizing = sizing_of(runs, parameters=7e9, budget=1e12, run_tokens=2e9)
    assert sizing.of_real_run == {"parameters": 7e9, "run_tokens": 1e12}
    assert set(sizing.of_rows["run_tokens"]) == {0.5e9, 1e9, 2e9}
    with pytest.warns(MixmixWarning, match="counts steps.*--run-tokens"):
        assert sizing_of(runs, None, 1e12, None).of_real_run == {}
    with pytest.raises(InputError, match="has 410 parameters"):
        sizing_of(read(LOG.assign(size=410)).runs, 7e9, None, None)


@pytest.mark.parametrize(
    ("flag", "parameters", "budget", "run_tokens"),
    [
        ("--parameters", 1.5, None, None),
        ("--parameters", 7000, None, None),
        ("--token-budget", None, 300, 2e9),
        ("--token-budget", None, 1e12, 2),
    ],
)
def test_a_count_without_its_unit_is_refused(read, flag, parameters, budget, run_tokens):
    runs = read(HISTORY.assign(params="70M")).runs
    with pytest.raises(InputError, match=f"{flag} is .* Is a unit missing"):
        sizing_of(runs, parameters, budget, run_tokens)


@pytest.mark.parametrize(
    "table",
    [LOG.assign(step=1000), LOG.assign(step=[500, 2000] * 6), HISTORY, LOG],
    ids=["one length", "two lengths", "checkpoints", "no steps"],
)
def test_tokens_that_follow_the_mixture_are_not_taken_for_the_length(read, table):
    tokens = 16 * table.get("step", 1000) * (table[DOMAINS] @ [2000, 700, 250, 500])
    logged = table.assign(num_input_tokens_seen=tokens.round())
    with pytest.raises(InputError, match=r"follows the mixture.*--ignore num_input_tokens_seen"):
        read(logged)
    assert read(logged, "--ignore", "num_input_tokens_seen").scale.equals(read(table).scale)
    assert read(logged, "--length-column", "num_input_tokens_seen").runs.counts_tokens


def test_tokens_are_the_length_if_the_batch_size_or_only_the_steps_differ(read):
    batches = np.tile([1e6, 4e6], 6) * np.random.default_rng(0).uniform(1, 1.01, 12)
    steps = (1e9 / (LOG[DOMAINS] @ [2000, 700, 250, 500])).round()
    for table in (LOG.assign(step=1000, tokens=1000 * batches), LOG.assign(step=steps, tokens=1e9)):
        assert read(table).account.used["length"] == ["tokens"]
