"""Reading the records of JSON Lines, Parquet, Arrow and text files, a few at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from pydantic_core import from_json

from mixmix.errors import InputError, suggest
from mixmix.reading.compression import DAMAGE, open_text

MAX_LINE_CHARACTERS = 2**27
_TEXT_BLOCK_CHARACTERS = 2**13
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_SURROGATE = re.compile("[\ud800-\udfff]")
_ONE_PER_LINE = "Write one JSON object on each line"
_NOT_UTF8 = "not UTF-8 text. Save the file as UTF-8"
_BLANK = object()

Record = tuple[str | None, str | Iterable[str]]
"""The value of the domain field, and the text: whole, or in blocks if it may not fit in memory."""


class BrokenRecordError(Exception):
    """What is wrong with a record and how to fix it. The reader adds the place."""


@dataclass
class Reader:
    """Turns files into records and keeps count of the broken ones."""

    text_field: str
    domain_field: str | None = None
    skip_broken: bool = False
    skipped: int = 0
    first_skipped: str | None = None

    def broken(self, place: str, problem: object) -> None:
        if not self.skip_broken:
            raise InputError(f"{place}: {problem}, or set data.skip_broken to true to skip it.")
        self.skipped += 1
        self.first_skipped = self.first_skipped or f"{place}: {problem}."

    def record(self, row: Any) -> Record:
        text = _field(row, self.text_field, "text_field")
        if not isinstance(text, str):
            raise BrokenRecordError(f"{self.text_field!r} is {_brief(text)}, not text. Fix it")
        if self.domain_field is None:
            return None, text
        label = _field(row, self.domain_field, "domain_field")
        if not isinstance(label, str | int) or not (name := str(label).strip()):
            raise BrokenRecordError(
                f"{self.domain_field!r} is {_brief(label)}, not a domain's name. Fix it"
            )
        return name, text

    def rows(self, name: object, rows: Iterable[Any]) -> Iterator[Record]:
        for number, row in enumerate(rows, 1):
            try:
                yield self.record(row)
            except BrokenRecordError as problem:
                self.broken(f"{name}, row {number}", problem)

    def json_lines(self, path: Path) -> Iterator[Record]:
        number = 0
        try:
            with open_text(path) as file:
                while line := file.readline(MAX_LINE_CHARACTERS):
                    number += 1
                    try:
                        _check_length(line, file)
                        if (row := _parse(line)) is not _BLANK:
                            yield self.record(row)
                    except BrokenRecordError as problem:
                        self.broken(f"{path}, line {number}", problem)
        except DAMAGE as error:
            self.damaged(path, f"line {number + 1}", error)

    def text(self, path: Path) -> Iterator[Record]:
        yield None, self._text_blocks(path)

    def _text_blocks(self, path: Path) -> Iterator[str]:
        number = 1
        try:
            with open_text(path) as file:
                while block := file.read(_TEXT_BLOCK_CHARACTERS) + file.readline(2**20):
                    if _NOT_TEXT.search(block):
                        yield from self._sound_lines(block, path, number)
                    else:
                        yield block
                    number += block.count("\n")
        except DAMAGE as error:
            self.damaged(path, f"from line {number}", error)

    def _sound_lines(self, block: str, path: Path, first_number: int) -> Iterator[str]:
        for number, line in enumerate(re.findall(".*\n|.+", block), first_number):
            if found := _NOT_TEXT.search(line):
                problem = "a NUL byte is not text. Remove it" if found[0] == "\0" else _NOT_UTF8
                self.broken(f"{path}, line {number}", problem)
            else:
                yield line

    def damaged(self, path: Path, place: str, error: Exception) -> None:
        if isinstance(error, OSError) and error.errno:  # the system's fault, not the content's
            raise InputError(f"{path}: {error.strerror}.") from error
        cause = str(error).partition("\n")[0].rstrip(".")
        self.broken(f"{path}, {place}", f"the file is cut off or damaged ({cause}). Copy it again")


def _check_length(line: str, file: TextIO) -> None:
    if len(line) < MAX_LINE_CHARACTERS or line.endswith("\n"):
        return
    while line and not line.endswith("\n"):
        line = file.readline(2**20)
    raise BrokenRecordError(
        f"longer than the limit of {MAX_LINE_CHARACTERS:,} characters. "
        "Save a document this long as a .txt file"
    )


def _parse(line: str) -> Any:
    try:
        return from_json(line)
    except (ValueError, TypeError):
        pass  # what follows is slower, forgives more and explains better
    if _SURROGATE.search(line):
        raise BrokenRecordError(_NOT_UTF8)
    # Joining files leaves byte-order marks inside, and DOS tools end a file with Ctrl-Z.
    if not (line := line.strip().strip("\ufeff\x1a")):
        return _BLANK
    if line == "[":
        raise BrokenRecordError(f"a JSON array starts here. {_ONE_PER_LINE}")
    try:
        # Scraped text holds escapes of half an emoji, which no tokenizer takes.
        return json.loads(
            _SURROGATE.sub("\ufffd", json.dumps(json.loads(line), ensure_ascii=False))
        )
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
    except (RecursionError, ValueError):
        cause = "it nests too deeply or holds too long a number"
    raise BrokenRecordError(f"not JSON ({cause}). {_ONE_PER_LINE}")


def _field(row: Any, name: str, setting: str) -> Any:
    if not isinstance(row, dict):
        raise BrokenRecordError(f"{_brief(row)} is not a record. {_ONE_PER_LINE}")
    if name in row:
        return row[name]
    value = row
    try:
        for key in name.split("."):
            # Tables often keep metadata of varying shape as JSON text.
            value = (from_json(value) if isinstance(value, str) else value)[key]
    except (KeyError, TypeError, ValueError):
        hint = suggest(name, _field_names(row)) if row else "The record is empty."
        raise BrokenRecordError(f"no field {name!r}. {hint} Set data.{setting}") from None
    return value


def _field_names(row: dict[str, Any]) -> Iterator[str]:
    for key, value in row.items():
        yield from (f"{key}.{inner}" for inner in value) if isinstance(value, dict) else [key]


def _brief(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return json.dumps(value, default=lambda other: type(other).__name__)[:40]
