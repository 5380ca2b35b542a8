"""Test that the callback, the controller and the transformers Trainer give the same weights."""

import numpy as np
import pytest
import torch
from transformers import DataCollatorForSeq2Seq

import fine_tuning
from helpers import trainer
from mixmix import CausalLM, MixMaxCallback, MixMaxController, MixMaxDataModule, MixMaxSampler

pytestmark = pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
STEPS, BATCH, RATE = 12, 30, 0.5


def sources(count=400, long=400):
    rows = fine_tuning.sources(count)
    rows["long"] = rows["long"].select(range(min(long, count)))
    return {name: each.remove_columns("note").to_list() for name, each in rows.items()}


def data_arguments(train):
    collate = DataCollatorForSeq2Seq(fine_tuning.tokenizer())
    return {"train": train, "validation": sources(20), "collate_fn": collate, "batch_size": BATCH}


def in_lightning(train, weights, folder, **settings):
    module, callback = CausalLM(fine_tuning.model()), MixMaxCallback(**settings)
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), RATE)
    data = MixMaxDataModule(**data_arguments(train), weights=weights, unit="tokens")
    trainer(max_steps=STEPS, callbacks=[callback]).fit(module, datamodule=data)
    return callback


def in_a_loop(train, weights, folder, **settings):
    module = CausalLM(fine_tuning.model())
    optimizer = torch.optim.SGD(module.parameters(), RATE)
    sampler = MixMaxSampler(**data_arguments(train), weights=weights)
    controller = MixMaxController(sampler, module.model, STEPS, **settings)
    for _, batch in zip(range(STEPS), sampler, strict=False):
        losses, mask = module.losses(batch.data)
        if settings.get("evidence") == "training":
            controller.record(batch, (losses, mask))
        optimizer.zero_grad()
        losses[mask].mean().backward()
        optimizer.step()
        controller.step()
    return controller


def in_the_trainer(train, weights, folder, **settings):
    arguments = {"optim": "sgd", "learning_rate": RATE, "lr_scheduler_type": "constant", "seed": 0}
    arguments |= {"max_steps": STEPS, "per_device_train_batch_size": BATCH, "max_grad_norm": 0}
    settings |= {"model": fine_tuning.model(), "eval_dataset": sources(20), "weights": weights}
    fit = fine_tuning.trainer(folder, train, arguments, **settings)
    fit.train()
    return fit


def letter_counter(letter):
    return lambda data: 0.2 * (data["labels"] == letter).sum(1)


OPTIONS = {
    "defaults": {},
    "a sample for each stage": {"examples": 5},
    "progress": {"reference": "start", "examples": 5},
    "a reference and limits": {"reference": [0, 1, 2], "floors": 0.2, "caps": {"short": 0.3}},
    "a larger step": {"step_size": 3.0},
    "training losses": {"evidence": "training"},
    "proxies": {
        "proxies": dict(zip(fine_tuning.ANSWERS, map(letter_counter, (6, 7, 10)), strict=True))
    },
}


def agreed_weights(train, folder, **settings):
    start = {"short": 0.1, "medium": 0.3, "long": 0.6}
    settings = {"every": 2, "examples": 20} | settings
    trainers = (in_lightning, in_a_loop, in_the_trainer)
    fits = (run(train, start, folder, **settings) for run in trainers)
    found = [np.array([mixture.weights for mixture in (*fit.history, fit.mixture)]) for fit in fits]
    np.testing.assert_allclose(found[1], found[0], atol=1e-4)
    np.testing.assert_allclose(found[2], found[0], atol=1e-4)
    return found[0]


@pytest.mark.slow
def test_each_option_gives_its_own_weights_and_the_same_in_every_trainer(tmp_path):
    train = sources()
    found = [agreed_weights(train, tmp_path, **settings) for settings in OPTIONS.values()]
    for name, weights in zip(list(OPTIONS)[1:], found[1:], strict=True):
        assert np.abs(weights - found[0]).max() > 1e-3, name


def test_holding_back_is_the_same_in_every_trainer(tmp_path):
    train = sources(long=3)
    held, free = (agreed_weights(train, tmp_path, hold_back=choice) for choice in (True, False))
    assert np.abs(held - free).max() > 0.05


@pytest.mark.parametrize(
    ("settings", "rotates"),
    [({"examples": 5}, True), ({"examples": 5, "reference": "start"}, False), ({}, False)],
)
def test_the_held_out_sample_rotates_only_when_examples_is_given(settings, rotates):
    sampler = MixMaxSampler(**data_arguments(sources(20)))
    controller = MixMaxController(sampler, fine_tuning.model(), STEPS, every=1, **settings)
    for _ in range(2):  # the model does not train, so the losses change only with the sample
        next(iter(sampler))
        controller.step()
    first, second = (stage.group_losses for stage in controller.history[1:])
    assert np.array_equal(first, second) != rotates
