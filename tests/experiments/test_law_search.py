"""Test the search by a mixing law, the regmix and olmix baselines, and `weights_only` runs."""

import csv
import json

import pytest

from helpers import ALPHABETS, TINY_TEXT, result_of, write_corpus
from mixmix import CausalLM
from mixmix.cli import main
from mixmix.corpus import CorpusConfig, prepare
from mixmix.data.windows import TokenWindows
from mixmix.experiments.language_models.model_cache import CachedModels
from mixmix.experiments.methods.mixmax_text import small_runs
from mixmix.files import default_cache

pytestmark = pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
SEARCH = [*TINY_TEXT, "--proxy.steps", "12", "--methods", "mixmax", "--mixmax.search", "law"]


def train(corpus, out, words=""):
    return main(["train", *SEARCH, "--data.path", str(corpus), "--out", str(out), *words.split()])


def weights_of(run):
    return json.loads((run / "weights.json").read_text())["weights"]


def mixtures_of(run, method="mixmax"):
    with (run / "search" / method / "mixtures.csv").open() as file:
        return [{k: float(v) for k, v in row.items() if k != "run"} for row in csv.DictReader(file)]


@pytest.fixture
def trained(monkeypatch):
    """Record the mixture and group sizes of each proxy that is trained, not found in the cache."""
    jobs, save = [], CachedModels._save

    def recorded(self, name, *rest):
        sizes = dict(zip(self.datamodule.names, self.datamodule.train.sizes, strict=True))
        jobs.append((self.mixtures[name], sizes))
        save(self, name, *rest)

    monkeypatch.setattr(CachedModels, "_save", recorded)
    return jobs


@pytest.mark.slow
def test_weights_alone_then_other_objectives_then_a_new_domain(tmp_path, trained, capsys):
    corpus, run = write_corpus(tmp_path / "corpus"), tmp_path / "run"
    assert train(corpus, run, "--weights_only true") == 0
    assert [max(weights.values()) for weights, _ in trained] == [0.94, 0.94, 0.94, 0.3333]
    assert not (run / "models").exists() and "test loss" not in capsys.readouterr().out
    found = weights_of(run)
    assert max(found, key=found.get) == "letters"  # the highest entropy

    assert train(corpus, run) == 0
    final = result_of(run)["methods"]["mixmax"]
    assert final["shares"] == pytest.approx(found, abs=0.02)
    assert final["search_flops"] == 4 * final["final_flops"]

    target = tmp_path / "target.txt"
    target.write_text("!??!?!!?" * 40)
    words = "--weights_only true --mixmax.objective"
    assert train(corpus, tmp_path / "target", f"{words} target --mixmax.target {target}") == 0
    assert weights_of(tmp_path / "target")["marks"] > 0.6
    assert train(corpus, tmp_path / "mean", f"{words} mean --mixmax.floors 0.15") == 0
    assert 0.149 < weights_of(tmp_path / "mean")["letters"] < found["letters"]
    assert len(trained) == 4

    write_corpus(corpus, ALPHABETS | {"signs": "+-*/=<>"})
    assert train(corpus, tmp_path / "grown", "--weights_only true") == 0
    assert [weights["signs"] for weights, _ in trained[4:]] == [0.94, 0.25]
    assert len(mixtures_of(tmp_path / "grown")) == 6


@pytest.mark.slow
def test_proxies_repeat_a_domain_as_often_as_the_real_run(tmp_path, trained):
    corpus, words = write_corpus(tmp_path / "corpus"), "--weights_only true"
    assert train(corpus, tmp_path / "short", words) == 0
    assert train(corpus, tmp_path / "long", f"{words} --mixmax.token_budget {12 * 8 * 16 * 8}") == 0
    whole, part = trained[0][1], trained[-1][1]
    assert part == pytest.approx({name: size / 8 for name, size in whole.items()}, abs=0.5)


@pytest.mark.parametrize(
    ("words", "is_training"),
    [("", True), ("--mixmax.evidence validation", False), ("--mixmax.token_budget 1e6", False)],
)
@pytest.mark.slow
def test_small_runs_are_scored_on_rows_that_none_has_trained_on(
    tmp_path, monkeypatch, words, is_training
):
    seen, scored, losses = set(), set(), CausalLM.losses

    def recorded(self, tokens):
        (seen if self.model.training else scored).update(map(tuple, tokens.tolist()))
        return losses(self, tokens)

    monkeypatch.setattr(CausalLM, "losses", recorded)
    monkeypatch.setattr(small_runs, "MAX_SCORED_SEQUENCES", 20)
    corpus = write_corpus(tmp_path / "corpus", {"digits": "0123456789", "letters": "abcdefghij"})
    assert train(corpus, tmp_path / "run", f"--weights_only true {words}") == 0
    store = prepare(CorpusConfig(path=corpus), default_cache())
    windows = (TokenWindows(domain.tokens("train"), 16) for domain in store.domains.values())
    training = {tuple(row) for rows in windows for row in rows[:].tolist()}
    assert seen and scored and not seen & scored
    assert len(scored & training) == (40 if is_training else 0)


def test_the_answer_for_a_longer_run_is_hedged_towards_the_domains_that_look_easy(
    tmp_path, monkeypatch
):
    corpus, words = write_corpus(tmp_path / "corpus"), "--weights_only true --trainer.max_steps 13"
    found = []
    for hedge in (0, 0.5):
        monkeypatch.setattr(small_runs, "HEDGE", hedge)
        assert train(corpus, tmp_path / str(hedge), f"{words}") == 0
        found.append(min(weights_of(tmp_path / str(hedge)).values()))
    assert found[1] > found[0] + 0.05


@pytest.mark.slow
def test_regmix_and_olmix_get_as_many_runs_and_the_same_limits(tmp_path, trained):
    run, words = tmp_path / "run", "--proxy.runs 6 --mixmax.caps 0.5 --mixmax.objective excess"
    corpus = write_corpus(tmp_path / "corpus")
    assert train(corpus, run, f"{words} --methods mixmax,regmix,olmix") == 0
    for name, method in result_of(run)["methods"].items():
        assert len(mixtures_of(run, name)) == 6
        assert max(method["weights"].values()) <= 0.5 + 1e-9
    assert len(trained) == 12  # regmix and olmix share their runs


def test_the_run_names_its_search_and_only_one_setting_changes_it(tmp_path, trained, capsys):
    corpus, words = write_corpus(tmp_path / "corpus"), "--weights_only true --mixmax.search"
    assert train(corpus, tmp_path / "staged", f"{words} stages") == 0
    assert not trained and "(mixmax.search: stages)" in capsys.readouterr().err
    assert train(corpus, tmp_path / "law", f"{words} null --mixmax.stages 21") == 0
    assert len(trained) == 4 and "(mixmax.search: law)" in capsys.readouterr().err
    assert json.loads((tmp_path / "law" / "weights.json").read_text())["search"] == "law"


def test_what_cannot_be_searched_for_is_refused(tmp_path, capsys):
    corpus = write_corpus(tmp_path / "corpus")
    for words, reason in {
        "--weights_only true --methods balanced": "needs a method that searches",
        "--mixmax.objective mean --mixmax.search final": "needs a search on proxies",
    }.items():
        assert train(corpus, tmp_path / "run", words) == 2
        assert reason in capsys.readouterr().err
