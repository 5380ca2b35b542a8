"""Check that each part of a conversation is used as a trainer would use it, or is reported."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import tokenizers
from transformers import AutoTokenizer

from mixmix.corpus import CorpusConfig
from mixmix.corpus.domain import unmarked
from mixmix.corpus.sources import File
from mixmix.corpus.store import target_store
from mixmix.errors import InputError, MixmixWarning
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.record_forms import Fields
from mixmix.readers.records import Reader

pytestmark = pytest.mark.filterwarnings("error::mixmix.errors.MixmixWarning")


def template(call="", before="", text="{{ m.content or '' }}"):
    calls = call and "{% for c in m.tool_calls or [] %}" + call + "{% endfor %}"
    turns = "{% for m in messages %}{{ m.role }}:" + text + calls + "</s>{% endfor %}"
    return before + turns + "{{ 'assistant:' if add_generation_prompt }}"


def user(text):
    return {"role": "user", "content": text}


def assistant(text, **more):
    return {"role": "assistant", "content": text, **more}


def call(arguments, name="book"):
    return {"type": "function", "function": {"name": name, "arguments": arguments}}


@pytest.fixture
def read(tmp_path):
    """Return a function that renders records as text, with the loss tokens between ⟦ and ⟧."""
    backend = tokenizers.ByteLevelBPETokenizer()
    backend.train_from_iterator([""], 258, special_tokens=["</s>", "<s>"], show_progress=False)
    backend.save(str(tmp_path / "tokenizer.json"))

    def read(*rows, source=None, suffix=".jsonl", **settings):
        (tmp_path / "chat_template.jinja").write_text(source or template())
        if (path := tmp_path / f"chat{suffix}").suffix == ".parquet":
            pq.write_table(pa.Table.from_struct_array(pa.array(rows)), path)
        else:
            path.write_text("\n".join(map(json.dumps, rows)))
        config = CorpusConfig(tokenizer=tmp_path / "tokenizer.json", **settings)
        tokens = (
            target_store(config, path, tmp_path / "cache")
            .domains["target"]
            .split("train")
            .tokens[:]
        )
        runs = np.split(tokens, np.flatnonzero(np.diff(tokens < 0)) + 1)
        texts = (backend.decode(unmarked(run).tolist(), False) for run in runs)
        return "".join(f"⟦{t}⟧" if run[0] >= 0 else t for t, run in zip(texts, runs, strict=True))

    return read


ASKED = [user("Hi"), assistant("Hello"), user("Tea?")]
ANSWERED = "user:Hi</s>assistant:Hello</s>user:Tea?</s>assistant:⟦Yes</s>⟧"


@pytest.mark.parametrize(
    "mark",
    [{"loss": False}, {"training": False}, {"step_loss_mask": 0}, {"weight": "0"}, {"masked": 1}],
)
def test_a_turn_that_is_marked_out_of_the_loss_is_only_context(mark, read):
    chat = [user("Hi"), assistant("Hello", **mark), user("Tea?"), assistant("Yes", loss=True)]
    assert read({"messages": chat}) == ANSWERED


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
@pytest.mark.parametrize(
    "row",
    [
        {"messages": ASKED, "chosen": assistant("Yes")},
        {"conversations": ASKED, "chosen": {"from": "gpt", "value": "Yes"}},
        {"messages": ASKED, "chosen": [*ASKED, assistant("Yes")]},
        {"prompt": ASKED, "chosen": [assistant("Yes")]},
        {"prompt": "Hi", "chosen": [*ASKED, assistant("Yes")]},
        {"instruction": "Tea?", "history": [["Hi", "Hello"]], "chosen": "Yes"},
    ],
)
def test_only_the_chosen_answer_of_a_preference_pair_counts(row, suffix, read):
    with pytest.warns(MixmixWarning, match="Not used.*the field 'rejected'"):
        assert read(row | {"rejected": "No"}, suffix=suffix) == ANSWERED


@pytest.mark.parametrize("field", ["label", "kto_tag"])
def test_an_answer_that_is_marked_undesirable_is_left_out(field, read):
    rows = ({"prompt": ASKED, "completion": a, field: a == "Yes"} for a in ("No", "Yes"))
    with pytest.warns(MixmixWarning, match=f"the answers whose '{field}' is false"):
        assert read(*rows) == ANSWERED


def test_a_false_class_label_does_not_drop_a_question_and_answer(read):
    assert "⟦No</s>⟧" in read({"question": "Tea?", "answer": "No", "label": False})


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
@pytest.mark.parametrize(
    "stored",
    [
        json.dumps,
        lambda turn: turn | {"content": [{"type": "text", "value": turn["content"]}]},
        lambda turn: turn | {"content": [{"type": "text", "content": turn["content"]}]},
        lambda turn: turn | {"content": [turn["content"][:1], turn["content"][1:]]},
    ],
)
def test_text_is_found_however_a_turn_stores_it(stored, suffix, read):
    row = {"messages": [stored(user("Tea?")), stored(assistant("Yes"))]}
    assert read(row, suffix=suffix) == "user:Tea?</s>assistant:⟦Yes</s>⟧"


ARGUMENTS = {"town": "Zürich", "nights": 2}
WRITERS = {
    "wants an object": "{{ c.function.name }}{{ c.function.arguments | tojson }}",
    "wants text": "{{ c.function.name + c.function.arguments }}",
    "prefers an object": "{{ c.function.name }}{% set a = c.function.arguments %}"
    "{{ a | tojson if a is mapping else 'raw ' + a }}",
    "wants no content": "{{ c.function.name + c.function.arguments if m.content is none }}",
    "prints what it gets": "{{ c.function.name }}{{ c.function.arguments }}",
}
CALLING = {
    "object": assistant(None, tool_calls=[call(ARGUMENTS)]),
    "text": assistant(None, tool_calls=[call(json.dumps(ARGUMENTS, separators=",:"))]),
    "encoded twice": assistant(None, tool_calls=[call(json.dumps(json.dumps(ARGUMENTS)))]),
    "all as text": assistant("", tool_calls=json.dumps([call(json.dumps(ARGUMENTS))])),
    "older API": {"role": "assistant", "function_call": call(json.dumps(ARGUMENTS))["function"]},
    "ShareGPT": {"from": "function_call", "value": json.dumps(call(ARGUMENTS)["function"])},
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("form", CALLING)
def test_a_calls_arguments_are_plain_json_in_any_form_and_template(form, writer, read):
    text = read({"messages": [user("Go"), CALLING[form]]}, source=template(WRITERS[writer]))
    assert text == 'user:Go</s>assistant:⟦book{"town": "Zürich", "nights": 2}</s>⟧'


def test_parquet_does_not_add_null_arguments_from_other_rows(read, tmp_path):
    source = template(WRITERS["wants an object"], before="{{ tools | tojson }}")
    rows = [
        {
            "messages": [user("Go"), assistant(None, tool_calls=[call({name: 1})])],
            "tools": [{"name": "book", "parameters": {name: "a number"}}],
        }
        for name in ("nights", "beds")
    ]
    text = read(*rows, source=source, suffix=".parquet")
    assert text == read(*rows, source=source) and "null" not in text
    theirs = AutoTokenizer.from_pretrained(tmp_path, tokenizer_type="gpt2").apply_chat_template
    chat = [user("Go"), assistant("", tool_calls=[call({"nights": 1})])]
    first = theirs(chat, rows[0]["tools"], chat_template=source, tokenize=False)
    assert text.replace("⟦", "").replace("⟧", "").startswith(first)


def test_a_call_after_text_counts_where_the_template_rewrites_turns(read):
    thinking = "{{ '<think/>' if loop.last and m.role == 'assistant' }}{{ m.content }}"
    chat = [user("Go"), assistant("Wait. ", tool_calls=[call({})]), user("So?"), assistant("Done")]
    text = read({"messages": chat}, source=template(WRITERS["wants an object"], text=thinking))
    assert "assistant:⟦Wait. book{}</s>⟧user" in text


def test_a_tool_call_is_located_when_the_last_turn_has_another_end_token(read):
    source = template(WRITERS["wants an object"]).replace(
        "</s>", "{{ '<s>' if loop.last and not add_generation_prompt else '</s>' }}"
    )
    calling = assistant(None, tool_calls=[call(ARGUMENTS)])
    text = read({"messages": [user("Go"), calling, user("Again"), calling]}, source=source)
    assert text.count('⟦book{"town"') == 2 and "2}</s>⟧user:Again" in text


@pytest.mark.parametrize("content", [None, "One moment."])
def test_a_template_that_drops_the_calls_is_refused(content, read):
    row = {"messages": [user("Please book it"), assistant(content, tool_calls=[call({})])]}
    with pytest.raises(InputError, match=r"line 1: .*does not write its tool calls"):
        read(row)


@pytest.mark.parametrize(
    ("row", "named"),
    [
        ({"images": ["cup.png"]}, "the field 'images'"),
        ({"image_url": "cup.png"}, "the field 'image_url'"),
        ({"loss_mask": [0, 0]}, "the field 'loss_mask'"),
        ({"label": 0}, "the field 'label'"),
        ({"messages": [user([{"text": "?", "image": "a"}]), assistant("Yes")]}, "content.image"),
        ({"tools": [{"name": "book"}]}, "the field 'tools'"),
        ({"system": "Answer briefly"}, "the text of system turns"),
        ({"messages": [user("Tea?"), assistant("Yes", thinking="Hm")]}, "a turn's 'thinking'"),
        ({"messages": [user("Tea?"), assistant("Yes", learn=False)]}, "a turn's 'learn'"),
        ({"messages": [user("Tea?"), assistant("Yes", weight=0.5)]}, "'weight' that is neither"),
        ({"messages": [user("Tea?") | {"train": True}, assistant("Yes")]}, "loss on user turns"),
        ({"messages": [user("?"), assistant([{"text": "Yes", "train": False}])]}, "content.train"),
    ],
)
def test_what_is_not_used_is_named_even_from_the_cache(row, named, read):
    source = template(text="{{ m.content if m.role != 'system' }}")
    for _ in range(2):
        with pytest.warns(MixmixWarning, match=f"Not used in .*{named}"):
            text = read({"messages": [user("Tea?"), assistant("Yes")]} | row, source=source)
        assert text.endswith("⟦Yes</s>⟧")


@pytest.mark.parametrize("suffix", [".jsonl", ".parquet"])
def test_an_answer_in_an_unknown_field_gets_a_warning(suffix, read):
    with pytest.warns(MixmixWarning, match="a last user turn with no answer, the field 'video_1'"):
        read({"messages": ASKED, "winner": "Yes", "video_1": "tea.mp4"}, suffix=suffix)


@pytest.mark.parametrize(
    ("arguments", "writer", "named"),
    [
        (ARGUMENTS, "{{ c.function.name }}", "the arguments of tool calls"),
        ("{'nights': 2}", WRITERS["wants an object"], "arguments that are not JSON"),
    ],
)
def test_arguments_that_are_dropped_or_quoted_are_named(arguments, writer, named, read):
    row = {"messages": [user("Go"), assistant(None, tool_calls=[call(arguments)])]}
    with pytest.warns(MixmixWarning, match=named):
        read(row, source=template(writer))


def test_a_system_prompt_in_parts_and_a_history_in_json_are_used(read):
    row = {"instruction": "Tea?", "output": "Yes", "history": json.dumps([["Hi", "Hello"]])}
    assert read(row | {"system": [{"text": "Be kind"}]}) == f"system:Be kind</s>{ANSWERED}"


def test_columns_of_arrows_json_type_are_decoded(tmp_path):
    values = {"prompt": ASKED, "completion": "Yes"}
    columns = {name: pa.array([json.dumps(value)], pa.json_()) for name, value in values.items()}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    ((_, example),) = File(tmp_path / "a.parquet", "table").records(Reader())
    assert example.content.messages == [*ASKED, assistant("Yes")]


def test_a_prompt_alone_is_read_from_a_file(tmp_path):
    (tmp_path / "a.jsonl").write_text(json.dumps({"prompt": "Tea?"}))
    ((_, example),) = File(tmp_path / "a.jsonl", "json").records(
        Reader(Fields(allows_prompts=True))
    )
    assert example.content[:2] == ([user("Tea?")], [])


def test_media_is_refused_by_its_type_even_with_an_empty_text(read):
    picture = {"type": "image_url", "image_url": "cup.png", "text": ""}
    with pytest.raises(InputError, match='of type "image_url"'):
        read({"messages": [user([picture]), assistant("A cup")]})


def test_each_version_of_the_reader_gets_its_own_tokens_from_one_cache(read):
    row = {"messages": [user("Hi"), assistant("Hello", loss=False), user("Tea?"), assistant("Yes")]}
    earlier = ANSWERED.replace("Hello</s>", "⟦Hello</s>⟧")
    assert [read(row, reader_version=n) for n in (2, 3, 2)] == [earlier, ANSWERED, earlier]


def test_one_record_can_be_read_with_no_corpus():
    conversation = Fields().read({"instruction": "Tea?", "output": "Yes"}).content
    assert conversation.messages == [user("Tea?"), assistant("Yes")]
    assert conversation.answers == [1]


def test_an_answers_position_may_be_saved_as_a_float():
    row = {"question": "Heaviest?", "choices": ["ant", "whale"]}
    for position, choice in ((0.0, "A. ant"), (1.0, "B. whale")):
        assert Fields().read(row | {"answer": position}).content.messages[-1] == assistant(choice)
    for position in (0.5, 2.0, -1.0, float("nan"), float("inf")):
        with pytest.raises(BrokenRecordError, match="not the position from 0"):
            Fields().read(row | {"answer": position})


def test_labels_of_choices_that_are_not_a_list_are_refused():
    row = {"question": "Heaviest?", "choices": {"text": ["ant", "whale"], "label": 1}, "answer": 1}
    with pytest.raises(BrokenRecordError, match=r"'choices\.label' is 1, not a list of labels"):
        Fields().read(row)
