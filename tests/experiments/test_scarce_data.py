"""Check that memorised or noisy groups are held back, and that reports and exports say so."""

import json
import re

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

from helpers import TINY_TEXT, result_of, trainer, write_corpus
from mixmix import MixMaxCallback, MixMaxDataModule, MixMaxModule, MixmixWarning
from mixmix.cli import main

WORDS = "--trainer.max_steps 100 --model.hidden_size 32 --mixmax.stages 10 --mixmax.examples 16"


def test_a_scarce_domain_is_held_back_named_and_exported_for_a_budget(tmp_path, capsys):
    corpus = write_corpus(tmp_path / "corpus", {"digits": "0123", "marks": "!?"})
    rng = np.random.default_rng(0)
    texts = ("".join(rng.choice(list("abcdefghijklmnop"), 15)) for _ in range(14))
    (corpus / "rare.jsonl").write_text("".join(json.dumps({"text": t}) + "\n" for t in texts))

    def train(name, *words):
        command = ["train", *TINY_TEXT, *WORDS.split(), "--data.path", str(corpus), *words]
        assert main([*command, "--out", str(tmp_path / name)]) == 0
        return result_of(tmp_path / name)["methods"]

    unchecked = train("unchecked", "--methods", "mixmax", "--mixmax.hold_back", "false")["mixmax"]
    ours, balanced = train("run").values()
    assert (
        ours["test_loss"]["rare"] < balanced["test_loss"]["rare"] < unchecked["test_loss"]["rare"]
    )
    assert ours["weights"]["rare"] < 0.3 and unchecked["weights"]["rare"] > 0.8
    assert "rare is short of data" in capsys.readouterr().out
    assert "is short of data.</b>" in (tmp_path / "run" / "report.html").read_text()

    def exported(*words):
        assert main(["export", str(tmp_path / "run"), "--format", "megatron", *words]) == 0
        return float(re.search(r"([\d.]+) rare", capsys.readouterr().out)[1])

    size, useful = result_of(tmp_path / "run")["group_sizes"]["rare"], ours["useful_passes"]["rare"]
    assert exported() * 12_800 / size == pytest.approx(useful, rel=0.15)
    assert exported("--token-budget", "25600") * 25_600 / size == pytest.approx(useful)


class Line(MixMaxModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(1, 1)

    def losses(self, data):
        return (self.net(data[0]) - data[1]) ** 2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def test_the_callback_holds_back_a_noisy_group_of_any_module():
    torch.manual_seed(0)
    x = torch.randn(2000, 1)
    targets = {"low": x, "high": 1.4 * x, "noisy": 1.2 * x + 2 * torch.randn_like(x)}
    data = MixMaxDataModule({name: TensorDataset(x, y) for name, y in targets.items()})
    callback = MixMaxCallback()
    with pytest.warns(MixmixWarning, match="'noisy' looks like noise"):
        trainer(max_steps=300, callbacks=callback).fit(Line(), datamodule=data)
    assert callback.mixture.as_dict()["noisy"] == pytest.approx(1 / 3, abs=0.01)
