"""Conversations as people store them, brought to the one form that chat templates read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from mixmix.reading.fields import (
    BrokenRecordError,
    as_text,
    brief,
    look_up,
    paragraphs,
    parsed,
    wrong,
)
from mixmix.reading.tool_calls import Message, with_parsed_calls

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
LOSS_MARKS = {
    **dict.fromkeys(["weight", "train", "training", "trainable", "loss"], 1),
    **dict.fromkeys(["loss_weight", "loss_scale", "loss_mask", "step_loss_mask"], 1),
    "masked": 0,
}
"""The keys by which trainers mark a turn, with the value that puts it in the loss."""
_TRUTH = {"true": 1, "1": 1, "1.0": 1, "false": 0, "0": 0, "0.0": 0}
_UNUSED_FIELDS = (
    *("rejected", "rejected_response", "rejected_messages", "functions", "documents"),
    *("image", "images", "audio", "audios", "video", "videos", "chat_template_kwargs"),
)
_ANSWER_FIELDS = ("chosen", "completion", "response")
"""Where the answer lies if the messages end before it."""
FURTHER_FIELDS = (
    *("system", "system_prompt", "history", "tools", "label", "kto_tag"),
    *_ANSWER_FIELDS,
    *_UNUSED_FIELDS,
)
"""What is looked at in a record, besides the fields of its form."""


class Conversation(NamedTuple):
    messages: list[Message]
    answers: list[int]
    """The places of the messages that count in the loss."""
    tools: Any = None
    unused: tuple[str, ...] = ()
    """The parts of its record that have no effect here, though some trainer gives them one."""


def from_messages(row: dict[str, Any], field: str, version: int = READER_VERSION) -> Conversation:
    """A list of `role` and `content`, or of ShareGPT's `from` and `value`.

    Raises:
        BrokenRecordError: with the cause and the fix, if the field holds no conversation.
    """
    messages = _messages(field, look_up(row, field))
    beside = [name for name in _ANSWER_FIELDS if name != field and row.get(name)]
    if version > 2 and beside and messages and messages[-1]["role"] != "assistant":
        return _conversation(row, *_answered(messages, row, beside[0], version), version)
    return _conversation(row, [], messages, version)


def from_prompt(row: dict[str, Any], *fields: str, version: int = READER_VERSION) -> Conversation:
    """The last field answers the others. Each is text, or a list of messages.

    Raises:
        BrokenRecordError: with the cause and the fix, if a field is neither.
    """
    *asking, answering = fields
    earlier = [
        message
        for exchange in _exchanges(row.get("history"))
        for message in map(_said, ("user", "assistant"), exchange)
    ]
    if isinstance(first := look_up(row, asking[0]), list):
        prompt = _messages(asking[0], first)
    elif first is None:
        raise wrong(asking[0], first, "text")
    else:
        prompt = [_said("user", paragraphs(*(as_text(f, look_up(row, f)) for f in asking)))]
    return _conversation(row, *_answered(earlier + prompt, row, answering, version), version)


def _answered(
    prompt: list[Message], row: dict[str, Any], field: str, version: int
) -> tuple[list[Message], list[Message]]:
    """The prompt, and the turns that answer it."""
    value = look_up(row, field)
    if not isinstance(value, list | dict):
        return prompt, [_said("assistant", as_text(field, value))]
    turns = _messages(field, [value] if isinstance(value, dict) else value)
    if version > 2 and field == "chosen" and turns[1:] and turns[0]["role"] in ("system", "user"):
        return turns[:-1], turns[-1:]  # it is the whole conversation, prompt and all
    return prompt, turns


def _conversation(
    row: dict[str, Any], prompt: list[Message], rest: list[Message], version: int
) -> Conversation:
    system = row.get("system") or row.get("system_prompt")
    if isinstance(system, str) and all(one["role"] != "system" for one in (*prompt, *rest)):
        prompt = [_said("system", system), *prompt]
    if len(prompt) + len(rest) > MAX_MESSAGES:
        raise BrokenRecordError(f"more than the limit of {MAX_MESSAGES:,} messages. Split it")
    messages, tools = [*prompt, *rest], parsed(row.get("tools")) or None
    if version > 2:
        messages = list(map(with_parsed_calls, messages))
        tools = list(map(parsed, tools)) if isinstance(tools, list) else tools
    answers = [n for n in range(len(prompt), len(messages)) if _is_answer(messages[n], version)]
    if version > 2 and (verdict := _turned_down_by(row)):
        return Conversation(messages, [], tools, (f"the answers whose {verdict!r} is false",))
    return Conversation(messages, answers, tools, tuple(_unused(row, messages)))


def _is_answer(message: Message, version: int) -> bool:
    has_substance = message["content"].strip() or message.get("tool_calls")
    if version > 2:
        is_masked = bool(_marks_against(message))
    else:
        is_masked = message.get("masked") or 0 in (message.get("weight"), message.get("train"))
    return message["role"] == "assistant" and bool(has_substance) and not is_masked


def _marks_against(holder: dict[str, Any]) -> list[str]:
    return [key for key in holder.keys() & LOSS_MARKS if _mark(holder, key) == 1 - LOSS_MARKS[key]]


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


def _unused(row: dict[str, Any], messages: list[Message]) -> Iterator[str]:
    yield from (f"the field {name!r}" for name in _UNUSED_FIELDS if _is_filled(row.get(name)))
    for message in messages:
        for key in message.keys() & LOSS_MARKS:
            if (mark := _mark(message, key)) is None:
                yield f"a turn's {key!r} that is neither 0 nor 1"
            elif mark == LOSS_MARKS[key] and message["role"] != "assistant":
                yield f"a {key!r} that asks for loss on {message['role']} turns"


def _is_filled(value: Any) -> bool:
    """An image or an array has no truth value."""
    return bool(value) if isinstance(value, str | list | dict) else value is not None


def _messages(field: str, value: Any) -> list[Message]:
    value = parsed(value)
    turns: list[Any] = list(map(parsed, value)) if isinstance(value, list) else [None]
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
        # A turn counts whole or not at all. The mark is kept so that it can be reported.
        for part in (part for part in content if isinstance(part, dict)):
            message |= {f"content.{key}": part[key] for key in _marks_against(part)}
        content = "".join(map(_text_of_part, content))
    return message | _said(role, as_text("content", content))


def _text_of_part(part: Any) -> str:
    if isinstance(part, str):
        return part
    part = part if isinstance(part, dict) else {"type": type(part).__name__}
    texts = [part[key] for key in ("text", "value", "content") if isinstance(part.get(key), str)]
    if part.get("type") not in _TEXT_TYPES and not part.get("text"):
        raise BrokenRecordError(
            f"a message holds something other than text, of type {brief(part['type'])}. Remove it"
        )
    if not texts:
        raise BrokenRecordError("a part of a message has no 'text'. Fix it")
    return next(filter(None, texts), "")


def _exchanges(history: Any) -> list[list[str]]:
    """Alpaca's `history`: the earlier pairs of a prompt and an answer."""
    pairs = history if isinstance(history, list) else []
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise wrong("history", history, "pairs of a prompt and an answer")
    return [[as_text("history", text) for text in pair] for pair in pairs]


def _said(role: str, content: str) -> Message:
    return {"role": role, "content": content}
