"""Convert conversations in common dataset formats to the messages that chat templates read."""

from __future__ import annotations

import re
from collections.abc import Iterator
from string import ascii_uppercase
from typing import Any, NamedTuple

from mixmix.readers.fields import (
    BrokenRecordError,
    as_text,
    describe_value,
    join_paragraphs,
    look_up,
    parse_if_json,
    wrong_value_error,
)
from mixmix.readers.tool_calls import Message, with_parsed_calls

READER_VERSION = 4
"""Version of the rules for reading records. A resumed run keeps the version that it began with."""
MAX_MESSAGES = 1000
_ROLES = {
    **dict.fromkeys(["user", "human", "prompter"], "user"),
    **dict.fromkeys(["assistant", "gpt", "chatgpt", "model", "bot", "bing", "bard"], "assistant"),
    **dict.fromkeys(["tool", "function", "function_response", "observation", "ipython"], "tool"),
    "function_call": "assistant",
    "system": "system",
    "developer": "developer",
    "environment": "environment",
}
_SHAREGPT_KEYS = ("from", "value")
_TEXT_TYPES = (None, "text", "input_text", "output_text")
_TEXT_KEYS = ("text", "value", "content")
LOSS_MARKS = {
    **dict.fromkeys(["weight", "train", "training", "trainable", "loss"], 1),
    **dict.fromkeys(["loss_weight", "loss_scale", "loss_mask", "step_loss_mask"], 1),
    "masked": 0,
}
"""Message keys that trainers use to mask turns, each with the value that means "train on it"."""
_FLAG_VALUES = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}
UNUSED_FIELD = re.compile(
    r"(rejected|non_preferred|images?|audios?|videos?|reasoning|thinking|train_on)(_\w+)?"
    r"|(\w+_)?masks?|(loss_|sample_)?weights?|label|functions|documents|chat_template_kwargs"
)
"""Pattern for record fields that other trainers act on but mixmix ignores."""
_ANSWER_FIELDS = ("chosen", "completion", "response")
"""Fields that may hold the answer when the list of messages ends without one."""
FURTHER_FIELDS = (
    *("system", "system_prompt", "history", "tools", "chat_template_kwargs", "kto_tag"),
    *_ANSWER_FIELDS,
)
"""Optional fields that are read from a chat record, in addition to those of its form."""

Dialogue = tuple[list[Message], list[Message]]
"""Pair of message lists: the prompt, which is never trained on, and the turns that follow it."""


class Conversation(NamedTuple):
    messages: list[Message]
    answers: list[int]
    """Indices of the messages that count in the loss."""
    tools: Any = None
    unused: tuple[str, ...] = ()
    """Descriptions of the record's parts that mixmix ignores but other trainers act on."""
    options: Any = None
    """The record's `chat_template_kwargs`: further variables for the chat template."""


def from_messages(row: dict[str, Any], field: str) -> Dialogue:
    """Read a field of messages with `role` and `content`, or ShareGPT's `from` and `value`."""
    return [], _read_messages(field, look_up(row, field))


def from_prompt(row: dict[str, Any], *fields: str) -> Dialogue:
    """Read the last of `fields` as the answer and the others as the prompt.

    The prompt and the answer may each be text or a list of messages.
    """
    *prompt_fields, answer_field = fields
    first = look_up(row, prompt_fields[0])
    if isinstance(first, list):
        prompt = _read_messages(prompt_fields[0], first)
    elif first is None:
        raise wrong_value_error(prompt_fields[0], first, "text")
    else:
        texts = [as_text(field, look_up(row, field)) for field in prompt_fields]
        prompt = [_new_message("user", join_paragraphs(*texts))]
    return prompt, _read_answer(row, answer_field)


