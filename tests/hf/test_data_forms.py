"""Test the forms that fine-tuning data comes in: one table, splits, other formats and images."""

import pytest
import torch
import transformers
from datasets import ClassLabel, Dataset, DatasetDict, IterableDataset, concatenate_datasets
from PIL import Image
from trl import SFTConfig

from fine_tuning import QUIET, TEMPLATE, WORDS, Recording, model, sources, tokenizer, trainer
from mixmix import InputError, MixmixWarning, Schedule
from mixmix.data.streamed import Streamed
from mixmix.hf import MixMaxSFTTrainer
from mixmix.hf.named_datasets import split_by_column

ASKED = {"short": 0.1, "medium": 0.3, "long": 0.6}


def one_table(count=60):
    parts = [rows.add_column("from", [name] * count) for name, rows in sources(count).items()]
    return concatenate_datasets(parts).shuffle(seed=0)


@pytest.mark.parametrize("kind", ["table", "classes", "list", "stream"])
def test_a_column_names_each_rows_source(kind, tmp_path):
    rows = one_table()
    train = {
        "table": lambda: DatasetDict(train=rows),
        "classes": lambda: rows.cast_column("from", ClassLabel(names=list(ASKED))),
        "list": rows.to_list,
        "stream": rows.to_iterable_dataset,
    }[kind]()
    arguments = {"max_steps": 3, "per_device_train_batch_size": 32}
    settings = {"weights": ASKED, "adapt": False, "eval_dataset": one_table(3)}
    fit = trainer(tmp_path, train, arguments, source_column="from", **settings)
    fit.train()
    assert fit.seen_shares() == pytest.approx(ASKED, abs=0.02)
    assert {name: len(each) for name, each in fit.eval_dataset.items()} == dict.fromkeys(ASKED, 3)


@pytest.mark.parametrize(
    ("train", "column", "message"),
    [
        ([{"from": "a"}], "form", "Did you mean 'from'"),
        ([{"from": "a"}, {"from": None}], "from", "A row has no 'from'"),
        ([{"from": [1]}], "from", "holds a list"),
        ([{"id": n} for n in range(2000)], "id", "more than 1,000"),
        (Dataset.from_list([{"from": "a"}]).to_iterable_dataset(), "from", "lists every source"),
    ],
)
def test_a_column_that_names_no_sources_is_refused(train, column, message, tmp_path):
    with pytest.raises(InputError, match=message):
        trainer(tmp_path, train, source_column=column)


def test_a_schedule_names_the_sources_of_a_stream(tmp_path):
    first, *others = ASKED
    weights = Schedule({0: {first: 1}, 0.5: dict.fromkeys(others, 1)})
    stream, held_out = one_table(40).to_iterable_dataset(), one_table(3)
    fit = trainer(tmp_path, stream, source_column="from", weights=weights, eval_dataset=held_out)
    assert list(fit.train_dataset) == list(ASKED)


def test_a_column_may_name_thousands_of_sources():
    rows = Dataset.from_dict({"task": [f"t{n % 2500}" for n in range(5000)], "n": range(5000)})
    by_task = split_by_column(rows, "task")
    assert len(by_task) == 2500 and by_task["t7"]["n"][:] == [7, 2507]


def numbered_stream(reads, count):
    def rows():
        for n in range(count):
            reads.append(n)
            yield {"n": n, "from": "rare" if n % 1000 == 999 else "abc"[n % 3]}

    return IterableDataset.from_generator(rows)


def test_a_stream_is_read_once_for_the_first_rows_of_all_its_sources():
    stream = numbered_stream(reads := [], 4000)
    tensors = Dataset.from_list([{"n": 1, "from": "a"}]).to_iterable_dataset().with_format("torch")
    by_source = split_by_column(stream, "from", ["a", "b", "c", "rare"])
    for name, source in by_source.items():
        Streamed(name, source)
    assert len(reads) == 1 + 4000
    assert isinstance(next(iter(split_by_column(tensors, "from", "a")["a"]))["n"], torch.Tensor)
    for name in ("b", "rare"):
        assert list(by_source[name]) == [row for row in stream if row["from"] == name]


@pytest.mark.parametrize("is_from_0_3", [False, True])
@pytest.mark.parametrize("row", [200, 1100])
def test_a_source_cut_from_a_stream_resumes_exactly(row, is_from_0_3):
    stream = numbered_stream([], 4000)
    filtered = stream.filter(lambda value: value == "a", input_columns="from")
    first = Streamed("a", filtered if is_from_0_3 else split_by_column(stream, "from", ["a"])["a"])
    first.release(row)
    second = Streamed("a", split_by_column(stream, "from", ["a"])["a"])
    second.load_state_dict(first.state_dict())
    assert [second[n] for n in range(row, row + 70)] == [first[n] for n in range(row, row + 70)]


def test_a_split_that_is_held_out_is_no_source(tmp_path):
    rows = sources(9)
    with pytest.warns(MixmixWarning, match="'test_sft' is left out"):
        fit = trainer(tmp_path, DatasetDict(train_sft=rows["long"], test_sft=rows["short"]))
    assert fit.mixture.names == ("train_sft",)
    nested = trainer(tmp_path, {"own": DatasetDict(train=rows["long"], test=rows["short"])})
    assert nested.train_dataset["own"]["labels"] == rows["long"]["labels"]


class Recorded(Recording, MixMaxSFTTrainer):
    pass


