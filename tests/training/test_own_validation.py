"""Test a classifier's own validation code, alone and inside the baselines that wrap it."""

import pytest
import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import TensorDataset
from torchmetrics.classification import BinaryAccuracy

from helpers import trainer
from mixmix import DoReMi, GroupDRO, InputError, MixMaxDataModule, MixMaxModule, MixmixWarning


class Threshold:
    """Predicts 1 where x is above a threshold, which starts at 0."""

    def __init__(self, rate=0.0):
        super().__init__()
        self.threshold, self.rate = torch.nn.Parameter(torch.zeros(())), rate

    def losses(self, data):
        x, y = data
        cross_entropy = torch.nn.functional.binary_cross_entropy_with_logits
        return cross_entropy(x - self.threshold, y, reduction="none")

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.rate)


class Replaces(Threshold, MixMaxModule):
    def validation_step(self, batch, batch_idx):
        (x, y), groups = batch
        self.log_by_group("accuracy", (x > self.threshold) == y, groups, maximize=True)


class Extends(Replaces):
    def validation_step(self, batch, batch_idx):
        MixMaxModule.validation_step(self, batch, batch_idx)
        super().validation_step(batch, batch_idx)


class Plain(Threshold, LightningModule):
    def setup(self, stage):
        self.accuracy = BinaryAccuracy()

    def on_validation_start(self):
        self.batches = 0

    def validation_step(self, batch):
        self.batches += 1
        (x, y), _ = batch
        self.accuracy.update(x > self.threshold, y)
        self.log("val_accuracy", self.accuracy)

    def on_validation_epoch_end(self):
        self.log("batches", float(self.batches))


def data():
    """Return groups on which the threshold 0 is right 3 times in 4, and 3 times in 5."""
    groups = {
        "a": TensorDataset(torch.tensor([1.0, 2, 3, -1]), torch.ones(4)),
        "b": TensorDataset(torch.tensor([-1.0, -2, -3, 0.5, 0.6]), torch.zeros(5)),
    }
    return MixMaxDataModule(groups, groups, groups, batch_size=2)


def fit(module, **settings):
    fitter = trainer(max_epochs=2, limit_val_batches=1.0, **settings)
    fitter.fit(module, datamodule=data())
    return fitter, {name: value.item() for name, value in fitter.callback_metrics.items()}


def worst_loss():
    return max(Extends().losses(g.tensors).mean().item() for g in data().test.datasets.values())


WRAPPERS = [GroupDRO, lambda module: DoReMi(module, Extends())]


def test_an_own_step_logs_only_what_it_asks_for():
    expected = {"val_worst_accuracy": 0.6, "val_accuracy/a": 0.75, "val_accuracy/b": 0.6}
    assert fit(Replaces())[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("wrap", "kind"),
    [
        (lambda module: module, Extends),
        (lambda module: GroupDRO(torch.compile(module, backend="eager")), Extends),
        *((w, k) for w in WRAPPERS for k in (Replaces, Extends)),
    ],
)
def test_worst_accuracy_and_loss_are_logged_in_validation_and_testing(wrap, kind):
    module = wrap(kind())
    fitter, logged = fit(module)
    logged |= fitter.test(module, datamodule=data(), verbose=False)[0]
    for split in ("val", "test"):
        assert logged[f"{split}_worst_accuracy"] == pytest.approx(0.6)
        assert logged[f"{split}_worst_loss"] == pytest.approx(worst_loss())


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_wrapper_runs_the_validation_hooks_of_a_plain_lightning_module(wrap):
    _, logged = fit(wrap(Plain()))
    assert logged["val_accuracy"] == pytest.approx(6 / 9) and logged["batches"] == 5
    assert logged["val_worst_loss"] == pytest.approx(worst_loss())


def test_a_checkpoint_is_chosen_on_the_worst_accuracy(tmp_path):
    best = ModelCheckpoint(tmp_path, monitor="val_worst_accuracy", mode="max")
    fit(GroupDRO(Replaces(rate=0.1)), callbacks=[best], enable_checkpointing=True)
    restored = GroupDRO(Replaces())
    (scores,) = trainer(limit_val_batches=1.0).validate(
        restored, datamodule=data(), ckpt_path=best.best_model_path, verbose=False
    )
    assert scores["val_worst_accuracy"] == pytest.approx(best.best_model_score.item())


def test_a_batch_mean_and_a_call_in_training_are_refused():
    class Averaged(Threshold, MixMaxModule):
        def validation_step(self, batch, batch_idx):
            self.log_by_group("accuracy", torch.tensor(0.5), batch.groups, maximize=True)

    class InTraining(Replaces):
        def training_step(self, batch, batch_idx):
            self.validation_step(batch, batch_idx)

    with pytest.raises(InputError, match="one 'accuracy' value for each of the 2 examples"):
        fit(Averaged())
    with pytest.raises(InputError, match="in validation_step or test_step"):
        fit(InTraining())


def test_means_are_summed_in_float32_under_half_precision():
    class Constant(MixMaxModule):
        def losses(self, data):
            return torch.full_like(data, 2.75)

    tokens = MixMaxDataModule({"a": torch.ones(1000, 64)}, holdout=0, batch_size=2)
    fitter = trainer(precision="bf16-true", limit_val_batches=1.0)
    assert (
        fitter.validate(Constant(), datamodule=tokens, verbose=False)[0]["val_worst_loss"] == 2.75
    )


def test_a_value_that_no_example_counts_towards_is_not_logged():
    class Uncounted(Extends):
        def validation_step(self, batch, batch_idx):
            zeros = torch.zeros(len(batch.groups))
            self.log_by_group("recall", zeros, batch.groups, maximize=True, sizes=zeros)

    assert fit(Uncounted())[1] == {}


def test_an_epoch_end_hook_that_drops_the_means_warns():
    class Forgetful(Replaces):
        def on_validation_epoch_end(self):
            pass

    with pytest.warns(MixmixWarning, match=r"super\(\).on_validation_epoch_end"):
        fit(Forgetful())
