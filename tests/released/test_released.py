"""What was stored opens again, and goes on as it began. See make_fixtures.py."""

import json
import pickle
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from mixmix.runs.export import export

from helpers import answers, result_of
from mixmix.cli import main
from released import scenarios

FIXTURES = Path(__file__).parent
ROUNDING = 2e-4  # another processor adds in another order
SMALL_RUNS = "search/mixmax/losses.csv"

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
every_release = pytest.mark.parametrize("release", scenarios.COMMANDS)
since_0_2 = pytest.mark.parametrize("release", ["0.2", "0.3"])


def each(by_release):
    pairs = [(release, name) for release, names in by_release.items() for name in names]
    return pytest.mark.parametrize(("release", "name"), pairs)


@pytest.fixture
def release():
    """Name the newest release, for tests of what no earlier one had."""
    return "0.3"


@pytest.fixture
def unpack(release, tmp_path, monkeypatch):
    """Makes an archive the current folder, and returns what the release got from it."""

    def unpacked(name):
        with tarfile.open(FIXTURES / release / f"{name}.tar.xz") as archive:
            archive.extractall(tmp_path, filter="data")
        monkeypatch.chdir(tmp_path)
        return json.loads(Path("expected.json").read_text())

    return unpacked


def expected_of(release, name):
    with tarfile.open(FIXTURES / release / f"{name}.tar.xz") as archive:
        return json.load(archive.extractfile("./expected.json"))


@pytest.fixture
def runs(unpack):
    return unpack("runs")


@pytest.fixture
def objects(unpack):
    return unpack("objects")


@pytest.fixture
def fits(monkeypatch):
    """How many steps each fit takes."""
    taken, fit = [], Trainer.fit

    def counted(self, *arguments, **more):
        fit(self, *arguments, **more)
        taken.append(self.global_step)

    monkeypatch.setattr(Trainer, "fit", counted)
    return taken


def run(words):
    assert main(words.split()) == 0


def assert_same_answers(ours, released):
    assert list(answers(Path(ours))) == list(answers(Path(released)))
    if (Path(released) / SMALL_RUNS).exists():
        now, then = (pd.read_csv(Path(folder) / SMALL_RUNS) for folder in (ours, released))
        np.testing.assert_allclose(now, then, rtol=0, atol=ROUNDING)
        if not now.equals(then):
            return  # another processor: a law's sampler turns its rounding into other weights
    for method, numbers in answers(Path(released)).items():
        assert answers(Path(ours))[method] == pytest.approx(numbers, abs=ROUNDING), method


def assert_close(ours, released, tolerance=ROUNDING):
    assert list(ours) == list(released)
    for key, numbers in released.items():
        np.testing.assert_allclose(ours[key], numbers, rtol=0, atol=tolerance, err_msg=key)


def decimals(text):
    return [float(number) for number in re.findall(r"\d\.\d{3,}", text)]


def stamps(*patterns):
    files = [path for pattern in patterns for path in Path("cache").glob(pattern)]
    # A lock and the description of a search are written by every run. They are not cached work.
    files = [path for path in files if path.suffix != ".lock" and path.name != "trunk.json"]
    assert files
    return {path: path.stat().st_ino for path in files}  # rewriting a file gives it a new inode


@each(scenarios.COMMANDS)
def test_a_finished_run_opens_whole_and_its_command_still_finds_it(
    release, name, runs, fits, capsys
):
    folder = Path(runs["folders"][name])
    result, weights = result_of(folder), json.loads((folder / "weights.json").read_text())
    report = folder / "report.html"
    # The gain is judged anew, and may be withheld for too few test documents.
    facts = re.sub(r"The gain is .*?</p>", "", report.read_text(), flags=re.DOTALL)
    numbers = set(re.findall(r"\d\.\d{4}", facts))
    report.unlink()
    run(f"report {folder}")
    assert numbers and numbers <= set(re.findall(r"\d\.\d{4}", report.read_text()))

    run(f"train {scenarios.COMMANDS[release][name]}")
    assert f"Saved in {folder}." in capsys.readouterr().out
    run(f"train --config {folder}/config.yaml --out {folder}")
    assert not fits
    for method, stored in result["methods"].items():
        now = result_of(folder)["methods"][method]
        assert now.pop("exact_loss", 0) == pytest.approx(stored.pop("exact_loss", 0))
        assert now == stored
    assert json.loads((folder / "weights.json").read_text())["weights"] == weights["weights"]


@each(scenarios.COMMANDS)
def test_a_stored_config_gives_the_same_numbers_again(name, runs):
    shutil.rmtree("cache")
    run(f"train --config {runs['folders'][name]}/config.yaml --out again")
    assert_same_answers("again", runs["folders"][name])


@since_0_2
def test_a_config_written_for_a_release_gives_its_numbers_afresh(runs):
    Path(runs["folders"]["file"]).rename("finished")
    shutil.rmtree("cache")
    run("train --config own.yaml --out again")
    assert_same_answers("again", "finished")


