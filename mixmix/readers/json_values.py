"""The values in a file of JSON Lines, or in a JSON array of any size."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np
from pydantic_core import from_json

from mixmix.readers.fields import BrokenRecordError

MAX_RECORD_CHARACTERS = 2**27
ONE_PER_LINE = "Write one JSON object on each line"
NOT_UTF8 = "not UTF-8 text. Save the file as UTF-8"
_SURROGATE = re.compile("[\ud800-\udfff]")
_BLOCK = 2**16
# Joining files leaves byte-order marks inside, and DOS tools end a file with Ctrl-Z.
_FILLER = " \t\n\ufeff\x1a"
_GAP = re.compile(f"[{_FILLER},]*")
_DEPTH_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")
_NO_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_TOO_DEEP = "it nests too deeply or holds too long a number"

Numbered = tuple[int, Any]
"""A line's number, and the value that starts there or a BrokenRecordError."""


def starts_array(head: str) -> bool:
    return head.lstrip(_FILLER).startswith("[")


def line_values(file: TextIO) -> Iterator[Numbered]:
    for number, line in enumerate(_lines(file), 1):
        try:
            for value in _parse(line):
                yield number, value
        except BrokenRecordError as problem:
            yield number, problem


def _lines(file: TextIO) -> Iterator[str | None]:
    """None stands for one past the limit. It comes before the rest of that line is read."""
    while line := file.readline(_BLOCK):
        held, length = bytearray(), len(line)  # as UTF-8, since one emoji makes a str four-fold
        while line and not line.endswith("\n") and length < MAX_RECORD_CHARACTERS:
            held += line.encode(errors="surrogatepass")
            length += len(line := file.readline(_BLOCK))
        if length - line.endswith("\n") < MAX_RECORD_CHARACTERS:
            yield held.decode(errors="surrogatepass") + line if held else line
            continue
        yield None
        while line and not line.endswith("\n"):
            line = file.readline(_BLOCK)


def array_values(file: TextIO) -> Iterator[Numbered]:
    """The items of an array, or of several that were joined. Nothing is read past a broken one."""
    decode = json.JSONDecoder().raw_decode
    text, start, number, is_open, has_more = "", 0, 1, False, True
    while has_more or start < len(text):
        end = _GAP.match(text, start).end()  # type: ignore[union-attr]
        number, start = number + text.count("\n", start, end), end
        if text.startswith("]" if is_open else "[", start):
            start, is_open = start + 1, not is_open
            continue
        try:
            value, end = decode(text, start)
        except (RecursionError, ValueError) as error:
            if has_more and _may_be_unfinished(error, text):
                begun = text[start:]
                longer = begun + file.read(_BLOCK) if len(begun) < _BLOCK else _closed(begun, file)
                if longer is None:
                    yield number, _too_long()
                    return
                text, start, has_more = longer, 0, len(longer) > len(begun)
            elif start < len(text):
                yield _explained(error, text, start, number)
                return
            continue
        source = text[start:end]
        if _SURROGATE.search(source):
            yield number, BrokenRecordError(NOT_UTF8)
        else:
            yield number, _whole_characters(value) if re.search(r"\\u[dD]", source) else value
        number, start = number + source.count("\n"), end
    if is_open:
        yield (
            number,
            BrokenRecordError("the array has no end, so the file is cut off. Copy it again"),
        )


def _closed(begun: str, file: TextIO) -> str | None:
    """Read on until a long item's brackets close. None if that is past the limit."""
    held, length, depth, is_quoted = bytearray(), 0, 0, False
    block = begun + file.read(_BLOCK)
    while block:
        length += len(block)
        if length >= MAX_RECORD_CHARACTERS + _BLOCK:  # the last block may run past the item
            return None
        if (len(block) - len(block.rstrip("\\"))) % 2:  # so that no escape is cut in two
            block += file.read(1)
        held += (encoded := block.encode(errors="surrogatepass"))  # as in `_lines`
        parts = encoded.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')
        steps = b"".join(parts[is_quoted::2]).translate(_DEPTH_STEPS, _NO_BRACKETS)
        depths = depth + np.frombuffer(steps, np.int8).cumsum()
        if (depths <= 0).any():
            break
        depth, is_quoted = depths[-1] if steps else depth, is_quoted ^ (len(parts) % 2 == 0)
        block = file.read(_BLOCK)
    return held.decode(errors="surrogatepass")


def _may_be_unfinished(error: Exception, text: str) -> bool:
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or error.pos > len(text) - 16


def _explained(error: Exception, text: str, start: int, number: int) -> Numbered:
    cause = _TOO_DEEP
    if isinstance(error, json.JSONDecodeError):
        number += text.count("\n", start, error.pos)
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
    problem = f"not JSON ({cause}), so the rest of the array cannot be read. Fix it"
    return number, BrokenRecordError(problem)


def _too_long() -> BrokenRecordError:
    return BrokenRecordError(
        f"longer than the limit of {MAX_RECORD_CHARACTERS:,} characters. "
        "Save a document this long as a .txt file"
    )


def _parse(line: str | None) -> list[Any]:
    """The line's value, or none if it is blank."""
    if line is None:
        raise _too_long()
    try:
        return [from_json(line)]
    except (ValueError, TypeError):
        pass  # what follows is slower, forgives more and explains better
    if _SURROGATE.search(line):
        raise BrokenRecordError(NOT_UTF8)
    if not (line := line.strip().strip("\ufeff\x1a")):
        return []
    if line == "[":
        raise BrokenRecordError(f"a JSON array starts here. {ONE_PER_LINE}")
    try:
        return [_whole_characters(json.loads(line))]
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
    except (RecursionError, ValueError):
        cause = _TOO_DEEP
    raise BrokenRecordError(f"not JSON ({cause}). {ONE_PER_LINE}")


def _whole_characters(value: Any) -> Any:
    """Scraped text holds escapes of half an emoji, which no tokenizer takes."""
    return json.loads(_SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False)))
