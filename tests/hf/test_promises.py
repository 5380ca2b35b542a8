"""Test that mixing preserves the parent Trainer's grouping, collation and evaluation."""

import contextlib
import itertools

import pytest
import torch
import transformers
import trl
from datasets import Dataset
from torch.utils.data import DataLoader, WeightedRandomSampler

from fine_tuning import QUIET, model, outcome, sources, tokenizer, trainer
from mixmix import InputError, MixmixWarning
from mixmix.hf import MixMaxTrainer, MixMaxTrainerMixin

PLAIN = QUIET | {"bf16": False, "activation_checkpointing": False}
SHAPE = {"vocab_size": 16, "hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}


def with_mixin(parent, **methods):
    return type("Mixed", (MixMaxTrainerMixin, type("Theirs", (parent,), methods)), {})


def mixed(kind, folder, train=None, **settings):
    args = transformers.TrainingArguments(str(folder), **QUIET, max_steps=2)
    collator = transformers.DataCollatorForSeq2Seq(tokenizer())
    return kind(model=model(), args=args, data_collator=collator, train_dataset=train, **settings)


def held_out_losses(fit):
    logged = {key: value for logs in fit.state.log_history for key, value in logs.items()}
    return [logged[f"held_out_loss/{name}"] for name in fit.mixture.names]


def test_grpo_keeps_its_groups_at_the_weights_and_resumes_within_a_generation(tmp_path):
    def run(resume=None, **settings):
        def reward(prompts, **_):
            asked.append(prompts)
            return [0.0] * len(prompts)

        asked, train = (
            [],
            {s: Dataset.from_dict({"prompt": [f"{s} " * n for n in range(1, 9)]}) for s in "ab"},
        )
        train["b"] = train["b"].to_iterable_dataset()
        arguments = {"num_generations": 4, "steps_per_generation": 2, "max_completion_length": 2}
        arguments |= {"max_steps": 4, "save_strategy": "steps", "save_steps": 3}
        args = trl.GRPOConfig(str(tmp_path), **PLAIN | arguments)
        settings |= {"processing_class": tokenizer(), "weights": {"a": 3, "b": 1}}
        with_mixin(trl.GRPOTrainer)(model(), reward, args, train, **settings).train(resume)
        return asked

    first, second = run()
    prompts = (first + second)[::4]
    assert first + second == [prompt for prompt in prompts for _ in range(4)]
    assert len(set(prompts)) == 8 and sum("a" in prompt for prompt in prompts) == 6
    assert run(str(tmp_path / "checkpoint-3")) == [second]
    with pytest.raises(InputError, match="answers that it generates itself"):
        run(adapt=True)


def test_grouping_by_length_keeps_the_shares_and_resumes_with_workers(tmp_path):
    def run(resume=None, **arguments):
        arguments |= {"max_steps": 16, "save_strategy": "steps", "save_steps": 13}
        fit = trainer(tmp_path, None, arguments, weights="natural", adapt=False)
        fit.train(resume)
        return fit

    def padding(fit):
        return sum(max(map(len, rows)) - len(row) for rows in fit.seen.values() for row in rows)

    plain, grouped = run(), run(train_sampling_strategy="group_by_length")
    assert padding(grouped) < padding(plain) / 2 and grouped.seen_shares() == plain.seen_shares()
    arguments = {"train_sampling_strategy": "group_by_length", "dataloader_num_workers": 1}
    resumed = run(str(tmp_path / "checkpoint-13"), **arguments)
    assert resumed.seen == {step: grouped.seen[step] for step in (13, 14, 15)}


def test_batches_of_a_single_source_still_make_the_shares(tmp_path):
    asked, arguments = {"short": 0.2, "medium": 0.3, "long": 0.5}, {"max_steps": 10}
    settings = {"weights": asked, "unit": "examples", "adapt": False}
    fit = trainer(tmp_path, None, arguments, single_source_batches=True, **settings)
    fit.train()
    kinds = [{(row[0] > 6) + (row[0] > 9) for row in rows} for rows in fit.seen.values()]
    assert [kinds.count({source}) for source in range(3)] == [2, 3, 5]


def test_sentence_transformers_keeps_a_loss_for_each_source_and_its_batch_sampler(tmp_path):
    import sentence_transformers as library
    from sentence_transformers.sentence_transformer import losses, modules

    encoder = library.SentenceTransformer(modules=[modules.StaticEmbedding(tokenizer(), None, 4)])
    pairs = [{"anchor": a, "positive": f"{a} {b}"} for a, b in itertools.product("abcd", "efgh")]
    train = {
        "pairs": pairs,
        "triplets": [row | {"negative": f"j {row['positive']}"} for row in pairs],
    }
    loss, seen = {name: losses.MultipleNegativesRankingLoss(encoder) for name in train}, set()
    for name, each in loss.items():

        def note(each, given, name=name):
            anchors = given[0][0]["input_ids"].tolist()
            seen.add((name, len(given[0]), len(set(anchors)) == len(anchors)) * encoder.training)

        each.register_forward_pre_hook(note)
    arguments = {"max_steps": 6, "per_device_train_batch_size": 3, "batch_sampler": "no_duplicates"}
    args = library.SentenceTransformerTrainingArguments(str(tmp_path), **QUIET | arguments)
    with_mixin(library.SentenceTransformerTrainer)(
        encoder, args, train, loss=loss, adapt=False
    ).train()
    assert seen - {()} == {("pairs", 2, True), ("triplets", 3, True)}


def test_a_subclass_may_map_its_dataset_and_have_a_collator_in_its_own_loader(tmp_path):
    def init(self, train_dataset, **named):
        doubled = train_dataset.map(lambda row: {key: row[key] * 2 for key in row})
        transformers.Trainer.__init__(self, train_dataset=doubled.remove_columns("note"), **named)

    def loader(self):
        def collate(rows):
            return self.data_collator(rows) | {"position_ids": None}

        return self.accelerator.prepare(DataLoader(self.train_dataset, 5, True, collate_fn=collate))

    kind = with_mixin(transformers.Trainer, __init__=init, get_train_dataloader=loader)
    batch = next(iter(mixed(kind, tmp_path, sources(9)).get_train_dataloader()))
    assert "position_ids" in batch and (batch["input_ids"] == 5).sum(1).tolist() == [2] * 5


def test_a_subclass_that_chooses_its_own_examples_is_refused_by_name(tmp_path):
    def weighted(self, dataset):
        return WeightedRandomSampler([1] * len(dataset), len(dataset))

    def init(self, train_dataset, **named):
        transformers.Trainer.__init__(self, train_dataset=list(train_dataset), **named)

    causes = {
        "WeightedRandomSampler": {"_get_train_sampler": weighted},
        "replaces": {"__init__": init},
    }
    for cause, methods in causes.items():
        with pytest.raises(InputError, match=cause):
            mixed(with_mixin(transformers.Trainer, **methods), tmp_path, sources(9))


def test_a_dataset_and_a_collator_may_be_replaced_after_the_trainer_is_made(tmp_path):
    fit = trainer(tmp_path, sources(20), {"max_steps": 1}, adapt=False)
    fit.train_dataset = fit.train_dataset.map(lambda row: {k: v[:4] for k, v in row.items()})
    fit.train()
    assert {len(row) for row in fit.seen.pop(0)} == {1}
    assert {len(row) for row in fit.eval_dataset["long"]["labels"]} == {4}
    collate = fit.data_collator
    fit.data_collator = lambda rows: collate([row | {"labels": row["input_ids"]} for row in rows])
    fit.train()
    assert {len(row) for row in fit.seen[0]} == {3}


def test_one_evaluation_has_every_metrics_mean_and_the_arguments_for_generation(tmp_path):
    class Listener(transformers.TrainerCallback):
        def on_evaluate(self, args, state, control, metrics, **_):
            heard.append(metrics)

    def lengths(found):
        widths.append(found.predictions.shape[1])
        return {"written": (found.predictions > 0).sum(1).max(), "asked": len(found.predictions)}

    shape, heard = {"d_model": 8, "d_ff": 8, "d_kv": 4, "num_layers": 1, "num_heads": 2}, []
    config, widths = transformers.T5Config(vocab_size=16, decoder_start_token_id=0, **shape), []
    fit = with_mixin(transformers.Seq2SeqTrainer)(
        transformers.T5ForConditionalGeneration(config),
        transformers.Seq2SeqTrainingArguments(str(tmp_path), **QUIET, predict_with_generate=True),
        transformers.DataCollatorForSeq2Seq(tokenizer()),
        sources(10) | {"long": sources(40)["long"]},
        compute_metrics=lengths,
        callbacks=[Listener()],
    )
    metrics = fit.evaluate(max_new_tokens=3, suppress_tokens=[0, 1])
    assert heard == [metrics] and (metrics["eval_written"], metrics["eval_asked"]) == (3, 2)
    fit.evaluate(max_length=5)
    assert widths[-2:] == [5, 5] and fit.model.generation_config.max_length != 5


def test_held_out_loss_is_a_plain_mean_over_batches_that_fit(tmp_path):
    def summed(outputs, labels, num_items_in_batch):
        assert len(labels) <= 2
        logits, labels = outputs.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten()
        return (
            torch.nn.functional.cross_entropy(logits, labels, reduction="sum") / num_items_in_batch
        )

    still = {"max_steps": 1, "learning_rate": 0.0, "per_device_train_batch_size": 2}
    args = trl.SFTConfig(str(tmp_path), **PLAIN | still, loss_type="dft")
    fits = [
        trainer(tmp_path, sources(30), still),
        trainer(tmp_path, sources(30), still, compute_loss_func=summed),
        with_mixin(trl.SFTTrainer)(model(), args, None, sources(30), processing_class=tokenizer()),
    ]
    for fit in fits:
        fit.train()
        assert held_out_losses(fit) == pytest.approx(held_out_losses(fits[0]))


@pytest.mark.parametrize("seed", [None, 1])
def test_masks_are_the_same_at_every_scoring(seed, tmp_path):
    reader = tokenizer()
    reader.mask_token = "<unk>"
    fit = trainer(
        tmp_path,
        {name: rows.select_columns("input_ids") for name, rows in sources(30).items()},
        {"max_steps": 2, "learning_rate": 0.0},
        model=transformers.BertForMaskedLM(transformers.BertConfig(num_hidden_layers=1, **SHAPE)),
        data_collator=transformers.DataCollatorForLanguageModeling(
            reader, True, False, 0.6, seed=seed
        ),
        every=1,
    )
    fit.train()
    assert fit.history[1].group_losses.tolist() == fit.history[2].group_losses.tolist()


def test_weights_count_examples_when_the_loss_is_per_example(tmp_path):
    spans = {"start_positions": 1, "end_positions": 2}
    train = {name: [{"input_ids": [6] * n} | spans] * 9 for name, n in {"a": 3, "b": 30}.items()}
    reader = transformers.BertForQuestionAnswering(
        transformers.BertConfig(num_hidden_layers=1, **SHAPE)
    )
    args = transformers.TrainingArguments(str(tmp_path), **QUIET)
    answering = MixMaxTrainer(reader, args, train_dataset=train, weights="natural")
    pair = {"chosen": "a ", "rejected": "b "}
    train = {name: [{"prompt": "q " * n} | pair] * 9 for name, n in {"a": 3, "b": 30}.items()}
    settings = {"train_dataset": train, "processing_class": tokenizer(), "weights": "natural"}
    comparing = with_mixin(trl.DPOTrainer)(
        model(), model(), trl.DPOConfig(str(tmp_path), **PLAIN), **settings
    )
    assert answering.mixture.as_dict() == comparing.mixture.as_dict() == {"a": 0.5, "b": 0.5}


def test_a_source_that_decodes_lazily_is_read_little_more_than_it_is_used(tmp_path):
    def decoded(rows):
        reads.extend(rows["labels"])
        return {
            "input_ids": [[6] * 4] * len(rows["labels"]),
            "labels": [[6] * 4] * len(rows["labels"]),
        }

    reads, lazy = [], Dataset.from_dict({"labels": range(2000)}).with_transform(decoded)
    trainer(tmp_path, {"lazy": lazy}, {"max_steps": 2}, adapt=False, holdout=0.001).train()
    assert len(reads) <= 64 + 2 * 16 + 10


def test_a_weight_of_zero_stays_zero_while_the_others_adapt(tmp_path):
    weights = {"short": 0, "medium": 1, "long": 1}
    fit = trainer(tmp_path, sources(12), {"max_steps": 6}, weights=weights, caps=0.9)
    fit.train()
    assert fit.passes()["short"] == 0 == fit.mixture.as_dict()["short"] and len(fit.history) == 7


def test_resuming_keeps_the_saved_weights_unless_new_ones_are_given(tmp_path):
    def run(weights, resume=None):
        arguments = {"max_steps": 4, "save_strategy": "steps", "save_steps": 2, "logging_steps": 1}
        fit = trainer(tmp_path, sources(20), arguments, weights=weights, every=2)
        fit.train(resume and str(tmp_path / "checkpoint-2"))
        return fit

    assert outcome(run("natural")) == outcome(run("natural", resume=True))
    with pytest.warns(MixmixWarning, match="began with other weights"):
        assert run({"short": 1, "medium": 0, "long": 0}, resume=True).seen_shares()["short"] == 1


@pytest.mark.parametrize(("kind", "batches"), [("sp", 2), ("cp", 1)])
def test_ranks_share_a_batch_under_context_parallelism_but_not_ulysses(
    kind, batches, tmp_path, monkeypatch
):
    """Ulysses sequence parallelism gathers the ranks' batches, and trains on each in turn."""

    def first_batch(rank):
        monkeypatch.setattr(transformers.TrainingArguments, "process_index", rank)
        fit = mixed(parent, tmp_path, sources(20))
        assert fit._sampler.budget.examples == 2 * 8
        return str(next(iter(fit.get_train_dataloader()))["labels"].tolist())

    parent = with_mixin(transformers.Trainer, **{f"get_{kind}_size": lambda _: 2})
    monkeypatch.setattr(transformers.TrainingArguments, "world_size", 2)
    assert len({first_batch(0), first_batch(1)}) == batches


def test_scoring_runs_in_the_parallel_context_and_skips_ligers_logits(tmp_path, monkeypatch):
    def in_context(self, model, inputs):
        return contextlib.nullcontext, inputs | {"in_context": True}

    def compute_loss(self, model, inputs, **options):
        asked.add((model.training, inputs.pop("in_context"), inputs.pop("skip_logits", False)))
        return transformers.Trainer.compute_loss(self, model, inputs, **options)

    methods, asked = (
        {"_prepare_context_parallel_inputs": in_context, "compute_loss": compute_loss},
        set(),
    )
    fit = mixed(with_mixin(transformers.Trainer, **methods), tmp_path, sources(9), adapt=False)
    monkeypatch.setattr("transformers.trainer.apply_liger_kernel", lambda *_: None)
    fit.args.use_liger_kernel = True
    fit.train()
    assert asked == {(True, True, False), (False, True, True)}
