"""The two promises, held against what commit 60f5e89 stored and offered. See make_fixtures.py."""

import json
import pickle
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from helpers import answers, result_of
from mixmix.cli import main
from mixmix.config.describe import list_settings
from mixmix.data.corpus import CorpusConfig, prepare
from mixmix.engine.phases import PhaseRunner
from mixmix.runs.export import export
from mixmix.tracks.config import schema_of
from released import scenarios

FIXTURES = Path(__file__).parent / "0.1"
SURFACE = [json.loads(line) for line in (FIXTURES / "surface.jsonl").read_text().splitlines()]
ROUNDING = 2e-4  # another processor adds in another order

pytestmark = pytest.mark.filterwarnings("ignore")


def unpacked(name, folder, monkeypatch):
    with tarfile.open(FIXTURES / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    monkeypatch.chdir(folder)
    return json.loads(Path("expected.json").read_text())


@pytest.fixture
def runs(tmp_path, monkeypatch):
    return unpacked("runs", tmp_path, monkeypatch)


@pytest.fixture
def objects(tmp_path, monkeypatch):
    return unpacked("objects", tmp_path, monkeypatch)


@pytest.fixture
def fits(monkeypatch):
    """The name of each phase that is trained, and how many steps that takes."""
    taken, fit = {}, PhaseRunner.fit

    def counted(self, name, module, *arguments, **more):
        outcome = fit(self, name, module, *arguments, **more)
        taken[name] = module.trainer.global_step
        return outcome

    monkeypatch.setattr(PhaseRunner, "fit", counted)
    return taken


def run(words):
    assert main(words.split()) == 0


def assert_same_answers(ours, released):
    assert list(answers(Path(ours))) == list(answers(Path(released)))
    for method, numbers in answers(Path(released)).items():
        assert answers(Path(ours))[method] == pytest.approx(numbers, abs=ROUNDING), method


@pytest.mark.parametrize("name", scenarios.COMMANDS)
def test_a_finished_run_opens_whole_and_its_command_still_finds_it(runs, fits, name, capsys):
    folder = Path(runs["folders"][name])
    result, weights = result_of(folder), json.loads((folder / "weights.json").read_text())
    numbers = re.findall(r"\d\.\d{4}", (folder / "report.html").read_text())
    run(f"report {folder}")
    assert set(numbers) <= set(re.findall(r"\d\.\d{4}", (folder / "report.html").read_text()))

    run(f"train {scenarios.COMMANDS[name]}")
    assert f"Saved in {folder}." in capsys.readouterr().out
    run(f"train --config {folder}/config.yaml --out {folder}")
    assert not fits
    for method, stored in result["methods"].items():
        now = result_of(folder)["methods"][method]
        assert now.pop("exact_loss", 0) == pytest.approx(stored.pop("exact_loss", 0))
        assert now == stored
    assert json.loads((folder / "weights.json").read_text())["weights"] == weights["weights"]


@pytest.mark.parametrize("name", scenarios.COMMANDS)
def test_a_stored_config_gives_the_same_numbers_again(runs, name):
    shutil.rmtree("cache")
    run(f"train --config {runs['folders'][name]}/config.yaml --out again")
    assert_same_answers("again", runs["folders"][name])


@pytest.mark.parametrize("name", scenarios.INTERRUPTED)
def test_an_interrupted_run_goes_on_from_its_checkpoint(runs, fits, name):
    command, phase, step = scenarios.INTERRUPTED[name]
    run(f"train --config interrupted/{name}/config.yaml --out interrupted/{name}")
    assert_same_answers(f"interrupted/{name}", runs["folders"][command])
    if command != "tabular":
        log = pd.read_csv(f"{runs['folders'][command]}/metrics/{phase}.csv")
        saved = step + 1  # the signal came after the step's own chance to save
        assert next(iter(fits.items())) == (phase, log["step"].max() - saved)


def test_the_command_that_started_a_run_continues_it_as_it_was_started(runs):
    run(f"train {scenarios.COMMANDS['text']} --out interrupted/text-in-mixmax")
    assert_same_answers("interrupted/text-in-mixmax", runs["folders"]["text"])


def test_a_method_added_to_a_released_run_is_all_that_trains(runs, fits):
    folder = Path(runs["folders"]["text"])
    before = answers(folder)
    run(f"train --config {folder}/config.yaml --out {folder} --methods natural")
    assert fits == {"natural": 12}
    assert {name: answers(folder)[name] for name in before} == before


def test_cached_proxies_and_tokens_are_used_as_they_are(runs, fits):
    def stamps():
        files = [*Path("cache").glob("proxies/*/**/*.*"), *Path("cache").glob("*/domains/*/*")]
        return {path: path.stat().st_mtime_ns for path in files}

    before = stamps()
    run(f"train --config {runs['folders']['excess']}/config.yaml --out again")
    assert list(fits) == ["mixmax-search", "mixmax"] and stamps() == before
    store = prepare(CorpusConfig(path="corpus"), Path("cache"))
    assert {name: d.tokens("test").tolist() for name, d in store.domains.items()} == runs["tokens"]


def test_weights_export_and_models_predict_as_they_did(runs, capsys):
    for words, text in runs["exports"].items():
        run(f"export {words}")
        weights = re.findall(r"0\.\d{3,}", text)
        assert len(weights) >= 3 and re.findall(r"0\.\d{3,}", capsys.readouterr().out) == weights
    text = runs["folders"]["text"]
    assert export(Path(text), "megatron") + "\n" == runs["exports"][f"{text} --format megatron"]
    run(f"predict {runs['folders']['tabular']} new.csv --out now.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv"), pd.read_csv("predicted.csv"))


