import pytest
import torch

from helpers import small_lm, trainer
from mixmix import CausalLM, InputError, MixMaxDataModule
from mixmix.training.kernels.muon import MOMENTUM, Muon


def test_it_steps_as_torchs_muon_and_adamw_do():
    torch.manual_seed(0)
    start = [torch.randn(shape) for shape in [(8, 24), (8, 24), (24, 8), (7,)]]
    ours, theirs = ([torch.nn.Parameter(weight.clone()) for weight in start] for _ in range(2))
    shared = {"lr": 0.05, "weight_decay": 0.2}
    optimizers = [
        Muon(ours[:3], ours[3:], **shared),
        torch.optim.Muon(theirs[:3], momentum=MOMENTUM, adjust_lr_fn="match_rms_adamw", **shared),
        torch.optim.AdamW(theirs[3:], **shared),
    ]
    for _ in range(5):
        for mine, other in zip(ours, theirs, strict=True):
            mine.grad = torch.randn_like(mine)
            other.grad = mine.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    for mine, other, first in zip(ours, theirs, start, strict=True):
        assert (mine - other).norm() < 0.02 * (mine - first).norm()  # torch's works in bfloat16


def test_only_the_hidden_matrices_are_orthogonalised():
    module, fit = small_lm("llama", optimizer="muon"), trainer(max_steps=1)
    fit.fit(module, datamodule=MixMaxDataModule({"a": torch.randint(6, (20, 5))}))
    (matrices,) = (group["params"] for group in fit.optimizers[0].param_groups if group["is_muon"])
    projections = [weight for name, weight in module.named_parameters() if "_proj" in name]
    assert list(map(id, matrices)) == list(map(id, projections))
    with pytest.raises(InputError, match="choose 'adamw' or 'muon'"):
        CausalLM(module.model, optimizer="sgd")
