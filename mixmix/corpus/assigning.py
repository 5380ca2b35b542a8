"""The rules of `naming` applied to real files, and the doubts that they leave."""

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

_FIX = "set data.domain_field or data.domains to say what the domains are."


def places_of(
    found: list[Found], root: Path, keep_splits: bool, reader_version: int
) -> tuple[list[Place], list[str]]:
    """Each file's domain and split, and the warnings about them."""
    paths = [_named(one, root) for one in found]
    paths = naming.with_hashes_as_shards(paths) if reader_version > 2 else paths
    places, doubts = naming.places_of(paths, keep_splits), []
    columns = [key for path in paths for key in naming.partitions(path.parts) if key != "split"]
    if len(columns := list(dict.fromkeys(columns))) > 1:
        doubts.append(
            f"The folders are partitioned by {' and '.join(columns)}, and {columns[0]} names the "
            "domains. For another, set data.domain_field to it."
        )
    depths = [len(one.match.relative_to(root).parts) - 1 for one in found]
    if any(depths):  # A pattern's matches name the domains. Failing that, the folders above do.
        by_match = naming.places_of(list(map(naming.from_depth, paths, depths)), keep_splits)
        names, folders = ({place.domain for place in of} for of in (by_match, places))
        if "" not in names and len(names) > 1:
            places = by_match
            if names != folders and len(folders) > 1:
                doubts.append(
                    "The domains are named after what the pattern matches, and not after the "
                    f"folders above. For those, set data.path to {root}."
                )
    spelt = [Place(name and _spelt(name), split) for name, split in places]
    return [Place(_folder_name(root), p.split) if p.domain == "" else p for p in spelt], doubts


def literal_places(found: list[Found]) -> list[Place]:
    """Each file or folder that was matched is a domain of that name, to train on."""

    def name(one: Found) -> str:
        if one.match != one.file.path:
            return Path(os.path.abspath(one.match)).name  # noqa: PTH100
        if one.file.format == "tokens":
            return _named(one, one.match).parts[0]
        return re.sub(r"(?<=.)[-_.]\d+-of-\d+.*", "", without_compression(one.match).stem)

    return [Place(_spelt(name(one)), "train") for one in found]


def rejected_part(found: Found, named: Collection[str]) -> str | None:
    """The name that marks a file as what a filter threw out, unless the user `named` that too."""
    return _part_that(naming.is_rejected, found.file, named)


def doubts_about_leftovers(files: list[File], named: Collection[str]) -> list[str]:
    """A name that all the files have sets none of them apart."""
    parts = {file.path: _part_that(naming.looks_left_behind, file, named) for file in files}
    if all(parts.values()) or not any(parts.values()):
        return []
    return [
        f"Read as data, though named like a copy or like what a pipeline left behind: "
        f"{listed(map(str, parts), parts.values())}. To leave a file out, list the others in "
        "data.domains."
    ]


def _part_that(fits: Callable[[str], bool], file: File, named: Collection[str]) -> str | None:
    names = {part: part for part in file.path.parts[:-1]}
    if file.format != "text":  # the name of a text is its title
        names[file.path.name] = without_compression(file.path).stem
    return next((part for part, name in names.items() if part not in named and fits(name)), None)


def splits_of(found: list[Found]) -> dict[Found, str]:
    """For files whose domain is known."""
    root = _common_path(found)
    return dict(zip(found, naming.splits_of([_named(one, root) for one in found]), strict=True))


def doubts_about_splits(splits: Mapping[Found, str], root: Path | None = None) -> list[str]:
    root = root or _common_path(splits)
    trained = (one for one, split in splits.items() if split == "train")
    return [
        f"{one.file} is named like held-out data, but is pooled into the training data, since no "
        "file beside it is named as that. To hold it out, see data.test_files. If pooling is what "
        "you want, set data.keep_splits to false."
        for one in trained
        if naming.looks_held_out(_named(one, root))
    ][:1]


def doubts_about_names(names: list[str]) -> Iterator[str]:
    if "train" in names:
        yield f"A domain is named 'train'. If that is a split, {_FIX}"
    if len(names) > 1 and (wrappers := list(filter(naming.is_wrapper, names))):
        yield f"A domain is named {wrappers[0]!r}. If that only holds the corpus, {_FIX}"
    if alike := naming.differing_in_numbers(names):
        yield (
            f"The domains {alike[0]!r} and {alike[1]!r} differ only in a number or a hash. If they "
            f"are shards or dates of one source, {_FIX}"
        )
    if parts := naming.lettered(names):
        yield f"The domains {parts[0]!r} and {parts[1]!r} look like parts of a file. If so, {_FIX}"


def _named(found: Found, root: Path) -> Named:
    path = found.file.path
    folders = path.relative_to(root).parts[:-1]
    stem = without_compression(path).stem
    stem = re.sub(r"(?<=.)\.(jsonl?|ndjson|parquet|snappy|zstd|gz)\b.*", "", stem)
    if found.file.format == "tokens":
        stem = re.sub(r"(?<=.)_(text|content|input_ids)_(document|sentence)$", "", stem)
    return Named((*map(_without_owner, folders), stem), is_prose=found.file.format == "text")


def _common_path(found: Collection[Found]) -> Path:
    """What all the places have in common says nothing of any one's split."""
    levels = zip(*{one.match.parts for one in found}, strict=False)
    return Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)))


def _folder_name(folder: Path) -> str:
    folder = Path(os.path.abspath(folder))  # noqa: PTH100 (resolve would follow links)
    is_snapshot = folder.parent.name == "snapshots" and "--" in folder.parent.parent.name
    return _spelt(_without_owner((folder.parents[1] if is_snapshot else folder).name))


def _without_owner(name: str) -> str:
    """The Hub's cache names a folder datasets--OWNER--NAME."""
    return re.sub(r"^datasets--(.+--)?", "", name)


def _spelt(name: str) -> str:
    """macOS stores accents apart from their letters, and Linux lets a name be any bytes."""
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace"))
