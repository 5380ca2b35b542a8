"""Test that logs in the formats of common tools are read the same as a clean table."""

import gzip
import json
import re

import numpy as np
import pandas as pd
import pytest

from made_up_runs import DOMAINS, checkpoints, make_log
from mixmix import InputError, MixmixWarning
from mixmix.cli import main
from mixmix.law import fitting
from mixmix.logs.parsing import limits, opening

LOG = make_log(12)
METRICS = [f"{domain}_loss" for domain in DOMAINS]
MIXTURES, RESULTS, HISTORY = LOG[["run", *DOMAINS]], LOG[["run", *METRICS]], checkpoints(LOG)
SHARES = LOG[DOMAINS].to_dict("records")


def assert_is_the_log(read, checkpoints=1):
    """Assert that the values equal LOG's. Columns are compared by position, not by name."""
    last = read.runs.last_checkpoints()
    ours, clean = np.c_[last.losses, last.weights], LOG[METRICS + DOMAINS].to_numpy()
    assert ours[ours[:, 0].argsort()] == pytest.approx(clean[clean[:, 0].argsort()], abs=2e-4)
    assert read.scale["run"].value_counts().tolist() == [checkpoints] * len(LOG)


def long(table, names, values, columns=METRICS):
    return table.melt([name for name in table if name not in columns], columns, names, values)


def pairs(form, between):
    return [between.join(form.format(*pair) for pair in one.items()) for one in SHARES]


ONE_ROW_A_RUN = {
    "long": [long(LOG, "metric", "value")],
    "long, under other headings": [long(LOG, "what", "reading")],
    "long, without names": [long(LOG.drop(columns="run"), "key", "value")],
    "long, with a counter": [long(LOG, "name", "value").reset_index()],
    "long, by domain": [long(LOG, "set", "loss").replace("_loss", "", regex=True)],
    "long metrics": [MIXTURES, long(RESULTS, "task", "score")],
    "long mixtures": [long(MIXTURES, "domain", "weight", DOMAINS), RESULTS],
    "JSON": [RESULTS.assign(data=list(map(json.dumps, SHARES)))],
    "pairs": [RESULTS.assign(data=pairs("{}:{}", ","))],
    "equals signs": [RESULTS.assign(data=pairs("{}={}", " "))],
    "Megatron": [RESULTS.assign(data=pairs("{1} /data/{0}", " "))],
    "percentages": [RESULTS.assign(data=pairs("{1:.3%} {0}", ", "))],
    "in the names": [RESULTS.assign(run=["lm-lr3-" + one for one in pairs("{}{:.5f}", "_")])],
    "between slashes": [RESULTS.assign(data=pairs("{1:.5f}", "/"))],
    "as NumPy prints": [RESULTS.assign(p=list(map(str, LOG[DOMAINS].to_numpy())))],
    "runs numbered in a path": [LOG.assign(run=[f"sweep/{number + 1}" for number in range(12)])],
    "two logs": [LOG[:7], LOG[7:]],
    "two pairs": [MIXTURES[:7], RESULTS[:7], MIXTURES[7:], RESULTS[7:]],
    "a plan and its results": [MIXTURES, LOG],
    "metrics in two tables": [MIXTURES, RESULTS.iloc[:, :3], RESULTS.iloc[:, [0, 3, 4]]],
    "a list": [
        RESULTS.assign(p=[str(list(one.values())) for one in SHARES]),
        "--domains",
        *DOMAINS,
    ],
    "unscaled": [RESULTS.assign(mix=[{k: 7 * v for k, v in one.items()} for one in SHARES])],
    "W&B's API": [
        pd.DataFrame(
            {
                "summary": LOG[METRICS].assign(_runtime=range(12), x=np.nan).to_dict("records"),
                "config": [{"lr": 0.001, "betas": [0.9, 0.95], "data": {"p": p}} for p in SHARES],
                "name": LOG.run,
            }
        ),
        "--ignore=summary.x",
    ],
    "W&B's table": [
        LOG.rename(columns={"run": "Name"}).assign(
            State="finished", Notes="-", Tags="", Created="2025-01-02T03:04:05.000Z", Sweep=""
        )
    ],
    "MLflow's search": [
        pd.concat([LOG[DOMAINS].add_prefix("params."), LOG[METRICS].add_prefix("metrics.")], axis=1)
        .assign(run_id=LOG.run, status="FINISHED", experiment_id=3)
        .assign(**{"params.warmup": [10, 20] * 6, "metrics.train_loss": LOG.web_loss})
    ],
}


