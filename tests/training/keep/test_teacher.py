"""Test token sampling and recorded predictions against the model's exact probabilities."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, Gemma2Config

from fine_tuning import model, tokenizer
from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer_files import wrap_tokenizer
from mixmix.training.keep import teacher
from mixmix.training.keep.generation import Writer
from mixmix.training.keep.teacher import divergence, record_teacher_predictions


def sharpened(factor, **config):
    network = model(**config).eval()
    network.lm_head.weight.data *= factor
    return network


def writer(network, vocabulary=None):
    return Writer(network, vocabulary, 500, torch.Generator().manual_seed(0), lambda rows: None)


@pytest.mark.parametrize("factor", [3, 40], ids=["a long tail", "a few likely words"])
def test_the_divergence_and_its_gradient_are_those_of_the_whole_vocabulary(factor):
    start, moved = sharpened(factor, vocab_size=1000), sharpened(factor, vocab_size=1000)
    moved.lm_head.weight.data += 0.2 * torch.randn(1000, 16)
    inputs, counts = {"input_ids": torch.randint(1000, (40, 30))}, torch.rand(40, 30) < 0.8
    with torch.no_grad():
        batch = record_teacher_predictions(start, inputs, counts, torch.Generator().manual_seed(0))
        assert divergence(start, batch) == pytest.approx(0, abs=0.01)

    log_p, log_q = (each(**inputs).logits.log_softmax(-1)[counts] for each in (start, moved))
    exact, found = (log_p.exp() * (log_p - log_q)).sum(), divergence(moved, batch)
    assert found.item() == pytest.approx(exact.item(), rel=0.04)
    gradients = [torch.autograd.grad(one, moved.model.norm.weight)[0] for one in (exact, found)]
    assert torch.cosine_similarity(*gradients, dim=0) > 0.98


@pytest.mark.parametrize("adapts_head", [False, True])
def test_tiles_give_the_same_divergence_and_gradient_from_few_logits(adapts_head, monkeypatch):
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "head_dim": 4}
    config = Gemma2Config(vocab_size=2100, final_logit_softcapping=2.0, **shape)
    network = AutoModelForCausalLM.from_config(config)
    network.lm_head.weight = torch.nn.Parameter(torch.randn(2100, 16))
    if adapts_head:
        adapter = LoraConfig(target_modules=["lm_head"], init_lora_weights=False, lora_dropout=0.5)
        network = get_peft_model(network, adapter)
    monkeypatch.setattr(teacher, "TILE_LOGITS", 7 * 2100)
    logit_map = teacher.logit_map_for_tiles(network.eval())
    inputs, counts = {"input_ids": torch.randint(2100, (3, 10))}, torch.rand(3, 10) < 0.8
    with torch.no_grad():
        whole, tiled = (
            record_teacher_predictions(network, inputs, counts, torch.manual_seed(0), one)
            for one in (None, logit_map)
        )
        trained = [weight for weight in network.parameters() if weight.requires_grad]
        trained[-1] += torch.randn_like(trained[-1])
    assert (whole["words"] == tiled["words"]).float().mean() > 0.99
    assert whole["entropy"] == pytest.approx(tiled["entropy"], rel=1e-3)

    expected, saved = divergence(network, tiled), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        found = divergence(network, tiled, logit_map)
    network.train()  # as in Lightning, whose backward pass comes later
    assert expected > 0.1 and found.item() == pytest.approx(expected.item(), rel=1e-4)
    assert not any(tensor.shape[-1:] == (2100,) for tensor in saved)
    gradients = (torch.autograd.grad(one, trained) for one in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-4)


def test_reasoning_that_would_fill_a_sample_is_closed_and_answered():
    vocabulary, network = tokenizer(), sharpened(1, vocab_size=18)
    vocabulary.add_tokens(["<think>", "</think>"])
    network.generation_config.suppress_tokens = [1, 16, 17]  # it never stops reasoning by itself
    thinking, plain = writer(network, vocabulary).answers([[2, 5, 3, 16], [2, 5, 3]], 20)
    assert thinking.prompt == 4 and len(thinking.tokens) == 24
    assert thinking.tokens.index(17) == 14 and 17 not in plain.tokens


def test_words_are_drawn_as_predicted_whatever_the_models_own_settings():
    network, prompts = sharpened(15), [[7, 8, 9, 7], [6]]
    network.generation_config.update(
        do_sample=True, top_k=2, temperature=0.1, repetition_penalty=5.0
    )
    before = torch.get_rng_state()
    with torch.no_grad():
        samples = writer(network).answers(prompts * 2000, 1)
        for prompt in prompts:  # the shorter is padded
            drawn = torch.tensor([one.tokens[-1] for one in samples if one.tokens[:-1] == prompt])
            wanted = network(torch.tensor([prompt])).logits[0, -1].softmax(0)
            assert drawn.bincount(minlength=16) / 2000 == pytest.approx(wanted, abs=0.03)
    assert torch.equal(before, torch.get_rng_state())


def test_a_sample_stops_at_its_end_token():
    samples = writer(sharpened(1)).answers([[6]] * 50, 30)
    assert all(1 not in one.tokens[:-1] for one in samples)
    assert all(one.tokens[-1] == 1 or len(one.tokens) == 31 for one in samples)


def test_a_chat_model_asks_itself_in_its_template():
    questions = writer(sharpened(1), tokenizer()).own_questions(
        20, Renderer(wrap_tokenizer(tokenizer()))
    )
    texts = tokenizer().batch_decode([one.tokens for one in questions])
    assert all(text.startswith("<user>") and text.endswith("<assistant>") for text in texts)
    assert len(set(texts)) > 10
