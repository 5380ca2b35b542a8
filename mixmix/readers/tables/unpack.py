"""Read a table file's bytes, decompressing them if needed, and decode them to text."""

from __future__ import annotations

import bz2
import io
import re
import zipfile
from pathlib import Path
from typing import BinaryIO

from mixmix.errors import InputError, warn
from mixmix.files import marked_encoding
from mixmix.readers.compression import DAMAGE, unpacked
from mixmix.readers.tables.options import ReadOptions

MAX_BYTES = 2**31
_SAMPLE_BYTES = 2**26
"""Decompressed size above which an archive's full size is checked before it is loaded."""
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![a-zA-Z\x80-\xff])[\xa1-\xff]{2,3}(?![a-zA-Z\x80-\xff])|[\x81-\x83\x88]"
)


def unpack(path: Path) -> bytes:
    """Return a file's bytes, decompressed or unzipped if needed. Enforce the size limit."""
    try:
        check_size(path, path.stat().st_size)
        with path.open("rb") as file, unpacked(file) as stream:
            if stream is file:
                return _extract_zip(path, file.read())
            is_slow = isinstance(stream, bz2.BZ2File)
            sample_size = _SAMPLE_BYTES // (4 if is_slow else 1)
            content = stream.read(sample_size)
            _check_unpacked_size(path, stream, file, len(content))
        if len(content) == sample_size:
            with path.open("rb") as file, unpacked(file) as stream:
                content = stream.read()
        return _extract_zip(path, content)
    except (*DAMAGE, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or f"damaged or cut short ({error})"
        raise InputError(f"{path}: {reason}.") from error


def _check_unpacked_size(path: Path, stream: BinaryIO, packed: BinaryIO, size: int) -> None:
    """Raise InputError if the rest of `stream` would decompress to more than the size limit.

    Decompressing up to the limit can take a minute, so the total is extrapolated from the
    compression ratio so far.
    """
    check_size(path, size)
    while block := stream.read(2**22):
        size += len(block)
        check_size(path, size * path.stat().st_size // packed.tell())


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def _extract_zip(path: Path, content: bytes) -> bytes:
    """Return the single file inside a zip archive. Return workbooks and other content unchanged."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or .csv.")
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        if is_workbook(content):
            return content
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__)", name)]
        if len(names) != 1:
            raise InputError(
                f"{path} holds {len(names)} files, not one table. Unpack it, or save it as .csv."
            )
        try:
            return archive.read(names[0])
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise InputError(f"{path} cannot be opened ({error}). Unpack it first.") from error


def check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_BYTES:,} bytes. Split it into several files."
        )


def decode(path: Path, content: bytes, options: ReadOptions) -> str:
    """Decode bytes and normalise line endings. `options.encoding` applies only to non-Unicode."""
    marked = marked_encoding(content)
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise _decode_error(path, error, "Fix that line, or export the file again.") from error
        text = _decode_legacy(path, content, options, error)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")


def _decode_legacy(
    path: Path, content: bytes, options: ReadOptions, not_utf8: UnicodeDecodeError
) -> str:
    fix = f"Save the file as UTF-8, or name its encoding in {options.prefix}encoding"
    if options.encoding is None:
        if b"\0" in content[:1024]:
            raise InputError(f"{path} is not a CSV, TSV, Parquet or xlsx file.")
        if not _looks_western(content):
            raise _decode_error(path, not_utf8, f"{fix}, such as cp1251 or shift_jis.")
        warn(f"{path} is not UTF-8, and was read as cp1252 (Western Europe). {fix}.")
    try:
        return content.decode(options.encoding or "cp1252")
    except UnicodeDecodeError as error:
        raise _decode_error(path, error, f"{fix}.") from error


def _looks_western(content: bytes) -> bool:
    """Return True if the bytes look like cp1252 text.

    There, non-ASCII bytes are single accents among plain letters. In other scripts they fill whole
    words.
    """
    return not (_UTF8_LETTER.search(content) or _NOT_WESTERN.search(content))


def _decode_error(path: Path, error: UnicodeDecodeError, fix: str) -> InputError:
    line = error.object.count(b"\n", 0, error.start) + 1
    return InputError(f"{path}, line {line}: the text is not valid {error.encoding}. {fix}")
