"""What was run to make the fixtures. It uses only the public names of release 0.1."""

import inspect
import logging

import numpy as np
import pandas as pd
import torch
from lightning import Trainer

import mixmix
from mixmix import CausalLM, GroupDRO, MixMaxCallback, MixMaxDataModule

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
COMMANDS = {
    "markov": f"{MARKOV} --methods mixmax,mixmax-paper,balanced,groupdro,doremi --doremi.rounds 2",
    "text": f"{TEXT} --methods mixmax,balanced,doremi --model.config.resid_dropout 0.1",
    "excess": f"{TEXT} --methods mixmax --mixmax.objective excess --proxy.steps 6",
    "tabular": f"{TABULAR} --methods mixmax,mixmax-paper,balanced,natural,oracle",
}
INTERRUPTED = {
    "markov-in-proxies": ("markov", "proxy-0-1-2", 3),
    "markov-in-groupdro": ("markov", "groupdro", 7),
    "markov-in-reference": ("markov", "doremi-reference-2", 7),
    "text-in-mixmax": ("text", "mixmax", 7),
    "tabular-in-balanced": ("tabular", "balanced", 0),
}
"""A folder's name: its command, and the phase and step at which it got Ctrl-C."""


def table(rows=400, seed=0):
    rng = np.random.default_rng(seed)
    shop = rng.choice(["large", "small"], rows, p=[0.8, 0.2])
    price, colour = rng.normal(size=rows).round(2), rng.choice(["red", "blue"], rows)
    sold = price * np.where(shop == "small", -1, 1) + 0.5 * rng.normal(size=rows) > 0
    columns = {"shop": shop, "price": price, "colour": colour, "sold": np.where(sold, "yes", "no")}
    return pd.DataFrame(columns)


def lightning_fit(kind, steps, checkpoint=None):
    """A user's own fit, with the callback or with GroupDRO. Returns the Trainer and the outcome."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    rng = np.random.default_rng(0)
    groups = {f"of {n}": torch.tensor(rng.integers(n, size=(40, 7))) for n in (2, 3, 6)}
    torch.manual_seed(0)
    module = CausalLM.gptneo(6, 8, hidden_size=20, num_layers=1, num_heads=2, learning_rate=0.02)
    callback = MixMaxCallback(every=3)
    module, callbacks = (module, [callback]) if kind == "callback" else (GroupDRO(module), [])
    trainer = Trainer(
        max_steps=steps,
        callbacks=callbacks,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
    )
    data = MixMaxDataModule(groups, batch_size=9)
    trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
    mixture = callback.mixture if callbacks else module.mixture
    loss = module.losses(groups["of 3"])[0].mean().item()
    return trainer, [*mixture.weights.tolist(), *data.shares().values(), loss]


def public_callables():
    """Every public function, class and method, by its dotted name."""
    from mixmix.data.corpus import CorpusConfig, prepare
    from mixmix.runs.export import export

    found = {name: getattr(mixmix, name) for name in mixmix.__all__}
    for name, kind in list(found.items()):
        for base in filter(
            lambda b: b.__module__.startswith("mixmix"), getattr(kind, "__mro__", ())
        ):
            for member in vars(base):
                if not member.startswith(("_", "on_")) or member == "on_stage_end":
                    found[f"{name}.{member}"] = getattr(kind, member)
    return found | {"CorpusConfig": CorpusConfig, "prepare": prepare, "export": export}


def parameters(function):
    """Each parameter's name and kind, and whether it may be left out."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a property, a constant or an exception
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in listed]
