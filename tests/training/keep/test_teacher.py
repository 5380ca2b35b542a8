"""Test token sampling and recorded predictions against the model's exact probabilities."""

import pytest
import torch

from fine_tuning import model, tokenizer
from mixmix.corpus.rendering import Renderer
from mixmix.corpus.tokenizer_files import wrap_tokenizer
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
