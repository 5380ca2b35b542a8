"""Conversations as people store them, brought to the one form that chat templates read."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from mixmix.readers.fields import (
    BrokenRecordError,
    as_text,
    brief,
    look_up,
    paragraphs,
    parsed,
    wrong,
)
from mixmix.readers.tool_calls import Message, with_parsed_calls

READER_VERSION = 3
"""A stored run keeps the version that it began with."""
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
"""The keys by which trainers mark a turn, with the value that puts it in the loss."""
_TRUTH = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}
UNUSED_FIELD = re.compile(
    r"(rejected|non_preferred|images?|audios?|videos?|reasoning|thinking|train_on)(_\w+)?"
    r"|(\w+_)?masks?|(loss_|sample_)?weights?|label|functions|documents|chat_template_kwargs"
)
"""The fields of a record that some trainer gives an effect, and mixmix does not."""
_ANSWER_FIELDS = ("chosen", "completion", "response")
"""Where the answer lies if the messages end before it."""
FURTHER_FIELDS = ("system", "system_prompt", "history", "tools", "kto_tag", *_ANSWER_FIELDS)
"""What is used of a record, besides the fields of its form."""

Dialogue = tuple[list[Message], list[Message]]
"""The turns that are only a prompt, and those that follow."""


class Conversation(NamedTuple):
    messages: list[Message]
    answers: list[int]
    """The places of the messages that count in the loss."""
    tools: Any = None
    unused: tuple[str, ...] = ()
    """The parts of its record that have no effect here, though some trainer gives them one."""


def from_messages(row: dict[str, Any], field: str) -> Dialogue:
    """A list of `role` and `content`, or of ShareGPT's `from` and `value`."""
    return [], _messages(field, look_up(row, field))


def from_prompt(row: dict[str, Any], *fields: str) -> Dialogue:
    """The last field answers the others. Each is text, or a list of messages."""
    *asking, answering = fields
    if isinstance(first := look_up(row, asking[0]), list):
        prompt = _messages(asking[0], first)
    elif first is None:
        raise wrong(asking[0], first, "text")
    else:
        prompt = [_said("user", paragraphs(*(as_text(f, look_up(row, f)) for f in asking)))]
    return prompt, _answer(row, answering)


def conversation_of(
    row: dict[str, Any], fields: tuple[str, ...], dialogue: Dialogue, version: int
) -> Conversation:
    """The dialogue that was read from some fields, with what the rest of its record adds."""
    (prompt, rest), is_current = dialogue, version > 2
    system, history = row.get("system") or row.get("system_prompt"), row.get("history")
    tools = parsed(row.get("tools")) or None
    if prompt:
        prompt = _earlier_turns(parsed(history) if is_current else history) + prompt
    if is_current:
        prompt, rest = (
            list(map(with_parsed_calls, turns)) for turns in _answered(row, fields, prompt, rest)
        )
        system = "".join(map(_text_of_part, system)) if isinstance(system, list) else system
        tools = list(map(parsed, tools)) if isinstance(tools, list) else tools
    if isinstance(system, str) and all(one["role"] != "system" for one in (*prompt, *rest)):
        prompt = [_said("system", system), *prompt]
    messages = _within_limit([*prompt, *rest])
    if is_current and (verdict := _turned_down_by(row)):
        return Conversation(messages, [], tools, (f"the answers whose {verdict!r} is false",))
    answers = [n for n in range(len(prompt), len(messages)) if _is_answer(messages[n], version)]
    return Conversation(messages, answers, tools, tuple(_unused(row, fields, messages)))


def _answered(
    row: dict[str, Any], fields: tuple[str, ...], prompt: list[Message], rest: list[Message]
) -> Dialogue:
    """With the answer that lies beside the messages, as in preference pairs."""
    field, beside = fields[-1], [f for f in _ANSWER_FIELDS if f not in fields and row.get(f)]
    if len(fields) == 1 and beside and rest and rest[-1]["role"] != "assistant":
        field, prompt, rest = beside[0], rest, _answer(row, beside[0])
    if prompt and field == "chosen" and rest[1:] and rest[0]["role"] in ("system", "user"):
        return rest[:-1], rest[-1:]  # it is the whole conversation, prompt and all
    return prompt, rest


def _answer(row: dict[str, Any], field: str) -> list[Message]:
    value = look_up(row, field)
    if isinstance(value, list | dict):
        return _messages(field, [value] if isinstance(value, dict) else value)
    return [_said("assistant", as_text(field, value))]


def _within_limit(turns: list[Any]) -> list[Any]:
    if len(turns) > MAX_MESSAGES:
        raise BrokenRecordError(f"more than the limit of {MAX_MESSAGES:,} messages. Split it")
    return turns


