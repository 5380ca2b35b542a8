"""Test the mixin on every trainer class of transformers, TRL and sentence-transformers."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import pytest
import torch
import transformers
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from torch.utils.data import BatchSampler, SequentialSampler
from trl.trainer.utils import RepeatSampler

from fine_tuning import ANSWERS, QUIET, TEMPLATE, answers, model, sources, tokenizer
from mixmix import InputError
from mixmix.hf import MixMaxTrainerMixin
from mixmix.hf.parent import check_private_methods

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
PAGE = Path(__file__).parents[2] / "docs/how-to/transformers.md"
ARGUMENTS = QUIET | {
    "max_steps": 2,
    "logging_steps": 1,
    "per_device_train_batch_size": 2,
    "per_device_eval_batch_size": 2,
    "gradient_accumulation_steps": 2,
    "train_sampling_strategy": "sequential",
    "bf16": False,
    "activation_checkpointing": False,
}
GENERATION = {"max_completion_length": 3}
GROUPS = GENERATION | {"num_generations": 2}
SELF_DISTILLATION = GROUPS | {"teacher_model_kind": "live", "distillation_topk": 4}


def turn(role, content):
    return [{"role": role, "content": content}]


def table(row, source="medium", count=12):
    return Dataset.from_list([row(text, n) for n, text in enumerate(answers(source, count))])


ROWS = {
    "tokens": lambda source="medium", count=12: sources(count)[source],
    "chats": partial(table, lambda a, n: {"messages": turn("user", a) + turn("assistant", a)}),
    "prompts": partial(
        table, lambda a, n: {"prompt": turn("user", a), "privileged_context": "q", "n": n}
    ),
    "pairs": partial(table, lambda a, n: {"prompt": "q ", "chosen": f"{a} ", "rejected": "j "}),
    "texts": partial(table, lambda a, n: {"anchor": a, "positive": f"q {a}"}),
    "scores": partial(table, lambda a, n: {"query": a, "text": f"q {a}", "label": n % 2 / 1}),
}


def reward(completions, **_):
    return [float(sum(map(ord, str(one))) % 7) for one in completions]


def language(**more):
    return {"model": model(), "processing_class": tokenizer()} | more


def with_teacher(_):
    return language(teacher_model=model(num_attention_heads=4))


def with_byte_tokenizer(_):
    letters = ["<pad>", "<end>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    core = Tokenizer(models.BPE({letter: n for n, letter in enumerate(letters)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(False), decoders.ByteLevel()
    named = {"pad_token": "<pad>", "eos_token": "<end>", "chat_template": TEMPLATE}
    return {
        "model": model(vocab_size=len(letters)),
        "teacher_model": model(vocab_size=len(letters), num_attention_heads=4),
        "processing_class": transformers.PreTrainedTokenizerFast(tokenizer_object=core, **named),
    }


def with_reward(_):
    return language(reward_funcs=reward)


def with_reference(_):
    return language(ref_model=model(num_attention_heads=4))


def seq2seq(_):
    torch.manual_seed(0)
    shape = {"d_model": 8, "d_ff": 8, "d_kv": 4, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=16, decoder_start_token_id=0, **shape)
    collator = transformers.DataCollatorForSeq2Seq(tokenizer())
    return {"model": transformers.T5ForConditionalGeneration(config), "data_collator": collator}


def classifier(_):
    return language(model=transformers.LlamaForSequenceClassification(model(num_labels=1).config))


def encoder(kind, loss=None):
    def made(folder):
        import sentence_transformers

        torch.manual_seed(0)
        shape = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
        config = transformers.BertConfig(vocab_size=16, num_hidden_layers=1, **shape)
        head = {"SparseEncoder": "BertForMaskedLM"}.get(kind, "BertModel")
        getattr(transformers, head)(config).save_pretrained(folder / "bert")
        tokenizer().save_pretrained(folder / "bert")
        built = getattr(sentence_transformers, kind)(str(folder / "bert"), device="cpu")
        return {"model": built} | ({"loss": import_path(loss)(built)} if loss else {})

    return made


def in_order(dataset, batch_size, drop_last, **_):
    return BatchSampler(SequentialSampler(dataset), batch_size, drop_last)


def plain(_):
    return {"model": model(), "data_collator": transformers.DataCollatorForSeq2Seq(tokenizer())}


TRL, NEW, ST = "trl.trainer", "trl.experimental", "sentence_transformers"
RANKING = f"{ST}.sentence_transformer.losses.MultipleNegativesRankingLoss"
BATCHED = {"batch_sampler": in_order}
REFUSED = None
TRAINERS = {
    "transformers.trainer.Trainer": ("tokens", plain, {}),
    "transformers.trainer_seq2seq.Seq2SeqTrainer": ("tokens", seq2seq, {}),
    f"{TRL}.sft_trainer.SFTTrainer": ("chats", lambda _: language(), {}),
    f"{TRL}.dpo_trainer.DPOTrainer": ("pairs", with_reference, {"precompute_ref_log_probs": True}),
    f"{TRL}.kto_trainer.KTOTrainer": ("pairs", with_reference, {}),
    f"{TRL}.reward_trainer.RewardTrainer": ("pairs", classifier, {}),
    f"{TRL}.grpo_trainer.GRPOTrainer": ("prompts", with_reward, GROUPS),
    f"{TRL}.rloo_trainer.RLOOTrainer": ("prompts", with_reward, GROUPS | {"beta": 0.0}),
    f"{TRL}.distillation_trainer.DistillationTrainer": ("prompts", with_teacher, GENERATION),
    f"{TRL}.async_grpo_trainer.AsyncGRPOTrainer": REFUSED,
    f"{NEW}.cpo.cpo_trainer.CPOTrainer": ("pairs", lambda _: language(), {}),
    f"{NEW}.orpo.orpo_trainer.ORPOTrainer": ("pairs", lambda _: language(), {}),
    f"{NEW}.bema_for_ref_model.dpo_trainer.DPOTrainer": ("pairs", with_reference, {}),
    f"{NEW}.gkd.gkd_trainer.GKDTrainer": ("chats", with_teacher, {"max_new_tokens": 3}),
    f"{NEW}.gold.gold_trainer.GOLDTrainer": ("chats", with_byte_tokenizer, GENERATION),
    f"{NEW}.gmpo.gmpo_trainer.GMPOTrainer": ("prompts", with_reward, GROUPS),
    f"{NEW}.online_dpo.online_dpo_trainer.OnlineDPOTrainer": (
        "prompts",
        lambda _: language(reward_funcs=reward, ref_model=model()),
        {"max_new_tokens": 3},
    ),
    f"{NEW}.sdft.sdft_trainer.SDFTTrainer": ("prompts", lambda _: language(), SELF_DISTILLATION),
    f"{NEW}.sdpo.sdpo_trainer.SDPOTrainer": ("prompts", with_reward, SELF_DISTILLATION),
    f"{NEW}.iw_opd.iw_opd_trainer.IWOPDTrainer": REFUSED,
    f"{NEW}.server_distillation.server_distillation_trainer.ServerDistillationTrainer": REFUSED,
    f"{NEW}.async_distillation.async_distillation_trainer.AsyncDistillationTrainer": REFUSED,
    f"{NEW}.async_grpo.openenv_harness.HarnessAsyncGRPOTrainer": REFUSED,
    f"{ST}.sentence_transformer.trainer.SentenceTransformerTrainer": (
        "texts",
        encoder("SentenceTransformer", RANKING),
        BATCHED,
    ),
    f"{ST}.cross_encoder.trainer.CrossEncoderTrainer": ("scores", encoder("CrossEncoder"), BATCHED),
    f"{ST}.sparse_encoder.trainer.SparseEncoderTrainer": (
        "texts",
        encoder("SparseEncoder"),
        BATCHED,
    ),
    f"{ST}.multi_vector_encoder.trainer.MultiVectorEncoderTrainer": (
        "texts",
        encoder("MultiVectorEncoder"),
        BATCHED,
    ),
}
"""Each class's data format, constructor arguments and extra training arguments, or REFUSED."""
SUPPORTED = [path for path, setup in TRAINERS.items() if setup is not REFUSED]
WEIGHTS = {"short": 0.25, "medium": 0.75}
TEXT_COLUMNS = ("input_ids", "prompt_input_ids", "anchor_input_ids", "anchor", "query", "prompt")


