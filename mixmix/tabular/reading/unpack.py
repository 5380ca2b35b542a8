"""From a path to bytes, and from bytes to text."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zstandard

from mixmix.errors import InputError, warn
from mixmix.files import marked_encoding

MAX_BYTES = 2**31
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}")
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![a-zA-Z\x80-\xff])[\xa1-\xff]{2,3}(?![a-zA-Z\x80-\xff])|[\x81-\x83\x88]"
)


def unpack(path: Path) -> bytes:
    """A file's content, decompressed if its first bytes call for it."""
    try:
        _check_size(path, path.stat().st_size)
        return _decompress(path, path.read_bytes())
    except (OSError, *_DAMAGE) as error:
        reason = getattr(error, "strerror", None) or f"damaged or cut short ({error})"
        raise InputError(f"{path}: {reason}.") from error


def is_workbook(content: bytes) -> bool:
    return content.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in content


def _decompress(path: Path, content: bytes) -> bytes:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or locked Excel file. Save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        return _unzip(path, content)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        return _unzstd(path, content)
    for magic, open_stream in _DECOMPRESSORS.items():
        if re.match(magic, content):
            with open_stream(io.BytesIO(content)) as stream:
                content = stream.read(MAX_BYTES + 1)
            _check_size(path, len(content))
            break
    return content


def _unzip(path: Path, content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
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


def _unzstd(path: Path, content: bytes) -> bytes:
    # The library's stream reader takes a cut frame for a whole one, so frames are fed by hand.
    frame, output = zstandard.ZstdDecompressor().decompressobj(), io.BytesIO()
    for start in range(0, len(content), 4096):
        piece = content[start : start + 4096]
        while piece:
            if frame.eof:
                frame = zstandard.ZstdDecompressor().decompressobj()
            output.write(frame.decompress(piece))
            piece = frame.unused_data
        _check_size(path, output.tell())
    if not frame.eof:
        raise EOFError("the last frame does not end")
    return output.getvalue()


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds more than the limit of {MAX_BYTES:,} bytes. Split it into several files."
        )


def decode(path: Path, content: bytes, legacy_encoding: str | None) -> str:
    """Text with plain line ends. `legacy_encoding` applies only to what is not Unicode."""
    marked = marked_encoding(content)
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise _undecodable(path, error, "Mend that line, or export the file again.") from error
        text = _decode_legacy(path, content, legacy_encoding, error)
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")


def _decode_legacy(
    path: Path, content: bytes, encoding: str | None, not_utf8: UnicodeDecodeError
) -> str:
    mend = "Save the file as UTF-8, or name its encoding in data.encoding"
    if encoding is None:
        if b"\0" in content[:1024]:
            raise InputError(f"{path} is not a CSV, TSV, Parquet or xlsx file.")
        if not _looks_western(content):
            raise _undecodable(path, not_utf8, f"{mend}, such as cp1251 or shift_jis.")
        warn(f"{path} is not UTF-8, and was read as cp1252 (Western Europe). {mend}.")
    try:
        return content.decode(encoding or "cp1252")
    except UnicodeDecodeError as error:
        raise _undecodable(path, error, f"{mend}.") from error


def _looks_western(content: bytes) -> bool:
    """Accents stand alone among plain letters, whereas other scripts fill whole words."""
    return not (_UTF8_LETTER.search(content) or _NOT_WESTERN.search(content))


def _undecodable(path: Path, error: UnicodeDecodeError, mend: str) -> InputError:
    line = error.object.count(b"\n", 0, error.start) + 1
    return InputError(f"{path}, line {line}: the text is not valid {error.encoding}. {mend}")