def _is_answer(message: Message, version: int) -> bool:
    has_substance = message["content"].strip() or message.get("tool_calls")
    if version > 2:
        is_masked = any(_mark(message, k) == 1 - LOSS_MARKS[k] for k in message.keys() & LOSS_MARKS)
    else:
        is_masked = message.get("masked") or 0 in (message.get("weight"), message.get("train"))
    return message["role"] == "assistant" and bool(has_substance) and not is_masked


def _mark(holder: dict[str, Any], key: str) -> int | None:
    """1 or 0, however it is spelt, or None for anything else."""
    return _TRUTH.get(str(holder[key]).strip().lower()) if key in holder else None


def _turned_down_by(row: dict[str, Any]) -> str | None:
    """The field that marks an answer as one to avoid, in unpaired preference data."""
    if _mark(row, "kto_tag") == 0:
        return "kto_tag"
    # Beside other fields, a `label` is more often the question's class.
    is_unpaired = any(row.get(field) for field in ("completion", "messages", "conversations"))
    return "label" if is_unpaired and row.get("label") is False else None


def _unused(row: dict[str, Any], fields: tuple[str, ...], messages: list[Message]) -> Iterator[str]:
    for name in filter(UNUSED_FIELD.fullmatch, row):
        if name not in fields and _is_filled(row[name]):
            yield f"the field {name!r}"
    if [message["role"] for message in messages[-2:]] == ["assistant", "user"]:
        yield "a last user turn with no answer"
    for message in messages:
        for key in message.keys() & LOSS_MARKS:
            if (mark := _mark(message, key)) is None:
                yield f"a turn's {key!r} that is neither 0 nor 1"
            elif mark == LOSS_MARKS[key] and message["role"] != "assistant":
                yield f"a {key!r} that asks for loss on {message['role']} turns"


def _is_filled(value: Any) -> bool:
    """An image or an array has no truth value. A `label` of true or false has had its say."""
    if isinstance(value, str | list | dict):
        return bool(value)
    return not isinstance(value, bool | None)


def _messages(field: str, value: Any) -> list[Message]:
    value = parsed(value)
    turns = list(map(parsed, _within_limit(value) if isinstance(value, list) else [None]))
    if not all(isinstance(turn, dict) for turn in turns):
        raise wrong(field, value, "a list of messages")
    return list(map(_message, turns))


def _message(stored: Message) -> Message:
    # A table gives each message every key that any has, and templates ask which keys are there.
    message = {key: value for key, value in stored.items() if value is not None}
    speaker, content = (message.pop(key, None) for key in _SHAREGPT_KEYS)
    speaker, content = message.get("role", speaker), message.get("content", content)
    if not (role := _ROLES.get(str(speaker).strip().lower())):
        raise BrokenRecordError(
            f"a message's role is {brief(speaker)}, not user, assistant, system or tool. Fix it"
        )
    said = {"content", "value", "tool_calls", "function_call"} & stored.keys()
    if content is None and not (role == "assistant" and said):
        raise BrokenRecordError("a message has no 'content'. Fix it")
    if speaker == "function_call":  # its text is a call, if the template can write one
        message["from"] = speaker
    if isinstance(content, list):
        # Only a part's text is used. Its other keys are kept so that they can be reported.
        for part in (part for part in content if isinstance(part, dict)):
            others = part.keys() - {"type", *_TEXT_KEYS}
            message |= {f"content.{key}": part[key] for key in others if part[key] is not None}
        content = "".join(map(_text_of_part, content))
    return message | _said(role, as_text("content", content))


def _text_of_part(part: Any) -> str:
    if isinstance(part, str):
        return part
    part = part if isinstance(part, dict) else {"type": type(part).__name__}
    texts = [part[key] for key in _TEXT_KEYS if isinstance(part.get(key), str)]
    if part.get("type") not in _TEXT_TYPES and not part.get("text"):
        raise BrokenRecordError(
            f"a message holds something other than text, of type {brief(part['type'])}. Remove it"
        )
    if not texts:
        raise BrokenRecordError("a part of a message has no 'text'. Fix it")
    return next(filter(None, texts), "")


def _earlier_turns(history: Any) -> list[Message]:
    """Alpaca's `history`: the earlier pairs of a prompt and an answer."""
    pairs = history if isinstance(history, list) else []
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise wrong("history", history, "pairs of a prompt and an answer")
    turns = (turn for pair in pairs for turn in zip(("user", "assistant"), pair, strict=True))
    return [_said(role, as_text("history", text)) for role, text in turns]


def _said(role: str, content: str) -> Message:
    return {"role": role, "content": content}
