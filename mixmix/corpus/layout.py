"""Which domain and split each file of a corpus goes to, or why it goes to none."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mixmix.corpus import assigning, naming
from mixmix.corpus.builtin import BUILTIN_DOMAINS, InstalledText
from mixmix.corpus.corpus_config import CorpusConfig, domain_of_value, fields_of, named_domains
from mixmix.corpus.file_kinds import READABLE, Recogniser, Unread
from mixmix.corpus.sources import HUB_PREFIX, File, HubDataset, Source
from mixmix.corpus.walking import Found, Walker, fixed_part, is_pattern, saved_shards
from mixmix.errors import InputError
from mixmix.readers.records import Reader, one_spelling

Sources = dict[str | None, list[Source]]
"""Each domain's sources in reading order, or under None those whose records name theirs."""
_NO_FIELDS = ("text", "tokens", "padded")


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
        self.spelt: set[str] = set()
        """The names of files and folders in the places that the user gave."""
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
            layout.sources["train"] = {
                name: [InstalledText(texts, config.reader_version)]
                for name, texts in BUILTIN_DOMAINS.items()
            }
        elif config.domain_field:
            self._add_places(None, [config.path], None)
        elif config.path.startswith(HUB_PREFIX):
            layout.sources["train"] = {HubDataset(config.path).name: [HubDataset(config.path)]}
        else:
            self._add_by_name(config.path)
        for split, sources in layout.sources.items():
            layout.sources[split] = dict(sorted(sources.items(), key=lambda item: item[0] or ""))
        self._account_for_the_rest()
        return layout

    def _account_for_the_rest(self) -> None:
        layout, root = self.layout, fixed_part(self.root) if is_pattern(self.root) else self.root
        if self.config.path and os.path.isdir(root):  # noqa: PTH112 (is_dir raises on a long name)
            self.walker.note_unlisted(root, self.named, self.matched)
        if self.config.reader_version > 2:
            files = [file for _, file in self._files()]
            layout.doubts += assigning.doubts_about_leftovers(files, self.spelt)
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

    def _files(self) -> Iterator[tuple[str | None, File]]:
        for sources in self.layout.sources.values():
            for name, of_domain in sources.items():
                yield from ((name, one) for one in of_domain if isinstance(one, File))

    def _add_held_out_files(self) -> None:
        root = self.config.path if os.path.isdir(self.root) else None  # noqa: PTH112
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
        by_source = dict.fromkeys(local, split or "train")
        if self.config.keep_splits and not split:
            by_source = assigning.splits_of(local)
            if any(one.file.path not in self.named for one in local):
                self.layout.doubts += assigning.doubts_about_splits(by_source)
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

        doubts: list[str] = []
        if self.is_literal or (len(matches) == 1 and not is_listed):
            places = assigning.literal_places(found)
        else:
            rules = self.config.keep_splits, self.config.reader_version
            places, doubts = assigning.places_of(found, root, *rules)
        by_domain: dict[str, dict[Found, str]] = {}
        for one, (name, split) in zip(found, places, strict=True):
            if name is None:
                reason = f"is {split} data of no domain (data.{split}_files can give it one)"
                self.walker.unread[one.file.path] = Unread(reason)
            else:
                by_domain.setdefault(name, {})[one] = split
        for name, splits in by_domain.items():
            kept = {one: splits[one] for one in self._sifted(list(splits), name)}
            if self.config.keep_splits and len(found) > 1:
                doubts += assigning.doubts_about_splits(kept, root)
            for one, split in kept.items():
                self._add(name, split, one.file)
        if "train" not in self.layout.sources:
            raise InputError(f"Every file of {place} is held out. Keep some to train on.")
        self.layout.doubts += [*doubts, *assigning.doubts_about_names(list(by_domain))]

    def _by_partition(self, local: list[Found]) -> Mapping[Found, str | None]:
        """Each file's domain, if the domain field is in the folders' names."""
        column = self.config.domain_field or ""
        found = {one: naming.partitions(one.file.path.parts).get(column, "") for one in local}
        values = {one: one_spelling(v, self.config.reader_version) for one, v in found.items()}
        if self.is_literal or not all(values.values()):
            if flat := [one.file for one in local if one.file.format in _NO_FIELDS]:
                what = "plain text" if flat[0].format == "text" else "bare tokens"
                raise InputError(f"{flat[0]} is {what} and has no fields. Unset data.domain_field.")
            return {}
        self.layout.partition_values = set(values.values())
        domain_of = domain_of_value(self.config)
        names = {one: domain_of.get(value) if domain_of else value for one, value in values.items()}
        for one in (one for one, name in names.items() if name is None):
            self.walker.unread[one.file.path] = Unread("is not listed", is_expected=True)
        return names

    def _matches(self, place: str, root: str | None) -> list[Path]:
        matches = self.walker.matches(place, root)
        self.spelt.update(*(Path(one).expanduser().parts for one in (place, root or "")))
        (self.matched if is_pattern(place) else self.named).update(matches)
        return matches

    def _files_at(self, match: Path, name: str | None, chosen: bool = True) -> list[Found]:
        names = [name] if name else [None, *named_domains(self.config)]
        fields = [fields_of(self.config, one) for one in names]
        version, kept = self.config.reader_version, []
        for one in self.walker.files(match, Recogniser(fields, version), chosen):
            if version > 2 and (name := assigning.rejected_part(one, self.spelt)):
                reason = f"is taken for what a filter threw out, by the name {name}"
                self.walker.unread[one.file.path] = Unread(reason)
            else:
                kept.append(one)
        return kept

    def _sifted(self, found: list[Found], name: str | None) -> list[Found]:
        if self.held_out:
            found = [one for one in found if os.path.realpath(one.file.path) not in self.held_out]
        reader = Reader(fields_of(self.config, name), skip_broken=True)
        return self.walker.without_copies(self.walker.without_notes(found), reader)

    def _add(self, name: str | None, split: str, source: Source) -> None:
        self.layout.sources.setdefault(split, {}).setdefault(name, []).append(source)

    def _nothing_at(self, place: str) -> InputError:
        message = f"{place} holds no {READABLE}."
        for path, unread in self.walker.unread.items():
            if not unread.is_expected:
                return InputError(
                    f"{message} {path} {unread.reason}. To read other kinds of file as text, give "
                    "a pattern such as src/**/*.py in data.domains."
                )
        return InputError(message)
