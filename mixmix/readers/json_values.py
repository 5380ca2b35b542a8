"""Stream the values of a JSON Lines file, or of a JSON array of any size."""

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
"""Pair of a line number and the value that starts there, or a BrokenRecordError in its place."""


def starts_array(head: str) -> bool:
    return head.lstrip(_FILLER).startswith("[")


def line_values(file: TextIO) -> Iterator[Numbered]:
    """Yield (line number, value or error) for each line of a JSON Lines file that is not blank."""
    for number, line in enumerate(_lines(file), 1):
        try:
            for value in _parse_line(line):
                yield number, value
        except BrokenRecordError as problem:
            yield number, problem


def _lines(file: TextIO) -> Iterator[str | None]:
    """Yield each line, or None for one over the length limit, before reading the rest of it."""
    while line := file.readline(_BLOCK):
        # Buffer as UTF-8, since a single emoji makes a str take four bytes per character.
        buffer, length = bytearray(), len(line)
        while line and not line.endswith("\n") and length < MAX_RECORD_CHARACTERS:
            buffer += line.encode(errors="surrogatepass")
            line = file.readline(_BLOCK)
            length += len(line)
        if line.endswith("\n"):
            length -= 1
        if length < MAX_RECORD_CHARACTERS:
            yield buffer.decode(errors="surrogatepass") + line if buffer else line
            continue
        yield None
        while line and not line.endswith("\n"):
            line = file.readline(_BLOCK)


def array_values(file: TextIO) -> Iterator[Numbered]:
    """Yield (line number, value or error) for each item of one or more concatenated JSON arrays.

    Reading stops at the first item that is not valid JSON or is too long.
    """
    decode = json.JSONDecoder().raw_decode
    text, start, number = "", 0, 1
    is_open, has_more = False, True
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
                partial = text[start:]
                longer: str | None
                if len(partial) < _BLOCK:
                    longer = partial + file.read(_BLOCK)
                else:
                    longer = _read_until_closed(partial, file)
                if longer is None:
                    yield number, _too_long_error()
                    return
                text, start, has_more = longer, 0, len(longer) > len(partial)
            elif start < len(text):
                yield _syntax_error(error, text, start, number)
                return
            continue
        source = text[start:end]
        if _SURROGATE.search(source):
            yield number, BrokenRecordError(NOT_UTF8)
        elif re.search(r"\\u[dD]", source):
            yield number, _replace_surrogates(value)
        else:
            yield number, value
        number, start = number + source.count("\n"), end
    if is_open:
        problem = "the array has no end, so the file is cut off. Copy it again"
        yield number, BrokenRecordError(problem)


def _read_until_closed(partial: str, file: TextIO) -> str | None:
    """Extend `partial` from `file` until its brackets close. Return None if it gets too long."""
    buffer, length, depth, is_quoted = bytearray(), 0, 0, False
    block = partial + file.read(_BLOCK)
    while block:
        length += len(block)
        if length >= MAX_RECORD_CHARACTERS + _BLOCK:  # the last block may run past the item
            return None
        if (len(block) - len(block.rstrip("\\"))) % 2:  # so that no escape is cut in two
            block += file.read(1)
        encoded = block.encode(errors="surrogatepass")  # UTF-8 takes less memory than a str
        buffer += encoded
        # Drop escapes and split at quotes: every other part is then outside a string.
        parts = encoded.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')
        steps = b"".join(parts[is_quoted::2]).translate(_DEPTH_STEPS, _NO_BRACKETS)
        depths = depth + np.frombuffer(steps, np.int8).cumsum()
        if (depths <= 0).any():
            break
        if steps:
            depth = depths[-1]
        if len(parts) % 2 == 0:  # an odd number of quotes
            is_quoted = not is_quoted
        block = file.read(_BLOCK)
    return buffer.decode(errors="surrogatepass")


def _may_be_unfinished(error: Exception, text: str) -> bool:
    if not isinstance(error, json.JSONDecodeError):
        return False
    return error.msg.startswith("Unterminated") or error.pos > len(text) - 16


def _syntax_error(error: Exception, text: str, start: int, number: int) -> Numbered:
    cause = _TOO_DEEP
    if isinstance(error, json.JSONDecodeError):
        number += text.count("\n", start, error.pos)
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
    problem = f"not JSON ({cause}), so the rest of the array cannot be read. Fix it"
    return number, BrokenRecordError(problem)


def _too_long_error() -> BrokenRecordError:
    return BrokenRecordError(
        f"longer than the limit of {MAX_RECORD_CHARACTERS:,} characters. "
        "Save a document this long as a .txt file"
    )


def _parse_line(line: str | None) -> list[Any]:
    """Parse one line of JSON into a list of one value. A blank line gives an empty list."""
    if line is None:
        raise _too_long_error()
    try:
        return [from_json(line)]
    except (ValueError, TypeError):
        pass  # fall back to a slower parser that is more lenient and gives better errors
    if _SURROGATE.search(line):
        raise BrokenRecordError(NOT_UTF8)
    if not (line := line.strip().strip("\ufeff\x1a")):
        return []
    if line == "[":
        raise BrokenRecordError(f"a JSON array starts here. {ONE_PER_LINE}")
    try:
        return [_replace_surrogates(json.loads(line))]
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
    except (RecursionError, ValueError):
        cause = _TOO_DEEP
    raise BrokenRecordError(f"not JSON ({cause}). {ONE_PER_LINE}")


def _replace_surrogates(value: Any) -> Any:
    """Replace lone surrogates with U+FFFD. Scraped text has them, and tokenizers reject them."""
    return json.loads(_SURROGATE.sub("\ufffd", json.dumps(value, ensure_ascii=False)))
