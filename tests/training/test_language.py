import copy
import itertools

import numpy as np
import pytest
import torch

from helpers import tiny_lm, trainer
from mixmix import CausalLM, Ensemble, InputError, MixMaxDataModule, ProxyTrainer
from mixmix.data.markov_chains import MarkovChain
from mixmix.data.windows import PAD
from mixmix.training import causal_lm
from mixmix.training.causal_lm import OptimizerSettings


def reload_in_transformers(module, folder):
    from transformers import AutoModelForCausalLM

    module.model.save_pretrained(folder)
    return AutoModelForCausalLM.from_pretrained(folder)


def tokens(rows=5, length=9, vocabulary=6):
    ids = torch.randint(vocabulary, (rows, length), generator=torch.Generator().manual_seed(0))
    return ids.masked_fill(torch.arange(length) >= torch.arange(rows)[:, None] * 2 + 2, PAD)


def test_the_papers_model_has_688_parameters():
    assert tiny_lm().model.num_parameters() == 688


@pytest.mark.parametrize(
    "config",
    [
        {"hidden_size": 6, "num_heads": 2},
        {"hidden_size": 32},
        {"hidden_size": 128, "initializer_range": 0.1},
        {"hidden_size": 32, "attention_types": [[["global", "local"], 1]], "window_size": 3},
    ],
    ids=["tiny", "fused", "wide", "local"],
)
def test_tuned_paths_have_stock_gptneos_loss_and_gradients(config, tmp_path):
    ours = CausalLM.gptneo(6, 12, **{"initializer_range": 0.5} | config)
    stock, batch = reload_in_transformers(ours, tmp_path), tokens()
    assert type(stock.transformer.h[0].attn.attention).__name__ == "GPTNeoSelfAttention"
    losses, mask = ours.losses(batch)
    loss, expected = losses[mask].mean(), stock(batch.clamp(min=0), labels=batch).loss
    torch.testing.assert_close(loss, expected)
    (loss + expected).backward()
    for mine, theirs in zip(ours.model.parameters(), stock.parameters(), strict=True):
        torch.testing.assert_close(mine.grad, theirs.grad, atol=1e-4, rtol=1e-3)


def test_a_fused_model_still_generates_from_padded_prompts(tmp_path):
    ours = CausalLM.gptneo(20, 16, hidden_size=128, initializer_range=0.2)
    prompt = {
        "input_ids": torch.tensor([[0, 0, 3, 4], [5, 6, 7, 8]]),
        "attention_mask": torch.tensor([[0, 0, 1, 1], [1, 1, 1, 1]]),
        "max_new_tokens": 6,
        "pad_token_id": 0,
    }
    assert torch.equal(
        ours.model.generate(**prompt), reload_in_transformers(ours, tmp_path).generate(**prompt)
    )


def test_scoring_through_a_hooked_output_layer_holds_few_logits_at_a_time(monkeypatch):
    module, batch, sizes = CausalLM.gptneo(50_000, 8, hidden_size=8), tokens(8), []
    whole = module.losses(batch)[0]
    monkeypatch.setattr(causal_lm, "MAX_SCORING_LOGITS", 10**6)
    module.model.lm_head.register_forward_hook(lambda _, __, logits: sizes.append(logits.numel()))
    with torch.no_grad():
        torch.testing.assert_close(module.losses(batch)[0], whole)
    assert len(sizes) == 4 and max(sizes) <= 10**6


def test_a_mapping_with_a_mask_equals_padding():
    module, batch = tiny_lm(0), tokens()
    mapped = {"input_ids": batch.clamp(min=0), "attention_mask": (batch != PAD).long()}
    torch.testing.assert_close(module.losses(mapped), module.losses(batch))
    torch.testing.assert_close(module.losses([batch]), module.losses(batch))


def test_overlong_sequences_and_unknown_tokens_are_refused():
    with pytest.raises(InputError, match="13 tokens is longer than the model's 12 positions"):
        tiny_lm().losses(tokens(length=14))
    with pytest.raises(InputError, match="outside the model's vocabulary"):
        tiny_lm().losses(tokens() + 3)


