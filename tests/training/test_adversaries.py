from math import exp

import pytest
import torch

from helpers import Mean, trainer
from mixmix import DoReMi, GroupDRO, InputError, MixMaxDataModule


def constant(batch_size=2, **settings):
    groups = {"a": torch.full((4,), 1.0).double(), "b": torch.full((16,), -2.0).double()}
    return MixMaxDataModule(groups, holdout=0, batch_size=batch_size, **settings)


def test_groupdro_matches_a_manual_calculation():
    module = GroupDRO(Mean(), step_size=0.1, adjustment=2.0)
    trainer(max_steps=2).fit(module, datamodule=constant())

    # Losses 1 and 4, bonuses 2/√4 and 2/√16. The gradient uses the updated q.
    q1 = exp(0.1 * 2) / (exp(0.1 * 2) + exp(0.1 * 4.5))
    value = -0.1 * (q1 * -2 + (1 - q1) * 4)
    a, b = q1 * exp(0.1 * ((1 - value) ** 2 + 1)), (1 - q1) * exp(0.1 * ((2 + value) ** 2 + 0.5))
    q2 = a / (a + b)
    value -= 0.1 * (q2 * 2 * (value - 1) + (1 - q2) * 2 * (value + 2))
    assert module.weights.as_dict()["a"] == pytest.approx(q2)
    assert module.mixture.as_dict()["a"] == pytest.approx((q1 + q2) / 2)
    assert module.module.value.item() == pytest.approx(value)


def test_doremi_clips_per_token_and_corrects_for_sampling():
    groups = {
        "a": torch.tensor([[2.0, -1.0]] * 3).double(),
        "b": torch.tensor([[1.0, 1.0]]).double(),
    }
    data = MixMaxDataModule(groups, holdout=0, batch_size=4, weights="natural")
    module = DoReMi(Mean(0.0), reference=Mean(1.0), step_size=1.0, smoothing=0.1)
    trainer(max_steps=1).fit(module, datamodule=data)

    # a: excesses 4 − 1 and 1 − 4, which is clipped to 0. b: 1 − 0 twice.
    alpha = 0.9 * exp(1.5) / (exp(1.5) + exp(1.0)) + 0.05
    w_a, w_b = alpha / 0.75, (1 - alpha) / 0.25
    gradient = (3 * w_a * (-4 + 2) + w_b * (-2 - 2)) / (6 * w_a + 2 * w_b)
    assert module.mixture.as_dict()["a"] == pytest.approx(alpha)
    assert module.module.value.item() == pytest.approx(-0.1 * gradient)
    assert module.reference.value.item() == 1.0


def test_a_domain_absent_from_a_batch_keeps_its_last_score():
    module = DoReMi(Mean(0.0, rate=0.0), reference=Mean(1.0), step_size=1.0, smoothing=0.0)
    data = constant(batch_size=1)
    a_is_first = next(data.stream.lookahead()).groups[0] == 0
    trainer(max_steps=4).fit(module, datamodule=data)
    # a scores 1 from its first batch on, and b always 0.
    total = 4 if a_is_first else 3
    assert module.weights.as_dict()["a"] == pytest.approx(exp(total) / (exp(total) + 1))


def test_gradient_accumulation_does_not_speed_up_the_weight_updates():
    whole, split = GroupDRO(Mean(rate=0.0)), GroupDRO(Mean(rate=0.0))
    trainer(max_steps=2).fit(whole, datamodule=constant(4))
    trainer(max_steps=2, accumulate_grad_batches=2).fit(split, datamodule=constant(2))
    assert split.weights.as_dict() == pytest.approx(whole.weights.as_dict())


@pytest.mark.parametrize("smoothing", [-0.1, 1.5, float("nan")])
def test_doremi_refuses_a_smoothing_that_is_not_a_fraction(smoothing):
    with pytest.raises(InputError, match=f"smoothing is {smoothing}"):
        DoReMi(Mean(), Mean(), smoothing=smoothing)
