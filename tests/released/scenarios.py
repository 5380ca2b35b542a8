"""The scenarios behind the fixtures. They use only public names and must not change."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning import Callback, Trainer
from mixmix.data.corpus import CorpusConfig, prepare

from mixmix import (
    CausalLM,
    GroupDRO,
    MixMaxCallback,
    MixMaxController,
    MixMaxDataModule,
    MixMaxSampler,
)

QUIET = "--trainer.enable_progress_bar false"
MARKOV = (
    "--config markov.yaml --data.max_length 4 --batch_size 24 --data.train_per_length 24 "
    f"--data.test_per_length 10 --trainer.max_epochs 2 --trainer.log_every_n_steps 1 {QUIET}"
)
TEXT = (
    "--config text.yaml --data.path corpus --cache cache --context 16 --batch_size 8 "
    "--max_held_out 24 --model.hidden_size 8 --model.num_layers 1 --model.num_heads 2 "
    "--trainer.max_steps 12 --mixmax.stages 4 --mixmax.examples 5 "
    f"--trainer.log_every_n_steps 1 {QUIET}"
)
TABULAR = (
    "--config tabular.yaml --data.path table.csv --data.target sold --data.group shop "
    "--model.n_estimators 6 --model.max_depth 2"
)
SMALL_TEXT = (  # no stage settings, because in release 0.2 they select the search
    "--config text.yaml --data.path corpus --cache cache --context 16 --batch_size 8 "
    "--max_held_out 8 --model.hidden_size 4 --model.num_layers 1 --model.num_heads 1 "
    f"--trainer.max_steps 9 --trainer.log_every_n_steps 1 {QUIET} --methods mixmax"
)
FINETUNE = (
    "--config finetune.yaml --data.path sources --cache cache --model.checkpoint pretrained "
    "--context 16 --max_held_out 16 --optim.learning_rate 0.02 --trainer.max_steps 12 "
    f"--trainer.log_every_n_steps 1 {QUIET} --methods mixmax"
)
COMMANDS = {
    "0.1": {
        "markov": f"{MARKOV} --methods mixmax,mixmax-paper,balanced,groupdro,doremi "
        "--doremi.rounds 2",
        "text": f"{TEXT} --methods mixmax,balanced,doremi --model.config.resid_dropout 0.1",
        "excess": f"{TEXT} --methods mixmax --mixmax.objective excess --proxy.steps 6",
        "tabular": f"{TABULAR} --methods mixmax,mixmax-paper,balanced,natural,oracle",
    },
    "0.2": {
        "markov": f"{MARKOV} --methods mixmax,groupdro --batch_size 48 --model.num_layers 1",
        "text": f"{SMALL_TEXT},balanced --mixmax.stages 3",
        "law": f"{SMALL_TEXT} --proxy.steps 4",
        "staged": f"{SMALL_TEXT} --proxy.steps 12 --mixmax.stages 4",
        "target": f"{SMALL_TEXT} --proxy.steps 4 --mixmax.objective target "
        "--mixmax.target target.txt",
        "file": "--config own.yaml",
        "chat": f"{SMALL_TEXT} --data.path chats --data.tokenizer tokenizer --mixmax.stages 3",
        "tabular": f"{TABULAR} --methods mixmax,mixmax-paper,balanced",
    },
    "0.3": {
        "markov": f"{MARKOV} --methods mixmax,groupdro --batch_size 48 --model.num_layers 1",
        "text": f"{SMALL_TEXT},balanced",
        "scarce": f"{SMALL_TEXT} --data.path scarce --model.hidden_size 16 --trainer.max_steps 40 "
        "--mixmax.stages 10",
        "law": f"{SMALL_TEXT} --proxy.steps 4 --mixmax.search law",
        "file": "--config own.yaml",
        "chat": f"{SMALL_TEXT} --data.path chats --data.tokenizer tokenizer",
        "search": f"{FINETUNE},unimax --mixmax.target wanted.jsonl",
        "keep": f"{FINETUNE} --mixmax.keep true --mixmax.max_drift 0.1",
        "tabular": f"{TABULAR} --methods mixmax,mixmax-paper,balanced",
    },
}
INTERRUPTED = {
    "0.1": {
        "markov-in-proxies": ("markov", "proxy-0-1-2", 3),
        "markov-in-groupdro": ("markov", "groupdro", 7),
        "markov-in-reference": ("markov", "doremi-reference-2", 7),
        "text-in-mixmax": ("text", "mixmax", 7),
        "tabular-in-balanced": ("tabular", "balanced", 0),
    },
    "0.2": {
        "markov-in-proxies": ("markov", "proxy-0-1-2", 1),
        "markov-in-groupdro": ("markov", "groupdro", 7),
        "text-in-mixmax": ("text", "mixmax", 4),
        "law-in-a-small-run": ("law", "mixmax-run-795f9a", 1),
        "law-in-mixmax": ("law", "mixmax", 4),
        "staged-in-search": ("staged", "mixmax-search", 4),
        "target-in-proxies": ("target", "proxy-1", 1),
        "file-in-search": ("file", "mixmax-search", 4),
        "tabular-in-balanced": ("tabular", "balanced", 0),
    },
    "0.3": {
        "markov-in-proxies": ("markov", "proxy-0-1-2", 1),
        "text-in-mixmax": ("text", "mixmax", 4),
        "scarce-in-mixmax": ("scarce", "mixmax", 22),
        "law-in-mixmax": ("law", "mixmax", 4),
        "search-in-mixmax": ("search", "mixmax", 5),
        "keep-in-mixmax": ("keep", "mixmax", 5),
        "tabular-in-balanced": ("tabular", "balanced", 0),
    },
}
"""For each interrupted run: its command, and the phase and step at which it got Ctrl-C."""

OWN_CONFIG = """\
track: text
methods: [mixmax]
cache: cache
data: {path: corpus}
model: {hidden_size: 4, num_layers: 1, num_heads: 1}
context: 16
batch_size: 8
max_held_out: 8
optim: {learning_rate: 0.05}
trainer: {max_steps: 6, log_every_n_steps: 1, enable_progress_bar: false}
proxy: {steps: 8}
mixmax: {stages: 4}
"""
FIT = "runs.csv --large large.csv --objective worst --floor web=20% --out fit"
CORPORA = {
    "plain": {"path": "corpus"},
    "chats": {"path": "chats", "tokenizer": "tokenizer"},
    "chats as bytes": {"path": "chats"},
}
SIZES_FIT = "ladder.csv --objective worst --out sizes"
LIGHTNING = {
    "0.1": ("callback", "groupdro"),
    "0.2": ("callback", "training", "groupdro"),
    "0.3": ("callback", "training", "groupdro"),
}
TRAINERS = {
    "defaults": {},
    "reference": {"reference": "start", "examples": 6, "every": 2},
    "examples": {"examples": 6},
}
"""The Trainer's arguments. Each source has 20 held-out examples."""
TRAINER_FEATURES = ("target", "keep", "lora")
"""Trainer runs that need release 0.3. "lora" also uses a target and `keep`."""