def test_the_rate_warms_up_and_decays():
    factors = [OptimizerSettings(1, 0, 0.2, 0.1).factor(step, 10) for step in (0, 1, 2, 6, 10)]
    assert factors == pytest.approx([0.5, 1, 1, 0.55, 0.1])


def test_mixed_precision_trains_with_clipping():
    module = CausalLM.gptneo(6, 12, hidden_size=128, learning_rate=3e-4)
    before = module.losses(tokens())[0].sum()
    fit = trainer(max_steps=5, precision="bf16-mixed", gradient_clip_val=1.0)
    fit.fit(module, datamodule=MixMaxDataModule({"a": tokens()}, holdout=0, batch_size=5))
    assert module.losses(tokens())[0].sum() < before


@pytest.mark.parametrize("clipping", [None, 1.0])
def test_proxies_side_by_side_equal_proxies_one_by_one(clipping):
    rng = np.random.default_rng(0)
    groups = {name: MarkovChain.random(4, 1.0, rng).sample(20, 6, rng) for name in "abc"}
    data = MixMaxDataModule(groups, batch_size=16)

    def plain():
        module = tiny_lm()
        module.is_tiny = False
        return module

    settings = {"max_epochs": 2, "gradient_clip_val": clipping, "enable_progress_bar": False}
    fast, slow = (
        ProxyTrainer(factory, **settings).fit(data).scores(data) for factory in (tiny_lm, plain)
    )
    np.testing.assert_allclose(fast.values, slow.values, atol=2e-3)
    means = np.stack([fast.values[fast.groups == g].mean(axis=0) for g in range(3)])
    assert means.argmax(axis=1).tolist() == [0, 1, 2]


def test_scores_follow_the_datas_order_of_groups():
    groups = {"ones": torch.ones(9, 5).long(), "twos": torch.full((9, 5), 2)}
    proxies = ProxyTrainer(tiny_lm, max_steps=20, enable_progress_bar=False)
    proxies.fit(MixMaxDataModule(groups))
    scores = proxies.scores(MixMaxDataModule(dict(reversed(groups.items()))))
    assert scores.names == ("twos", "ones")
    assert scores.values.argmax(axis=1).tolist() == scores.groups.tolist()


def test_the_default_proxy_is_a_gptneo_that_fits_the_tokens():
    data = MixMaxDataModule({"a": tokens(vocabulary=4), "b": tokens(vocabulary=9)}, holdout=0)
    proxies = ProxyTrainer(max_steps=1, enable_progress_bar=False).fit(data)
    assert proxies.models["a"].model.config.model_type == "gpt_neo"
    assert proxies.scores(data).values.shape == (10, 2)
    with pytest.raises(InputError, match="needs a factory"):
        ProxyTrainer().fit(MixMaxDataModule({"a": torch.rand(5, 2)}))


def test_the_ensemble_mixes_whole_sequences():
    torch.manual_seed(0)
    proxies = {n: CausalLM.gptneo(3, 4, hidden_size=8, initializer_range=0.6) for n in "ab"}
    ensemble = Ensemble(copy.deepcopy(proxies), {"b": 0.7, "a": 0.3})
    every = torch.tensor([(0, *rest) for rest in itertools.product(range(3), repeat=3)])
    likelihoods = {name: (-proxy.losses(every)[0].sum(1)).exp() for name, proxy in proxies.items()}
    expected = (0.3 * likelihoods["a"] + 0.7 * likelihoods["b"]).detach()
    torch.testing.assert_close(ensemble.log_likelihood(every).exp(), expected)

    last = expected.view(9, 3) / expected.view(9, 3).sum(1, keepdim=True)
    torch.testing.assert_close(ensemble.next_token(every[::3, :-1]).exp(), last)

    drawn = ensemble.sample(torch.zeros(8000, 1).long(), 3, torch.Generator().manual_seed(0))
    shares = (drawn[:, 1:] @ torch.tensor([9, 3, 1])).bincount(minlength=27) / 8000
    torch.testing.assert_close(shares, expected, atol=0.02, rtol=0)
