"""Test that standard Lightning workflows, such as checkpoints and the tuner, work with mixmix."""

import warnings

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.utils.data import TensorDataset

from helpers import Mean, small_lm, tiny_lm, trainer
from mixmix import (
    CausalLM,
    GroupDRO,
    InputError,
    MixMaxCallback,
    MixMaxDataModule,
    MixmixWarning,
    ProxyTrainer,
)

POINTS = {"a": torch.zeros(100), "b": torch.zeros(100), "far": torch.ones(100)}
TOKENS = {name: torch.arange(150).view(30, 5) % (2 + n) for n, name in enumerate("ab")}


@pytest.mark.parametrize("make", [tiny_lm, lambda: small_lm("llama")])
def test_a_language_model_loads_from_its_checkpoint(make, tmp_path):
    module, fit = make(), trainer(max_steps=1)
    fit.fit(module, datamodule=MixMaxDataModule(TOKENS))
    fit.save_checkpoint(tmp_path / "a.ckpt")
    loaded = CausalLM.load_from_checkpoint(tmp_path / "a.ckpt", model=make().model)
    torch.testing.assert_close(loaded.losses(TOKENS["a"]), module.losses(TOKENS["a"]))


def test_a_wrapped_model_loads_from_its_checkpoint(tmp_path):
    robust, fit = GroupDRO(tiny_lm()), trainer(max_steps=2)
    fit.fit(robust, datamodule=MixMaxDataModule(TOKENS))
    fit.save_checkpoint(tmp_path / "a.ckpt")
    loaded = GroupDRO.load_from_checkpoint(tmp_path / "a.ckpt", module=tiny_lm())
    assert loaded.mixture.as_dict() == robust.mixture.as_dict()


def test_a_checkpoint_is_evaluated_on_other_data_but_not_resumed_on_it(tmp_path):
    class Predicting(Mean):
        def predict_step(self, batch):
            return batch.data - self.value

    model, fit, path = Mean(), trainer(max_steps=3), tmp_path / "a.ckpt"
    fit.fit(model, datamodule=MixMaxDataModule(POINTS))
    fit.save_checkpoint(path)
    new = {"new": torch.full((7,), 5.0)}
    data, gap = MixMaxDataModule(new, test=new, seed=1), 5 - model.value.item()
    run = trainer(limit_val_batches=None)
    assert run.test(Mean(), data, path, False)[0]["test_loss/new"] == pytest.approx(gap**2)
    assert run.validate(Mean(), data, path, False)[0]["val_worst_loss"] == pytest.approx(gap**2)
    predicted = run.predict(Predicting(), data, ckpt_path=path)
    assert torch.cat(predicted).tolist() == pytest.approx([gap] * 7)
    with pytest.raises(InputError, match="saved with groups"):
        trainer(max_steps=5).fit(Mean(), datamodule=data, ckpt_path=path)


