"""Infer a file's domain and split from its path.

In this module a path is the tuple of names below the corpus's root, without the file's suffixes.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple
from urllib.parse import unquote

_SPLIT_WORDS = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "valid", "val"], "validation"),
    "test": "test",
}
_AMBIGUOUS_SPLIT_WORDS = {
    **dict.fromkeys(["dev", "eval", "evaluation", "holdout", "heldout"], "validation"),
    "testing": "test",
}
"""Ambiguous split words. They name a split only if some other path is named "train"."""
_SHARD_WORD = r"(?:(?:global|local)[-_])?(?:part|shard|chunk|split|batch|file|rank|tfrecord)s?"
_SHARD_MARK = re.compile(
    r"(?:^|[-_.])(?:\d+[-_]of[-_]\d+|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|[0-9a-f]{32}).*"
)
_HASH = re.compile(r"(?<![^-_.])[0-9a-f]{6,}(?![^-_.])")
_NUMBERED = re.compile(r"(.*?)([-_. ]?)(\d+)")
_WRAPPER = re.compile(
    r"data(sets?)?|documents|corpus|default|raw|jsonl?|parquet|tokeni[sz]ed|tokens|v\d[\d._]*", re.I
)
"""Names of wrapper folders, such as data/, which contain the corpus but do not name a domain."""
_REJECTED = re.compile(
    r"((\d+[-_])?(removed|dropped|failed|duplicates|quarantined?)"  # pii_removed is kept data
    r"|(.+[-_.])?(rejected|rejects|excluded|discarded|filtered[-_]?out))"
    r"([-_](docs|documents|data|samples|records|by[-_].+|\d+))?",
    re.IGNORECASE,
)
_LEFT_BEHIND = re.compile(
    r"(.+[-_. ])?(removed|dropped|failed|errors?|duplicates|raw|unfiltered|copy|backup|bak|old)"
    r"|.+ \(\d+\)",
    re.IGNORECASE,
)
"""Names that suggest pipeline leftovers. They may also name real data, so they only cause a
warning."""


class Named(NamedTuple):
    """Path of a file below the corpus's root, without the file's suffixes."""

    parts: tuple[str, ...]
    is_prose: bool = False
    """True for a plain-text file, whose name is more often a title than a domain or a split."""


class Place(NamedTuple):
    """Domain and split that a file is assigned to."""

    domain: str | None
    """Domain name. Empty if the path names none, and None for held-out data that matches no
    domain."""
    split: str


def places_of(paths: Sequence[Named], keep_splits: bool) -> list[Place]:
    """Infer each path's domain and split. Domain names omit shard numbers and split words."""
    words = _words_in_use(paths)
    heads = _heads(paths, words)
    groups: dict[str, list[int]] = {}
    for number, head in enumerate(heads):
        groups.setdefault(_without_split(head, words), []).append(number)
    named_splits = [_split_of(path.parts, words) for path in paths]
    has_training = any(mark in (None, "train") for mark in named_splits)

    places: dict[int, Place] = {}
    for bare, members in groups.items():
        splits = splits_of([paths[n] for n in members])
        has_held_out = set(splits) != {"train"}
        name = heads[members[0]] if len({heads[n] for n in members}) == 1 else bare
        for n, split in zip(members, splits, strict=True):
            if has_held_out:
                places[n] = Place(name, split if keep_splits else "train")
            elif has_training and keep_splits and _is_top_level_held_out(paths[n]):
                places[n] = Place(None, named_splits[n] or "train")
            else:
                places[n] = Place(heads[n] if bare or len(groups) > 1 else "", "train")
    return [places[n] for n in range(len(paths))]


def splits_of(paths: Sequence[Named]) -> list[str]:
    """Infer the split of each of one domain's files. If none would be "train", all are."""
    while len({path.parts[0] for path in paths}) == 1 and all(p.parts[1:] for p in paths):
        paths = [path._replace(parts=path.parts[1:]) for path in paths]  # such as unit_test/
    words = _words_in_use(paths)
    named_splits = [_split_of(path.parts, words) for path in paths]
    # A text file's name may be a title, so it is trusted only if every path names a split.
    all_named = all(named_splits)
    splits = [
        split if split and (all_named or not path.is_prose) else "train"
        for path, split in zip(paths, named_splits, strict=True)
    ]
    return splits if "train" in splits else ["train"] * len(paths)