@pytest.mark.parametrize("kind", ["callback", "groupdro"])
def test_a_lightning_checkpoint_resumes_as_it_did(objects, kind):
    _, outcome = scenarios.lightning_fit(kind, 14, f"{kind}.ckpt")
    assert outcome == pytest.approx(objects["lightning"][kind], abs=ROUNDING)


def test_a_pickled_estimator_predicts_as_it_did_and_can_be_fitted_again(objects):
    rows = scenarios.table()
    X = rows[["price", "colour"]]
    for name, expected in objects["estimators"].items():
        model = pickle.loads(Path(f"{name}.pickle").read_bytes())
        predict = getattr(model, "predict_proba", model.predict)
        np.testing.assert_allclose(predict(X[:10]), expected, atol=1e-6)
        assert sum(model.weights_.values()) == pytest.approx(1) and repr(model)
        model.fit(X, rows["price"] if name == "regressor" else rows["sold"], rows["shop"])
        assert len(model.predict(X)) == len(X)


def test_released_calls_still_bind():
    callables = scenarios.public_callables()
    for _, name, released in filter(lambda row: row[0] == "callables", SURFACE):
        now = scenarios.parameters(callables[name])
        was_optional = {parameter: optional for parameter, _, optional in released}
        assert was_optional.keys() <= {parameter for parameter, _, _ in now}, name
        for parameter, kind, optional in now:
            may_be_required = kind.startswith("VAR") or was_optional.get(parameter) is False
            assert optional or may_be_required, (name, parameter)
        positional = [p for p, kind, _ in released if kind.startswith("POSITIONAL")]
        assert [p for p, kind, _ in now if kind.startswith("POS")][: len(positional)] == positional


def test_released_flags_and_config_keys_still_exist(capsys):
    for kind, name, released in SURFACE:
        if kind == "keys":
            assert set(released) <= {setting.key for setting in list_settings(schema_of(name))}
        elif kind == "flags":
            with pytest.raises(SystemExit):
                main([name, "--help"])
            assert set(released) <= set(re.findall(r"--\w+", capsys.readouterr().out))
