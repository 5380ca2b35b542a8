"""Which domain and split each file of a corpus goes to, or why it goes to none."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from mixmix.data.corpus import naming
from mixmix.data.corpus.builtin import BUILTIN_DOMAINS
from mixmix.data.corpus.config import CorpusConfig, domain_of_value, fields_of, named_domains
from mixmix.data.corpus.formats import READABLE, Recogniser, Unread
from mixmix.data.corpus.sources import HUB_PREFIX, File, HubDataset, Source
from mixmix.data.corpus.walking import Found, Walker, fixed_part, saved_shards
from mixmix.errors import InputError
from mixmix.reading.compression import without_compression
from mixmix.reading.records import Reader

Sources = dict[str | None, list[Source]]
"""Each domain's sources in reading order, or under None those whose records name theirs."""


@dataclass
class Layout:
    sources: dict[str, Sources] = field(default_factory=dict)
    """By split. Those for training also feed each split that a domain has no files for."""
    unread: dict[Path, Unread] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    """Warnings about names that may have been misunderstood."""
    partition_values: set[str] | None = None
    """The values of the domain field, if it is in the folders' names and not in the records."""


def find_layout(config: CorpusConfig) -> Layout:
    return _Finder(config).find()


class _Finder:
    def __init__(self, config: CorpusConfig) -> None:
        self.config = config
        self.is_literal = config.reader_version == 1
        self.walker = Walker(config.reader_version)
        self.layout = Layout(unread=self.walker.unread)
        self.named: set[Path] = set()
        self.matched: set[Path] = set()
        self.held_out: set[str] = set()
        """The real paths of the files that the settings hold out."""
        self.root = Path(config.path or "").expanduser()

    def find(self) -> Layout:
        config, layout = self.config, self.layout
        self._add_held_out_files()
        if config.domains and not config.domain_field:
            for name, places in config.domains.items():
                self._add_places(name, places, config.path)
        elif config.path is None:
            layout.sources["train"] = {name: [source] for name, source in BUILTIN_DOMAINS.items()}
        elif config.domain_field:
            self._add_places(None, [config.path], None)
        elif config.path.startswith(HUB_PREFIX):
            layout.sources["train"] = {HubDataset(config.path).name: [HubDataset(config.path)]}
        else:
            self._add_by_name(config.path)
        if config.path and not config.path.startswith(HUB_PREFIX):
            root = self.root if os.path.exists(self.root) else fixed_part(self.root)  # noqa: PTH110
            if root.is_dir():
                self.walker.note_unlisted(root, self.named, self.matched)

        for split, sources in layout.sources.items():
            layout.sources[split] = dict(sorted(sources.items(), key=lambda item: item[0] or ""))
        owners: dict[str, list[str]] = {}
        for owner, file in self._files():
            layout.unread.pop(file.path, None)  # another place may have named it
            owners.setdefault(os.path.realpath(file.path), []).append(str(owner))
        if shared := [(path, names) for path, names in owners.items() if len(set(names)) > 1]:
            more = f", and so are {len(shared) - 1:,} more files" if len(shared) > 1 else ""
            layout.doubts.append(
                f"{shared[0][0]} is in more than one domain ({', '.join(shared[0][1])}){more}. "
                "Keep each file in one, or the weights will not say how much of it is trained on."
            )
        return layout

    def _files(self) -> Iterator[tuple[str | None, File]]:
        for sources in self.layout.sources.values():
            for name, of_domain in sources.items():
                yield from ((name, one) for one in of_domain if isinstance(one, File))

    def _add_held_out_files(self) -> None:
        root = self.config.path if self.root.is_dir() else None
        for split in ("validation", "test"):
            given = getattr(self.config, f"{split}_files") or {}
            for name, places in (given if isinstance(given, dict) else {None: given}).items():
                self._add_places(name, places, root, split)
        self.held_out = {os.path.realpath(file.path) for _, file in self._files()}

    def _add_places(
        self, name: str | None, places: list[str], root: str | None, split: str | None = None
    ) -> None:
        """One domain's places, or with None those whose records name their domains."""
        found: list[Found | HubDataset] = []
        for place in places:
            if place.startswith(HUB_PREFIX):
                found.append(HubDataset(place))
                continue
            matches = self._matches(place, root)
            files = [one for match in matches for one in self._files_at(match, name)]
            if not files:
                raise self._nothing_at(place)
            found += files
        local = self._sifted([one for one in found if isinstance(one, Found)], name)
        above = _common_path(local)
        paths = [_named(one, above) for one in local]
        splits = [split or "train"] * len(local)
        if self.config.keep_splits and not split:
            splits = naming.splits_of(paths)
            if not name or any(one.file.path not in self.named for one in local):
                self._doubt_splits(local, paths, splits)
        by_source = dict(zip(local, splits, strict=True))
        names = self._by_partition(local) if name is None else {}
        for one in found if self.is_literal else dict.fromkeys(found):
            if isinstance(one, HubDataset):
                self._add(name, split or "train", one)
            elif one in by_source and (not names or names[one]):
                self._add(names.get(one, name), by_source[one], one.file)
        if not split and not self.layout.sources.get("train", {}).get(name) and not names:
            raise InputError(
                f"Every file of {name or places[0]} is held out. Keep some to train on."
            )

    def _add_by_name(self, place: str) -> None:
        """A domain for each file and folder that `place` holds or matches."""
        matches = self._matches(place, None)
        is_listed = len(matches) == 1 and matches[0].is_dir() and not saved_shards(matches[0])
        root = matches[0] if is_listed else fixed_part(self.root)
        found = []
        for match in self.walker.children(root) if is_listed else matches:
            known = len(self.walker.unread)
            found += (files := self._files_at(match, None, chosen=not is_listed))
            if not files and match.is_dir() and known == len(self.walker.unread):
                self.walker.unread[match] = Unread("is empty")
        if not found:
            raise self._nothing_at(place)

        if self.is_literal or (len(matches) == 1 and not is_listed):
            places = [naming.Place(_literal_name(one.match), "train") for one in found]
        else:
            places = self._places(found, root)
        by_domain: dict[str, dict[Found, str]] = {}
        for one, (name, split) in zip(found, places, strict=True):
            if name is None:
                reason = f"is {split} data of no domain (data.{split}_files can give it one)"
                self.walker.unread[one.file.path] = Unread(reason)
            else:
                by_domain.setdefault(_spelt(name) or _folder_name(root), {})[one] = split
        for name, splits in by_domain.items():
            kept = self._sifted(list(splits), name)
            if self.config.keep_splits and len(found) > 1:
                self._doubt_splits(kept, [_named(f, root) for f in kept], [splits[f] for f in kept])
            for one in kept:
                self._add(name, splits[one], one.file)
        if "train" not in self.layout.sources:
            raise InputError(f"Every file of {place} is held out. Keep some to train on.")
        self.layout.doubts += _doubts_about_names(list(by_domain), [_named(f, root) for f in found])

    def _places(self, found: list[Found], root: Path) -> list[naming.Place]:
        paths = [_named(one, root) for one in found]
        places = naming.places_of(paths, self.config.keep_splits)
        if all(one.match.parent == root for one in found):
            return places
        # A pattern's matches name the domains. Failing that, the folders above them do.
        own = [
            naming.from_depth(path, len(one.match.relative_to(root).parts) - 1)
            for one, path in zip(found, paths, strict=True)
        ]
        own_places = naming.places_of(own, self.config.keep_splits)
        names, by_folder = ({place.domain for place in of} for of in (own_places, places))
        if "" in names or len(names) < 2:
            return places
        if names != by_folder and len(by_folder) > 1:
            self.layout.doubts.append(
                f"The domains are named after what {self.config.path} matches, and not after the "
                f"folders above. For those, set data.path to {root}."
            )
        return own_places

    def _by_partition(self, local: list[Found]) -> Mapping[Found, str | None]:
        """Each file's domain, if the domain field is in the folders' names."""
        column = self.config.domain_field or ""
        values = {one: naming.partitions(one.file.path.parts).get(column) for one in local}
        if self.is_literal or not all(values.values()):
            if flat := [one.file for one in local if one.file.format in ("text", "tokens")]:
                what = "plain text" if flat[0].format == "text" else "bare tokens"
                raise InputError(f"{flat[0]} is {what} and has no fields. Unset data.domain_field.")
            return {}
        self.layout.partition_values = {str(value) for value in values.values()}
        domain_of = domain_of_value(self.config)
        names = {one: domain_of.get(value) if domain_of else value for one, value in values.items()}
        for one in (one for one, name in names.items() if name is None):
            self.walker.unread[one.file.path] = Unread("is not listed", is_expected=True)
        return names

    def _matches(self, place: str, root: str | None) -> list[Path]:
        matches = self.walker.matches(place, root)
        (self.matched if re.search(r"[*?\[]", place) else self.named).update(matches)
        return matches

    def _files_at(self, match: Path, name: str | None, chosen: bool = True) -> list[Found]:
        names = [name] if name else [None, *named_domains(self.config)]
        fields = [fields_of(self.config, one) for one in names]
        return self.walker.files(match, Recogniser(fields, self.config.reader_version), chosen)

    def _sifted(self, found: list[Found], name: str | None) -> list[Found]:
        if self.held_out:
            found = [one for one in found if os.path.realpath(one.file.path) not in self.held_out]
        reader = Reader(fields_of(self.config, name), skip_broken=True)
        return self.walker.without_copies(self.walker.without_notes(found), reader)

    def _add(self, name: str | None, split: str, source: Source) -> None:
        self.layout.sources.setdefault(split, {}).setdefault(name, []).append(source)

    def _doubt_splits(
        self, found: list[Found], paths: list[naming.Named], splits: list[str]
    ) -> None:
        placed = zip(found, paths, splits, strict=True)
        if pooled := [
            f for f, path, split in placed if split == "train" and naming.looks_held_out(path)
        ]:
            self.layout.doubts.append(
                f"{pooled[0].file} is named like held-out data, but is pooled into the training "
                "data, since no file beside it is named as that. To hold it out, see "
                "data.test_files. If pooling is what you want, set data.keep_splits to false."
            )

    def _nothing_at(self, place: str) -> InputError:
        message = f"{place} holds no {READABLE}."
        for path, unread in self.walker.unread.items():
            if not unread.is_expected:
                return InputError(
                    f"{message} {path} {unread.reason}. To read other kinds of file as text, give "
                    "a pattern such as src/**/*.py in data.domains."
                )
        return InputError(message)


