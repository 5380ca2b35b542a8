"""Assign files to domains and splits by the rules of `naming`, and warn of ambiguous names."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import takewhile
from pathlib import Path

from mixmix.corpus import naming
from mixmix.corpus.naming import Named, Place
from mixmix.corpus.sources import File
from mixmix.corpus.walking import Found
from mixmix.errors import listed
from mixmix.readers.compression import without_compression

_HOW_TO_SET_DOMAINS = "set data.domain_field or data.domains to say what the domains are."


def places_of(
    found: list[Found], root: Path, keep_splits: bool, reader_version: int
) -> tuple[list[Place], list[str]]:
    """Return each file's domain and split, and warnings about assignments that may be wrong."""
    paths = [_relative_name(one, root) for one in found]
    if reader_version > 2:
        paths = naming.with_hashes_as_shards(paths)
    places, doubts = naming.places_of(paths, keep_splits), []
    columns = [key for path in paths for key in naming.partitions(path.parts) if key != "split"]
    columns = list(dict.fromkeys(columns))
    if len(columns) > 1:
        doubts.append(
            f"The folders are partitioned by {' and '.join(columns)}, and each value of "
            f"{columns[0]} becomes a domain. To use another of these columns, set "
            "data.domain_field to it."
        )
    depths = [len(one.match.relative_to(root).parts) - 1 for one in found]
    if any(depths):  # A pattern's matches name the domains. Failing that, the folders above do.
        by_match = naming.places_of(list(map(naming.from_depth, paths, depths)), keep_splits)
        names = {place.domain for place in by_match}
        folders = {place.domain for place in places}
        if "" not in names and len(names) > 1:
            places = by_match
            if names != folders and len(folders) > 1:
                doubts.append(
                    "The domains are named after what the pattern matches, and not after the "
                    f"folders above. To name them after the folders, set data.path to {root}."
                )
        elif merged := _merged_folders(found, places):
            doubts.append(
                f"The pattern matches the folders {listed(merged)}, which are merged into one "
                "domain because they look like shards. To weigh them apart, list each in "
                "data.domains."
            )
    normalised = [Place(name and _normalise_name(name), split) for name, split in places]
    return [Place(_folder_name(root), p.split) if p.domain == "" else p for p in normalised], doubts


def _merged_folders(found: list[Found], places: list[Place]) -> list[str]:
    """Return the first set of matched folders that share a domain and are not named as shards."""
    folders: dict[Place, set[str]] = {}
    for one, place in zip(found, places, strict=True):
        if one.match != one.file.path and not naming.is_shard(one.match.name):
            folders.setdefault(place, set()).add(str(one.match))
    return next((sorted(each) for each in folders.values() if len(each) > 1), [])


def literal_places(found: list[Found]) -> list[Place]:
    """Make each matched file or folder a training domain, named after that file or folder."""

    def name(one: Found) -> str:
        if one.match != one.file.path:
            return _absolute(one.match).name
        if one.file.format == "tokens":
            return _relative_name(one, one.match).parts[0]
        return re.sub(r"(?<=.)[-_.]\d+-of-\d+.*", "", without_compression(one.match).stem)

    return [Place(_normalise_name(name(one)), "train") for one in found]


def rejected_part(found: Found, named: Collection[str]) -> str | None:
    """Return the file or folder name that marks a file as rejected by a data filter.

    Return None if there is none. The names in `named` are ignored, because the user typed them.
    """
    return _first_matching_part(naming.is_rejected, found.file, named)


def doubts_about_leftovers(files: list[File], named: Collection[str]) -> list[str]:
    """Warn about files that are named like backups or intermediate pipeline outputs.

    There is no warning if every file has such a name, as the name then distinguishes nothing.
    """
    parts = {
        file.path: _first_matching_part(naming.looks_left_behind, file, named) for file in files
    }
    if all(parts.values()) or not any(parts.values()):
        return []
    return [
        "These files are read as data, but their names suggest that they are backups, or files "
        f"that a pipeline left behind: {listed(map(str, parts), parts.values())}. To leave a file "
        "out, list the others in data.domains."
    ]


