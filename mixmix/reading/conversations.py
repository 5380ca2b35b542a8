"""Conversations as people store them, brought to the one form that chat templates read."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from pydantic_core import from_json

from mixmix.reading.fields import BrokenRecordError, as_text, brief, look_up, paragraphs, wrong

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

Message = dict[str, Any]


class Conversation(NamedTuple):
    messages: list[Message]
    answers: list[int]
    """The places of the messages that count in the loss."""
    tools: Any = None


def from_messages(row: dict[str, Any], field: str) -> Conversation:
    """A list of `role` and `content`, or of ShareGPT's `from` and `value`."""
    return _conversation(row, [], _messages(field, look_up(row, field)))


def from_prompt(row: dict[str, Any], *fields: str) -> Conversation:
    """The last field answers the others. Each is text, or a list of messages."""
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
    answer = look_up(row, answering)
    if isinstance(answer, list):
        return _conversation(row, earlier + prompt, _messages(answering, answer))
    return _conversation(row, earlier + prompt, [_said("assistant", as_text(answering, answer))])


def _conversation(row: dict[str, Any], prompt: list[Message], rest: list[Message]) -> Conversation:
    system = row.get("system") or row.get("system_prompt")
    if isinstance(system, str) and all(one["role"] != "system" for one in (*prompt, *rest)):
        prompt = [_said("system", system), *prompt]
    if len(prompt) + len(rest) > MAX_MESSAGES:
        raise BrokenRecordError(f"more than the limit of {MAX_MESSAGES:,} messages. Split it")
    answers = [place for place, message in enumerate(rest, len(prompt)) if _is_answer(message)]
    return Conversation([*prompt, *rest], answers, _parsed(row.get("tools")) or None)


def _is_answer(message: Message) -> bool:
    has_substance = message["content"].strip() or message.get("tool_calls")
    is_masked = message.get("masked") or 0 in (message.get("weight"), message.get("train"))
    return message["role"] == "assistant" and bool(has_substance) and not is_masked


def _messages(field: str, value: Any) -> list[Message]:
    value = _parsed(value)
    if not isinstance(value, list) or not all(isinstance(one, dict) for one in value):
        raise wrong(field, value, "a list of messages")
    return [_message(one) for one in value]


def _message(stored: Message) -> Message:
    # A table gives each message every key that any has, and templates ask which keys are there.
    message = {key: value for key, value in stored.items() if value is not None}
    speaker, content = (message.pop(key, None) for key in _SHAREGPT_KEYS)
    speaker, content = message.get("role", speaker), message.get("content", content)
    if not (role := _ROLES.get(str(speaker).strip().lower())):
        raise BrokenRecordError(
            f"a message's role is {brief(speaker)}, not user, assistant, system or tool. Fix it"
        )
    may_be_silent = role == "assistant" and {"content", "value", "tool_calls"} & stored.keys()
    if content is None and not may_be_silent:
        raise BrokenRecordError("a message has no 'content'. Fix it")
    if isinstance(content, list):
        content = "".join(map(_text_of_part, content))
    return message | _said(role, as_text("content", content))


def _text_of_part(part: Any) -> str:
    if not isinstance(part, dict) or not isinstance(part.get("text"), str):
        raise BrokenRecordError("a message holds something other than text. Remove it")
    return part["text"]


def _exchanges(history: Any) -> list[list[str]]:
    """Alpaca's `history`: the earlier pairs of a prompt and an answer."""
    pairs = history if isinstance(history, list) else []
    if not all(isinstance(pair, list) and len(pair) == 2 for pair in pairs):
        raise wrong("history", history, "pairs of a prompt and an answer")
    return [[as_text("history", text) for text in pair] for pair in pairs]


def _said(role: str, content: str) -> Message:
    return {"role": role, "content": content}


def _parsed(value: Any) -> Any:
    """Tables often keep a list of varying shape as JSON text."""
    if isinstance(value, str):
        with suppress(ValueError):
            return from_json(value)
    return value
