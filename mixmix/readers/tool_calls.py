"""Convert tool calls from the formats that APIs log to the one that chat templates read."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mixmix.readers.fields import parse_if_json, wrong_value_error

Message = dict[str, Any]


def with_parsed_calls(message: Message) -> Message:
    """Return a copy of `message` with its calls listed in `tool_calls` and their JSON parsed."""
    message = dict(message)
    calls = parse_if_json(message.pop("tool_calls", None))
    # OpenAI's older API stores a single call under `function_call`.
    if not calls and (function := parse_if_json(message.pop("function_call", None))):
        calls = [{"type": "function", "function": function}]
    if not calls:
        return message
    calls = list(map(parse_if_json, calls)) if isinstance(calls, list) else [calls]
    if not all(isinstance(call, dict) and isinstance(_function(call), dict) for call in calls):
        raise wrong_value_error("tool_calls", calls, "a list of calls with a name and arguments")
    # Some logs JSON-encode the arguments twice, and some write "" for no arguments.
    return with_arguments(
        message | {"tool_calls": calls}, lambda a: parse_if_json(parse_if_json(a or {}))
    )


def with_text_as_calls(message: Message) -> Message:
    """Convert a ShareGPT `function_call` turn, whose text is JSON, to a message with tool calls.

    Any other message is returned unchanged.
    """
    if message.get("from") != "function_call":
        return message
    found = parse_if_json(message["content"])
    found = found if isinstance(found, list) else [found]
    if not all(isinstance(one, dict) and "name" in one for one in found):
        return message
    calls = [{"type": "function", "function": one} for one in found]
    return with_parsed_calls(message | {"content": "", "tool_calls": calls})


def with_arguments(message: Message, convert: Callable[[Any], Any]) -> Message:
    """Return `message` with `convert` applied to the arguments of each of its tool calls."""

    def convert_call(call: dict[str, Any]) -> dict[str, Any]:
        if "function" in call:
            return call | {"function": convert_call(call["function"])}
        if "arguments" in call:
            return call | {"arguments": convert(call["arguments"])}
        return call

    calls = message.get("tool_calls")
    return message | {"tool_calls": list(map(convert_call, calls))} if calls else message


def called_tool_names(message: Message) -> list[str]:
    """Return the names of the tools that a message calls."""
    return [str(_function(call).get("name") or "") for call in message.get("tool_calls", ())]


def arguments_of(message: Message) -> list[Any]:
    """Return the arguments of a message's tool calls, whichever key they are stored under."""
    functions = map(_function, message.get("tool_calls", ()))
    metadata_keys = {"name", "id", "type", "index"}
    return [function[key] for function in functions for key in function.keys() - metadata_keys]


def _function(call: dict[str, Any]) -> Any:
    return call.get("function", call)
