"""Read text and JSON files, and write atomically so that a kill or a full disk loses nothing."""

from __future__ import annotations

import codecs
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mixmix.errors import InputError, first_line

_REPLACED = ".replaced-"
# UTF-32 comes first: its little-endian byte-order mark starts with UTF-16's.
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def as_path(place: str, **options: Any) -> Path:
    """Return a local path, or for a URL such as s3://bucket/key an object with Path's methods."""
    if "://" not in place:
        return Path(place).expanduser()
    from upath import UPath  # slow to import

    try:
        path: Any = UPath(place, **options)
        path.exists()
    except Exception as error:  # each file system's client raises its own types
        raise InputError(f"{place} cannot be opened: {first_line(error)}") from error
    return path


def real_path(path: Path) -> str:
    """Return a name that is equal for all the links to one file."""
    return os.path.realpath(path) if isinstance(path, Path) else str(path)


def marked_encoding(head: bytes) -> str | None:
    """Detect a Unicode encoding from a byte-order mark or UTF-16's zero bytes, or return None."""
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


@contextmanager
def as_input_error(path: Path) -> Iterator[None]:
    """Re-raise an OSError from reading `path` as an InputError. Do not use this around writes."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}.") from error


def read_text(path: Path, max_bytes: int) -> str:
    """Read a UTF-8, UTF-16 or UTF-32 text file. Raise InputError if it exceeds `max_bytes`."""
    with as_input_error(path), path.open("rb") as file:
        content = file.read(max_bytes + 1)
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes.")
    try:
        return content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path for a file or folder, and move it to `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        draft.touch()  # to learn which permissions the umask and the folder's ACL give a new file
        default_mode = draft.stat().st_mode & 0o777
        draft.unlink()
        yield draft
        for file in draft.rglob("*") if draft.is_dir() else [draft]:
            if file.is_file():
                with suppress(PermissionError):  # some mounts do not support chmod
                    file.chmod(default_mode)  # safetensors makes its files owner-only
                with file.open("r+b") as written:
                    os.fsync(written.fileno())
        if path.is_dir() and draft.is_dir():
            _replace_folder(path, draft)
        else:
            draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        remove(draft)


def _replace_folder(path: Path, draft: Path) -> None:
    """Replace the folder `path` with `draft`, keeping a backup until the new one is in place.

    No system call swaps a non-empty folder in one step.
    """
    old = path.with_name(f"{_REPLACED}{path.name}")
    remove(old)
    path.rename(old)
    try:
        draft.rename(path)
    finally:
        _clear_replaced(old)


def _clear_replaced(old: Path) -> None:
    """Delete the backup of a replaced folder, or restore it if the replacement is missing."""
    path = old.with_name(old.name.removeprefix(_REPLACED))
    if path.exists():
        remove(old)
    else:
        old.rename(path)


def remove_drafts(folder: Path) -> None:
    """Clean up after interrupted `atomic` writes. Only the folder's sole writer may call this."""
    for old in list(folder.rglob(f"{_REPLACED}*")):
        _clear_replaced(old)
    for draft in list(folder.rglob(".partial-*")):
        remove(draft)


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Mapping[str, Any], version: int = 1) -> None:
    document = {"format_version": version, **content}
    write_text(path, json.dumps(document, indent=2, ensure_ascii=False) + "\n")


def read_json(path: Path, version: int = 1) -> dict[str, Any]:
    """Read a file from `write_json`, check its format version, and return the other keys."""
    try:
        content = json.loads(read_text(path, max_bytes=2**28))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg}).") from error
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a mixmix file.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a mixmix file: it holds no JSON object.")
    check_version(path, content.pop("format_version", None), version)
    return content


def check_version(path: Path, found: object, known: int) -> None:
    if found is None:
        raise InputError(f'{path} has no "format_version", so mixmix did not write it.')
    if str(found) != str(known):
        raise InputError(
            f"{path} has format version {found}, and this mixmix reads version {known}. "
            "Upgrade mixmix."
        )


def default_cache() -> Path:
    return Path(os.environ.get("MIXMIX_CACHE") or Path.home() / ".cache" / "mixmix")


def spreadsheet_safe(text: str) -> str:
    """Escape the text of a CSV cell so that a spreadsheet will not run it as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else text
