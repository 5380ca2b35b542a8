"""A conversation as its chat template writes it, cut into prompts and answers.

It renders what transformers renders, without importing it, which would import torch.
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
    called,
    with_arguments,
    with_text_as_calls,
)

_MARK = "\0mixmix generation\0"
_UNWRITTEN = "the chat template does not write the answer. Check the template"
_UNCALLED = "the chat template does not write its tool calls. Use a template that does"
_KNOWN_KEYS = {"role", "content", "from", "name", "id", "tool_call_id", "type", *LOSS_MARKS}
"""Keys of a message that lose nothing if a template passes them over."""
_PROBE = {"probe": "mixmix_probe"}
_SPELT_OTHERWISE = re.compile(r"\\.|\b(true|false|null)\b")
"""What a template that does not write JSON may spell in its own way."""
_ENDING = 16
"""How many of a turn's last characters are enough to find it again."""
_TODAY = datetime(2025, 1, 1)
"""For templates that write the date. The real one would give other tokens every day."""


class _CallStyle(NamedTuple):
    """How a template wants a turn that calls tools."""

    silence: str | None
    """Its content, if it says nothing else."""
    has_json_text: bool
    """Whether the arguments are JSON text, and not an object."""

    def applied(self, message: Message) -> Message:
        if not called(message):
            return message
        message = message | {"content": message["content"] or self.silence}
        return with_arguments(message, _as_json_text) if self.has_json_text else message


_STYLES = [_CallStyle(silence, as_text) for silence in ("", None) for as_text in (False, True)]


class _Generation(Extension):
    """transformers' tag for the text that the model is to write."""

    tags = {"generation"}  # noqa: RUF012 (Jinja declares it so)

    def parse(self, parser: Any) -> Any:
        line = next(parser.stream).lineno
        body = parser.parse_statements(["name:endgeneration"], drop_needle=True)
        return jinja2.nodes.CallBlock(self.call_method("_mark"), [], [], body).set_lineno(line)

    def _mark(self, caller: Any) -> str:
        return _MARK + caller() + _MARK


