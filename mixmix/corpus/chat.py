"""Render a conversation with its chat template, and cut the text into prompts and answers.

The text equals what transformers renders. That library is not used, as it would import torch.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import datetime
from itertools import pairwise
from os.path import commonprefix
from typing import Any, NamedTuple, NoReturn

import jinja2
from jinja2.ext import Extension, loopcontrols
from jinja2.sandbox import ImmutableSandboxedEnvironment

from mixmix.errors import InputError
from mixmix.readers.conversations import LOSS_MARKS, READER_VERSION, Conversation
from mixmix.readers.fields import BrokenRecordError
from mixmix.readers.tool_calls import (
    Message,
    arguments_of,
    called_tool_names,
    with_arguments,
    with_text_as_calls,
)

_MARK = "\0mixmix generation\0"
_ANSWER_MISSING = "the chat template does not write the answer. Check the template"
_TOOL_CALLS_MISSING = "the chat template does not write its tool calls. Use a template that does"
_KNOWN_KEYS = {"role", "content", "from", "name", "id", "tool_call_id", "type", *LOSS_MARKS}
"""Message keys that a template can ignore without losing content."""
_WORD = re.compile(r"[^\W_]+")
_PROBE = {"probe": "mixmix_probe"}
_JSON_SPECIFIC = re.compile(r"\\.|\b(true|false|null)\b")
"""JSON escapes and literals, which a template that does not write JSON may spell differently."""
_ENDING_CHARACTERS = 16
"""Number of trailing characters by which the end of a turn is located in the rendered text."""
_TODAY = datetime(2025, 1, 1)
"""Fixed date for templates that write one. The real date would change the tokens every day."""


class _CallStyle(NamedTuple):
    """Message format that a template expects for a turn with tool calls."""

    silence: str | None
    """Value of `content` in a turn that has tool calls but no text: "" or None."""
    has_json_text: bool
    """True if the arguments are a JSON string, False if they are an object."""

    def apply(self, message: Message) -> Message:
        """Return `message` in this format. A message with no tool calls is unchanged."""
        if not called_tool_names(message):
            return message
        message = message | {"content": message["content"] or self.silence}
        return with_arguments(message, _as_json_text) if self.has_json_text else message


_STYLES = [_CallStyle(silence, as_text) for silence in ("", None) for as_text in (False, True)]


class _Generation(Extension):
    """Jinja extension for transformers' `{% generation %}` tag, which marks the answers."""

    tags = {"generation"}  # noqa: RUF012 (Jinja declares it so)

    def parse(self, parser: Any) -> Any:
        line = next(parser.stream).lineno
        body = parser.parse_statements(["name:endgeneration"], drop_needle=True)
        return jinja2.nodes.CallBlock(self.call_method("_mark"), [], [], body).set_lineno(line)

    def _mark(self, caller: Any) -> str:
        return _MARK + caller() + _MARK


