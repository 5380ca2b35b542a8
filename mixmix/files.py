"""Reading what people save, and writing so that a kill or a full disk loses nothing."""

from __future__ import annotations

import codecs
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mixmix.errors import InputError

_REPLACED = ".replaced-"
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes declare, if they do."""
    for mark, encoding in _MARKED_ENCODINGS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


@contextmanager
def as_input_error(path: Path) -> Iterator[None]:
    """A file that the system cannot read is for the user to fix, unlike a failed write."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror or error}.") from error


def read_text(path: Path, max_bytes: int) -> str:
    """A small Unicode text file, whichever encoding of Unicode it was saved in."""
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
    """Yield a place to write a file or a folder, which becomes `path` only once it is whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        draft.touch()  # to learn what the umask and the folder's ACL give a new file
        usual = draft.stat().st_mode & 0o777
        draft.unlink()
        yield draft
        for file in draft.rglob("*") if draft.is_dir() else [draft]:
            if file.is_file():
                with suppress(PermissionError):  # some mounts have no modes
                    file.chmod(usual)  # safetensors would keep its files from the rest of a team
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
    """No system call does this in one step, so the old folder is kept until the new one stands."""
    old = path.with_name(f"{_REPLACED}{path.name}")
    remove(old)
    path.rename(old)
    try:
        draft.rename(path)
    finally:
        _clear_replaced(old)


def _clear_replaced(old: Path) -> None:
    """Delete a folder that was set aside, or put it back if nothing took its place."""
    path = old.with_name(old.name.removeprefix(_REPLACED))
    if path.exists():
        remove(old)
    else:
        old.rename(path)


def remove_drafts(folder: Path) -> None:
    """Clear up after killed writers. Only the folder's one writer may call this."""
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
    """What `write_json` wrote, without its version."""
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
    """Text for a CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")) else text
