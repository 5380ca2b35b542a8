"""Check that conversations tokenise as in transformers, with the loss on the answers only."""

import io
import json
import re
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers
from transformers import AutoTokenizer

from mixmix.corpus import SPLITS, CorpusConfig
from mixmix.corpus.domain import unmarked
from mixmix.corpus.store import target_store
from mixmix.errors import InputError, MixmixWarning
from mixmix.experiments.text.text_rows import AnswerRows
from mixmix.readers import json_values

OPEN, CLOSE = "{{ '<|turn|>' + m.role + '\n' }}", "{{ m.content + '<|end|>\n' }}"
PROMPT = "{% if add_generation_prompt %}{{ '<|turn|>assistant\n' }}{% endif %}"
TEMPLATES = {
    "plain": "{{ bos_token }}{% for m in messages %}" + OPEN + CLOSE + "{% endfor %}" + PROMPT,
    "marked": "{{ bos_token }}{% for m in messages %}" + OPEN + "{% if m.role == 'assistant' %}"
    "{% generation %}" + CLOSE + "{% endgeneration %}{% else %}" + CLOSE + "{% endif %}"
    "{% endfor %}" + PROMPT,
}
TEMPLATES["with an ending"] = TEMPLATES["plain"] + "{{ eos_token if not add_generation_prompt }}"
PAIRS = [(f"What is {n} × {n}?", f"It is {n * n}, 数据 🙂." * (1 + n % 3)) for n in range(40)]


def turns(*texts):
    return [{"role": ("user", "assistant")[n % 2], "content": t} for n, t in enumerate(texts)]


FORMS = {
    "messages": lambda q, a: {"messages": turns(q, a), "prompt": "not this"},
    "as JSON text": lambda q, a: {"messages": json.dumps(turns(q, a))},
    "in parts": lambda q, a: {"messages": turns(*([{"type": "text", "text": t}] for t in (q, a)))},
    "sharegpt": lambda q, a: {
        "conversations": [{"from": "human", "value": q}, {"from": "gpt", "value": a}]
    },
    "alpaca": lambda q, a: {"instruction": q, "input": "", "output": a},
    "completion": lambda q, a: {"prompt": q, "completion": a},
    "completion in turns": lambda q, a: {"prompt": turns(q), "completion": turns(q, a)[1:]},
}
SAVERS = {
    ".jsonl": lambda rows, path: path.write_text("\n".join(map(json.dumps, rows))),
    ".json": lambda rows, path: path.write_text(json.dumps(rows, indent=2), "utf-16"),
    ".parquet": lambda rows, path: pq.write_table(pa.Table.from_pylist(rows), path),
}


@pytest.fixture
def chat_tokenizer(tmp_path):
    def chat_tokenizer(template):
        backend = tokenizers.ByteLevelBPETokenizer()
        special = ["<s>", "</s>", "<|turn|>", "<|end|>"]
        texts = [text for pair in PAIRS for text in pair]
        backend.train_from_iterator(texts, 300, special_tokens=special, show_progress=False)
        (folder := tmp_path / "tokenizer").mkdir(exist_ok=True)
        backend.save(str(folder / "tokenizer.json"))
        settings = {"bos_token": "<s>", "eos_token": "</s>", "chat_template": template}
        (folder / "tokenizer_config.json").write_text(json.dumps(settings))
        return folder

    return chat_tokenizer


@pytest.fixture
def read(tmp_path):
    """Return a function that saves records and reads them back as a single split."""

    def read(rows, suffix=".jsonl", **settings):
        SAVERS[suffix](rows, path := tmp_path / f"chat{suffix}")
        return (
            target_store(CorpusConfig(**settings), path, tmp_path / "cache")
            .domains["target"]
            .split("train")
        )

    return read


def answers_of(split):
    tokens = split.tokens[:]
    return bytes(np.where(tokens == 256, ord("|"), tokens)[tokens >= 0].tolist()).decode()