class ChatTemplate:
    """Jinja chat template that renders conversations and locates the answers in them.

    An answer is the text in a `{% generation %}` block. In a template without those, it is the text
    that an assistant turn adds after the generation prompt.

    Args:
        source: the template's Jinja text.
        variables: the special tokens by role, such as `eos_token`.
        special: every token that may end a turn.
        version: the reader version. Up to 2, tool calls reach the template as they were stored.
    """

    def __init__(
        self,
        source: str,
        variables: Mapping[str, Any],
        special: Collection[str],
        version: int = READER_VERSION,
    ) -> None:
        self._handles_tool_calls, self._names = version > 2, set(re.findall(r"\w+", source))
        self._style: _CallStyle | None = None
        self._options: dict[str, Any] = {}
        environment = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=[_Generation, loopcontrols]
        )
        environment.filters["tojson"] = _to_json
        environment.globals.update(
            raise_exception=_raise_template_error, strftime_now=_TODAY.strftime
        )
        try:
            self._template = environment.from_string(source, dict(variables))
        except jinja2.TemplateError as error:
            raise InputError(f"The tokenizer's chat template is not valid: {error}.") from error
        self._special = "|".join(map(re.escape, sorted(special, key=len, reverse=True)))
        self._end_of_turn = re.compile(rf"(\s*({self._special})\n?)?")

    def parts(self, conversation: Conversation) -> list[str]:
        """Render a conversation as alternating parts: prompt, answer, prompt, answer and so on."""
        messages, answers = self._prepare(conversation), conversation.answers
        parts = self._cut(messages, answers, conversation.tools)
        # A multimodal template may silently skip content that is a plain string.
        last_words = _WORD.findall(messages[answers[-1]]["content"][-200:])[-1:]
        if not _is_written("".join(last_words), "".join(parts)):
            raise BrokenRecordError(_ANSWER_MISSING)
        if self._handles_tool_calls:
            tool_names = (name for place in answers for name in called_tool_names(messages[place]))
            if not all(any(name in answer for answer in parts[1::2]) for name in tool_names):
                raise BrokenRecordError(_TOOL_CALLS_MISSING)
        return parts

    def prompt(self, conversation: Conversation) -> str:
        """Render a conversation up to the point where the model would begin an answer."""
        messages = self._prepare(conversation)
        return self._render(messages, conversation.tools, prompting=True).replace(_MARK, "")

    def unused_parts(self, conversation: Conversation, text: str) -> Iterator[str]:
        """Describe each part of `conversation` that is missing from the rendered `text`."""
        if conversation.tools and "tools" not in self._names:
            yield "the field 'tools'"
        for message in self._prepare(conversation):
            for key in message.keys() - _KNOWN_KEYS:
                value = message[key]
                is_lost = isinstance(value, str) and not _is_written(value, text)
                if is_lost or (key not in self._names and value not in ("", [], {})):
                    yield f"a turn's {key!r}"
            if not _is_written(message["content"], text):
                part = "reasoning" if "</think>" in message["content"] else "text"
                yield f"the {part} of {message['role']} turns"
            for arguments in arguments_of(message) if self._handles_tool_calls else ():
                written = _to_json(arguments, default=str)
                if isinstance(arguments, str) and written in text:
                    yield "tool arguments that are not JSON (they are written as a quoted string)"
                elif not _is_written(_JSON_SPECIFIC.sub(" ", written), text):
                    yield "the arguments of tool calls"

    def _prepare(self, conversation: Conversation) -> list[Message]:
        """Get ready to render `conversation`, and return its messages with tool calls parsed."""
        messages, self._options = conversation.messages, conversation.options or {}
        if self._handles_tool_calls and "tool_calls" in self._names:
            messages = list(map(with_text_as_calls, messages))
            self._style = self._style or self._detect_call_style(messages, conversation.tools)
        return messages

    def _detect_call_style(self, messages: list[Message], tools: Any) -> _CallStyle | None:
        """Find the tool-call format that the template expects, by rendering a probe in each.

        Return the first format in which the arguments appear, other than as a Python repr, or None.
        """
        probing = [with_arguments(message, lambda _: _PROBE) for message in messages]
        if probing == messages:  # there are no arguments to probe with
            return None
        for style in _STYLES:
            with suppress(BrokenRecordError):
                text = self._render(list(map(style.apply, probing)), tools)
                if _PROBE["probe"] in text and str(_PROBE) not in text:
                    return style
        return None

    def _cut(self, messages: list[Message], answers: list[int], tools: Any) -> list[str]:
        """Render `messages`, and cut the text at the start and the end of each answer."""
        marked = self._render(messages, tools).split(_MARK)
        replies = sum(message["role"] == "assistant" for message in messages)
        if len(marked) > 1 and len(answers) == replies:
            return marked
        text, cuts = "".join(marked), [0]
        for place in answers:
            cuts += self._locate_answer(text, cuts[-1], messages[: place + 1], tools)
        return [text[start:end] for start, end in pairwise([*cuts, len(text)])]

    def _locate_answer(
        self, text: str, after: int, messages: list[Message], tools: Any
    ) -> list[int]:
        """Return the [start, end] offsets of the last of `messages` in the rendered `text`.

        `text` is the whole conversation, and the search begins at the offset `after`.
        """
        *earlier, answer = messages
        prompt = self._render(earlier, tools, prompting=True).replace(_MARK, "") if earlier else ""
        with_answer = self._render(messages, tools).replace(_MARK, "")
        start = max(len(commonprefix([prompt, text])), after)  # noqa: RUF071 (not paths)
        if earlier and start == len(prompt) < len(with_answer) and text.startswith(with_answer):
            return [start, len(with_answer)]
        # Some templates rewrite a turn once another follows it, or drop its reasoning.
        question = earlier[-1]["content"].strip() if earlier else ""
        if not text.startswith(prompt) and (found := text.find(question, after)) >= 0:
            start = max(start, found + len(question))
        # A tool call has no text to look for, but it ends as any turn does.
        is_tool_call = self._handles_tool_calls and called_tool_names(answer)
        content = "" if is_tool_call else answer["content"].strip()
        for written in filter(None, (content, content.rpartition("</think>")[2].strip())):
            if (found := text.find(written, start)) >= 0:
                return [found, self._end_of_turn.match(text, found + len(written)).end()]  # type: ignore[union-attr]
        if not content and (ending := self._ending_pattern(with_answer).search(text, start)):
            return [start, ending.end()]
        raise BrokenRecordError(_TOOL_CALLS_MISSING if is_tool_call else _ANSWER_MISSING)

    def _ending_pattern(self, text: str) -> re.Pattern[str]:
        """Return a pattern that matches the last few characters of `text`.

        If `text` ends in a special token, the pattern accepts any special token there, since a
        template may change that token once another turn follows.
        """
        endings = [re.escape(text.rstrip()[-_ENDING_CHARACTERS:])]
        if self._handles_tool_calls:
            before = re.sub(f"({self._special})$", "", text.rstrip())
            endings.append(f"{re.escape(before[-_ENDING_CHARACTERS:])}({self._special})")
        return re.compile("|".join(endings))

    def _render(self, messages: list[Message], tools: Any, prompting: bool = False) -> str:
        if self._style:
            messages = list(map(self._style.apply, messages))
        try:
            given = {"messages": messages, "tools": tools, "add_generation_prompt": prompting}
            return self._template.render({"documents": None} | self._options | given)
        except Exception as error:  # a template is a program, and may raise anything
            cause = str(error).strip().rstrip(".")
            raise BrokenRecordError(
                f"the chat template refuses this conversation ({cause}). Fix it"
            ) from error


def _is_written(content: str, text: str) -> bool:
    """Return True if every word of `content` is in the rendered `text`, which may respace it."""
    return content.strip() in text or all(word in text for word in _WORD.findall(content))


def _as_json_text(arguments: Any) -> str:
    return arguments if isinstance(arguments, str) else _to_json(arguments)


def _raise_template_error(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


def _to_json(value: Any, ensure_ascii: bool = False, **options: Any) -> str:
    """Serialise `value` as JSON, without the HTML escaping of Jinja's own `tojson` filter."""
    return json.dumps(value, ensure_ascii=ensure_ascii, **options)
