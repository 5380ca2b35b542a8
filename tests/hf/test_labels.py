"""Test that labels, shapes and losses are compared across datasets before they are mixed."""

import math

import numpy as np
import pytest
import torch
import transformers
from datasets import ClassLabel, Dataset, List
from peft import LoraConfig, get_peft_model

from fine_tuning import QUIET, tokenizer
from mixmix import InputError, MixmixWarning
from mixmix.hf import MixMaxTrainer

pytestmark = pytest.mark.filterwarnings("error::mixmix.MixmixWarning")

SHAPE = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "vocab_size": 16}
PETS = ["cat", "dog", "fish"]


def bert(task="SequenceClassification", classes=3):
    torch.manual_seed(0)
    config = transformers.BertConfig(num_hidden_layers=1, num_labels=classes, **SHAPE)
    return getattr(transformers, f"BertFor{task}")(config)


def fit(folder, train, model=None, arguments=None, **settings):
    args = transformers.TrainingArguments(folder, **QUIET | {"max_steps": 2} | (arguments or {}))
    return MixMaxTrainer(model or bert(), args, train_dataset=train, **settings)


def rows(labels, names=None, word=5, column="label"):
    ids = [[word, n % 16, n // 16 % 16] for n in range(len(labels))]
    table = Dataset.from_dict({"input_ids": ids, column: labels})
    if names is None:
        return table
    kind = ClassLabel(names=names)
    return table.cast_column(column, List(kind) if isinstance(labels[0], list) else kind)


def placed(place, odd, usual):
    """Return the trainer's arguments with `odd` in the given place, and a pattern for its name."""
    train, evaluates = {"usual": usual}, {"arguments": {"eval_strategy": "epoch"}}
    return {
        "source": ({"train": train | {"odd": odd}}, "source 'odd'"),
        "target": ({"train": train, "target": {"odd": odd}}, "target 'odd'"),
        "held out": ({"train": train, "eval_dataset": {"usual": odd}}, "held-out set 'usual'"),
        "named": ({"train": train, "eval_dataset": {"odd": odd}} | evaluates, "set 'odd'"),
        "single": ({"train": train, "eval_dataset": odd} | evaluates, "eval_dataset"),
    }[place]


PLACES = pytest.mark.parametrize("place", ["source", "target", "held out", "named", "single"])


@PLACES
@pytest.mark.parametrize("names", [["dog", "cat", "fish"], ["Cat", "Fish"]])
def test_a_class_with_two_numbers_is_refused(place, names, tmp_path):
    settings, what = placed(place, rows([0, 1] * 9, names, word=6), rows([0, 1, 2] * 9, PETS))
    with pytest.raises(InputError, match=rf"\[cat, dog, fish\].*{', '.join(names)}.*{what}"):
        fit(tmp_path, **settings)


def test_classes_that_agree_pass_and_other_names_only_warn(tmp_path):
    aligned = rows([0, 1] * 9, ["fish", "cat"]).align_labels_with_mapping(
        {name: number for number, name in enumerate(PETS)}, "label"
    )
    train = {"two": rows([0, 1] * 9, ["Cat", "Dog"]), "three": rows([2] * 9, PETS), "own": aligned}
    fit(tmp_path, train)
    with pytest.warns(MixmixWarning, match="source 'three'.*cat, dog, bird.*source 'birds'"):
        fit(tmp_path, train | {"birds": rows([2] * 9, ["cat", "dog", "bird"])})


def test_tags_are_compared_in_streams_and_in_the_column_that_labels_came_from(tmp_path):
    def tagged(column):
        names = {"a": PETS, "b": PETS[::-1]}
        return {n: rows([[0, 1, 2]] * 20, each, column=column) for n, each in names.items()}

    streams = {name: each.to_iterable_dataset() for name, each in tagged("labels").items()}
    with pytest.raises(InputError, match="fish, dog, cat"):
        fit(tmp_path, streams, bert("TokenClassification"))
    train = {n: t.add_column("labels", [[-100, 1, 2]] * 20) for n, t in tagged("tags").items()}
    with pytest.warns(MixmixWarning, match="'tags'.*fish, dog, cat"):
        fit(tmp_path, train, bert("TokenClassification"))


@PLACES
@pytest.mark.parametrize(("gap", "label"), [(-1, 1), (None, 1), (math.nan, 0.5)])
def test_unlabelled_rows_are_left_out(place, gap, label, tmp_path):
    names, classes = (PETS, 3) if label == 1 else (None, 1)
    odd = rows([gap, label, label] * 6, names, word=6)
    settings, what = placed(place, odd, rows([label] * 40, names))
    with pytest.warns(MixmixWarning, match=f"6 of 18 rows of .*{what} have no label.*left out"):
        trainer = fit(tmp_path, model=bert(classes=classes), **settings)
    if place == "target":
        assert trainer._target.used.sizes == [12]
        return
    trainer.train()
    assert math.isfinite(trainer.evaluate()["eval_loss"])
    assert all(weight.isfinite().all() for weight in trainer.model.parameters())


def test_a_list_loses_its_unlabelled_rows_and_a_stream_is_refused(tmp_path):
    gappy = rows([[0.0, math.nan, 1.0], [0.0, 1.0, 1.0]] * 600)
    for whole in gappy, gappy.to_list():
        with pytest.warns(MixmixWarning, match="600 of 1,200 rows of the source 'gappy'"):
            kept = fit(tmp_path, {"gappy": whole}, holdout=0)._sampler.train.datasets["gappy"]
        assert [kept[n]["label"] for n in range(len(kept))] == [[0.0, 1.0, 1.0]] * 600
    for unfit in gappy.to_iterable_dataset(), gappy.with_transform(dict), rows([-1] * 9, PETS):
        with pytest.raises(InputError, match="source 'gappy' have no label"):
            fit(tmp_path, {"gappy": unfit})


def test_labels_that_a_run_may_accept_are_kept(tmp_path):
    with pytest.warns(MixmixWarning, match="eval_dataset have no label"):
        unlabelled = rows([-1] * 9, PETS, word=6)
        fit(tmp_path, {"a": rows([1] * 20, PETS)}, eval_dataset=unlabelled).train()
    with pytest.warns(MixmixWarning, match="source 'a' have no label"):
        masked = fit(tmp_path, {"a": rows([-1, 1] * 10, PETS)}, compute_loss_func=print, holdout=0)
    ignored = fit(tmp_path, {"a": rows([-100, 1] * 10)}, holdout=0)
    scores = fit(tmp_path, {"a": rows([-1.0, 7.0] * 10)}, bert(classes=1), holdout=0)
    text = fit(tmp_path, {"a": rows([-1] * 20, PETS)}, bert("MaskedLM"), holdout=0)
    assert [each._sampler.train.sizes for each in (masked, ignored, scores, text)] == [[20]] * 4


@PLACES
@pytest.mark.parametrize("label", [3, -1])
def test_a_label_that_the_head_lacks_is_refused(place, label, tmp_path):
    settings, what = placed(place, rows([0] * 1500 + [label], word=6), rows([0, 1, 2] * 9))
    with pytest.raises(InputError, match=f"label {label} in .*{what}.*0 to 2.*num_labels"):
        fit(tmp_path, **settings)


def test_tags_are_checked_against_the_head_under_an_adapter(tmp_path):
    tagger = get_peft_model(bert("TokenClassification"), LoraConfig(task_type="TOKEN_CLS"))
    with pytest.raises(InputError, match="label 5 in the source 'a'"):
        fit(tmp_path, {"a": rows([[-100, 0, 1]] * 9 + [[-100, 5, 0]], column="labels")}, tagger)


def questions(choices, count=60, word=5):
    ids = [[[word, n % 16, choice] for choice in range(choices)] for n in range(count)]
    return [{"input_ids": each, "label": n % choices} for n, each in enumerate(ids)]


def quiz(folder, train, **settings):
    collator = transformers.DataCollatorForMultipleChoice(tokenizer())
    return fit(folder, train, bert("MultipleChoice"), data_collator=collator, **settings)


@pytest.mark.parametrize("counts", [(2, 5), (5, 2)])
def test_sources_with_other_choice_counts_are_batched_apart_in_the_search_too(counts, tmp_path):
    train, seen = {f"of {count}": questions(count) for count in counts}, set()
    with pytest.warns(MixmixWarning, match="each batch is of one source"):
        trainer = quiz(tmp_path, train, target=questions(3, 12, word=6))
    trainer.model.register_forward_hook(lambda _, __, output: seen.add(output.logits.shape[1]))
    with pytest.warns(MixmixWarning, match="cannot tell the mixtures apart"):
        trainer.train()
    assert seen == {2, 3, 5}
    with pytest.raises(InputError, match="single_source_batches=True"):
        quiz(tmp_path, train, single_source_batches=False)


def test_choices_are_counted_within_a_source(tmp_path):
    with pytest.warns(MixmixWarning, match="source 'a' have 3 to 4 choices"):
        quiz(tmp_path, {"a": Dataset.from_list(questions(4) + questions(3, 1))})
    with pytest.raises(InputError, match=r"label 4 in the source 'a'.*0 to 3"):
        quiz(tmp_path, {"a": [row | {"label": row["label"] + 1} for row in questions(4)]})


STILL = {"learning_rate": 0.0, "max_steps": 1}


def held_out(trainer):
    trainer.train()
    return trainer._stages.controller.held_out_losses()


def test_a_summed_loss_gives_the_held_out_losses_of_its_mean(tmp_path):
    def summed(outputs, labels, num_items_in_batch):
        return torch.nn.functional.cross_entropy(outputs.logits, labels, reduction="sum")

    train = {"large": rows([0, 1, 2] * 40), "small": rows([0, 1, 2] * 10)}
    saves = STILL | {"save_strategy": "steps", "save_steps": 1}
    trainer = fit(tmp_path, train, arguments=saves, compute_loss_func=summed)
    with pytest.warns(MixmixWarning, match="sum over the batch"):
        assert held_out(trainer) == pytest.approx(held_out(fit(tmp_path, train, arguments=STILL)))
    controller = trainer._stages.controller
    state = controller.state_dict()
    assert state.pop("is_summed")
    controller.load_state_dict(state)
    assert controller._is_summed is False


def test_a_contrastive_loss_that_doubles_on_two_copies_is_no_sum(tmp_path):
    def contrastive(outputs, labels, num_items_in_batch):
        return outputs.logits.sum() * 0 + math.log(2 * len(labels))

    trainer = fit(tmp_path, {"a": rows([0] * 80)}, arguments=STILL, compute_loss_func=contrastive)
    assert held_out(trainer)["a"] == pytest.approx(math.log(16))


def test_a_summed_ctc_loss_is_scored_per_label_and_cannot_have_a_target(tmp_path):
    def clips(count, length=3):
        sound = np.random.default_rng(count).normal(size=(count, 120)).astype("float32")
        return Dataset.from_dict({"input_values": sound, "labels": [[3, 4, 5][:length]] * count})

    torch.manual_seed(0)
    sound = {"conv_dim": [4], "conv_kernel": [10], "conv_stride": [10], "mask_time_prob": 0.0}
    config = transformers.HubertConfig(
        num_hidden_layers=1, num_conv_pos_embedding_groups=2, **SHAPE | sound
    )
    model, held = transformers.HubertForCTC(config), {"a": clips(11), "b": clips(2)}
    train = {"a": clips(30), "b": clips(20)}
    with pytest.warns(MixmixWarning, match="ctc_loss_reduction"):
        losses = held_out(fit(tmp_path, train, model, STILL, eval_dataset=held))
    for name, each in held.items():
        total = model.eval()(**each.with_format("torch")[:]).loss.item()
        assert losses[name] == pytest.approx(total / (3 * len(each)), rel=1e-4)
    with pytest.raises(InputError, match=r"`target`.*CTC"):
        fit(tmp_path, train, model, target=clips(9, 2)).find_mixture()