def from_depth(path: Named, depth: int) -> Named:
    """Drop the first `depth` folders from `path`, except those named after a split."""
    above = [part for part in path.parts[:depth] if part.lower() in _SPLIT_WORDS]
    return path._replace(parts=(*above, *path.parts[depth:]))


def with_hashes_as_shards(paths: Sequence[Named]) -> list[Named]:
    """Replace hashes in names with a shard number: web-3fa9c01b becomes web-part-0.

    A string of only digits counts as a hash only if an unambiguous hash has the same length.
    """
    hashes = {one for path in paths for part in path.parts for one in _HASH.findall(part)}
    lengths = {len(one) for one in hashes if not (one.isdecimal() or one.isalpha())}

    def numbered(found: re.Match[str]) -> str:
        return "part-0" if len(found[0]) in lengths and not found[0].isalpha() else found[0]

    def renamed(part: str) -> str:
        return part if _SHARD_MARK.search(part) else _HASH.sub(numbered, part)

    return [path._replace(parts=tuple(map(renamed, path.parts))) for path in paths]


def is_rejected(name: str) -> bool:
    """Return True if `name` is a usual name for a data filter's rejected documents."""
    return bool(_REJECTED.fullmatch(_without_shard_marks(name)))


def looks_left_behind(name: str) -> bool:
    """Return True if `name` suggests a backup, an earlier pipeline stage or a filter's rejects."""
    return bool(_LEFT_BEHIND.fullmatch(_without_shard_marks(name)))


def looks_held_out(path: Named) -> bool:
    """Return True if a part of `path` is named as validation or test data."""
    parts = path.parts[-1:] if path.is_prose else path.parts
    names = (_without_shard_marks(part).lower() for part in parts)
    return any(_SPLIT_WORDS.get(name, "train") != "train" for name in names)


def is_shard(name: str) -> bool:
    """Return True if `name` says that it is a shard, as chunk1 does and bucket_0001 does not."""
    return _without_shard_marks(name) != name


def is_wrapper(name: str) -> bool:
    return bool(_WRAPPER.fullmatch(name))


def find_numbered_names(names: Iterable[str]) -> list[str]:
    """Return the first set of names that differ only in a number or a hash, or [] if none do."""
    families: dict[str, list[str]] = {}
    for name in names:
        # A long last word with a digit in it may be a random suffix.
        shape = re.sub(r"(?<=[-_.])(?=[^\W_]*\d)[^\W_]{6,}$|\d+", "0", name)
        families.setdefault(shape, []).append(name)
    return next((family for family in families.values() if len(family) > 1), [])


def find_lettered_names(names: Collection[str]) -> list[str]:
    """Return two names like web_aa and web_ab, as the Unix `split` command makes, or []."""
    pairs = ([name, f"{name[:-1]}b"] for name in names if name.endswith("aa"))
    return next((pair for pair in pairs if pair[1] in names), [])


def partitions(parts: Sequence[str]) -> dict[str, str]:
    """Parse the partition folders in a path, such as lang=en, into {column: value}."""
    found = (re.fullmatch(r"(\w+)=(.+)", part) for part in parts[:-1])
    return {match[1]: unquote(match[2]) for match in found if match}


def _words_in_use(paths: Sequence[Named]) -> dict[str, str]:
    """Return {word: split} for the words in `paths` that stand for a split, such as "val"."""
    has_train = any(_split_of(path.parts, _SPLIT_WORDS) == "train" for path in paths)
    return _SPLIT_WORDS | _AMBIGUOUS_SPLIT_WORDS if has_train else _SPLIT_WORDS


def _split_of(parts: Sequence[str], words: dict[str, str]) -> str | None:
    """Return the split that a folder or file name in the path stands for, or None.

    The outermost name decides, so SlimPajama's test/chunk1/example_holdout_0 is test data.
    """
    found = (word for part in parts for word in re.findall(r"[^\W\d_]+", part.lower()))
    return next((words[word] for word in found if word in words), None)


def _without_split(name: str, words: dict[str, str]) -> str:
    """Remove the split word from `name`: web_train becomes web."""
    word = rf"(?:partial-)?(?:{'|'.join(words)})(?![^-_. ])"
    return re.sub(rf"^{word}[-_. ]?|[-_. ]{word}", "", name, count=1, flags=re.I)


def _is_top_level_held_out(path: Named) -> bool:
    """Return True if the path's top level is only a held-out split, as in test.jsonl or val/x."""
    top = _without_shard_marks(_name_at(path.parts, 0))
    return _is_held_out_name(top) and not _without_split(top, _SPLIT_WORDS)


