import re
import runpy
import shlex
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import mixmix
import reference
from helpers import TINY_TEXT, answers, result_of, write_corpus
from mixmix.cli import main
from mixmix.config.describe import list_settings
from mixmix.experiments import methods
from mixmix.experiments.run_config import TRACKS, load_config, schema_of

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
FIRST_PAGES = [ROOT / "docs" / "tutorial.md", ROOT / "README.md"]
ANNOUNCED = "'inverted' contradict|no chat template"
"""The warnings that the tutorial shows."""
SHORTER = {
    "finetune.yaml": "--trainer.max_steps 4",
    "markov.yaml": "--trainer.max_steps 3 --data.max_length 4",
    "text.yaml": "--trainer.max_steps 3 --mixmax.stages 2 --max_held_out 64",
    "tabular.yaml": "--model.n_estimators 5",
}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def save_tiny_pythia(folder):
    """Save a tiny model under the Hub model's name, so that it is loaded instead."""
    from tokenizers import ByteLevelBPETokenizer, pre_tokenizers
    from transformers import AutoModelForCausalLM, GPTNeoXConfig, PreTrainedTokenizerFast, set_seed

    words = ["<|endoftext|>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    by_byte = ByteLevelBPETokenizer({word: n for n, word in enumerate(words)}, merges=[])
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=by_byte, eos_token=words[0])
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    ids = {"vocab_size": len(words), "bos_token_id": 0, "eos_token_id": 0}
    set_seed(0)
    model = AutoModelForCausalLM.from_config(GPTNeoXConfig(num_hidden_layers=1, **shape, **ids))
    for part in (tokenizer, model):
        part.save_pretrained(folder / "EleutherAI" / "pythia-14m")


def run_python(page):
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    return names


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p not in FIRST_PAGES], ids=name_of
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_python(page)) > 2


