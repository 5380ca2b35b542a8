import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from helpers import Mean, tiny_lm, trainer
from mixmix import (
    GroupDRO,
    GroupMean,
    InputError,
    MixMaxCallback,
    MixMaxDataModule,
    MixmixWarning,
    ProxyTrainer,
    WorstGroup,
)
from mixmix.data.markov_chains import ExactLosses, MarkovChain

CHAINS = {f"c{s}": MarkovChain.random(4, 1.0, np.random.default_rng(s)) for s in range(3)}
EXACT = ExactLosses(list(CHAINS.values()), 5)


def markov(**settings):
    rng = np.random.default_rng(0)
    return MixMaxDataModule({n: c.sample(400, 5, rng) for n, c in CHAINS.items()}, **settings)


def points(**settings):
    noise = torch.randn(2, 40, generator=torch.Generator().manual_seed(0)).double() * 0.1
    groups = {"left": noise[0] - 1, "near": noise[1, :20] - 0.9, "right": noise[1] + 1}
    return MixMaxDataModule(groups, batch_size=9, **settings)


def fraction_of_optimal_gain(mixture):
    balanced, best = (
        EXACT.group_losses(w).max() for w in (np.ones(3) / 3, EXACT.optimum().weights)
    )
    return (balanced - EXACT.group_losses(mixture.weights).max()) / (balanced - best)


def test_true_models_set_the_weights_before_the_first_batch():
    data = markov(holdout=0, batch_size=100)
    callback = MixMaxCallback(proxies={n: c.log_likelihood for n, c in CHAINS.items()})
    trainer(max_steps=1, callbacks=callback).fit(tiny_lm(0), datamodule=data)
    assert fraction_of_optimal_gain(callback.mixture) > 0.8
    assert data.shares() == pytest.approx(callback.mixture.as_dict(), abs=0.01)


def test_weights_are_found_again_as_the_proxies_keep_training():
    proxies = ProxyTrainer(tiny_lm, max_steps=50, enable_progress_bar=False)
    callback = MixMaxCallback(proxies=proxies, keep_training=True, every=1)
    trainer(max_steps=2, callbacks=callback).fit(tiny_lm(0), datamodule=markov(holdout=0))
    assert proxies.fits == 3
    first, _, last = callback.history
    assert last.group_losses.max() < first.group_losses.max()
    assert fraction_of_optimal_gain(last) > 0.6


def test_the_staged_rule_finds_the_point_between_the_extremes():
    module, callback = Mean(), MixMaxCallback(every=5, examples=3, floors=0.05)
    trainer(max_steps=150, callbacks=callback).fit(module, datamodule=points())
    assert callback.mixture.as_dict()["right"] == pytest.approx(0.5, abs=0.05)
    assert module.value.item() == pytest.approx(0, abs=0.1)
    assert module.training


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
@pytest.mark.parametrize("step", [7, 10])  # within an epoch, and on its last batch
@pytest.mark.parametrize("adversary", [False, True])
def test_lightnings_own_checkpoints_resume_exactly(tmp_path, step, adversary):
    def fit(checkpoint=None):
        module, callback, data = Mean(), MixMaxCallback(every=5), points(batches_per_epoch=5)
        module = GroupDRO(module) if adversary else module
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
        callbacks = [saver] if adversary else [callback, saver]
        trainer(max_steps=18, callbacks=callbacks, enable_checkpointing=True).fit(
            module, datamodule=data, ckpt_path=checkpoint, weights_only=True
        )
        found = module.mixture if adversary else callback.mixture
        return found.as_dict(), next(module.parameters()).item(), data.stream.state_dict()

    assert fit() == fit(tmp_path / f"step={step}.ckpt")


@pytest.mark.parametrize("ranks", [{}, {"devices": 2, "strategy": "ddp_fork"}], ids=["one", "two"])
def test_validation_counts_each_example_once_and_logs_the_worst_group(ranks):
    groups = {"a": torch.tensor([1.0, 3.0, 2.0]), "b": torch.tensor([4.0])}
    data = MixMaxDataModule(groups, groups, groups, batch_size=3)
    fit = trainer(limit_val_batches=1.0, **ranks)
    (logged,) = fit.validate(Mean(), datamodule=data, verbose=False)
    assert logged == pytest.approx({"val_loss/a": 14 / 3, "val_loss/b": 16, "val_worst_loss": 16})
    assert trainer().test(Mean(), datamodule=data, verbose=False)[0]["test_worst_loss"] == 16