def test_the_tuners_batch_size_is_used_and_it_leaves_the_stream_unread(tmp_path):
    model, data = Mean(), MixMaxDataModule(POINTS, batch_size=4)
    fit = trainer(max_epochs=1, default_root_dir=tmp_path, callbacks=[MixMaxCallback()])
    found = Tuner(fit).scale_batch_size(model, datamodule=data, steps_per_trial=1)
    Tuner(fit).lr_find(model, datamodule=data, num_training=3, attr_name="rate", update_attr=False)
    assert 4 < found == data.batch_size <= 2 * 270 and data.stream.position == 0
    fit.fit(model, datamodule=data)
    assert data.stream.counts.sum() == found * fit.global_step == found * -(-270 // found)


def test_a_second_fit_warns_of_inherited_weights_and_counts_its_own_progress():
    class Watching(MixMaxCallback):
        def on_stage_end(self, learner):
            seen.append((learner.progress, learner.passes.sum()))
            return super().on_stage_end(learner)

    data, seen = MixMaxDataModule(POINTS, batch_size=9), []
    trainer(max_steps=5, callbacks=[Watching(every=2)]).fit(Mean(), datamodule=data)
    with pytest.warns(MixmixWarning, match="the previous fit ended with"):
        trainer(max_steps=5, callbacks=[Watching(every=2)]).fit(Mean(), datamodule=data)
    assert seen == [pytest.approx((0.4, 0.2)), pytest.approx((0.8, 0.4))] * 2
    data.mixture = "balanced"
    with warnings.catch_warnings():
        warnings.simplefilter("error", MixmixWarning)
        trainer(max_steps=1).fit(Mean(), datamodule=data)


def test_accumulated_batches_make_the_step_of_one_large_batch():
    class Masked(Mean):
        def losses(self, data):
            return super().losses(data[0]), data[1]

    def value(batch_size, batches):
        counted = torch.arange(6) < torch.arange(12)[:, None] % 7  # some rows are fully masked
        rows = TensorDataset(torch.arange(72.0).view(12, 6), counted)
        data, model = MixMaxDataModule({"a": rows}, batch_size=batch_size, holdout=0), Masked()
        trainer(max_steps=3, accumulate_grad_batches=batches).fit(model, datamodule=data)
        return model.value.item()

    assert [value(1, 6), value(2, 3)] == pytest.approx([value(6, 1)] * 2, rel=1e-5)


def test_a_fully_masked_sample_is_enlarged_and_a_fully_masked_group_is_refused():
    def fit(counted):
        rows = [{"input_ids": ids, "labels": ids * 0 - 100} for ids in TOKENS["b"]]
        rows[:counted] = [{"input_ids": ids, "labels": ids} for ids in TOKENS["b"][:counted]]
        callback = MixMaxCallback(every=1, examples=1)
        data = MixMaxDataModule({"cut": rows}, holdout=0, batch_size=1)
        trainer(max_steps=3, callbacks=[callback]).fit(tiny_lm(), datamodule=data)
        return callback.history[-1].group_losses[0]

    assert 0 < fit(counted=1) < 3
    with pytest.raises(InputError, match="Every token of group 'cut' is masked"):
        fit(counted=0)


@pytest.mark.parametrize(
    "arguments",
    [
        {"fast_dev_run": True},
        {"limit_val_batches": 2},
        {"limit_train_batches": 0.5, "val_check_interval": 0.5},
        {"reload_dataloaders_every_n_epochs": 1, "precision": "bf16-mixed"},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
@pytest.mark.filterwarnings("ignore")
def test_the_trainers_flags_work_with_more_groups_than_a_batch_holds(arguments, tmp_path):
    groups = {f"site/{n}": torch.full((8,), n / 20) for n in range(20)}
    watchers = [
        EarlyStopping("val_worst_loss"),
        ModelCheckpoint(tmp_path, monitor="val_loss/site/0"),
    ]
    usual = {"max_epochs": 2, "limit_val_batches": None, "enable_checkpointing": True}
    fit = trainer(callbacks=[MixMaxCallback(every=7), *watchers], **usual | arguments)
    fit.fit(Mean(), datamodule=MixMaxDataModule(groups, batch_size=16, holdout=0.5))
    assert fit.callback_metrics["val_worst_loss"] >= fit.callback_metrics["val_loss/site/0"] > 0


def test_unsupported_trainer_setups_are_refused_with_the_cause():
    import pytorch_lightning as old

    data = MixMaxDataModule(POINTS)
    with pytest.raises(InputError, match="not from pytorch_lightning"):
        old.Trainer(logger=False).validate(old.LightningModule(), datamodule=data)
    with pytest.raises(InputError, match="overfit_batches"):
        trainer(overfit_batches=2, max_steps=1).fit(Mean(), datamodule=data)
    with pytest.raises(InputError, match="datamodule="):
        trainer(max_steps=1).fit(Mean(), MixMaxDataModule(POINTS).train_dataloader())


def test_tiny_proxies_are_trained_on_the_labels():
    ids = torch.tensor([0, 1, 1, 1])
    groups = {name: [{"input_ids": ids, "labels": ids * 0 + n}] * 9 for n, name in enumerate("abc")}
    data = MixMaxDataModule(groups, batch_size=2)
    scores = ProxyTrainer(tiny_lm, max_steps=15, enable_progress_bar=False).fit(data).scores(data)
    assert scores.values.argmax(axis=1).tolist() == [0, 1, 2]