@pytest.mark.slow
def test_the_tutorial_and_the_readme_give_no_other_warning_than_they_say(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    save_tiny_pythia(tmp_path)
    text = "".join(block for page in FIRST_PAGES for block in blocks(page, "sh"))
    lines = text.replace("\\\n", "").splitlines()
    commands = dict.fromkeys(tuple(shlex.split(line, comments=True)) for line in lines)
    with warnings.catch_warnings():
        warnings.simplefilter("error", mixmix.MixmixWarning)
        warnings.filterwarnings("ignore", f".*({ANNOUNCED})")
        for program, *words in commands:
            if [program, *words[:1]] == ["python", "scripts/train.py"]:
                shorter = SHORTER[words[2]].split()
                monkeypatch.setattr(sys, "argv", [*words, *shorter])
                with pytest.raises(SystemExit, match=r"^0$"):
                    runpy.run_path(str(ROOT / words[0]), run_name="__main__")
            elif program == "python" and words[0].endswith(".py"):
                runpy.run_path(*words)
            elif program == "mixmix":
                shorter = SHORTER[words[2]].split() if words[0] == "train" else []
                assert main([*words, *shorter]) == 0, words
        tutorial, readme = map(run_python, FIRST_PAGES)
    warned = re.findall("mixmix: warning.*", capsys.readouterr().err)
    assert [line for line in warned if not re.search(ANNOUNCED, line)] == []
    assert result_of(tmp_path / "runs" / "tuned")["methods"].keys() == {"mixmax", "unimax"}
    assert (tmp_path / "runs" / "tuned" / "report.html").exists()
    assert isinstance(tutorial["answer"], str)
    assert result_of(tmp_path / "runs" / "tuned")["methods"]["mixmax"]["weights"]["inverted"] == 0
    assert readme["callback"].mixture.as_dict()["hard"] > 0.5
    assert readme["trainer"].passes()["target"] > 0


def test_troubleshooting_quotes_real_messages():
    source = "".join(file.read_text() for file in ROOT.glob("mixmix/**/*.py"))
    joined = re.sub(r'"\n +f?"', "", source)  # a message may span lines
    quoted = re.findall(r'"(.+?)"', (ROOT / "docs" / "troubleshooting.md").read_text())
    assert quoted and [words for words in quoted if words not in joined] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_config_examples_are_good(page, tmp_path):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
    for block in blocks(page, "yaml"):
        (tmp_path / "c.yaml").write_text(block if "track:" in block else f"track: text\n{block}")
        assert load_config(tmp_path / "c.yaml").track


def test_the_generated_pages_are_up_to_date_and_leave_nothing_out():
    for file, page in reference.PAGES.items():
        assert (reference.DOCS / file).read_text() == page(), "run `make docs`"
    assert set(mixmix.__all__) <= set(re.findall(r"^### (\w+)", reference.api_page(), re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_setting_that_a_page_names_exists(page):
    keys = {setting.key for track in TRACKS for setting in list_settings(schema_of(track))}
    keys |= {"proxy.model", "proxy.model.NAME", "model.NAME", "model.lora"}
    sections = "|".join({key.split(".")[0] for key in keys if "." in key})
    named = re.findall(rf"(?:`|--)((?:{sections})\.[\w.]*\w)(?![\w(=])", page.read_text())
    not_settings = r".*\.(json|yaml)$|model\.(config\..*|n_estimators)|data\.(names|mixture)"
    not_settings += r"|data\.train_weights"  # Levanter's
    assert {key for key in named if not re.fullmatch(not_settings, key)} <= keys


def mixmax_has_the_lower_worst_loss(printed, *_):
    baseline, ours = map(float, re.findall(r"worst test loss (\d\.\d+)", printed))
    assert ours < 0.97 * baseline


def the_law_levels_the_true_losses(printed, names, _):
    def true_losses(weights):
        return [1.2, 1.0, 1.3] + (weights @ names["TRANSFER"].T + 0.02) ** -0.2

    others = np.random.default_rng(0).dirichlet(np.ones(3), 20_000) * 0.85 + 0.05
    best = true_losses(others).max(axis=1).min()
    assert true_losses(names["mixture"].weights).max() == pytest.approx(best, abs=0.01)


def the_solver_levels_the_losses(printed, names, _):
    mixture = names["mixture"]
    is_free = mixture.weights > 0.051
    assert is_free.tolist() == [False, True, True]
    assert np.ptp(mixture.group_losses[is_free]) < 1e-4


def the_rule_favours_the_hardest_chain(printed, _, folder):
    ours = result_of(next((folder / "runs").iterdir()))["methods"]["my_rules:ByLoss"]
    weights, losses = ours["weights"], ours["test_loss"]
    assert max(weights, key=weights.get) == max(losses, key=losses.get)
    assert max(weights.values()) > 0.34


def every_remedy_beats_plain_training(_, names, __):
    results = dict(names["results"])
    plain_loss, plain_accuracy = results.pop("plain")
    assert all(loss < plain_loss and right > plain_accuracy for loss, right in results.values())


CLAIMS = {
    "lightning_classifier": mixmax_has_the_lower_worst_loss,
    "mixing_law": the_law_levels_the_true_losses,
    "my_rules": the_rule_favours_the_hardest_chain,
    "rare_groups": every_remedy_beats_plain_training,
    "solve_from_scores": the_solver_levels_the_losses,
    "xgboost_groups": mixmax_has_the_lower_worst_loss,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "example",
    [path for path in sorted(ROOT.glob("examples/*.py")) if path.stem != "make_data"],
    ids=name_of,
)
@pytest.mark.slow
def test_the_examples_show_what_they_claim(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(example))
    if example.name == "my_rules.py":
        monkeypatch.syspath_prepend(example.parent)
        monkeypatch.delitem(sys.modules, "my_rules", raising=False)
        command = shlex.split(names["__doc__"].splitlines()[-1])[1:]
        assert main([*command, *SHORTER["markov.yaml"].split()]) == 0
        del sys.modules["my_rules"]
    CLAIMS[example.stem](capsys.readouterr().out, names, tmp_path)


def test_the_manuals_built_in_method_needs_one_file_and_one_line(tmp_path, monkeypatch):
    code = blocks(ROOT / "docs" / "how-to" / "adding-a-method.md", "python")[-1]
    (tmp_path / "logarithm.py").write_text(code)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    monkeypatch.setattr(methods, "MODULES", (*methods.MODULES, "logarithm"))
    words = ["--data.path", str(write_corpus(tmp_path / "corpus")), "--out", str(tmp_path / "run")]
    schema_of.cache_clear()
    try:
        assert (
            main(["train", *TINY_TEXT, *words, "--methods", "logarithm", "--head_start", "1e12"])
            == 0
        )
    finally:
        schema_of.cache_clear()
    assert answers(tmp_path / "run")["logarithm"][:3] == pytest.approx([1 / 3] * 3)