def test_metrics_add_up_over_batches_and_skip_unseen_groups():
    mean, worst, accuracy = GroupMean(3), WorstGroup(3), WorstGroup(3, maximize=True)
    for metric in (mean, worst, accuracy):
        metric.update(torch.tensor([2.0, 9.0]), torch.tensor([0, 1]), torch.tensor([1, 3]))
        metric.update(torch.tensor([6.0]), torch.tensor([0]))
    assert mean.compute()[:2].tolist() == [4, 3] and mean.compute()[2].isnan()
    assert (worst.compute(), accuracy.compute()) == (4, 3)


def test_a_loss_that_turns_nan_names_its_group():
    groups = {"fine": torch.ones(4), "broken": torch.full((4,), torch.nan)}
    with pytest.raises(InputError, match="group 'broken' became nan at step 1"):
        trainer(max_steps=3).fit(Mean(), datamodule=MixMaxDataModule(groups))


def test_a_reduced_loss_and_impossible_bounds_are_refused():
    class Reduced(Mean):
        def losses(self, data):
            return super().losses(data).mean()

    with pytest.raises(InputError, match="one loss per example"):
        trainer(max_steps=1).fit(Reduced(), datamodule=points())
    data = points()
    with pytest.raises(InputError, match="floors add up"):
        trainer(max_steps=9, callbacks=MixMaxCallback(floors=0.5)).fit(Mean(), datamodule=data)
    assert data.stream.position == 0


def test_a_fit_shorter_than_an_epoch_has_stages_or_warns():
    callback = MixMaxCallback()
    trainer(max_steps=40, callbacks=callback).fit(Mean(), datamodule=points(batches_per_epoch=900))
    assert len(callback.history) == 21
    with pytest.warns(MixmixWarning, match="never moved"):
        trainer(max_steps=2, callbacks=MixMaxCallback(every=3)).fit(Mean(), datamodule=points())


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_the_callback_applies_the_same_batch_hooks_as_validation(precision):
    class Scaled(Mean):
        def __init__(self):
            super().__init__()
            self.line = torch.nn.Linear(1, 1)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] / 100, batch[1]

        def losses(self, data):
            return self.line(data) ** 2

    data = MixMaxDataModule({"a": torch.rand(20, 1) * 100, "b": torch.rand(20, 1) * 300})
    callback = MixMaxCallback(every=2)
    fit = trainer(max_epochs=1, callbacks=callback, precision=precision, limit_val_batches=1.0)
    fit.fit(Scaled(), datamodule=data)
    logged = [fit.callback_metrics[f"val_loss/{name}"].item() for name in "ab"]
    assert callback.history[-1].group_losses == pytest.approx(logged, rel=1e-5)


def test_the_worst_loss_shows_nan_and_says_when_it_misses_a_group():
    groups = {"a": torch.ones(4), "b": torch.full((4,), torch.nan)}
    data = MixMaxDataModule(groups, groups, batch_size=4)
    (logged,) = trainer(limit_val_batches=1.0).validate(Mean(), datamodule=data, verbose=False)
    assert np.isnan(logged["val_worst_loss"])
    with pytest.warns(MixmixWarning, match="leaves out group 'b'"):
        trainer(limit_val_batches=1).validate(Mean(), datamodule=data, verbose=False)


def test_a_checkpoint_keeps_the_version_of_the_hold_back_rule_that_it_began_with():
    state = MixMaxCallback().state_dict()
    from_release_0_3 = {key: value for key, value in state.items() if key != "hold_back_version"}
    for saved, version in ((state, 2), (from_release_0_3, 1)):
        resumed = MixMaxCallback()
        resumed.load_state_dict(saved)
        assert resumed.hold_back_version == resumed.state_dict()["hold_back_version"] == version