def put_back(release, name, runs):
    """Leave things as Ctrl-C did. The run that was not interrupted moves to "finished"."""
    folder = Path(runs["folders"][scenarios.INTERRUPTED[release][name][0]])
    folder.rename("finished")
    Path(f"interrupted/{name}").rename(folder)
    if (cache := Path(f"interrupted/{name}.cache")).exists():
        shutil.rmtree("cache")
        cache.rename("cache")
    return folder


def assert_continued(folder, fits, command, phase, step):
    assert_same_answers(folder, "finished")
    if command != "tabular":
        left = pd.read_csv(f"finished/metrics/{phase}.csv")["step"].max() - step
        assert fits[0] in (left, left - 1)  # the signal may have missed that step's chance to save


@each(scenarios.INTERRUPTED)
def test_an_interrupted_run_goes_on_from_its_checkpoint(release, name, runs, fits):
    folder = put_back(release, name, runs)
    run(f"train --config {folder}/config.yaml --out {folder}")
    assert_continued(folder, fits, *scenarios.INTERRUPTED[release][name])


@each(
    {
        "0.1": ["text-in-mixmax"],
        "0.2": sorted({*scenarios.INTERRUPTED["0.2"]} - {"markov-in-groupdro", "law-in-mixmax"}),
        "0.3": ["scarce-in-mixmax", "search-in-mixmax", "keep-in-mixmax"],
    }
)
def test_the_command_that_started_a_run_finds_and_continues_it(release, name, runs, fits):
    folder, where = put_back(release, name, runs), scenarios.INTERRUPTED[release][name]
    run(f"train {scenarios.COMMANDS[release][where[0]]}")
    assert_continued(folder, fits, *where)


@each({"0.1": ["text-in-mixmax"], "0.2": ["staged-in-search"], "0.3": ["text-in-mixmax"]})
def test_a_command_with_its_own_folder_continues_it_as_it_was_started(release, name, runs):
    command = scenarios.INTERRUPTED[release][name][0]
    run(f"train {scenarios.COMMANDS[release][command]} --out interrupted/{name}")
    assert_same_answers(f"interrupted/{name}", runs["folders"][command])


@pytest.mark.parametrize(("release", "steps"), [("0.1", 12), ("0.2", 9), ("0.3", 9)])
def test_a_method_added_to_a_released_run_is_all_that_trains(runs, fits, steps):
    folder = Path(runs["folders"]["text"])
    before = answers(folder)
    run(f"train --config {folder}/config.yaml --out {folder} --methods natural")
    assert fits == [steps]
    assert {name: answers(folder)[name] for name in before} == before


@pytest.mark.parametrize(
    ("release", "name", "steps"), [("0.1", "excess", [6, 12]), ("0.2", "target", [9])]
)
def test_cached_proxies_are_used_as_they_are(name, steps, runs, fits):
    before = stamps("proxies/*/*.safetensors", "proxies/*/scores/*")
    run(f"train --config {runs['folders'][name]}/config.yaml --out again")
    assert fits == steps and stamps("proxies/*/*.safetensors", "proxies/*/scores/*") == before


@pytest.mark.parametrize(("name", "kind"), [("search", "experts"), ("keep", "samples")])
def test_cached_experts_and_samples_change_no_result_and_are_left_whole(name, kind, runs):
    before = stamps(f"{kind}/**/*.*")
    run(f"train --config {runs['folders'][name]}/config.yaml --out again")
    after = stamps(f"{kind}/**/*.*")
    # The keys of 0.3's experts did not cover all that decides them, so those are trained again.
    assert after.items() >= before.items() and (after == before) == (kind == "samples")
    assert_same_answers("again", runs["folders"][name])


@every_release
def test_cached_tokens_are_used_as_they_are(runs):
    before = stamps("*/domains/*/*")
    for corpus, tokens in {"plain": runs["tokens"], **runs.get("conversations", {})}.items():
        assert scenarios.tokens(corpus) == tokens
    assert stamps("*/domains/*/*") == before


@every_release
def test_weights_export_and_models_predict_as_they_did(runs, capsys):
    for words, text in runs["exports"].items():
        run(f"export {words}")
        weights = re.findall(r"0\.\d{3,}", text)
        assert len(weights) >= 3 and re.findall(r"0\.\d{3,}", capsys.readouterr().out) == weights
    text = runs["folders"]["text"]
    assert export(Path(text), "megatron") + "\n" == runs["exports"][f"{text} --format megatron"]
    run(f"predict {runs['folders']['tabular']} new.csv --out now.csv")
    pd.testing.assert_frame_equal(pd.read_csv("now.csv"), pd.read_csv("predicted.csv"))


@each(scenarios.LIGHTNING)
def test_a_lightning_checkpoint_resumes_as_it_did(name, objects):
    _, outcome = scenarios.lightning_fit(name, f"{name}.ckpt")
    assert outcome == pytest.approx(objects["lightning"][name], abs=ROUNDING)