@pytest.mark.parametrize("suffix", SAVERS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_tokens(form, suffix, read):
    split = read([FORMS[form](*pair) for pair in PAIRS], suffix)
    text = "".join(f"User:\n{q}\n\nAssistant:\n{a}\0" for q, a in PAIRS)
    assert unmarked(split.tokens[:]).astype(np.uint8).tobytes() == text.encode()
    assert answers_of(split) == "".join(f"{answer}|" for _, answer in PAIRS)


@pytest.mark.parametrize("template", TEMPLATES)
def test_tokens_and_answers_are_those_of_transformers(template, chat_tokenizer, read):
    system = {"role": "system", "content": "Be brief."}
    chats = [[system, *turns(*PAIRS[n], *PAIRS[n + 1], "It is")] for n in range(10)]
    folder = chat_tokenizer(TEMPLATES[template])
    ours = read([{"messages": chat} for chat in chats], tokenizer=folder).tokens[:]
    theirs = AutoTokenizer.from_pretrained(folder)
    assert unmarked(ours).tolist() == [*chain(*theirs.apply_chat_template(chats)["input_ids"])]
    masks = theirs.apply_chat_template(
        chats, chat_template=TEMPLATES["marked"], return_assistant_tokens_mask=True
    )["assistant_masks"]
    ending = [0] * (template == "with an ending")
    assert (ours >= 0).tolist() == [bool(flag) for mask in masks for flag in mask + ending]


def test_answers_are_found_where_a_template_rewrites_earlier_turns(chat_tokenizer, read):
    last_only = "{{ 'Be brief. ' if loop.revindex <= 2 and m.role == 'user' }}"
    thought = "{{ (m.content if loop.last else m.content.split('</think>')[-1]) + '<|end|>\n' }}"
    folder = chat_tokenizer(
        "{% for m in messages %}" + OPEN + last_only + thought + "{% endfor %}" + PROMPT
    )
    chat = turns("yes or no?", "<think>hm</think>yes", "sure?", "<think>so</think>no")
    tokens = read([{"messages": chat}], tokenizer=folder).tokens[:]
    decode = AutoTokenizer.from_pretrained(folder).decode
    assert decode(tokens[tokens >= 0]) == "yes<|end|>\n<think>so</think>no<|end|>\n"
    assert "yes or no?" in decode(~tokens[tokens < 0])


def test_another_template_gives_other_tokens_and_is_saved(chat_tokenizer, tmp_path, build):
    SAVERS[".jsonl"]([FORMS["alpaca"](*pair) for pair in PAIRS], path := tmp_path / "a.jsonl")
    first = build(path, tokenizer=(folder := chat_tokenizer(TEMPLATES["plain"])))
    (folder / "chat_template.jinja").write_text(TEMPLATES["with an ending"])
    second = build(path, tokenizer=folder)
    assert second.domains["a"].fingerprint != first.domains["a"].fingerprint
    with pytest.warns(MixmixWarning, match="has no chat template"):
        (folder / "chat_template.jinja").unlink()
        third = build(path, tokenizer=chat_tokenizer(None))
    for store in (second, third, build(path)):
        store.save_tokenizer(tmp_path / "saved")
        saved = AutoTokenizer.from_pretrained(tmp_path / "saved")
        expected = saved.apply_chat_template([turns(*pair) for pair in PAIRS])["input_ids"]
        found = np.concatenate([store.domains["a"].tokens(split) for split in SPLITS])
        assert sorted(found.tolist()) == sorted(chain(*expected))


def test_only_unmasked_assistant_turns_count_in_the_loss(read):
    call = {"role": "assistant", "content": None, "tool_calls": [{"name": "f"}]}
    rows = [
        {"instruction": "a", "input": "b", "output": 7, "system": "c", "history": [["d", "e"]]},
        {
            "messages": [
                *turns("a"),
                {"role": "assistant", "content": "no", "weight": 0},
                {"role": "assistant", "content": "no", "train": False},
                {"role": "assistant", "content": "no", "masked": True},
                *turns("b", "yes"),
            ]
        },
        {"prompt": turns("a", "no", "b"), "completion": "so"},
        {"messages": [*turns("a"), call, {"role": "tool", "content": "no"}]},
        {"messages": turns("never answered")},
    ]
    split = read(rows)
    assert answers_of(split) == '7|yes|so|[{"name": "f"}]|' and split.documents == 4
    start = "System:\nc\n\nUser:\nd\n\nAssistant:\ne\0User:\na\n\nb\n\nAssistant:\n7"
    assert unmarked(split.tokens[:]).astype(np.uint8).tobytes().startswith(start.encode())


@pytest.mark.parametrize(
    "row",
    [
        {"prompt": "a", "input": "b", "response": "c"},
        {"instruction": "a", "question": "b", "answer": "c"},
        {"question": "a", "context": "b", "response": "c"},
        {"query": "a\n\nb", "response": "c"},
        {"inputs": "a\n\nb", "targets": "c"},
    ],
)
def test_no_part_of_a_prompt_is_dropped(read, row):
    text = unmarked(read([row]).tokens[:]).astype(np.uint8).tobytes()
    assert text == b"User:\na\n\nb\n\nAssistant:\nc\0"


def test_a_format_chooses_among_a_records_fields(read):
    rows = [{"text": "all of it", "instruction": "a", "output": "b", "ask": "c", "say": "d"}]
    with pytest.warns(MixmixWarning, match=r"both text and chat \(instruction, output\)"):
        assert answers_of(read(rows)) == "all of it|"
    assert answers_of(read(rows, format="chat")) == "b|"
    assert answers_of(read(rows, format="chat", text_field=["ask", "say"])) == "d|"


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ({"messages": [{"role": "narrator", "content": "a"}]}, 'role is "narrator"'),
        ({"messages": [{"role": "user", "text": "a"}]}, "has no 'content'"),
        ({"instruction": None, "output": "a"}, "'instruction' is null"),
        ({"input_ids": [1.0, 2.5]}, "holds 2.5, not a token's id"),
        ({"messages": "hello"}, "not a list of messages"),
        ({"messages": turns([{"type": "image"}], "a")}, "something other than text"),
        ({"messages": turns(*"ab" * 501)}, "limit of 1,000 messages"),
        (
            {"messages": turns("a", "b", "forbidden", "c")},
            r"template refuses this conversation \(No\)",
        ),
    ],
)
def test_a_broken_conversation_is_named_by_line(row, problem, read, chat_tokenizer):
    check = (
        "{% for m in messages if m.content == 'forbidden' %}{{ raise_exception('No') }}{% endfor %}"
    )
    folder = chat_tokenizer(check + TEMPLATES["plain"])
    with pytest.raises(InputError, match=f"line 2: .*{problem}"):
        read([{"messages": turns("a", "b")}, row], tokenizer=folder)