class ChatTemplate:
    """An answer is what the template marks as one, or else what it adds to its prompt for it.

    Args:
        source: the Jinja text.
        variables: the special tokens by role, such as `eos_token`.
        special: every token that may end a turn.
        version: the reader's. Up to 2, tool calls go to the template as they were stored.
    """

    def __init__(
        self,
        source: str,
        variables: Mapping[str, Any],
        special: Collection[str],
        version: int = READER_VERSION,
    ) -> None:
        self._minds_calls, self._names = version > 2, set(re.findall(r"\w+", source))
        self._style: _CallStyle | None = None
        environment = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=[_Generation, loopcontrols]
        )
        environment.filters["tojson"] = _to_json
        environment.globals.update(raise_exception=_refuse, strftime_now=_TODAY.strftime)
        try:
            self._template = environment.from_string(source, dict(variables))
        except jinja2.TemplateError as error:
            raise InputError(f"The tokenizer's chat template is not valid: {error}.") from error
        self._special = "|".join(map(re.escape, sorted(special, key=len, reverse=True)))
        self._end_of_turn = re.compile(rf"(\s*({self._special})\n?)?")

    def parts(self, conversation: Conversation) -> list[str]:
        """Its text in parts, of which every second one is an answer."""
        messages, answers, tools, _ = conversation
        if self._minds_calls and "tool_calls" in self._names:
            messages = list(map(with_text_as_calls, messages))
            self._style = self._style or self._style_for(messages, tools)
        parts = self._cut(messages, answers, tools)
        # A template for images skips, without a word, any content that is plain text.
        if not _is_written(messages[answers[-1]]["content"], "".join(parts)):
            raise BrokenRecordError(_UNWRITTEN)
        names = (name for place in answers for name in called(messages[place]))
        if self._minds_calls and not all(any(name in p for p in parts[1::2]) for name in names):
            raise BrokenRecordError(_UNCALLED)
        return parts

    def unwritten(self, conversation: Conversation, text: str) -> Iterator[str]:
        """What a conversation has that the template, which made `text` of it, passes over."""
        if conversation.tools and "tools" not in self._names:
            yield "the field 'tools'"
        for message in conversation.messages:
            for key in message.keys() - _KNOWN_KEYS - self._names:
                if message[key] not in ("", [], {}):
                    yield f"a turn's {key!r}"
            if not _is_written(message["content"], text):
                yield f"the text of {message['role']} turns"
            for arguments in arguments_of(message) if self._minds_calls else ():
                written = _to_json(arguments, default=str)
                if isinstance(arguments, str) and written in text:
                    yield "tool arguments that are not JSON, except as a string in quotes"
                elif not _is_written(_SPELT_OTHERWISE.sub(" ", written), text):
                    yield "the arguments of tool calls"

    def _style_for(self, messages: list[Message], tools: Any) -> _CallStyle | None:
        """The first style in which the template writes arguments, and not as Python prints them."""
        probing = [with_arguments(message, lambda _: _PROBE) for message in messages]
        for style in _STYLES if probing != messages else ():
            with suppress(BrokenRecordError):
                text = self._write(list(map(style.applied, probing)), tools)
                if _PROBE["probe"] in text and str(_PROBE) not in text:
                    return style
        return None

    def _cut(self, messages: list[Message], answers: list[int], tools: Any) -> list[str]:
        marked = self._render(messages, tools).split(_MARK)
        replies = sum(message["role"] == "assistant" for message in messages)
        if len(marked) > 1 and len(answers) == replies:
            return marked
        text, cuts = "".join(marked), [0]
        for place in answers:
            cuts += self._answer(text, cuts[-1], messages[: place + 1], tools)
        return [text[start:end] for start, end in pairwise([*cuts, len(text)])]

    def _answer(self, text: str, after: int, messages: list[Message], tools: Any) -> list[int]:
        """Where the last of `messages` lies in the whole conversation's text."""
        *earlier, answer = messages
        prompt = self._render(earlier, tools, prompting=True).replace(_MARK, "") if earlier else ""
        through = self._render(messages, tools).replace(_MARK, "")
        start = max(len(commonprefix([prompt, text])), after)  # noqa: RUF071 (these are no paths)
        if earlier and start == len(prompt) < len(through) and text.startswith(through):
            return [start, len(through)]
        # Some templates rewrite a turn once another follows it, or drop its reasoning.
        asked = earlier[-1]["content"].strip() if earlier else ""
        if not text.startswith(prompt) and (found := text.find(asked, after)) >= 0:
            start = max(start, found + len(asked))
        # A tool call has no text to look for, but it ends as any turn does.
        content = "" if self._minds_calls and called(answer) else answer["content"].strip()
        for written in filter(None, (content, content.rpartition("</think>")[2].strip())):
            if (found := text.find(written, start)) >= 0:
                return [found, self._end_of_turn.match(text, found + len(written)).end()]  # type: ignore[union-attr]
        if not content and (ending := self._ending_of(through).search(text, start)):
            return [start, ending.end()]
        raise BrokenRecordError(_UNCALLED if self._minds_calls and called(answer) else _UNWRITTEN)

    def _ending_of(self, text: str) -> re.Pattern[str]:
        """Its last characters. Its last token may be another one once a turn follows."""
        endings = [re.escape(text.rstrip()[-_ENDING:])]
        if self._minds_calls:
            before = re.sub(f"({self._special})$", "", text.rstrip())
            endings.append(f"{re.escape(before[-_ENDING:])}({self._special})")
        return re.compile("|".join(endings))

    def _render(self, messages: list[Message], tools: Any, prompting: bool = False) -> str:
        styled = list(map(self._style.applied, messages)) if self._style else messages
        return self._write(styled, tools, prompting)

    def _write(self, messages: list[Message], tools: Any, prompting: bool = False) -> str:
        try:
            return self._template.render(
                messages=messages, tools=tools, documents=None, add_generation_prompt=prompting
            )
        except Exception as error:  # a template is a program, and may raise anything
            cause = str(error).strip().rstrip(".")
            raise BrokenRecordError(f"the chat template refuses it ({cause}). Fix it") from error


def _is_written(content: str, text: str) -> bool:
    """Judged by its last word, since a template may trim a turn or drop its reasoning."""
    words = re.findall(r"[^\W_]+", content[-200:])
    return not words or words[-1] in text


def _as_json_text(arguments: Any) -> str:
    return arguments if isinstance(arguments, str) else _to_json(arguments)


def _refuse(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


def _to_json(value: Any, ensure_ascii: bool = False, **options: Any) -> str:
    """Jinja's own filter escapes HTML."""
    return json.dumps(value, ensure_ascii=ensure_ascii, **options)
