"""Test labels, packed rows and padding-free batches against the loss of transformers."""

import numpy as np
import pytest
import torch
from transformers import DataCollatorWithFlattening

from helpers import small_lm, tiny_lm, trainer
from mixmix import Ensemble, InputError, MixMaxCallback, MixMaxDataModule, MixmixWarning
from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.training.example_losses import score

SHARP = {"initializer_range": 0.4}
MODELS = {
    "tiny": lambda: tiny_lm(0),
    "gptneo": lambda: small_lm("gpt_neo", vocab_size=2100, **SHARP),
    "llama": lambda: small_lm("llama", **SHARP),
    "fused": lambda: small_lm("llama", vocab_size=2100, **SHARP),
    "blind to positions": lambda: small_lm("bloom", **SHARP),
}
EXPERTS = {"num_local_experts": 4, "router_aux_loss_coef": 0.5, **SHARP}


def conversations(count=6, seed=0):
    rng, rows = np.random.default_rng(seed), []
    for length in rng.integers(3, 8, count):
        ids, prompt = rng.integers(6, size=length).tolist(), int(rng.integers(1, length))
        rows.append({"input_ids": ids, "labels": [-100] * prompt + ids[prompt:]})
    return rows


def padded(rows):
    def column(key, fill):
        tensors = [torch.tensor(row[key]) for row in rows]
        return torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True, padding_value=fill)

    mask = (column("input_ids", -1) >= 0).long()
    ids, labels = column("input_ids", 0), column("labels", -100)
    return {"input_ids": ids, "labels": labels, "attention_mask": mask}


def gradients(loss, module):
    return torch.autograd.grad(loss, list(module.parameters()))


@pytest.mark.parametrize("collate", [padded, DataCollatorWithFlattening()], ids=["padded", "flat"])
@pytest.mark.parametrize("kind", MODELS)
def test_losses_gradients_and_scores_are_those_of_transformers(kind, collate):
    module, rows = MODELS[kind](), conversations()
    losses, mask = module.losses(collate(rows))
    ours, stock = losses[mask].mean(), module.model(**padded(rows)).loss
    torch.testing.assert_close(ours, stock)
    torch.testing.assert_close(
        gradients(ours, module), gradients(stock, module), atol=1e-4, rtol=1e-3
    )

    scored = score(module, GroupedData({"a": rows[:2], "b": rows[2:]}, collate), 5, Ranks())
    alone = [module.model(**padded([row])).loss.item() for row in rows]
    assert scored.size.tolist() == [sum(t != -100 for t in row["labels"]) for row in rows]
    np.testing.assert_allclose(scored.loss / scored.size, alone, rtol=1e-4)
    assert module._reads_packed_rows == (kind in ("llama", "fused"))


@pytest.mark.parametrize("kind", ["gptneo", "fused", "ensemble"])
def test_sequences_packed_in_a_row_do_not_see_each_other(kind):
    proxies = {"a": MODELS["llama"](), "b": tiny_lm(0)}
    module = Ensemble(proxies, {"a": 1, "b": 2}) if kind == "ensemble" else MODELS[kind]()
    tokens = torch.randint(6, (4, 4), generator=torch.Generator().manual_seed(0))
    packed = {"input_ids": tokens.view(2, 8), "position_ids": torch.arange(4).repeat(2, 2)}
    losses, mask = module.losses(packed)
    torch.testing.assert_close(losses[mask], module.losses(tokens)[0].flatten())


def test_padding_free_batches_train_as_padded_ones_do():
    def trained(collate):
        module, callback = MODELS["fused"](), MixMaxCallback(every=2)
        groups = {"a": conversations(20), "b": conversations(20, seed=1)}
        data = MixMaxDataModule(groups, batch_size=5, collate_fn=collate)
        trainer(max_steps=4, callbacks=[callback]).fit(module, datamodule=data)
        return callback.history[-1].group_losses

    np.testing.assert_allclose(trained(DataCollatorWithFlattening()), trained(padded), rtol=1e-4)


@pytest.mark.parametrize("words", [6, 2100])
def test_a_mixture_of_experts_keeps_its_balancing_loss(words):
    module = small_lm("mixtral", vocab_size=words, output_router_logits=True, **EXPERTS)
    batch = padded(conversations())
    losses, mask = module.losses(batch)
    stock = module.model(**batch)
    torch.testing.assert_close(losses[mask].mean(), stock.loss - 0.5 * stock.aux_loss)
    ours = gradients(losses[mask].mean(), module)
    torch.testing.assert_close(ours, gradients(stock.loss, module), atol=1e-4, rtol=1e-3)


def test_a_mixture_of_experts_without_its_balancing_loss_warns():
    with pytest.warns(MixmixWarning, match="output_router_logits"):
        small_lm("mixtral", **EXPERTS)


@pytest.mark.parametrize(
    ("rows", "collate", "message"),
    [
        (np.arange(50, dtype="uint16") % 6, None, "Cut a flat array into rows"),
        (["some text"] * 9, None, "Tokenise text first"),
        ([{"input_ids": [1, 2, 3], "labels": [2, 3]}] * 9, None, "unshifted"),
        ([{"input_ids": [1, 2, 3], "labels": [1, 2, 6]}] * 9, None, "Token 6 is outside"),
        (conversations(), DataCollatorWithFlattening(return_position_ids=False), "one row for"),
    ],
)
def test_examples_that_cannot_be_read_are_refused_by_name(rows, collate, message):
    with pytest.raises(InputError, match=message):
        data = MixMaxDataModule({"a": rows}, collate_fn=collate, batch_size=3)
        trainer(max_steps=1).fit(MODELS["llama"](), datamodule=data)
