"""Test the fused and the sampled output layer against stock models and the stock loss."""

import pytest
import torch
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from helpers import small_lm, trainer
from mixmix import CausalLM, MixMaxDataModule
from mixmix.training.kernels import cross_entropy
from mixmix.training.kernels.cross_entropy import LogitMap, linear_cross_entropy
from mixmix.training.kernels.sampled_softmax import sampled_cross_entropy

WORDS = 2100
HEADS = {
    "llama": ({}, LogitMap()),
    "gpt_neo": ({}, LogitMap()),  # tied
    "phi": ({}, LogitMap()),  # with a bias
    "gemma2": ({"final_logit_softcapping": 2.0}, LogitMap(cap=2.0)),
    "cohere": ({"logit_scale": 0.25}, LogitMap(scale=0.25)),
    "granite": ({"logits_scaling": 8.0}, LogitMap(scale=0.125)),
}


def batch(rows=3):
    tokens = torch.randint(WORDS, (rows, 9), generator=torch.Generator().manual_seed(0))
    tokens[0, 5:] = -100
    return tokens


def stock_losses(model, tokens):
    logits = model(input_ids=tokens[:, :-1].clamp(min=0)).logits.float()
    return functional.cross_entropy(logits.mT, tokens[:, 1:], reduction="none")


@pytest.mark.parametrize("is_averaged", [False, True])
@pytest.mark.parametrize("architecture", HEADS)
def test_each_kind_of_head_has_the_stock_losses_and_gradients(
    architecture, is_averaged, monkeypatch
):
    monkeypatch.setattr(cross_entropy, "CPU_TILE", 17 if architecture == "gemma2" else 512)
    config, logit_map = HEADS[architecture]
    module = small_lm(architecture, vocab_size=WORDS, initializer_range=0.4, **config)
    if module.model.lm_head.bias is not None:
        torch.nn.init.normal_(module.model.lm_head.bias)
    module._is_averaging = is_averaged
    ours, stock = module.losses(batch())[0], stock_losses(module.model, batch())
    assert module._logit_map == logit_map
    torch.testing.assert_close(ours, stock)
    shares = torch.full_like(ours, 0.3) if is_averaged else torch.randn_like(ours)
    weights = list(module.parameters())
    gradients = (torch.autograd.grad((losses * shares).sum(), weights) for losses in (ours, stock))
    torch.testing.assert_close(*gradients, atol=2e-4, rtol=1e-3)


def test_a_head_that_does_something_else_keeps_the_stock_path():
    masked, adapted = (small_lm("llama", vocab_size=WORDS) for _ in range(2))

    def forbid_some_words(model, inputs, output):
        output.logits[..., 100:200] -= 3

    masked.model.register_forward_hook(forbid_some_words)
    adapted.model.lm_head = torch.nn.Sequential(adapted.model.lm_head, torch.nn.Tanh())
    for module in (masked, adapted):
        torch.testing.assert_close(module.losses(batch())[0], stock_losses(module.model, batch()))
    assert masked._logit_map is None


def test_a_subclass_that_weights_its_losses_gets_their_gradients():
    class Weighted(CausalLM):
        def losses(self, data):
            losses, mask = super().losses(data)
            return losses * torch.arange(8), mask

    def trained(is_fused):
        module = Weighted(small_lm("llama", vocab_size=WORDS).model)
        module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.1)
        if not is_fused:
            module._logit_map = None
        trainer(max_steps=2).fit(module, datamodule=MixMaxDataModule({"a": batch(9)}))
        return module.state_dict()

    torch.testing.assert_close(trained(True), trained(False))


def test_mixed_precision_is_as_close_to_exact_as_the_stock_loss():
    module = small_lm("llama", vocab_size=WORDS, initializer_range=0.3)
    weight = module.model.lm_head.weight

    def outcome(losses):
        return torch.cat([losses.flatten(), torch.autograd.grad(losses.sum(), weight)[0].flatten()])

    exact = outcome(stock_losses(module.model, batch()))
    with torch.autocast("cpu", torch.bfloat16):
        losses = module.losses(batch())[0], stock_losses(module.model, batch())
    ours, stock = ((outcome(each) - exact).norm() for each in losses)
    assert 0 < ours < 1.5 * stock


def test_no_tensor_grows_with_batch_times_vocabulary(monkeypatch):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    monkeypatch.setattr(cross_entropy, "MAX_LOGITS", 64 * WORDS)
    module, sizes = small_lm("llama", vocab_size=WORDS), []
    for rows in (16, 128):
        with Largest() as largest:
            module.losses(batch(rows))[0].sum().backward()
        sizes.append(largest.size)
    assert sizes[0] == sizes[1] < 16 * 8 * WORDS


def test_the_sampled_denominator_is_unbiased():
    torch.manual_seed(0)
    hidden, weight, bias = torch.randn(40, 8), torch.randn(12_000, 8) * 0.4, torch.randn(12_000)
    targets = torch.randint(12_000, (40,)).index_fill(0, torch.tensor(3), -100)
    arguments = (hidden, weight, bias, targets, LogitMap(scale=0.8), False)
    exact = linear_cross_entropy(*arguments)
    ratios = torch.stack([sampled_cross_entropy(*arguments) - exact for _ in range(150)]).exp()
    assert ratios.std(0).mean() > 0.005
    torch.testing.assert_close(ratios.mean(0), torch.ones(40), atol=0.02, rtol=0)