@pytest.mark.parametrize("words", ONE_ROW_A_RUN.values(), ids=ONE_ROW_A_RUN)
def test_a_form_gives_the_clean_table(read, words):
    assert_is_the_log(read(*words))


def chart():
    lines = HISTORY.pivot(index="step", columns="run", values=METRICS)
    lines.columns = [f"{run} - {metric}" for metric, run in lines.columns]
    return lines.join(lines.add_suffix("__MIN")).rename_axis("Step").reset_index()


HISTORIES = {
    "wide": [HISTORY.sample(frac=1, random_state=0)],
    "without names": [HISTORY.drop(columns="run")],
    "with a counter for a name": [HISTORY.drop(columns="run").reset_index()],
    "from step 0": [pd.concat([HISTORY, LOG.assign(step=0, **dict.fromkeys(METRICS, 10.8))])],
    "a row for each metric": [
        pd.concat([HISTORY[["run", "step", *DOMAINS, metric]] for metric in METRICS])
    ],
    "among rows of training": [
        pd.concat([HISTORY, MIXTURES.assign(step=10, **{"train/loss": LOG.web_loss + 3})])
    ],
    "weights given once": [HISTORY.assign(**HISTORY[DOMAINS][:12])],
    "steps in the names": [
        HISTORY.assign(run=HISTORY.run + "/checkpoint-" + HISTORY.step.astype(str)).drop(
            columns="step"
        )
    ],
    "by epoch": [checkpoints(LOG, "epoch", (0.5, 1, 2))],
    "under another name": [checkpoints(LOG, "t"), "--length-column", "t"],
    "W&B's chart": [MIXTURES.rename(columns={"run": "Name"}), chart()],
    "W&B's chart, edited": [MIXTURES, chart().iloc[:, ::-1].assign(notes="-")],
    "MLflow's export": [
        MIXTURES.rename(columns={"run": "Run ID"}).assign(Duration="1.5h", Status="FINISHED"),
        long(HISTORY.drop(columns=DOMAINS), "key", "value")
        .rename(columns={"run": "run_id"})
        .assign(timestamp=lambda table: 1.7e12 + table.index),
    ],
    "metrics in a cell": [
        MIXTURES,
        long(HISTORY.drop(columns=DOMAINS), "task", "metrics")
        .rename(columns={"run": "data"})
        .assign(metrics=lambda table: [{"bpb": one, "count": 9} for one in table.metrics]),
    ],
}


@pytest.mark.parametrize("words", HISTORIES.values(), ids=HISTORIES)
def test_a_history_gives_runs_with_checkpoints(read, words):
    assert_is_the_log(read(*words), checkpoints=3)


def test_parquet_holds_records_as_they_are(read):
    assert_is_the_log(read(RESULTS.assign(data=SHARES), save=pd.DataFrame.to_parquet))


@pytest.mark.parametrize(
    "form", [{"orient": "records"}, {"orient": "records", "lines": True}, {"orient": "index"}]
)
def test_json_holds_a_record_for_each_run(read, tmp_path, form):
    LOG[METRICS].assign(data=SHARES).to_json(tmp_path / "log.json", **form)
    assert_is_the_log(runs := read(tmp_path / "log.json"))
    assert runs.account.used["mixture"] == ["data"]


@pytest.mark.parametrize("text", ['{"a": 1}\n{"a": ', "[1, 2]", "[]", "[" * 10**5], ids=len)
def test_other_json_is_refused(read, tmp_path, text):
    (tmp_path / "log.jsonl").write_text(text)
    with pytest.raises(InputError, match=r"log\.jsonl (is neither JSON|must hold a record)"):
        read(tmp_path / "log.jsonl")


def test_one_column_may_give_the_share_of_one_of_two_domains(read):
    runs = read(RESULTS.assign(code=100 * LOG.code), "--domains", "code")
    assert runs.weights["rest"].to_numpy() == pytest.approx(1 - LOG.code.to_numpy())


