"""A conversation as its chat template writes it, cut into prompts and answers.

It renders what transformers renders, without importing it, which would import torch.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Mapping
from datetime import datetime
from itertools import pairwise
from os.path import commonprefix
from typing import Any, NoReturn

import jinja2
from jinja2.ext import Extension, loopcontrols
from jinja2.sandbox import ImmutableSandboxedEnvironment

from mixmix.errors import InputError
from mixmix.reading.conversations import Conversation, Message
from mixmix.reading.fields import BrokenRecordError

_MARK = "\0mixmix generation\0"
_UNWRITTEN = "the chat template does not write the answer. Check the template"
_ENDING = 16
"""How many of a turn's last characters are enough to find it again."""
_TODAY = datetime(2025, 1, 1)
"""For templates that write the date. The real one would give other tokens every day."""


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
    """

    def __init__(self, source: str, variables: Mapping[str, Any], special: Collection[str]) -> None:
        environment = ImmutableSandboxedEnvironment(
            trim_blocks=True, lstrip_blocks=True, extensions=[_Generation, loopcontrols]
        )
        environment.filters["tojson"] = _to_json
        environment.globals.update(raise_exception=_refuse, strftime_now=_TODAY.strftime)
        try:
            self._template = environment.from_string(source, dict(variables))
        except jinja2.TemplateError as error:
            raise InputError(f"The tokenizer's chat template is not valid: {error}.") from error
        longest_first = sorted(special, key=len, reverse=True)
        self._end_of_turn = re.compile(rf"(\s*({'|'.join(map(re.escape, longest_first))})\n?)?")

    def parts(self, conversation: Conversation) -> list[str]:
        """Its text in parts, of which every second one is an answer."""
        parts = self._cut(conversation)
        # A template for images skips, without a word, any content that is plain text.
        words = re.findall(r"[^\W_]+", conversation.messages[conversation.answers[-1]]["content"])
        if words and words[-1] not in "".join(parts):
            raise BrokenRecordError(_UNWRITTEN)
        return parts

    def _cut(self, conversation: Conversation) -> list[str]:
        messages, answers, tools = conversation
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
        content = answer["content"].strip()
        for written in filter(None, (content, content.rpartition("</think>")[2].strip())):
            if (found := text.find(written, start)) >= 0:
                return [found, self._end_of_turn.match(text, found + len(written)).end()]  # type: ignore[union-attr]
        if not content:  # a tool call has no text to look for, but it ends as any turn does
            found = text.find(ending := through.rstrip()[-_ENDING:], start)
            if found >= 0:
                return [start, found + len(ending)]
        raise BrokenRecordError(_UNWRITTEN)

    def _render(self, messages: list[Message], tools: Any, prompting: bool = False) -> str:
        try:
            return self._template.render(
                messages=messages, tools=tools, documents=None, add_generation_prompt=prompting
            )
        except Exception as error:  # a template is a program, and may raise anything
            cause = str(error).strip().rstrip(".")
            raise BrokenRecordError(f"the chat template refuses it ({cause}). Fix it") from error


def _refuse(message: str) -> NoReturn:
    raise jinja2.TemplateError(message)


def _to_json(value: Any, ensure_ascii: bool = False, **options: Any) -> str:
    """Jinja's own filter escapes HTML."""
    return json.dumps(value, ensure_ascii=ensure_ascii, **options)