def from_choices(row: dict[str, Any], *fields: str) -> Dialogue:
    """Read a multiple-choice question. The last two of `fields` are its choices and its answer.

    The choices are a list, or a list `text` with a list `label`. The answer is a choice's position
    from 0, its label (by default A, B and so on) or its text.
    """
    *prompt_fields, choices_field, answer_field = fields
    texts, answer = look_up(row, choices_field), look_up(row, answer_field)
    labels: Any = ascii_uppercase
    if isinstance(stored := texts, dict):
        texts, labels = stored.get("text"), stored.get("label") or labels
        if isinstance(labels, int | float):
            raise wrong_value_error(f"{choices_field}.label", labels, "a list of labels")
    if not isinstance(texts, list) or not 2 <= len(texts) <= min(len(labels), len(ascii_uppercase)):
        raise wrong_value_error(choices_field, texts, "a list of 2 to 26 choices")
    texts = [as_text(choices_field, text) for text in texts]
    if isinstance(answer, float) and answer.is_integer():  # as pandas saves a column with gaps
        answer = int(answer)
    if type(answer) is int:
        meant = texts[answer : answer + 1] if answer >= 0 else []
    else:
        meant = [text for text, label in zip(texts, labels, strict=False) if label == answer]
    if not (meant := meant or [text for text in texts if text == answer]):
        wanted = f"the position from 0, the letter or the text of one of the {choices_field!r}"
        raise wrong_value_error(answer_field, answer, wanted)
    lines = tuple(f"{letter}. {text}" for letter, text in zip(ascii_uppercase, texts, strict=False))
    question = [as_text(field, look_up(row, field)) for field in prompt_fields]
    reply = _new_message("assistant", lines[texts.index(meant[0])])
    return [_new_message("user", join_paragraphs(*question, "\n".join(lines)))], [reply]


def conversation_of(
    row: dict[str, Any], fields: tuple[str, ...], dialogue: Dialogue, version: int
) -> Conversation:
    """Build a Conversation from `dialogue` and the record's system prompt, history and tools.

    `fields` lists the fields that `dialogue` was read from. `version` is the reader version.
    """
    prompt, rest = dialogue
    is_current = version > 2
    system, history = row.get("system") or row.get("system_prompt"), row.get("history")
    tools = parse_if_json(row.get("tools")) or None
    if prompt:
        prompt = _history_messages(parse_if_json(history) if is_current else history) + prompt
    if is_current:
        prompt, rest = _with_separate_answer(row, fields, prompt, rest)
        prompt = list(map(with_parsed_calls, prompt))
        rest = list(map(with_parsed_calls, rest))
        if isinstance(system, list):
            system = "".join(map(_text_of_part, system))
        if isinstance(tools, list):
            tools = list(map(parse_if_json, tools))
    if isinstance(system, str) and all(turn["role"] != "system" for turn in (*prompt, *rest)):
        prompt = [_new_message("system", system), *prompt]
    messages = _check_message_count([*prompt, *rest])
    if is_current and (field := _rejection_field(row)):
        messages = [turn | {"masked": True} if version > 3 else turn for turn in messages]
        return Conversation(messages, [], tools, (f"the answers whose {field!r} is false",))
    answers = [n for n in range(len(prompt), len(messages)) if _is_answer(messages[n], version)]
    options = parse_if_json(row.get("chat_template_kwargs")) if version > 3 else None
    if not isinstance(options, dict | None):
        raise wrong_value_error("chat_template_kwargs", options, "an object")
    used = (*fields, "chat_template_kwargs") if version > 3 else fields
    unused = tuple(_describe_unused(row, used, messages))
    return Conversation(messages, answers, tools, unused, options)


def _with_separate_answer(
    row: dict[str, Any], fields: tuple[str, ...], prompt: list[Message], rest: list[Message]
) -> Dialogue:
    """Add an answer that is stored in a separate field, as in preference pairs, to the dialogue."""
    field = fields[-1]
    separate = [name for name in _ANSWER_FIELDS if name not in fields and row.get(name)]
    if len(fields) == 1 and separate and rest and rest[-1]["role"] != "assistant":
        field = separate[0]
        prompt, rest = rest, _read_answer(row, field)
    if prompt and field == "chosen" and rest[1:] and rest[0]["role"] in ("system", "user"):
        return rest[:-1], rest[-1:]  # `chosen` holds the whole conversation, prompt included
    return prompt, rest


def _read_answer(row: dict[str, Any], field: str) -> list[Message]:
    value = look_up(row, field)
    if isinstance(value, list | dict):
        return _read_messages(field, [value] if isinstance(value, dict) else value)
    return [_new_message("assistant", as_text(field, value))]


def _check_message_count(turns: list[Any]) -> list[Any]:
    if len(turns) > MAX_MESSAGES:
        raise BrokenRecordError(f"more than the limit of {MAX_MESSAGES:,} messages. Split it")
    return turns


def _is_answer(message: Message, version: int) -> bool:
    has_content = message["content"].strip() or message.get("tool_calls")
    return message["role"] == "assistant" and bool(has_content) and not is_masked(message, version)


def is_masked(message: Message, version: int = READER_VERSION) -> bool:
    """Return True if a turn is marked as not to be trained on."""
    if version < 3:
        return bool(message.get("masked")) or 0 in (message.get("weight"), message.get("train"))
    return any(_read_flag(message, k) == 1 - LOSS_MARKS[k] for k in message.keys() & LOSS_MARKS)