def table(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    shop = rng.choice(["large", "small"], rows, p=[0.8, 0.2])
    price, colour = rng.normal(size=rows).round(2), rng.choice(["red", "blue"], rows)
    sold = price * np.where(shop == "small", -1, 1) + 0.5 * rng.normal(size=rows) > 0
    columns = {"shop": shop, "price": price, "colour": colour, "sold": np.where(sold, "yes", "no")}
    return pd.DataFrame(columns)


def tokens(corpus):
    store = prepare(CorpusConfig(**CORPORA[corpus]), Path("cache"))
    return {name: domain.tokens("test").tolist() for name, domain in store.domains.items()}


class StopHalfway(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == trainer.max_steps // 2


def lightning_parts(kind):
    """Build a callback, a data module and sample rows.

    The "training" kind has more rows, because training losses are used only if no example repeats.
    """
    rng, rows = np.random.default_rng(0), 120 if kind == "training" else 40
    groups = {f"of {n}": torch.tensor(rng.integers(n, size=(rows, 7))) for n in (2, 3, 6)}
    callback = MixMaxCallback("training" if kind == "training" else "auto", every=3)
    return callback, MixMaxDataModule(groups, batch_size=9), groups["of 3"]


def lightning_fit(kind, checkpoint=None, parts=None, halfway=False):
    """Fit with the callback or GroupDRO, as a user would. Return the Trainer and the outcome."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    callback, data, sample = parts or lightning_parts(kind)
    torch.manual_seed(0)
    module = CausalLM.gptneo(6, 8, hidden_size=20, num_layers=1, num_heads=2, learning_rate=0.02)
    module, callbacks = (GroupDRO(module), []) if kind == "groupdro" else (module, [callback])
    trainer = Trainer(
        max_steps=14,
        callbacks=[*callbacks, StopHalfway()] if halfway else callbacks,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
    )
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    mixture = module.mixture if kind == "groupdro" else callback.mixture
    loss = module.losses(sample)[0].mean().item()
    return trainer, [*mixture.weights.tolist(), *data.shares().values(), loss]


def second_fit(parts):
    """Fit again with already used parts, and return each stage's weights and final losses."""
    lightning_fit("callback", parts=parts)
    history = parts[0].history
    return {
        "weights": [stage.weights.tolist() for stage in history],
        "losses": [stage.group_losses.tolist() for stage in history[1:]],
    }


def losses_around_a_step(module):
    tokens = torch.arange(16).view(2, 8) * 101
    before = module.losses(tokens)[0]
    before.mean().backward()
    torch.optim.SGD(module.parameters(), lr=1.0).step()
    return {"before": before.tolist(), "after": module.losses(tokens)[0].tolist()}


def outcome(stages, data, losses):
    return {
        "history": [stage.weights.tolist() for stage in stages.history],
        "mixture": stages.mixture.weights.tolist(),
        "shares": list(data.shares().values()),
        "passes": list(data.passes().values()),
        "losses": losses,
    }


def own_loop(stop=60, saved=None):
    """Run a plain loop that memorises its smallest group. Return its state and the outcome."""
    torch.manual_seed(0)
    groups = {}
    for name, (rows, noise) in {"calm": (300, 0.1), "noisy": (300, 0.5), "few": (16, 1.0)}.items():
        x = torch.randn(rows, 12) * (torch.arange(12) < (12 if name == "few" else 2))
        groups[name] = torch.utils.data.TensorDataset(x, x[:, :1] + noise * torch.randn(rows, 1))
    model = torch.nn.Linear(12, 1)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)

    def loss(data):
        return torch.nn.functional.mse_loss(model(data[0]), data[1])

    sampler = MixMaxSampler(groups, batch_size=12, holdout=0.5)
    controller = MixMaxController(sampler, model, steps=60, loss=loss, every=4)
    if saved:
        model.load_state_dict(saved["model"])
        controller.load_state_dict(saved["mixmax"])
    for _, (data, _) in zip(range(saved["step"] if saved else 0, stop), sampler, strict=False):
        optimizer.zero_grad()
        loss(data).backward()
        optimizer.step()
        controller.step()
    state = {"model": model.state_dict(), "mixmax": controller.state_dict(), "step": stop}
    return state, outcome(controller, sampler, list(controller.held_out_losses().values()))


def fine_tune(name, checkpoint=None):
    """Fine-tune the model in the folder "base" for 8 steps, with a checkpoint at step 5."""
    from datasets import Dataset
    from peft import LoraConfig, get_peft_model
    from transformers import (
        AutoModelForCausalLM,
        AutoTokenizer,
        DataCollatorForSeq2Seq,
        TrainingArguments,
    )

    from mixmix.hf import MixMaxTrainer

    rng, sources = np.random.default_rng(0), {}
    for source, (low, high, most) in {"a": (6, 8, 3), "b": (7, 11, 6), "c": (10, 16, 12)}.items():
        answers = (rng.integers(low, high, n).tolist() for n in rng.integers(1, most, 200))
        rows = [{"input_ids": [2, 5, 3, *ids], "labels": [-100] * 3 + ids} for ids in answers]
        sources[source] = Dataset.from_list(rows)
    arguments = {"max_steps": 8, "save_steps": 5, "logging_steps": 1, "learning_rate": 0.03}
    model, settings = AutoModelForCausalLM.from_pretrained("base"), dict(TRAINERS.get(name, {}))
    if name in ("target", "lora"):
        answers = rng.integers(7, 11, (30, 4)).tolist()
        rows = [{"input_ids": [2, 5, 3, *ids], "labels": [-100] * 3 + ids} for ids in answers]
        settings["target"] = Dataset.from_list(rows)
    if name in ("keep", "lora"):
        settings |= {"keep": True, "max_drift": 0.05}
    if name == "lora":
        torch.manual_seed(0)
        model = get_peft_model(model, LoraConfig(r=2, target_modules=["v_proj", "down_proj"]))
    trainer = MixMaxTrainer(
        model=model,
        args=TrainingArguments(
            name, use_cpu=True, report_to="none", disable_tqdm=True, **arguments
        ),
        train_dataset=sources,
        data_collator=DataCollatorForSeq2Seq(AutoTokenizer.from_pretrained("base")),
        **settings,
    )
    trainer.train(resume_from_checkpoint=checkpoint)
    losses = [entry["loss"] for entry in trainer.state.log_history if "loss" in entry]
    return outcome(trainer, trainer, losses)


def law_answers(law, weights, losses):
    """Return a law's predictions and solutions, and its predictions after calibration."""
    return {
        "predict": law.predict(weights).tolist(),
        "interval": np.array(law.predict_interval(weights)).tolist(),
        "mean": law.solve().weights.tolist(),
        "worst": law.solve("worst", metrics=law.metrics[:2], floors=0.05).weights.tolist(),
        "calibrated": law.calibrate(weights, losses).predict(weights).tolist(),
    }


def sized_law_answers(law, weights):
    """Return a size-aware law's predictions and solution, at its own size and a larger one."""
    larger = law.at(parameters=4e8, run_tokens=1e10)
    return {
        "predict": law.predict(weights).tolist(),
        "larger": larger.predict(weights).tolist(),
        "interval": np.array(larger.predict_interval(weights)).tolist(),
        "worst": larger.solve("worst").weights.tolist(),
    }


def public_objects():
    """Build one object of each public class that the other scenarios do not pickle."""
    import mixmix

    torch.manual_seed(0)
    _, data, _ = lightning_parts("callback")
    models = [CausalLM.gptneo(6, 8, hidden_size=4, num_layers=1, num_heads=1) for _ in range(3)]
    scores = mixmix.Scores(np.log([[0.9, 0.2], [0.1, 0.8]])[[0, 0, 1, 1, 1, 0]], [0] * 3 + [1] * 3)
    sampler = MixMaxSampler({"a": list(range(20)), "b": list(range(20, 50))}, batch_size=4)
    return {
        "corpus": CorpusConfig(path="corpus", tokenizer="tokenizer"),
        "data": data,
        "doremi": mixmix.DoReMi(models[0], models[1]),
        "ensemble": mixmix.Ensemble(
            dict(zip("abc", models, strict=True)), {"a": 1, "b": 2, "c": 1}
        ),
        "groupdro": GroupDRO(models[0]),
        "keeping callback": MixMaxCallback(keep=True, max_drift=0.3),
        "metrics": [mixmix.GroupMean(2), mixmix.WorstGroup(2)],
        "mixture": mixmix.solve(scores),
        "proxy trainer": mixmix.ProxyTrainer(max_steps=2),
        "sampler": sampler,
        "scores": scores,
    }


def public_answers(objects):
    """Use each of `public_objects`, and return the numbers that it gives."""
    import mixmix

    data, tokens = objects["data"], torch.arange(12).view(2, 6) % 6
    values, groups = torch.tensor([1.0, 3.0, 5.0]), torch.tensor([0, 0, 1])
    return {
        "doremi": objects["doremi"].losses(tokens)[0].tolist(),
        "ensemble": objects["ensemble"].losses(tokens)[0].tolist(),
        "groupdro": objects["groupdro"].losses(tokens)[0].tolist(),
        "limit": objects["keeping callback"].keeper.limit,
        "mean": objects["metrics"][0](values, groups).tolist(),
        "worst": objects["metrics"][1](values, groups).item(),
        "mixture": objects["mixture"].weights,
        "proxies": objects["proxy trainer"].fit(data).scores(data).values,
        "batch": next(iter(objects["sampler"])).data.tolist(),
        "solved": mixmix.solve(objects["scores"]).weights,
    }
