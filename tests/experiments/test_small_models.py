import pytest

from helpers import TINY_TEXT, write_corpus
from mixmix.corpus import prepare
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.run_config import load_config
from mixmix.experiments.text.text_comparison import data_of
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog

MIXTURES = {
    "mostly digits": {"digits": 0.9, "letters": 0.1, "marks": 0.0},
    "mostly letters": {"digits": 0.1, "letters": 0.9, "marks": 0.0},
}


@pytest.mark.filterwarnings("ignore")
def test_models_on_given_mixtures_are_trained_once_for_all_runs(tmp_path):
    def experiment(name):
        words = [*TINY_TEXT[2:], "--data.path", str(write_corpus(tmp_path / "corpus"))]
        config = load_config("text.yaml", words)
        data = data_of(prepare(config.data, tmp_path), config, tmp_path)
        folder = RunFolder(tmp_path / name, writes=True)
        return Experiment(config, data, folder, RunLog(folder), cache=tmp_path / "small")

    first = experiment("first")
    scored = first.small_models(MIXTURES).score(first.data.validation)
    digits, letters = (scored[name].group_losses() for name in MIXTURES)
    assert digits[0] < letters[0] and letters[1] < digits[1]

    second = experiment("second")
    again = second.small_models({"renamed": MIXTURES["mostly digits"], "marks": {"marks": 1.0}})
    assert [path.name for path in tmp_path.glob("second/metrics/*")] == ["proxy-2.csv"]
    assert (again.score(second.data.validation)["renamed"].group_losses() == digits).all()
    assert again.folders["marks"] == second.proxies().folders["marks"]