def _doubts_about_names(names: list[str], paths: Iterable[naming.Named]) -> Iterator[str]:
    fix = "set data.domain_field or data.domains to say what the domains are."
    if "train" in names:
        yield f"A domain is named 'train'. If that is a split, {fix}"
    if len(names) > 1 and (wrappers := list(filter(naming.is_wrapper, names))):
        yield f"A domain is named {wrappers[0]!r}. If that only holds the corpus, {fix}"
    if alike := naming.differing_in_numbers(names):
        yield (
            f"The domains {alike[0]!r} and {alike[1]!r} differ only in a number. If they are "
            f"shards or dates of one source, {fix}"
        )
    columns = list(dict.fromkeys(key for path in paths for key in naming.partitions(path.parts)))
    if len(columns := [column for column in columns if column != "split"]) > 1:
        yield (
            f"The folders are partitioned by {' and '.join(columns)}, and {columns[0]} names the "
            "domains. For another, set data.domain_field to it."
        )


def _named(found: Found, root: Path) -> naming.Named:
    path = found.file.path
    folders = path.relative_to(root).parts[:-1] if path != root else ()
    stem = without_compression(path).stem
    stem = re.sub(r"(?<=.)\.(jsonl?|ndjson|parquet|snappy|zstd|gz)\b.*", "", stem)
    if found.file.format == "tokens":
        stem = re.sub(r"(?<=.)_(text|content|input_ids)_(document|sentence)$", "", stem)
    return naming.Named((*folders, stem), is_prose=found.file.format == "text")


def _common_path(found: list[Found]) -> Path:
    """What all the places have in common says nothing of any one's split."""
    levels = zip(*{one.match.parts for one in found}, strict=False)
    return Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)))


def _literal_name(path: Path) -> str:
    if path.is_dir():
        return Path(os.path.abspath(path)).name  # noqa: PTH100 (resolve would follow links)
    return re.sub(r"(?<=.)[-_.]\d+-of-\d+.*", "", without_compression(path).stem)


def _folder_name(folder: Path) -> str:
    if folder.parent.name == "snapshots":  # in the Hub's cache
        return folder.absolute().parents[1].name.rpartition("--")[2]
    return _spelt(_literal_name(folder))


def _spelt(name: str) -> str:
    """macOS stores accents apart from their letters, and Linux lets a name be any bytes."""
    return unicodedata.normalize("NFC", os.fsencode(name).decode(errors="replace"))