def _name_at(parts: Sequence[str], depth: int) -> str:
    """Return the name at `depth`, or the value if it is a partition folder: en for lang=en."""
    return next(iter(partitions(parts[depth : depth + 2]).values()), parts[depth])


def _heads(paths: Sequence[Named], words: dict[str, str]) -> list[str]:
    """Return each path's first name that is not a wrapper, split or shard folder.

    Shard numbers are removed from the name. It is empty if the path has no such name.
    """
    depths = [0] * len(paths)
    while True:
        heads = [_name_at(path.parts, depth) for path, depth in zip(paths, depths, strict=True)]
        is_folder = [depth + 1 < len(path.parts) for path, depth in zip(paths, depths, strict=True)]
        folders = {head for head, folder in zip(heads, is_folder, strict=True) if folder}
        plain = _without_shard_numbers(set(heads), folders)
        names = {name for head in plain.values() if (name := _without_split(head, words))}
        skipped = {
            head
            for head in folders
            if not plain[head]
            or (not _without_split(plain[head], words) and (not names or _is_held_out_name(head)))
            or (names == {plain[head]} and is_wrapper(head))
        }
        if not skipped:
            break
        for n, head in enumerate(heads):
            if is_folder[n] and head in skipped:
                depths[n] += 1

    names_of, repeats = [plain[head] for head in heads], Counter(heads)
    for n, head in enumerate(heads):
        # Below the top, a text file is one document, unless each split has a file of its name.
        is_document = paths[n].is_prose and depths[n] and not is_folder[n] and repeats[head] == 1
        if is_document and not _split_of([head], words):
            names_of[n] = ""
    return names_of


def _is_held_out_name(name: str) -> bool:
    return _split_of([name], _SPLIT_WORDS) in ("validation", "test")


def _without_shard_marks(name: str) -> str:
    """Remove unambiguous shard marks, such as 00000-of-00010, part-3, a UUID or train_7's 7."""
    shorter = _SHARD_MARK.sub("", name)
    split = "|".join(_SPLIT_WORDS | _AMBIGUOUS_SPLIT_WORDS)
    shorter = re.sub(rf"((?:^|[-_.])(?:{split}))(?:[-_.]?\d+)+$", r"\1", shorter, flags=re.I)
    number = r"(?:[-_.]?\d+)+" + ("|$" if shorter != name else "")
    shard = rf"{_SHARD_WORD}(?:{number})(?![^-_.])"
    return re.sub(rf"^{shard}[-_.]?|[-_.]{shard}", "", shorter, flags=re.I)


def _without_shard_numbers(names: Collection[str], folders: Collection[str]) -> dict[str, str]:
    """Map each name to itself without shard marks and without a trailing shard number.

    A trailing number is removed only if the other names show that it counts shards.
    """
    plain = {name: _without_shard_marks(name) for name in names}
    for _ in range(2):  # as in FineWeb's 000_00000
        found = {name: m for name, short in plain.items() if (m := _NUMBERED.fullmatch(short))}
        families: dict[str, list[re.Match[str]]] = {}
        for match in found.values():
            families.setdefault(match[1], []).append(match)
        stems = {found[name][1] if name in found else short for name, short in plain.items()}
        is_all_numbered = len(found) == len(plain)
        merged = {
            stem
            for stem, family in families.items()
            if _counts_shards(family, len(stems) > 1, is_all_numbered, folders)
        }
        plain |= {name: match[1] for name, match in found.items() if match[1] in merged}
    return plain


def _counts_shards(
    family: list[re.Match[str]], has_others: bool, is_all_numbered: bool, folders: Collection[str]
) -> bool:
    """Return True if the trailing numbers of names that share a stem are shard numbers.

    Args:
        family: the names, as matches of (stem, separator, number).
        has_others: True if names with other stems lie beside them.
        is_all_numbered: True if every name at this level ends in a number.
        folders: the names at this level that are folders.
    """
    stem, separator, _ = family[0].groups()
    padding = max((len(m[3]) for m in family if m[3].startswith("0")), default=0)
    if padding >= 3:
        return True
    if not stem:  # the Pile's 00.jsonl, but not the folders of clusters 0 to 9
        return padding == 2 and family[0][0] not in folders
    if not separator or not has_others or re.search(r"(19|20)\d\d$", stem):
        return False
    return padding == 2 or (is_all_numbered and min(int(m[3]) for m in family) <= 1)