def _read_flag(holder: dict[str, Any], key: str) -> int | None:
    """Read `holder[key]` as 1 or 0 (also spelt true, "1.0" etc.). Return None for anything else."""
    return _FLAG_VALUES.get(str(holder[key]).strip().lower()) if key in holder else None


def _rejection_field(row: dict[str, Any]) -> str | None:
    """Return the field that marks the answer as bad in unpaired preference data, or None."""
    if _read_flag(row, "kto_tag") == 0:
        return "kto_tag"
    # In records without these fields, `label` is usually a class label and not a preference.
    is_unpaired = any(row.get(field) for field in ("completion", "messages", "conversations"))
    return "label" if is_unpaired and row.get("label") is False else None


def _describe_unused(
    row: dict[str, Any], fields: tuple[str, ...], messages: list[Message]
) -> Iterator[str]:
    """Describe each part of a record that mixmix ignores, for a warning."""
    for name in filter(UNUSED_FIELD.fullmatch, row):
        if name not in fields and is_filled(row[name]):
            yield f"the field {name!r}"
    if [message["role"] for message in messages[-2:]] == ["assistant", "user"]:
        yield "a last user turn with no answer"
    for message in messages:
        for key in message.keys() & LOSS_MARKS:
            if (mark := _read_flag(message, key)) is None:
                yield f"a turn's {key!r} that is neither 0 nor 1"
            elif mark == LOSS_MARKS[key] and message["role"] != "assistant":
                yield f"a {key!r} that asks for loss on {message['role']} turns"


def is_filled(value: Any) -> bool:
    """Return True unless `value` is empty, None or a bool.

    Images and arrays have no truth value, so they always count. A boolean `label` is handled by
    `_rejection_field`.
    """
    if isinstance(value, str | list | dict):
        return bool(value)
    return not isinstance(value, bool | None)


def _read_messages(field: str, value: Any) -> list[Message]:
    value = parse_if_json(value)
    if isinstance(value, list):
        turns = list(map(parse_if_json, _check_message_count(value)))
        if all(isinstance(turn, dict) for turn in turns):
            return list(map(_normalise_message, turns))
    raise wrong_value_error(field, value, "a list of messages")


def _normalise_message(stored: Message) -> Message:
    # Arrow fills absent keys with None, but chat templates test whether a key is present.
    message = {key: value for key, value in stored.items() if value is not None}
    speaker, content = (message.pop(key, None) for key in _SHAREGPT_KEYS)
    speaker, content = message.get("role", speaker), message.get("content", content)
    if not (role := _ROLES.get(str(speaker).strip().lower())):
        raise BrokenRecordError(
            f"a message's role is {describe_value(speaker)}, not user, assistant, system or tool. "
            "Fix it"
        )
    content_keys = {"content", "value", "tool_calls", "function_call"} & stored.keys()
    if content is None and not (role == "assistant" and content_keys):
        raise BrokenRecordError("a message has no 'content'. Fix it")
    if speaker == "function_call":  # kept for `with_text_as_calls`
        message["from"] = speaker
    if isinstance(content, list):
        # Only a part's text is used. Its other keys are kept so that they can be reported.
        for part in (part for part in content if isinstance(part, dict)):
            others = part.keys() - {"type", *_TEXT_KEYS}
            message |= {f"content.{key}": part[key] for key in others if part[key] is not None}
        content = "".join(map(_text_of_part, content))
    return message | _new_message(role, as_text("content", content))


def _text_of_part(part: Any) -> str:
    if isinstance(part, str):
        return part
    part = part if isinstance(part, dict) else {"type": type(part).__name__}
    texts = [part[key] for key in _TEXT_KEYS if isinstance(part.get(key), str)]
    if part.get("type") not in _TEXT_TYPES and not part.get("text"):
        raise BrokenRecordError(
            f"a message holds something other than text, of type {describe_value(part['type'])}. "
            "Remove it"
        )
    if not texts:
        raise BrokenRecordError("a part of a message has no 'text'. Fix it")
    return next(filter(None, texts), "")


def _history_messages(history: Any) -> list[Message]:
    """Convert Alpaca's `history`, a list of earlier [prompt, answer] pairs, to messages."""
    pairs = history if isinstance(history, list) else []
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise wrong_value_error("history", history, "pairs of a prompt and an answer")
    turns = (turn for pair in pairs for turn in zip(("user", "assistant"), pair, strict=True))
    return [_new_message(role, as_text("history", text)) for role, text in turns]


def _new_message(role: str, content: str) -> Message:
    return {"role": role, "content": content}
