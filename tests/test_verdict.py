import json
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from mixmix.cli import main
from mixmix.corpus import CorpusConfig, prepare
from mixmix.report.verdict import Measure, judge
from mixmix.runs.folder import RunFolder
from mixmix.runs.results import ExampleLosses, MethodResult, Result
from test_report import Page


class InMemory:
    def __init__(self, losses):
        self.test_losses = self.target_losses = losses.__getitem__


def run_of(ours, theirs, group=None, document=None, names=None, **settings):
    """Build the result and folder of a run in which mixmax and balanced had these losses."""
    group = np.zeros(len(ours), int) if group is None else group
    names = names or list("abc")[: group.max() + 1]
    losses = {
        name: ExampleLosses(np.asarray(loss, float), np.ones(len(loss)), group, document)
        for name, loss in (("mixmax", ours), ("balanced", theirs))
    }
    methods = {
        name: MethodResult(weights=dict.fromkeys(names, 1), test_loss=one.by_group(names))
        for name, one in losses.items()
    }
    kind = {"track": "tabular", "unit": "rows"}
    if document is not None:
        kind = {"track": "text", "unit": "tokens"}
    sizes = dict.fromkeys(names, 1)
    result = Result(**kind, loss_unit="nats", group_sizes=sizes, methods=methods, **settings)
    return result, InMemory(losses)


def outcomes(gain, objective="worst", groups=1, windows=1, trials=300):
    """Simulate verdicts on 40 documents per group, whose windows share the same noise."""
    random, found = np.random.default_rng(0), Counter()
    group = np.repeat(np.arange(groups), 40 * windows)
    document = np.repeat(np.arange(40 * groups), windows)
    for _ in range(trials):
        shared, ours, theirs = random.normal(0, 0.1, (3, 40 * groups))[:, document]
        losses = 2 + shared + ours, 2 + shared + theirs + gain
        found[judge(*run_of(*losses, group, document, objective=objective)).outcome] += 1 / trials
    return found


@pytest.mark.parametrize(
    ("objective", "groups", "windows", "least"),
    [("worst", 1, 1, 0.025), ("worst", 1, 30, 0.025), ("mean", 3, 1, 0.025), ("worst", 3, 1, 0)],
)
def test_equal_models_have_a_winner_about_once_in_twenty(objective, groups, windows, least):
    found = outcomes(0, objective, groups, windows)
    assert least <= found["ahead"] + found["behind"] < 0.09 and not found["unknown"]


@pytest.mark.parametrize(("sign", "outcome"), [(1, "ahead"), (-1, "behind")])
def test_a_real_difference_is_found_as_often_as_a_z_test_finds_it(sign, outcome):
    error = 0.1 * np.sqrt(2 / 40)
    found = outcomes(sign * 2.5 * error)
    assert found[outcome] == pytest.approx(stats.norm.cdf(2.5 - 1.96), abs=0.07)
    assert found[outcome] + found["within_noise"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("objective", "outcome", "gain"),
    [("worst", "ahead", 0.25), ("mean", "behind", -0.125), ("excess", "unknown", 0.25)],
)
def test_a_run_is_judged_on_its_own_objective(objective, outcome, gain):
    group = np.repeat([0, 1], 30)
    ours, theirs = np.array([3, 1.5])[group], np.array([3.25, 1])[group]
    verdict = judge(*run_of(ours, theirs, group, objective=objective))
    assert (verdict.outcome, verdict.gain, verdict.interval) == (outcome, gain, (gain, gain))
    assert ("cannot be told" in verdict.sentence) == (objective == "excess")


def test_a_target_run_of_an_earlier_release_names_no_winner(tmp_path):
    result, _ = run_of(np.ones(30), np.ones(30), objective="target")
    result.methods["mixmax"].target_loss, result.methods["balanced"].target_loss = 1.0, 2.0
    verdict = judge(result, RunFolder(tmp_path))
    assert (verdict.outcome, verdict.gain, verdict.interval) == ("unknown", 1, None)


def test_several_targets_can_be_the_measure():
    result, folder = run_of(np.ones(30), np.ones(30))
    target = np.repeat([0, 1], 30)
    _, targets = run_of(np.array([1, 2])[target], np.array([0, 3])[target], target)
    values, names = {"mixmax": 2, "balanced": 3}, ["triage", "billing"]
    measure = Measure("worst target loss", "nats", values, targets.test_losses, names, np.max, "")
    verdict = judge(result, folder, measure)
    assert (verdict.outcome, verdict.interval) == ("ahead", (1, 1))


@pytest.mark.parametrize(
    ("lengths", "count"),
    [([400] * 3, "a (3)"), ([1000] + [1] * 39, "a (40, so uneven in length that they count as 1)")],
)
def test_many_windows_of_a_few_documents_prove_nothing(lengths, count):
    document = np.repeat(np.arange(len(lengths)), lengths)
    verdict = judge(*run_of(np.ones(len(document)), np.full(len(document), 2), None, document))
    assert (verdict.outcome, verdict.interval, verdict.evidence) == ("unknown", None, None)
    assert "a had too little test data" in verdict.sentence
    (warning,) = verdict.warnings
    assert "test documents" in warning and count in warning and "data.test_share" in warning


@pytest.mark.parametrize(
    ("rows", "objective", "outcome"),
    [
        ([0.1, 0.2, 0.3], "worst", "ahead"),
        ([0.1, 0.2, 0.3], "mean", "unknown"),
        ([0.1, 0.2, 1.9], "worst", "unknown"),
        ([0.1], "worst", "unknown"),
        ([], "worst", "unknown"),
    ],
)
def test_a_small_group_withholds_the_claim_unless_it_cannot_matter(rows, objective, outcome):
    group = np.repeat([0, 1], [50, len(rows)])
    losses = [2] * 50 + rows, [3] * 50 + rows
    verdict = judge(*run_of(*losses, group, names=["a", "b"], objective=objective))
    assert verdict.outcome == outcome
    assert f"test rows to measure the noise of b ({len(rows)})" in verdict.warnings[0]


def test_each_window_is_traced_to_its_document(tmp_path):
    from mixmix.experiments.text.text_rows import documents_of, rows_of

    texts = [letter * (40 + 7 * place) for place, letter in enumerate("abcdefghijklmnopqrst")]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"text": t}) + "\n" for t in texts))
    store = prepare(CorpusConfig(path=str(tmp_path / "a.jsonl")), tmp_path / "cache")
    rows = rows_of(store.domains, "train", 16).thinned(50)
    split = store.domains["a"].split("train")
    starts = 16 * rows.source_rows(0, np.arange(50))
    ends_before = [np.count_nonzero(split.tokens[: s + 1][:-1] == store.eos_id) for s in starts]
    assert documents_of(rows, {"a": split}, 16, True).tolist() == ends_before


def test_the_terminal_the_report_and_the_file_say_the_same(tmp_path, capsys):
    words = ["--config", "tabular.yaml", "--model.n_estimators", "5", "--out", str(tmp_path)]
    assert main(["train", *words, "--methods", "natural,balanced"]) == 0
    verdict, printed = RunFolder(tmp_path).result().verdict, capsys.readouterr().out
    for text in (verdict.sentence, verdict.evidence):
        assert text in printed and text in Page(tmp_path / "report.html").text("answer")