def _first_matching_part(
    fits: Callable[[str], bool], file: File, named: Collection[str]
) -> str | None:
    """Return the first name in the file's path that satisfies `fits` and is not in `named`."""
    names = {part: part for part in file.path.parts[:-1]}
    if file.format != "text":  # the name of a text is its title
        names[file.path.name] = without_compression(file.path).stem
    return next((part for part, name in names.items() if part not in named and fits(name)), None)


def splits_of(found: list[Found]) -> dict[Found, str]:
    """Infer the split of each of one domain's files from its path."""
    root = _common_path(found)
    paths = [_relative_name(one, root) for one in found]
    return dict(zip(found, naming.splits_of(paths), strict=True))


def doubts_about_splits(splits: Mapping[Found, str], root: Path | None = None) -> list[str]:
    """Warn about the first training file that is named like validation or test data."""
    root = root or _common_path(splits)
    trained = (one for one, split in splits.items() if split == "train")
    return [
        f"{one.file} is named like held-out data, but is pooled into the training data, because no "
        "file beside it is named as training data. To hold it out, list it in data.test_files or "
        "data.validation_files. To pool it without this warning, set data.keep_splits to false."
        for one in trained
        if naming.looks_held_out(_relative_name(one, root))
    ][:1]


def doubts_about_names(names: list[str]) -> Iterator[str]:
    """Yield warnings about domain names that look like splits, wrapper folders or shards."""
    if "train" in names:
        yield f"A domain is named 'train'. If that is a split, {_HOW_TO_SET_DOMAINS}"
    if len(names) > 1 and (wrappers := list(filter(naming.is_wrapper, names))):
        yield (
            f"A domain is named {wrappers[0]!r}. If that folder is only a container for the "
            f"corpus, {_HOW_TO_SET_DOMAINS}"
        )
    if alike := naming.find_numbered_names(names):
        yield (
            f"The domains {alike[0]!r} and {alike[1]!r} differ only in a number or a hash. If they "
            f"are shards or dates of one source, {_HOW_TO_SET_DOMAINS}"
        )
    if parts := naming.find_lettered_names(names):
        yield (
            f"The domains {parts[0]!r} and {parts[1]!r} look like parts of one file. If they are, "
            f"{_HOW_TO_SET_DOMAINS}"
        )


def _relative_name(found: Found, root: Path) -> Named:
    """Return the file's path relative to `root`, without format suffixes, for `naming`."""
    path = found.file.path
    folders = path.relative_to(root).parts[:-1]
    stem = without_compression(path).stem
    stem = re.sub(r"(?<=.)\.(jsonl?|ndjson|parquet|snappy|zstd|gz)\b.*", "", stem)
    if found.file.format == "tokens":
        stem = re.sub(r"(?<=.)_(text|content|input_ids)_(document|sentence)$", "", stem)
    return Named((*map(_without_owner, folders), stem), is_prose=found.file.format == "text")


def _common_path(found: Collection[Found]) -> Path:
    """Return the longest path prefix of all the matches, which is ignored in inferring splits."""
    levels = zip(*{one.match.parts for one in found}, strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    above = (path for one in found for path in (one.match, *one.match.parents))
    return next((path for path in above if len(path.parts) == depth), Path())


def _folder_name(folder: Path) -> str:
    """Return the domain name for a folder. A Hub snapshot takes the name of its dataset."""
    folder = _absolute(folder)
    is_snapshot = folder.parent.name == "snapshots" and "--" in folder.parent.parent.name
    return _normalise_name(_without_owner((folder.parents[1] if is_snapshot else folder).name))


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(str(path)))  # noqa: PTH100 (resolve would follow links)


def _without_owner(name: str) -> str:
    """Reduce a Hub cache folder's name, datasets--OWNER--NAME, to NAME."""
    return re.sub(r"^datasets--(.+--)?", "", name)


def _normalise_name(name: str) -> str:
    """Normalise a file name to valid NFC Unicode.

    macOS stores accents apart from their letters, and Linux lets a name be any bytes.
    """
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace"))
