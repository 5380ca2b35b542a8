"""Test that one callback gives the same weights in a Lightning fit and an XGBoost fit."""

import numpy as np
import pytest
import torch
from lightning import Trainer

from mixmix import (
    InputError,
    MixMaxCallback,
    MixMaxClassifier,
    MixMaxDataModule,
    MixMaxModule,
    Mixture,
    StageCallback,
)

HEADS = {"bent": 0.9, "worn": 0.3}
FLIPS = {name: (np.arange(500) < 500 * heads).astype(int) for name, heads in HEADS.items()}


class Coin(MixMaxModule):
    def __init__(self, heads=0.5):
        super().__init__()
        self.logit = torch.nn.Parameter(torch.tensor(heads).logit())

    def losses(self, flips):
        return torch.nn.functional.softplus(self.logit * (1 - 2 * flips))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=2)


def lightning_weights(callback):
    groups = {name: torch.tensor(flips) for name, flips in FLIPS.items()}
    data = MixMaxDataModule(groups, holdout=0, batch_size=250, batches_per_epoch=5)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=2, accelerator="cpu", callbacks=[callback], **quiet).fit(Coin(), data)
    return data.mixture.as_dict()


def xgboost_weights(callback):
    y, groups = np.concatenate(list(FLIPS.values())), np.repeat(list(FLIPS), 500)
    model = MixMaxClassifier(callback=callback, stages=2, select_by=None, n_estimators=5)
    model.fit(np.zeros((1000, 1)), y, groups=groups)
    assert len(model.history_) == 3
    return model.weights_


def test_mixmax_callback_finds_the_fair_coin_on_both():
    fair = pytest.approx({"bent": 1 / 3, "worn": 2 / 3}, abs=1e-3)
    callback = MixMaxCallback(proxies={name: Coin(heads) for name, heads in HEADS.items()})
    assert lightning_weights(callback) == fair
    assert xgboost_weights(callback) == fair


class FavourTheWorst(StageCallback):
    def on_stage_end(self, learner):
        losses = learner.group_losses()
        weights = learner.mixture.weights * np.where(losses == losses.max(), 1.25, 1)
        return Mixture(weights, learner.mixture.names)


@pytest.mark.parametrize("weights_from", [lightning_weights, xgboost_weights])
def test_a_users_callback_runs_on_both(weights_from):
    assert weights_from(FavourTheWorst(every=5))["worn"] == pytest.approx(1.25**2 / (1 + 1.25**2))


@pytest.mark.parametrize("option", [{"max_passes": 2}, {"reference": "start"}])
def test_trees_refuse_the_options_that_need_a_torch_model(option):
    model = MixMaxClassifier(callback=MixMaxCallback(**option))
    with pytest.raises(InputError, match="for torch models"):
        model.fit([[0], [1]], [0, 1], groups=["a", "b"])