def test_a_checkpoints_path_may_say_everything(read):
    table = long(HISTORY, "set", "value")
    shares = table[DOMAINS].astype(str).agg("-".join, axis=1)
    paths = "/ckpts/160M_1-" + shares + "/" + table.step.astype(str)
    table = pd.concat([paths, "/data/valid." + table.set + ".bin", table.value], axis=1)
    runs = read(
        table,
        "--domains",
        *DOMAINS,
        save=lambda table, path: table.to_csv(path, sep="\t", header=False, index=False),
    )
    assert_is_the_log(runs, checkpoints=3)
    assert (list(runs.weights), set(runs.scale["size"])) == (DOMAINS, {160e6})


def write_results(path, scores, **content):
    results = {task: {"acc,none": one, "acc_stderr,none": 0.01} for task, one in scores.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps({"results": results, **content}))


def test_harness_results_are_found_by_the_runs_name_in_a_path(read, tmp_path):
    groups = {"group_subtasks": {"mmlu": ["mmlu_law"]}}
    for run, loss in zip(LOG.run, LOG.web_loss, strict=True):
        for step in (100, 200):
            folder = tmp_path / "evals" / f"__ckpts__{run}__step{step}"
            about = {
                "model_name": f"/ckpts/{run}/step{step}",
                "config": {"model_num_parameters": 9000},
            }
            write_results(folder / "results_2025-01-01T00-00.json", {"piqa": 0.5}, **about)
            scores = {"piqa": 1 / loss, "mmlu": 0.5 / loss, "mmlu_law": 0.3}
            write_results(folder / "results_2025-02-01T00-00.json", scores, **about, **groups)
    runs = read(MIXTURES, tmp_path / "evals")
    assert runs.higher_is_better == list(runs.losses) == ["mmlu/acc", "piqa/acc"]
    assert runs.left_out["mmlu_law/acc"] == "counted in its group's score"
    assert (set(runs.scale["size"]), set(runs.scale["length"])) == ({9000}, {100, 200})
    last = runs.runs.last_checkpoints().losses["piqa/acc"]
    assert last[LOG.run].to_numpy() == pytest.approx(1 / LOG.web_loss.to_numpy())


def test_harness_results_that_name_their_mixtures_keep_their_stated_directions(read, tmp_path):
    for web in range(10, 100, 10):
        path = tmp_path / "evals" / f"web{web}_code{100 - web}" / "results.json"
        results = {"wmt": {"ter,none": 60 + (web - 50) ** 2 / 101}}
        write_results(path, {}, results=results, higher_is_better={"wmt": {"ter": False}})
    assert read(tmp_path / "evals").metrics["wmt/ter"].direction == "lower (as the results say)"


@pytest.mark.parametrize("folder", ["evals", "later"])
@pytest.mark.parametrize(
    ("change", "setup"),
    [
        ({"n-shot": {"mmlu_law": 3}}, "3-shot"),
        ({"config": {"limit": 50}}, "0-shot limit=50"),
        ({"chat_template": "{{ messages }}"}, "0-shot chat"),
        ({"versions": {"mmlu_law": 2.0}}, "0-shot v2.0"),
    ],
)
def test_scores_that_were_measured_differently_are_not_pooled(
    read, tmp_path, folder, change, setup
):
    usual = {"n-shot": {"mmlu_law": 0}, "group_subtasks": {"mmlu": ["law"], "law": ["mmlu_law"]}}
    for run, loss in zip(LOG.run, LOG.web_loss, strict=True):
        write_results(tmp_path / "evals" / run / "results.json", {"mmlu": 1 / loss}, **usual)
    for run in LOG.run[:4]:
        path = tmp_path / folder / run / "results_2025-02-01T00-00.json"
        write_results(path, {"mmlu": 0.9}, **usual | change)
    words = [MIXTURES, *sorted({tmp_path / "evals", tmp_path / folder})]
    with pytest.raises(InputError, match=re.escape(f"--ignore '*({setup})'")):
        read(*words)
    if folder == "evals":
        scores = read(*words, "--ignore", f"*({setup})").losses["mmlu/acc"]
        assert scores[LOG.run].to_numpy() == pytest.approx(1 / LOG.web_loss.to_numpy())


