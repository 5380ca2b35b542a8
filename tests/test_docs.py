import re
import shlex
from pathlib import Path

import pytest

from mixmix.cli import main
from mixmix.tracks.config import load_config

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SHORTER = {
    "markov.yaml": "--trainer.max_steps 3 --data.max_length 4",
    "text.yaml": "--trainer.max_steps 3 --max_held_out 8 --data.max_tokens_per_domain 20000",
    "tabular.yaml": "--model.n_estimators 5",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert len(names) > 2


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = "".join(blocks(ROOT / "README.md", "sh")).splitlines()
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("mixmix ")
    ]
    assert len(commands) >= 4
    for words in commands:
        shorter = SHORTER[words[2]].split() if words[0] == "train" else []
        assert main([*words, *shorter]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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
