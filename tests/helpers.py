"""Small models, corpora and commands that several test files use."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import torch
from lightning import Trainer

from mixmix import CausalLM, MixMaxModule
from mixmix.experiments.language_models.model_building import transformers_config
from mixmix.experiments.language_models.training_config import ModelConfig
from mixmix.training.kernels.gptneo import from_config
from mixmix.training.proxies import QUIET

TINY_TEXT = [
    *("--config", "text.yaml", "--context", "16", "--batch_size", "8", "--max_held_out", "24"),
    *("--model.hidden_size", "16", "--model.num_layers", "1", "--model.num_heads", "2"),
    *("--trainer.max_steps", "12", "--mixmax.stages", "4", "--mixmax.examples", "5"),
    *("--trainer.enable_progress_bar", "false"),
]
TINY_MARKOV = [
    *("--config", "markov.yaml", "--data.max_length", "4", "--batch_size", "24"),
    *("--data.train_per_length", "24", "--data.test_per_length", "10"),
    *("--trainer.max_epochs", "1", "--trainer.enable_progress_bar", "false"),
]
ALPHABETS = {"digits": "0123", "letters": "abcdefghijklmnop", "marks": "!?"}


def trainer(**arguments):
    return Trainer(**QUIET | {"enable_progress_bar": False, "accelerator": "cpu"} | arguments)


def tiny_lm(seed=None):
    if seed is not None:
        torch.manual_seed(seed)
    shape = {"hidden_size": 6, "num_heads": 2, "intermediate_size": 8}
    return CausalLM.gptneo(6, 12, learning_rate=0.02, **shape)


def small_lm(architecture, optimizer="adamw", learning_rate=1e-3, **config):
    """Build a one-layer model of width 16 with the given architecture."""
    settings = ModelConfig(
        type=architecture, hidden_size=16, num_layers=1, num_heads=2, config=config
    )
    data = SimpleNamespace(vocab_size=6, context=8, eos_id=None)
    torch.manual_seed(0)
    model = from_config(transformers_config(settings, data))
    return CausalLM(model, learning_rate, optimizer=optimizer)


class Mean(MixMaxModule):
    """A one-parameter model that learns the mean of its data by SGD on the squared error."""

    def __init__(self, start=0.0, rate=0.1):
        super().__init__()
        self.value = torch.nn.Parameter(torch.tensor(start, dtype=torch.float64))
        self.rate = rate

    def losses(self, data):
        return (data - self.value) ** 2

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.rate)


def write_corpus(folder, alphabets=ALPHABETS):
    """Write one domain of random letters per alphabet. Sizes differ; entropy is log(letters)."""
    folder.mkdir(exist_ok=True)
    for number, (name, letters) in enumerate(alphabets.items()):
        rng = np.random.default_rng(len(letters))
        texts = ("".join(rng.choice(list(letters), 90)) for _ in range(40 + 25 * number))
        (folder / f"{name}.jsonl").write_text(
            "".join(json.dumps({"text": t}) + "\n" for t in texts)
        )
    return folder


def result_of(run):
    return json.loads((run / "result.json").read_text())


def answers(run):
    """Return each method's weights and test losses, for checking that two runs agree."""
    methods = result_of(run)["methods"]
    return {n: [*m["weights"].values(), *m["test_loss"].values()] for n, m in methods.items()}


def python(*words, **arguments):
    done = subprocess.run(
        [sys.executable, *map(str, words)], capture_output=True, text=True, timeout=400, **arguments
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout
