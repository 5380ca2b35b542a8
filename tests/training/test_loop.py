"""Test `MixMaxSampler` and `MixMaxController` in a plain PyTorch training loop."""

import io
from types import SimpleNamespace

import pytest
import torch

from helpers import Mean, small_lm
from mixmix import InputError, MixMaxController, MixMaxSampler, MixmixWarning
from mixmix.training.kernels.architecture import computing_device

POINTS = {"a": torch.zeros(200), "b": torch.full((200,), 0.2), "far": torch.full((200,), 2.0)}


def fit(model, controller, steps):
    optimizer = model.configure_optimizers()
    for _, (data, _) in zip(range(steps), controller.sampler, strict=False):
        optimizer.zero_grad()
        model.losses(data).mean().backward()
        optimizer.step()
        controller.step()


def make_controller(model, steps=300, **settings):
    sampler = MixMaxSampler(POINTS, batch_size=16)
    return MixMaxController(sampler, model, steps, loss=model.losses, **settings)


@pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
@pytest.mark.parametrize(
    ("settings", "best"),
    [
        ({}, 1.0),  # midway between the extremes
        ({"reference": "start"}, 0.5),  # where every group has gained, or lost, the same
        ({"caps": {"far": 0.25}}, 0.5),
        ({"adapt": False}, 2.2 / 3),
    ],
)
def test_the_loop_reaches_the_optimum(settings, best):
    model = Mean(0.5, rate=0.05)
    fit(model, make_controller(model, **{"reference": None, "every": 10} | settings), 300)
    assert model.value.item() == pytest.approx(best, abs=0.08)


def test_its_state_dict_resumes_it_exactly():
    whole, parts, file = Mean(), Mean(), io.BytesIO()
    first, second = (make_controller(m, 60, reference="start") for m in (whole, parts))
    fit(whole, first, 60)
    fit(parts, second, 23)
    torch.save(second.state_dict(), file)
    file.seek(0)
    resumed = make_controller(parts, 60, reference="start")
    resumed.load_state_dict(torch.load(file))
    fit(parts, resumed, 37)
    assert parts.value == whole.value and resumed.mixture.as_dict() == first.mixture.as_dict()


def test_every_form_of_loss_function_gives_the_same_held_out_losses():
    module, ids = small_lm("llama"), torch.randint(6, (40, 8))
    labels = ids.masked_fill(torch.arange(8) < torch.arange(40)[:, None] % 9, -100)
    rows = [{"input_ids": i, "labels": each} for i, each in zip(ids, labels, strict=True)]
    sampler = MixMaxSampler({"a": rows}, holdout=0, batch_size=3)
    exact = module.model(input_ids=ids, labels=labels).loss.item()
    for loss in (None, module.losses, lambda data: module.model(**data).loss):
        controller = MixMaxController(sampler, module.model, 9, loss=loss, examples=40)
        assert controller.held_out_losses() == {"a": pytest.approx(exact)}
    assert module.model.training


def test_a_model_with_no_loss_of_its_own_asks_for_one():
    with pytest.raises(InputError, match="`loss=`"):
        MixMaxController(MixMaxSampler(POINTS), Mean(), 9).held_out_losses()


def test_a_model_whose_parameters_are_offloaded_is_scored_where_it_computes(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "current_device_index", lambda: 3)
    plain, fsdp, fsdp2 = Mean(), Mean(), Mean()
    fsdp.compute_device = torch.device("cuda", 1)
    fsdp2.value.device_mesh = SimpleNamespace(device_type="cuda")
    assert [str(computing_device(m)) for m in (plain, fsdp, fsdp2)] == ["cpu", "cuda:1", "cuda:3"]


def test_training_losses_of_repeated_groups_are_corrected_on_a_small_held_out_sample():
    """Each time an example is seen its loss falls by 3%, so ten passes reach BEST_GAP (30%)."""

    def held_out(rows):
        scored.extend(rows.tolist())
        return torch.full((len(rows),), 2.0) + 0.1 * (rows < 2000)

    scored, times_seen = [], torch.zeros(99_000)
    rows = {
        "scarce": torch.arange(100),
        "few": torch.arange(1000, 1150),
        "many": torch.arange(2000, 99_000),
    }
    sampler = MixMaxSampler(rows, {n: each[:64] for n, each in rows.items()}, batch_size=40)
    settings = {"loss": held_out, "evidence": "training", "examples": 48}
    controller = MixMaxController(sampler, torch.nn.Linear(1, 1), 200, **settings)
    with pytest.warns(MixmixWarning, match="short of data"):
        for _, batch in zip(range(200), sampler, strict=False):
            fresh = 2 + 0.1 * (batch.data < 2000)
            controller.record(batch, fresh * (1 - 0.03 * times_seen[batch.data]))
            times_seen[batch.data] += 1
            controller.step()
    assert len(scored) <= 800 and max(scored) < 2000
    assert controller.history[-1].group_losses == pytest.approx([2.1, 2.1, 2], abs=0.03)
    assert [sampler.passes()[name] for name in ("scarce", "few")] == pytest.approx(
        [10, 10], abs=1.5
    )