def sft(folder, train, arguments=None, **settings):
    plain = {"bf16": False, "activation_checkpointing": False, "max_steps": 1}
    settings = {"model": model(), "processing_class": tokenizer()} | settings
    args = SFTConfig(str(folder), **QUIET | plain | (arguments or {}))
    return Recorded(args=args, train_dataset=train, **settings)


def words(tokens):
    return " ".join(WORDS[token] for token in tokens if token != -100)


def first_rows(fit):
    rows = {name: next(iter(each)) for name, each in fit.train_dataset.items()}
    return {name: (words(row["input_ids"]), words(row["labels"])) for name, row in rows.items()}


ALPACA = {"instruction": "q", "input": "a", "output": "b"}
SHAREGPT = {"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "c"}]}


def test_formats_cut_from_one_table_are_each_read_as_the_command_reads_them(tmp_path):
    kinds = {"alpaca": ALPACA, "sharegpt": SHAREGPT, "own": {"prompt": "q ", "completion": "d "}}
    parts = [Dataset.from_list([row | {"source": name}] * 3) for name, row in kinds.items()]
    table, arguments = concatenate_datasets(parts), {"assistant_only_loss": True}
    fit = sft(tmp_path, table, arguments, source_column="source", target=[ALPACA | {"output": "e"}])
    assert first_rows(fit) == {
        "alpaca": ("<user> q a <assistant> b <end>", "b <end>"),
        "sharegpt": ("<user> q <assistant> c <end>", "c <end>"),
        "own": ("<user> q <assistant> d <end>", "d <end>"),
    }
    assert words(fit._data.targets["target"][0]["labels"]) == "e <end>"
    assert fit.evaluate(parts[0])["eval_loss"] == pytest.approx(fit.evaluate()["eval_alpaca_loss"])


def test_an_alpaca_stream_needs_no_chat_template(tmp_path):
    bare, rows = tokenizer(), Dataset.from_list([ALPACA | {"output": "b "}] * 3)
    bare.chat_template = None
    fit = sft(tmp_path, {"tasks": rows.to_iterable_dataset()}, processing_class=bare)
    assert first_rows(fit) == {"tasks": ("<unk> q a <unk> b <end>", "b <end>")}
    asked = bare.apply_chat_template([{"role": "user", "content": "q"}], None, None, None, True)
    assert words(asked["input_ids"]) == "<unk> q <unk>"  # as "User:" and "Assistant:" are unknown


def test_a_formatting_function_serves_the_sources_that_need_it_in_any_order(tmp_path):
    train = {"own": [{"prompt": "q ", "completion": "d "}] * 3, "odd": [{"say": "a b "}] * 3}
    with pytest.warns(MixmixWarning, match="formatting_func is not applied"):
        fit = sft(tmp_path, train, formatting_func=lambda row: row["say"])
    assert first_rows(fit) == {"own": ("q d <end>", "d <end>"), "odd": ("a b <end>",) * 2}


def test_a_source_that_cannot_be_used_is_named_with_the_cause(tmp_path):
    with pytest.raises(
        InputError, match="'odd' cannot be used: it has the columns say, which match no known"
    ):
        sft(tmp_path, {"odd": [{"say": "a"}]})
    with pytest.raises(InputError, match="max_length=4 cuts off every answer of the source 'long'"):
        sft(tmp_path, {"long": [{"prompt": "q " * 5, "completion": "a "}]}, {"max_length": 4})


def test_rows_without_labels_do_not_crowd_out_the_rest(tmp_path):
    train = sources(40)
    train["long"] = train["long"].map(
        lambda row, n: {"labels": [-100] * len(row["labels"]) if n % 4 else row["labels"]},
        with_indices=True,
    )
    with pytest.warns(MixmixWarning, match="30 of the 40 rows of 'long' have no label"):
        fit = trainer(tmp_path, train, {"max_steps": 2}, adapt=False, holdout=0)
    fit.train()
    assert all(row for rows in fit.seen.values() for row in rows)
    with pytest.warns(MixmixWarning, match="75% of the rows of 'long' have no label"):
        trainer(tmp_path, train | {"long": train["long"].to_list()}, holdout=0)


def test_images_reach_the_model_beside_text_of_another_format(tmp_path):
    reader = tokenizer()
    reader.add_special_tokens({"extra_special_tokens": ["<image>"]})
    parts = "{% for p in m.content %}{{ p.text or '<image>' }} {% endfor %}"
    processor = transformers.LlavaProcessor(
        transformers.CLIPImageProcessorPil(size={"shortest_edge": 4}, crop_size=4),
        reader,
        patch_size=4,
        vision_feature_select_strategy="default",
        num_additional_image_tokens=1,
        chat_template=TEMPLATE.replace("{{ m.content }}", parts),
    )
    shape = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.LlavaConfig(
        vision_config=transformers.CLIPVisionConfig(
            image_size=4, patch_size=4, num_hidden_layers=1, **shape
        ),
        text_config=model(vocab_size=len(reader)).config,
        image_token_index=len(WORDS),
        vision_feature_layer=-1,
    )
    vision_model, shown = transformers.LlavaForConditionalGeneration(config), []
    vision_model.model.vision_tower.register_forward_pre_hook(
        lambda tower, given: shown.append(len(given[0]) * tower.training)
    )
    train = {"tasks": [ALPACA] * 4, "photos": [SHAREGPT | {"image": Image.new("RGB", (4, 4))}] * 4}
    with pytest.warns(MixmixWarning, match="each batch is of one source"):
        fit = sft(tmp_path, train, {"max_steps": 2}, model=vision_model, processing_class=processor)
    fit.train()
    assert sum(shown) == 8 and [[7, 1]] * 8 in fit.seen.values()
