"""A turn's tool calls, as APIs log them and as chat templates read them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mixmix.readers.fields import parsed, wrong

Message = dict[str, Any]


def with_parsed_calls(message: Message) -> Message:
    """The message with its calls as a list in `tool_calls`, and their arguments as objects."""
    message = dict(message)
    calls = parsed(message.pop("tool_calls", None))
    if not calls and (only := parsed(message.pop("function_call", None))):  # the older API's key
        calls = [{"type": "function", "function": only}]
    if not calls:
        return message
    calls = list(map(parsed, calls)) if isinstance(calls, list) else [calls]
    if not all(isinstance(call, dict) and isinstance(_function(call), dict) for call in calls):
        raise wrong("tool_calls", calls, "a list of calls with a name and arguments")
    # Some logs encode the arguments twice, and some give a call that has none an empty text.
    return with_arguments(message | {"tool_calls": calls}, lambda a: parsed(parsed(a or {})))


def with_text_as_calls(message: Message) -> Message:
    """ShareGPT keeps calls as the JSON text of a turn from `function_call`."""
    if message.get("from") != "function_call":
        return message
    found = parsed(message["content"])
    found = found if isinstance(found, list) else [found]
    if not all(isinstance(one, dict) and "name" in one for one in found):
        return message
    calls = [{"type": "function", "function": one} for one in found]
    return with_parsed_calls(message | {"content": "", "tool_calls": calls})


def with_arguments(message: Message, convert: Callable[[Any], Any]) -> Message:
    """The message with `convert` applied to the arguments of each of its calls."""

    def converted(call: dict[str, Any]) -> dict[str, Any]:
        if "function" in call:
            return call | {"function": converted(call["function"])}
        return call | {"arguments": convert(call["arguments"])} if "arguments" in call else call

    calls = message.get("tool_calls")
    return message | {"tool_calls": list(map(converted, calls))} if calls else message


def called(message: Message) -> list[str]:
    """The names of the tools that a message calls."""
    return [str(_function(call).get("name") or "") for call in message.get("tool_calls", ())]


def arguments_of(message: Message) -> list[Any]:
    """What a message's calls pass to their tools, under whichever key."""
    functions = map(_function, message.get("tool_calls", ()))
    return [one[key] for one in functions for key in one.keys() - {"name", "id", "type", "index"}]


def _function(call: dict[str, Any]) -> Any:
    return call.get("function", call)