def test_a_trial_evaluation_is_replaced_by_the_full_one(read, tmp_path):
    for run, loss in zip(LOG.run, LOG.web_loss, strict=True):
        write_results(tmp_path / run / "results_2025-02-01T00-00.json", {"piqa": 1 / loss})
    write_results(tmp_path / "mix-00" / "results.json", {"piqa": 0.9}, config={"limit": 10})
    assert read(MIXTURES, tmp_path).losses.max().item() == pytest.approx(1 / LOG.web_loss.min())


def test_a_broken_or_empty_folder_of_results_is_named(read, tmp_path):
    (folder := tmp_path / "evals").mkdir()
    with pytest.raises(InputError, match="evals is a folder with no results"):
        read(MIXTURES, folder)
    (folder / "results.json").write_text('{"results": {')
    with pytest.raises(InputError, match=r"results\.json is not JSON"):
        read(MIXTURES, folder)


def test_two_cells_with_a_mixture_are_refused(read):
    with pytest.raises(InputError, match="'seen' and another column both give values for 'books'"):
        read(RESULTS.assign(asked=SHARES, seen=SHARES))
    assert_is_the_log(read(RESULTS.assign(asked=SHARES, seen=SHARES), "--ignore", "seen"))


def test_a_damaged_cell_of_weights_is_named(read):
    with pytest.raises(InputError, match="line 2, column 'data': 'see notes' is not a mixture"):
        read(RESULTS.assign(data=["see notes", *SHARES[1:]]))
    table = long(LOG, "key", "value")
    table.loc[0, "books"] = np.inf
    with pytest.raises(InputError, match="gives 'books' the weight inf"):
        read(table)


def test_other_runs_in_an_export_are_named(read):
    with pytest.warns(MixmixWarning, match="they have no mixture: debug"):
        assert_is_the_log(read(pd.concat([LOG, RESULTS[:1].assign(run="debug")])))


def many_domains():
    weights = pd.DataFrame(np.eye(400, dtype=int))
    return pd.concat([weights.add_prefix("weight:"), weights.add_suffix("_loss")], axis=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: make_log(5001).to_csv().encode(), "more than the limit of 5,000 runs"),
        (
            lambda: make_log(5001).to_csv(sep=";", decimal=",").encode("utf-16"),
            "more than the limit of 5,000 runs",
        ),
        (lambda: make_log(5001).to_parquet(), "more than the limit of 5,000 runs"),
        (lambda: many_domains().to_csv().encode(), "100,000,000 for (runs + domains)"),
    ],
)
def test_a_log_past_a_limit_of_the_law_is_refused_unfitted(tmp_path, capsys, content, message):
    (tmp_path / "log").write_bytes(content())
    assert main(["fit", f"{tmp_path}/log", "--out", f"{tmp_path}/fit"]) == 2
    error = capsys.readouterr().err
    assert message in error
    assert "Fitting" not in error


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        (lambda: gzip.compress(b"a,b\n" + b"1,0\n" * 2_000_001, 1), "2,000,000 rows"),
        (lambda: pd.DataFrame({"a": np.zeros(2_000_001)}).to_parquet(), "2,000,000 rows"),
        (lambda: gzip.compress((b"1," * 4999 + b"1\n") * 5002, 1), "25,000,000 cells"),
        (lambda: b"a," * 20_000 + b"b\n1\n", "20,000 columns"),
        (lambda: gzip.compress(b"a" * 2**20) * 257, f"{limits.MAX_BYTES:,} bytes"),
    ],
)
def test_a_log_past_a_limit_is_refused_unread(tmp_path, monkeypatch, capsys, content, limit):
    monkeypatch.delattr(opening, "Table")
    (tmp_path / "log").write_bytes(content())
    assert main(["fit", f"{tmp_path}/log", "--out", f"{tmp_path}/fit"]) == 2
    assert f"more than the limit of {limit}" in capsys.readouterr().err


def test_the_limit_on_runs_is_the_laws_and_lets_checkpoints_through(tmp_path):
    assert limits.MAX_RUNS == fitting.MAX_RUNS
    checkpoints(make_log(2000)).to_csv(tmp_path / "log")
    assert limits.check_log([tmp_path / "log"]) is None
