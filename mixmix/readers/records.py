"""Stream records from JSON, Parquet, Arrow and text files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from mixmix.errors import InputError, first_line
from mixmix.readers.compression import DAMAGE, open_text
from mixmix.readers.fields import (
    BrokenRecordError,
    describe_value,
    require_field,
    wrong_value_error,
)
from mixmix.readers.json_values import NOT_UTF8, ONE_PER_LINE, array_values, line_values
from mixmix.readers.record_forms import PLAIN, Example, Fields, Form

_TEXT_BLOCK_CHARACTERS = 2**13
_MAX_UNUSED_FIELDS = 100
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")

Record = tuple[str | None, Any]
"""Pair of the domain field's value and the `Example`, after `Reader.convert`."""


@dataclass
class Reader:
    """Turns files into records and keeps count of the broken ones."""

    fields: Fields = field(default_factory=Fields)
    domain_field: str | None = None
    skip_broken: bool = False
    fields_by_label: dict[str | None, Fields] = field(default_factory=dict)
    """Overrides of `fields` for particular values of the domain field."""
    convert: Callable[[Example], Any] = lambda example: example
    """Function applied to each example on reading, so that its errors name the line."""
    end_marks: tuple[str, ...] = ()
    """Document separators in text files. A line that holds only one of them ends a document."""
    keeps_all_columns: bool = False
    """True to read every column of a table, and not only those that hold the example."""
    skipped: int = 0
    first_skipped: str | None = None
    forms: dict[tuple[str | None, Form], Form | None] = field(default_factory=dict)
    """Each (label, form) seen, mapped to the unused chat form that its first record had, if any."""
    unused_fields: dict[str | None, set[str]] = field(default_factory=dict)
    """Fields that were not used, by label. Those under None apply to every label."""

    def broken(self, place: str, problem: object) -> None:
        """Raise InputError for an invalid record, or count it as skipped if `skip_broken`."""
        if not self.skip_broken:
            raise InputError(f"{place}: {problem}, or set data.skip_broken to true to skip it.")
        self.skipped += 1
        self.first_skipped = self.first_skipped or f"{place}: {problem}."

    def record(self, row: Any, place: str) -> Record:
        if isinstance(row, BrokenRecordError):
            raise row
        if not isinstance(row, dict):
            raise BrokenRecordError(f"{describe_value(row)} is not a record. {ONE_PER_LINE}")
        label = None if self.domain_field is None else _label(row, self.domain_field)
        label = label and normalise_accents(label, self.fields.version)
        fields = self.fields_by_label.get(label, self.fields)
        example = fields.read(row, place)
        form, document = example.form, self.convert(example)
        unused = self.unused_fields.setdefault(label, set())
        if len(unused) < _MAX_UNUSED_FIELDS and not unused.union(form.fields).issuperset(row):
            unused |= example.unused_fields()
        if document and (label, form) not in self.forms:
            self.forms[label, form] = fields.other_form(row) if form.format == "text" else None
        return label, document

    def rows(self, name: object, rows: Iterable[Any]) -> Iterator[Record]:
        for number, row in enumerate(rows, 1):
            try:
                yield self.record(row, f"{name}:{number}")
            except BrokenRecordError as problem:
                self.broken(f"{name}, row {number}", problem)

    def json(self, path: Path, is_array: bool) -> Iterator[Record]:
        name, number = str(path), 0
        try:
            with open_text(path) as file:
                values = array_values(file) if is_array else line_values(file)
                for number, row in values:
                    try:
                        yield self.record(row, f"{name}:{number}")
                    except BrokenRecordError as problem:
                        self.broken(f"{path}, line {number}", problem)
        except DAMAGE as error:
            self.damaged(path, f"line {number + 1}", error)

    def text(self, path: Path) -> Iterator[Record]:
        blocks = _split_documents(self._text_blocks(path), self.end_marks)
        for number, document_blocks in groupby(blocks, key=itemgetter(0)):
            text = map(itemgetter(1), document_blocks)
            yield None, self.convert(Example(text, PLAIN, f"{path}:{number + 1}", {}))

    def _text_blocks(self, path: Path) -> Iterator[str]:
        number = 1
        try:
            with open_text(path) as file:
                while block := file.read(_TEXT_BLOCK_CHARACTERS) + file.readline(2**20):
                    if _NOT_TEXT.search(block):
                        yield from self._valid_lines(block, path, number)
                    else:
                        yield block
                    number += block.count("\n")
        except DAMAGE as error:
            self.damaged(path, f"from line {number}", error)

    def _valid_lines(self, block: str, path: Path, first_number: int) -> Iterator[str]:
        for number, line in enumerate(re.findall(".*\n|.+", block), first_number):
            if found := _NOT_TEXT.search(line):
                problem = "a NUL byte is not text. Remove it" if found[0] == "\0" else NOT_UTF8
                self.broken(f"{path}, line {number}", problem)
            else:
                yield line

    def damaged(self, path: Path, place: str, error: Exception) -> None:
        """Report a failed read. `skip_broken` can skip corrupt content, but not an I/O error."""
        if isinstance(error, OSError) and error.errno:  # an I/O error, not corrupt content
            raise InputError(f"{path}: {error.strerror}.") from error
        cause = first_line(error).rstrip(".")
        self.broken(f"{path}, {place}", f"the file is cut off or damaged ({cause}). Copy it again")


def _split_documents(blocks: Iterable[str], marks: tuple[str, ...]) -> Iterator[tuple[int, str]]:
    """Split blocks of lines at the end-of-document `marks`. Yield (document number, text)."""
    ending = re.compile(rf"\n?^(?:{'|'.join(map(re.escape, marks))})[ \t]*$\n?", re.MULTILINE)
    number, line_end = 0, ""
    for block in blocks:
        # A block's last newline is held back, because it is dropped if an end mark follows.
        text = line_end + block
        *ended, rest = ending.split(text) if any(mark in text for mark in marks) else [text]
        yield from enumerate(ended, number)
        number += len(ended)
        line_end = "\n" if rest.endswith("\n") else ""
        if rest:
            yield number, rest.removesuffix("\n")
    if line_end or not number:
        yield number, line_end


def normalise_accents(name: str, version: int) -> str:
    """Normalise a name to Unicode NFC, so that equal accents compare equal (reader version 3+)."""
    return unicodedata.normalize("NFC", name) if version > 2 else name


def _label(row: dict[str, Any], domain_field: str) -> str:
    label = require_field(row, domain_field, "data.domain_field")
    if not isinstance(label, str | int) or not (name := str(label).strip()):
        raise wrong_value_error(domain_field, label, "a domain's name")
    return name
