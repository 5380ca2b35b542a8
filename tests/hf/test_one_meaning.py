"""Test that an example means the same to the command, the Trainer and `keep`, in every form."""

import json
import random
import warnings
from importlib.resources import files

import pytest
from datasets import Dataset
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast
from trl import SFTConfig, SFTTrainer

from fine_tuning import QUIET, model
from mixmix import InputError, MixmixWarning
from mixmix.corpus import CorpusConfig
from mixmix.corpus.store import target_store
from mixmix.data.overlap import Rows
from mixmix.hf import MixMaxSFTTrainer
from mixmix.training.keep.kept_examples import SampleReader
from mixmix.training.keep.kept_sets import _pad

SPECIAL = [
    *("<|endoftext|>", "<|im_start|>", "<|im_end|>", "<|begin_of_text|>", "<|eot_id|>"),
    *("<|start_header_id|>", "<|end_header_id|>", "<start_of_turn>", "<end_of_turn>"),
    *("<|system|>", "<|user|>", "<|assistant|>", "<|end|>"),
]
TEMPLATES = ["qwen2_5", "llama3", "gemma3", "phi3_5", "smollm2", "qwen2_5_training", None]
"""Real chat templates, as TRL ships them."""


def tokenizer(template="qwen2_5"):
    letters = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({letter: n for n, letter in enumerate(letters)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(False), decoders.ByteLevel()
    core.add_special_tokens(SPECIAL)
    source = template and (files("trl") / "chat_templates" / f"{template}.jinja").read_text("utf-8")
    ends = {"eos_token": SPECIAL[0], "pad_token": SPECIAL[0], "bos_token": SPECIAL[3]}
    return PreTrainedTokenizerFast(tokenizer_object=core, chat_template=source, **ends)


def sft(folder, train, arguments=None, kind=MixMaxSFTTrainer, **settings):
    plain = {"bf16": False, "max_steps": 2, "activation_checkpointing": False}
    args = SFTConfig(str(folder), **QUIET | plain | (arguments or {}))
    settings.setdefault("processing_class", tokenizer())
    return kind(model(vocab_size=300), args, train_dataset=train, **settings)


def turns(*texts, **last):
    made = [{"role": ("user", "assistant")[n % 2], "content": t} for n, t in enumerate(texts)]
    return [*made[:-1], made[-1] | last]


def sharegpt(messages):
    names = {"user": "human", "assistant": "gpt"}
    return [{"from": names[turn["role"]], "value": turn["content"]} for turn in messages]


def in_every_form(system, earlier, question, answer):
    """Write one conversation, of which only the last answer is to be trained on, in each form."""
    opening = [{"role": "system", "content": system}] if system else []
    context = turns(*earlier, weight=0) if earlier else []
    marked = [*context, *turns(question, answer)]
    beside = {"system": system} if system else {}
    paired = beside | ({"history": [earlier]} if earlier else {})
    unmarked = [*opening, *turns(*earlier, question)]
    return {
        "messages": {"messages": opening + marked},
        "beside": {"messages": marked} | beside,
        "sharegpt": beside
        | {
            "conversations": [
                said | {"train": turn.get("weight", 1) if turn["role"] != "user" else 0}
                for said, turn in zip(sharegpt(marked), marked, strict=True)
            ]
        },
        "alpaca": {"instruction": question, "input": "", "output": answer} | paired,
        "questions": {"question": question, "answer": answer} | paired,
        "text pairs": {"prompt": question, "completion": answer} | paired,
        "pairs": {"prompt": unmarked, "completion": turns("", answer)[1:]},
        "preferences": {"prompt": unmarked, "chosen": turns("", answer)[1:]},
    }


@pytest.mark.parametrize("template", TEMPLATES)
def test_every_form_gives_the_same_tokens_and_labels_by_every_way_in(template, tmp_path):
    draw = random.Random(str(template))

    def text():
        return " ".join(
            draw.choices(["ab", "c.", "é", "7", "{x}", "Why?\nNo"], k=draw.randint(1, 5))
        )

    has_system, has_history = draw.random() < 0.6, draw.random() < 0.6
    written = [
        in_every_form(text() * has_system, [text(), text()] * has_history, f"{n} {text()}", text())
        for n in range(3)
    ]
    records = {form: [each[form] for each in written] for form in written[0]}
    reader = tokenizer(template)
    reader.save_pretrained(tmp_path / "tokenizer")
    keeping = SampleReader(tokenizer(template), length=400, max_tokens=2000)
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):  # the target is a copy
        fit = sft(tmp_path, records, processing_class=reader, target=records["alpaca"], holdout=0)

    found = {"target": [(row["input_ids"], row["labels"]) for row in fit._data.targets["target"]]}
    for form, rows in records.items():
        found[form, "trainer"] = [(r["input_ids"], r["labels"]) for r in fit.train_dataset[form]]
        (path := tmp_path / f"{form}.jsonl").write_text("\n".join(map(json.dumps, rows)))
        with warnings.catch_warnings(action="ignore", category=MixmixWarning):  # of no template
            store = target_store(CorpusConfig(tokenizer=tmp_path / "tokenizer"), path, tmp_path)
        split = store.domains["target"].split("train")
        examples = Rows(split.tokens, split.document_ends()).examples()
        found[form, "command"] = [labelled(*example) for example in examples]
        samples = [keeping.samples(row, "keep")[0] for row in rows]
        found[form, "keep"] = [labelled(one.tokens, [0, *_pad([one])[1][0]]) for one in samples]
    assert {way for way, rows in found.items() if rows != found["target"]} == set()

    for (ids, labels), row in zip(found["target"], records["pairs"], strict=True):
        asked = reader.apply_chat_template(row["prompt"] + row["completion"], tokenize=False)
        counted = reader.decode([token for token in labels if token != -100])
        assert reader.decode(ids) == asked and counted.startswith(row["completion"][0]["content"])
    ending = next(token for token in labels if token >= 256)
    assert ending in fit.model.generation_config.eos_token_id


def labelled(ids, counts):
    ids = list(map(int, ids))
    return ids, [token if count else -100 for token, count in zip(ids, counts, strict=True)]


def shown(fit, source):
    row, decode = fit.train_dataset[source][0], fit.processing_class.decode
    return decode(row["input_ids"]), decode([token for token in row["labels"] if token != -100])


ROWS = {
    "messages": lambda n: {"messages": turns(f"Is {n} odd?", "Maybe " * (n % 3 + 1))},
    "text pairs": lambda n: {"prompt": f"Is {n} odd?", "completion": " Maybe" * (n % 3 + 1)},
    "pairs": lambda n: {"prompt": turns(f"Is {n} odd?"), "completion": turns("", "Maybe")[1:]},
    "text": lambda n: {"text": f"{n} may be odd." * (n % 3 + 1)},
}


@pytest.mark.parametrize(
    ("form", "arguments"),
    [
        *((form, {}) for form in ROWS),
        ("messages", {"assistant_only_loss": True}),
        ("text pairs", {"completion_only_loss": False, "max_length": 20}),
        ("text", {"packing": True, "max_length": 64, "shuffle_dataset": True}),
    ],
)
@pytest.mark.filterwarnings("ignore::mixmix.MixmixWarning")
def test_two_sources_in_one_form_get_the_stock_trainers_rows(form, arguments, tmp_path):
    train = {n: Dataset.from_list([ROWS[form](k + n) for k in range(9)]) for n in (0, 50)}
    ours = sft(tmp_path, train, arguments).train_dataset
    for name, rows in train.items():
        stock = sft(tmp_path, rows, arguments, SFTTrainer).train_dataset
        assert ours[str(name)].to_dict() == stock.to_dict()


@pytest.mark.parametrize(
    ("other", "arguments", "counts_prompts"),
    [
        ({"conversations": sharegpt(turns("Tea?", "Yes"))}, {}, True),
        ({"conversations": sharegpt(turns("Tea?", "Yes"))}, {"assistant_only_loss": True}, False),
        ({"question": "Tea?", "answer": "Yes"}, {}, False),
        ({"question": "Tea?", "answer": "Yes"}, {"completion_only_loss": False}, True),
    ],
)
def test_the_users_settings_choose_one_rule_for_all(other, arguments, counts_prompts, tmp_path):
    train = {"first": [{"messages": turns("Tea?", "Yes")}], "other": [other]}
    fit = sft(tmp_path, train, arguments, holdout=0)
    assert shown(fit, "first") == shown(fit, "other")
    assert ("Tea?" in shown(fit, "other")[1]) == counts_prompts


@pytest.mark.parametrize(
    ("row", "fields"),
    [
        ({"question": "Heaviest?", "choices": ["ant", "whale"], "answer": 1}, None),
        ({"question": "Heaviest?", "options": ["ant", "whale"], "answer": "B"}, None),
        ({"question": "Heaviest?", "choices": ["ant", "whale"], "label": "whale"}, None),
        (
            {
                "question": "Heaviest?",
                "choices": {"text": ["ant", "whale"], "label": ["1", "2"]},
                "answerKey": "2",
            },
            None,
        ),
        ({"stem": "Heaviest?", "ends": ["ant", "whale"], "gold": 1}, ["stem", "ends", "gold"]),
        ({"q": "Heaviest?\n\nA. ant\nB. whale", "a": "B. whale"}, {"exam": ["q", "a"]}),
        (
            {"x": "Heaviest"},
            lambda row: {"question": f"{row['x']}?", "choices": ["ant", "whale"], "answer": 1},
        ),
    ],
)
def test_multiple_choice_and_odd_schemas(row, fields, tmp_path):
    read, counted = shown(sft(tmp_path, {"exam": [row]}, fields=fields, holdout=0), "exam")
    assert "Heaviest?\n\nA. ant\nB. whale<|im_end|>" in read and counted == "B. whale<|im_end|>\n"


@pytest.mark.parametrize("answer", [2, -1, "C", "1", True])
def test_an_answer_that_is_none_of_the_choices_is_refused(answer, tmp_path):
    row = {"question": "Heaviest?", "choices": ["ant", "whale"], "answer": answer}
    with pytest.raises(
        InputError, match=r"'exam'.*not the position from 0, the letter or the text"
    ):
        sft(tmp_path, {"exam": [row]})


def test_the_table_accounts_for_every_set(tmp_path, capsys):
    rows = [{"question": "?" * n, "answer": "Yes", "hint": "none"} for n in (1, 2, 3, 200)]
    with pytest.warns(MixmixWarning, match="cuts off 1 of the 4 answers of the source 'quiz'"):
        reader = tokenizer(None)
        target = [{"messages": turns("Tea?", "No"), "id": "t1"}]
        sft(tmp_path, {"quiz": rows}, {"max_length": 50}, processing_class=reader, target=target)
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    tokens = sum(len(f"User:\n{'?' * n}\n\nAssistant:\nYes") + 1 for n in (1, 2, 3)) + 50
    assert f"quiz chat (question, answer) 4 {tokens} {12 / tokens:.0%} 1 hint" in lines
    assert "target chat (messages) 1 26 12% 0 id" in lines


def test_what_a_template_drops_is_named_even_when_trl_tokenises(tmp_path):
    rows = [{"messages": turns("1+1?", "<think>Count on.</think>2", "And 3?", "5")}]
    with pytest.warns(MixmixWarning, match="'sums': the reasoning of assistant turns"):
        sft(tmp_path, {"sums": rows}, processing_class=tokenizer("qwen3"), holdout=0)


def questions(numbers, system="Be brief.", answer="Yes"):
    ask = "Say if this is true. {0} pears and {0} plums weigh {0} stones."
    return [{"system": system, "question": ask.format(n), "answer": answer} for n in numbers]


@pytest.mark.parametrize("arguments", [{}, {"packing": True, "max_length": 512}])
@pytest.mark.parametrize(
    "given", [Dataset.from_list, lambda r: Dataset.from_list(r).to_iterable_dataset()]
)
def test_one_setting_removes_reworded_copies_of_held_out_questions(given, arguments, tmp_path):
    train = {"quiz": given(questions(range(100, 140), "Be kind.", "Quite so"))}
    held_out = {"target": questions(range(100, 110)), "eval_dataset": questions(range(130, 135))}
    with warnings.catch_warnings(action="error", category=MixmixWarning):
        fit = sft(tmp_path, train, arguments, remove_overlap=True, holdout=0, **held_out)
    read = "".join(fit.processing_class.decode(r["input_ids"]) for r in fit.train_dataset["quiz"])
    left = [n for n in range(100, 140) if f"{n} pears" in read]
    assert left == [*range(110, 130), *range(135, 140)]


def test_a_leak_is_named_and_leaves_no_verdict(tmp_path):
    train = {"quiz": questions(range(40)), "other": questions(range(50, 90))}
    with pytest.warns(MixmixWarning, match=r"held-out set 'other' .*\(5 in 'quiz'\)"):
        fit = sft(tmp_path, train, eval_dataset={"other": questions(range(35, 45), answer="No")})
    fit.train()
    verdict = json.loads((tmp_path / "result.json").read_text())["verdict"]
    assert "no gain is claimed" in verdict["sentence"] and verdict["outcome"] == "unknown"


@pytest.mark.parametrize("kind", ["table", "stream", "packed"])
def test_copies_of_a_row_stay_on_one_side_of_the_split(kind, tmp_path):
    numbers = [*range(100, 160), *range(100, 120), *range(100, 120)]
    rows = Dataset.from_list([{"text": f"<{n}>"} for n in numbers])
    arguments = {"packing": True, "max_length": 12} if kind == "packed" else {}
    fit = sft(tmp_path, {"a": rows.to_iterable_dataset() if kind == "stream" else rows}, arguments)

    def numbers_in(dataset):
        text = "".join(
            fit.processing_class.decode(dataset[n]["input_ids"]) for n in range(len(dataset))
        )
        return {n for n in numbers if f"<{n}>" in text}

    held_out, trained = (
        numbers_in(fit.eval_dataset["a"]),
        numbers_in(fit._sampler.train.as_datasets()["a"]),
    )
    assert held_out and not held_out & trained and len(held_out | trained) == 60