@since_0_2
def test_a_pickled_callback_and_data_module_fit_as_they_did(objects):
    unused, used = (pickle.loads(Path(f"{n}.pickle").read_bytes()) for n in ("unused", "used"))
    assert_close(scenarios.outcome(*used[:2], []), objects["pickled"]["held"])
    _, outcome = scenarios.lightning_fit("callback", parts=unused)
    assert outcome == pytest.approx(objects["lightning"]["callback"], abs=ROUNDING)

    # A second fit is a new fit. In its last stage, release 0.2 wrongly took a group for noise,
    # so that stage must match release 0.3, which ran the same scenario with the test corrected.
    expected = objects["pickled"]["second fit"]
    expected["weights"][-1] = expected_of("0.3", "objects")["pickled"]["second fit"]["weights"][-1]
    assert_close(scenarios.second_fit(used), expected)


def test_pickled_objects_of_every_public_class_still_work(objects):
    loaded, fresh = pickle.loads(Path("public.pickle").read_bytes()), scenarios.public_objects()
    assert list(loaded) == objects["public"]
    ours = scenarios.public_answers(loaded)
    assert_close(ours, scenarios.public_answers(fresh))
    assert loaded["corpus"] == fresh["corpus"].model_copy(update={"reader_version": 3})


@since_0_2
def test_a_pickled_module_has_its_losses_and_learns_as_it_did(release, objects):
    old_address = {"0.2": b"mixmix.training.linear", "0.3": b"mixmix.kernels.gptneo"}[release]
    assert old_address in Path("module.pt").read_bytes()
    module = torch.load("module.pt", weights_only=False)
    assert_close(scenarios.losses_around_a_step(module), objects["module"])


@since_0_2
def test_a_controllers_state_resumes_as_it_did(objects):
    _, outcome = scenarios.own_loop(saved=torch.load("loop.pt", weights_only=True))
    assert_close(outcome, objects["loop"])


@each({"0.2": scenarios.TRAINERS, "0.3": [*scenarios.TRAINERS, *scenarios.TRAINER_FEATURES]})
def test_a_trainers_checkpoint_resumes_as_it_did(name, unpack):
    expected = unpack("trainers")["outcomes"][name]
    assert_close(scenarios.fine_tune(name, f"{name}/checkpoint-5"), expected)


@pytest.mark.parametrize("name", scenarios.TRAINER_FEATURES)
def test_a_trainers_old_cache_gives_the_result_of_an_empty_one(name, unpack, monkeypatch):
    unpack("trainers")
    before, outcomes = stamps("**/*.*"), []
    for cache in ("empty", "cache"):
        monkeypatch.setenv("MIXMIX_CACHE", cache)
        shutil.rmtree(name)
        outcomes.append(scenarios.fine_tune(name))
    assert_close(*outcomes)
    assert stamps("**/*.*").items() >= before.items()


@since_0_2
def test_a_trainers_folder_opens(unpack, capsys):
    expected = decimals(unpack("trainers")["export"])
    run("export defaults --format hf")
    assert expected and decimals(capsys.readouterr().out) == expected
    run("report defaults")


@every_release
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


@pytest.mark.parametrize("name", ["plain", "repeating", "calibrated"])
@since_0_2
def test_a_pickled_law_answers_as_it_did_and_can_be_calibrated(name, unpack):
    expected = unpack("laws")["laws"][name]
    law, large = pickle.loads(Path(f"{name}.pickle").read_bytes()), pd.read_csv("large.csv")
    ours = scenarios.law_answers(law, large[list(law.domains)], large[list(law.metrics)])
    assert_close(ours, expected)


@since_0_2
def test_the_folder_of_a_fit_reports_plans_and_exports_as_it_did(unpack, capsys):
    expected, report = unpack("laws"), Path("fit/report.html")
    numbers = set(decimals(report.read_text()))
    report.unlink()
    run("report fit")
    assert numbers and numbers <= set(decimals(report.read_text()))
    for key, words in {
        "plan": "plan fit --runs 2",
        "export": "export fit --format megatron",
    }.items():
        capsys.readouterr()
        run(words)
        ours = decimals(capsys.readouterr().out)
        assert ours and ours == pytest.approx(decimals(expected[key]), abs=ROUNDING)


def test_a_law_over_sizes_answers_as_it_did_from_a_pickle_and_from_its_folder(unpack, capsys):
    expected, law = unpack("laws")["sizes"], pickle.loads(Path("sizes.pickle").read_bytes())
    mixtures = pd.read_csv("large.csv")[list(law.domains)]
    assert_close(scenarios.sized_law_answers(law, mixtures), expected["law"])
    run("report sizes")
    for key, words in {"plan": "--runs 2", "export": "--format megatron"}.items():
        capsys.readouterr()
        run(f"{key} sizes {words}")
        ours = decimals(capsys.readouterr().out)
        assert ours and ours == pytest.approx(decimals(expected[key]), abs=ROUNDING)