def import_path(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def config_of(path):
    kind = import_path(path)
    if path.startswith("transformers"):
        return getattr(transformers, kind.__name__.replace("Trainer", "TrainingArguments"))
    if path.startswith(ST):
        return kind.training_args_class
    name, modules = kind.__name__.replace("Trainer", "Config"), (b.__module__ for b in kind.__mro__)
    return next(filter(None, (getattr(import_module(module), name, None) for module in modules)))


def with_mixin(kind):
    return type(kind.__name__, (MixMaxTrainerMixin, kind), {})


def as_lists(value):
    if isinstance(value, Mapping):
        return {key: as_lists(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_lists, value))
    return value.tolist() if torch.is_tensor(value) else value


def record_training(fit):
    """Train, and return the batches that the training loop received."""
    batches, get_batch_samples = [], fit.get_batch_samples

    def recorded(loader, count, device):
        found = list(islice(loader, count))
        batches.extend(as_lists(found))
        transformers.set_seed(len(batches))  # undo the DataLoader's use of the random state
        return get_batch_samples(iter(found), count, device)

    fit.get_batch_samples = recorded
    fit.train()
    return batches


def train_and_record(fit):
    """Train, and return the batches, the logged losses, and the evaluation loss if supported."""
    batches = record_training(fit)
    transformers.set_seed(0)
    evaluated = None if "Online" in type(fit).__name__ else fit.evaluate()["eval_loss"]
    return batches, [logs["loss"] for logs in fit.state.log_history if "loss" in logs], evaluated


@pytest.mark.parametrize("path", TRAINERS, ids=lambda path: path.rpartition(".")[2])
def test_with_one_source_it_does_what_the_stock_class_does_or_is_refused(
    path, tmp_path, monkeypatch
):
    if TRAINERS[path] is REFUSED:
        assert_refused(path)
        return
    never = property(lambda _: False, lambda *_: None)  # not every class lets its shuffling be set
    monkeypatch.setattr(RepeatSampler, "shuffle", never, raising=False)
    kind, (rows, settings, arguments) = import_path(path), TRAINERS[path]

    def made(kind, as_given):
        args = config_of(path)(output_dir=str(tmp_path), **ARGUMENTS | arguments)
        train, held_out = ROWS[rows](), ROWS[rows]().select(range(2))
        data = {"train_dataset": as_given(train), "eval_dataset": as_given(held_out)}
        return kind(args=args, **settings(tmp_path), **data)

    stock = train_and_record(made(kind, lambda rows: rows))
    ours = train_and_record(made(with_mixin(kind), lambda rows: {"only": rows}))
    assert len(stock[0]) == 4 and ours[0] == stock[0]
    assert ours[1] == pytest.approx(stock[1], abs=1e-6) and ours[2] == pytest.approx(stock[2])


def source_of_each_row(batch, decode):
    """Name the source of each row in a batch, by the letters in its text or its tokens."""
    if isinstance(batch, Mapping):
        rows = next(batch[column] for column in TEXT_COLUMNS if column in batch)
    else:  # trainers that generate get rows that are not collated
        rows = [row.get("prompt") or row["messages"] for row in batch]
    names = []
    for row in rows:
        text = decode(row) if isinstance(row[0], int) else str(row)
        words = set(re.findall(r"\w+", text))
        (name,) = (name for name in WEIGHTS if words & set(ANSWERS[name][0]))
        names.append(name)
    return names


@pytest.mark.parametrize("path", SUPPORTED, ids=lambda path: path.rpartition(".")[2])
def test_with_two_sources_the_batches_follow_the_weights(path, tmp_path):
    rows, settings, arguments = TRAINERS[path]
    train = {name: ROWS[rows](name, 20) for name in WEIGHTS}  # equal sizes, so not "natural"
    if rows == "pairs":  # otherwise a rejected answer does not show its source
        train = {n: each.map(lambda row: {"prompt": row["chosen"]}) for n, each in train.items()}
    arguments = ARGUMENTS | arguments | {"per_device_train_batch_size": 4}
    fit = with_mixin(import_path(path))(
        args=config_of(path)(output_dir=str(tmp_path), **arguments),
        train_dataset=train,
        weights=WEIGHTS,
        unit="examples",
        adapt=False,
        **settings(tmp_path),
    )
    decode = (fit.processing_class or tokenizer()).decode
    batches = [source_of_each_row(batch, decode) for batch in record_training(fit)]

    counts = Counter(name for batch in batches for name in batch)
    assert {name: count / counts.total() for name, count in counts.items()} == WEIGHTS
    # sentence-transformers draws each batch from one source, for its in-batch negatives.
    assert {len(set(batch)) for batch in batches} == ({1} if path.startswith(ST) else {2})


def assert_refused(path):
    """Assert that the mixin rejects this trainer class.

    The check precedes the parent's `__init__`, so a stub replaces a class that cannot be imported.
    """
    try:
        kind = import_path(path)
    except ImportError:
        _, bases = next(each for each in installed_trainers() if each[0] == path)
        base = type(bases[0], (transformers.Trainer,), {})
        kind = type(path.rpartition(".")[2], (base,), {})
    with pytest.raises(InputError, match=r"\w+Trainer does not support dataset mixing"):
        with_mixin(kind)(train_dataset=sources(12))


def installed_trainers():
    """Yield each public Trainer class's path and base names, skipping aliases in `__init__`."""
    for package, files in {"transformers": "trainer*.py", "trl": "**/*.py", ST: "**/*.py"}.items():
        root = Path(find_spec(package).origin).parent
        for file in root.glob(files):
            found = re.findall(r"^class ((?!_)\w*Trainer)\b(.*):$", file.read_text("utf-8"), re.M)
            module = ".".join([package, *file.relative_to(root).with_suffix("").parts])
            for name, bases in found if file.stem != "__init__" else ():
                if name != "BaseTrainer":
                    yield f"{module}.{name}", re.findall(r"\w+", bases)


def test_the_table_has_every_installed_class_and_the_page_has_the_table():
    assert {path for path, _ in installed_trainers()} == set(TRAINERS)
    page = PAGE.read_text("utf-8")
    for result, are_refused in (("(?:the )?same", False), ("not supported", True)):
        listed = re.findall(r"`(\w+)`", "".join(re.findall(rf"^\| {result}.*", page, re.M)))
        paths = [path for path, how in TRAINERS.items() if (how is REFUSED) == are_refused]
        assert set(listed) == {path.rpartition(".")[2] for path in paths}


@pytest.mark.parametrize("change", [None, lambda self, trial, model: None])
def test_a_changed_private_method_is_named_when_the_class_is_made(change, monkeypatch):
    check_private_methods(transformers.Trainer)
    monkeypatch.setattr(transformers.Trainer, "_save_checkpoint", change)
    with pytest.raises(ImportError, match=r"Trainer._save_checkpoint\(model, trial\)"):
        with_mixin(transformers.Seq2SeqTrainer)