def test_a_template_that_drops_the_text_is_refused(read, chat_tokenizer):
    folder = chat_tokenizer(TEMPLATES["plain"].replace("m.content", "''"))
    with pytest.raises(InputError, match="does not write the answer"):
        read([{"messages": turns("Well?", "Indeed.")}], tokenizer=folder)


def test_a_domain_of_text_and_conversations_is_refused(read):
    with pytest.raises(InputError, match="both plain text and conversations"):
        read([{"text": "a"}, {"messages": turns("a", "b")}])


@pytest.mark.parametrize("context", [1, 7, 40, 500])
def test_each_answer_token_is_predicted_in_exactly_one_row(context, read):
    split = read([{"messages": turns(*PAIRS[n], *PAIRS[n + 1])} for n in range(12)])
    rows = AnswerRows(split, context)
    targets = [rows[n][1:][rows[n][1:] >= 0] for n in range(len(rows))]
    assert np.concatenate(targets).tolist() == [token for token in split.tokens[:] if token >= 0]
    assert rows.loss_tokens.tolist() == list(map(len, targets)) and rows.loss_tokens.all()
    assert max(len(rows[n]) for n in range(len(rows))) <= context + 1
    assert context < 500 or len(rows) == 12


@pytest.mark.parametrize("block", [1, 5, 64])
def test_lines_are_read_alike_in_blocks_of_any_size(block, monkeypatch):
    monkeypatch.setattr(json_values, "_BLOCK", block)
    monkeypatch.setattr(json_values, "MAX_RECORD_CHARACTERS", 20)
    texts = ["🙂" * length for length in (17, 18, 1, 90, 17)]
    file = io.StringIO("\n".join(f'"{text}"' for text in texts))
    found = [
        value if isinstance(value, str) else None for _, value in json_values.line_values(file)
    ]
    assert found == [text if len(text) < 18 else None for text in texts]


@pytest.mark.parametrize("block", [1, 5, 64])
def test_an_array_is_read_alike_in_blocks_of_any_size(block, tmp_path, monkeypatch):
    monkeypatch.setattr(json_values, "_BLOCK", block)
    values = [{"a": "x],[" * n, "b": [None, True, -1.5e10], "c": "🙂\n"} for n in range(20)]
    (path := tmp_path / "a.json").write_text(json.dumps(values, indent=1) + "\n[]\n[{}]")
    with path.open() as file:
        lines, found = zip(*json_values.array_values(file), strict=True)
    assert list(found) == [*values, {}] and lines[:3] == (2, 11, 20)


@pytest.mark.parametrize("block", [1, 2, 3, 7])
def test_a_long_item_ends_at_its_own_bracket_and_one_past_the_limit_is_refused(block, monkeypatch):
    monkeypatch.setattr(json_values, "_BLOCK", block)
    monkeypatch.setattr(json_values, "MAX_RECORD_CHARACTERS", 80)
    values = [{"a": "\\" * n + '"{[', "b": [[n], "\\"]} for n in range(12)]
    file = io.StringIO(json.dumps([*values, {"a": "}" * 200}]))
    *found, refusal = (value for _, value in json_values.array_values(file))
    assert found == values and "longer than the limit of 80" in str(refusal)


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (lambda text: text[:-2], "line 121: the array has no end"),
        (lambda text: text[:100], "line 12: not JSON"),
        (lambda text: text.replace('"t 3"', "t 3"), "line 12: not JSON"),
        (lambda text: text.replace('"t 3"', "[" * 9000), "line 11: not JSON (it nests too deeply"),
    ],
)
def test_a_broken_array_is_named_by_line(damage, problem, tmp_path, build):
    text = json.dumps([{"text": f"t {n}"} for n in range(40)], indent=2)
    (tmp_path / "a.json").write_text(damage(text))
    with pytest.raises(InputError, match=re.escape(problem)):
        build(tmp_path / "a.json")


def test_real_chat_sources_give_the_expected_documents_and_answers(real_data, build):
    store = build(real_data / "chat")
    sizes = {name: sum(domain.documents.values()) for name, domain in store.domains.items()}
    assert sizes == {"code": 164, "maths": 3000, "medicine": 700, "verdicts": 300}
    assert set(answers_of(store.domains["verdicts"].split("train")).split("|")) == {
        "yes",
        "no",
        "maybe",
        "",
    }
