"""Assign each file of a corpus to a domain and a split, or record why it is skipped."""

from __future__ import annotations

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
from mixmix.files import as_path, real_path
from mixmix.readers.finding import exists
from mixmix.readers.records import Reader, normalise_accents

Sources = dict[str | None, list[Source]]
"""Sources of each domain, in reading order.

The key None holds the sources in which a field of each record gives that record's domain.
"""
_NO_FIELDS = ("text", "tokens", "padded")


@dataclass
class Layout:
    """Assignment of a corpus's files to splits and domains."""

    sources: dict[str, Sources] = field(default_factory=dict)
    """Sources by split. A domain with no files for a held-out split takes it from "train"."""
    unread: dict[Path, Unread] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    """Warnings about file or folder names that may have been misinterpreted."""
    partition_values: set[str] | None = None
    """Values of the domain field, if they come from folder names such as lang=en. Else None."""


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
        self.given_names: set[str] = set()
        """File and folder names that occur in the paths that the user gave."""
        self.held_out: set[str] = set()
        """Resolved paths of the files in data.validation_files and data.test_files."""
        self.root = as_path(config.path or "")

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
        self._explain_other_files()
        return layout

    def _explain_other_files(self) -> None:
        """Record why each unused file is skipped, and add warnings about the files in use.

        The warnings cover files that look like backups, and files that are in several domains.
        """
        layout = self.layout
        root = fixed_part(self.root) if is_pattern(self.root) else self.root
        if self.config.path and exists(root) and root.is_dir():
            self.walker.note_unlisted(root, self.named, self.matched)
        if self.config.reader_version > 2:
            files = [file for _, file in self._files()]
            layout.doubts += assigning.doubts_about_leftovers(files, self.given_names)
        owners: dict[str, list[str]] = {}
        for owner, file in self._files():
            layout.unread.pop(file.path, None)  # another place may have named it
            owners.setdefault(real_path(file.path), []).append(str(owner))
        if shared := [(path, names) for path, names in owners.items() if len(set(names)) > 1]:
            more = f", and so are {len(shared) - 1:,} more files" if len(shared) > 1 else ""
            layout.doubts.append(
                f"{shared[0][0]} is in more than one domain ({', '.join(shared[0][1])}){more}. "
                "Put each file in one domain, or the weights will misstate how much it is used."
            )

    def _files(self) -> Iterator[tuple[str | None, File]]:
        for sources in self.layout.sources.values():
            for name, domain_sources in sources.items():
                yield from ((name, one) for one in domain_sources if isinstance(one, File))

    def _add_held_out_files(self) -> None:
        root = self.config.path if exists(self.root) and self.root.is_dir() else None
        for split in ("validation", "test"):
            given = getattr(self.config, f"{split}_files") or {}
            for name, places in (given if isinstance(given, dict) else {None: given}).items():
                self._add_places(name, places, root, split)
        self.held_out = {real_path(file.path) for _, file in self._files()}

    def _add_places(
        self, name: str | None, places: list[str], root: str | None, split: str | None = None
    ) -> None:
        """Add the sources at `places` (paths, patterns or Hub addresses) to the domain `name`.

        If `name` is None, the domains come from `config.domain_field`: either from that field of
        each record, or from folders named FIELD=VALUE.
        """
        found: list[Found | HubDataset] = []
        for place in places:
            if place.startswith(HUB_PREFIX):
                found.append(HubDataset(place))
                continue
            matches = self._matches(place, root)
            files = [one for match in matches for one in self._files_at(match, name)]
            if not files:
                raise self._no_files_error(place)
            found += files
        local = self._filter_files([one for one in found if isinstance(one, Found)], name)
        by_source = dict.fromkeys(local, split or "train")
        if self.config.keep_splits and not split:
            by_source = assigning.splits_of(local)
            if any(one.file.path not in self.named for one in local):
                self.layout.doubts += assigning.doubts_about_splits(by_source)
        names = self._domains_from_partitions(local) if name is None else {}
        for one in found if self.is_literal else dict.fromkeys(found):
            if isinstance(one, HubDataset):
                self._add(name, split or "train", one)
            elif one in by_source and (not names or names[one]):
                self._add(names.get(one, name), by_source[one], one.file)
        if not split and not self.layout.sources.get("train", {}).get(name) and not names:
            raise InputError(
                f"Every file of {name or places[0]} is held out. Leave some for training."
            )

    def _add_by_name(self, place: str) -> None:
        """Add the files that `place` holds or matches, inferring their domains from their paths."""
        matches = self._matches(place, None)
        is_parent_folder = (
            len(matches) == 1 and matches[0].is_dir() and not saved_shards(matches[0])
        )
        root = matches[0] if is_parent_folder else fixed_part(self.root)
        found = []
        for match in self.walker.children(root) if is_parent_folder else matches:
            unread_before = len(self.walker.unread)
            files = self._files_at(match, None, chosen=not is_parent_folder)
            found += files
            if not files and match.is_dir() and unread_before == len(self.walker.unread):
                self.walker.unread[match] = Unread("is empty")
        if not found:
            raise self._no_files_error(place)

        doubts: list[str] = []
        if self.is_literal or (len(matches) == 1 and not is_parent_folder):
            places = assigning.literal_places(found)
        else:
            places, doubts = assigning.places_of(
                found, root, self.config.keep_splits, self.config.reader_version
            )
        by_domain: dict[str, dict[Found, str]] = {}
        for one, (name, split) in zip(found, places, strict=True):
            if name is None:
                reason = f"is {split} data that matches no domain (assign it in data.{split}_files)"
                self.walker.unread[one.file.path] = Unread(reason)
            else:
                by_domain.setdefault(name, {})[one] = split
        for name, splits in by_domain.items():
            kept = {one: splits[one] for one in self._filter_files(list(splits), name)}
            if self.config.keep_splits and len(found) > 1:
                doubts += assigning.doubts_about_splits(kept, root)
            for one, split in kept.items():
                self._add(name, split, one.file)
        if "train" not in self.layout.sources:
            raise InputError(f"Every file of {place} is held out. Leave some for training.")
        self.layout.doubts += [*doubts, *assigning.doubts_about_names(list(by_domain))]

    def _domains_from_partitions(self, local: list[Found]) -> Mapping[Found, str | None]:
        """Return each file's domain, taken from a folder named FIELD=VALUE in its path.

        FIELD is `config.domain_field`, as in lang=en. The domain is None if `config.domains` is set
        and does not list VALUE. Return {} unless every file is under such a folder.
        """
        column = self.config.domain_field or ""
        found = {one: naming.partitions(one.file.path.parts).get(column, "") for one in local}
        values = {one: normalise_accents(v, self.config.reader_version) for one, v in found.items()}
        if self.is_literal or not all(values.values()):
            if without_fields := [one.file for one in local if one.file.format in _NO_FIELDS]:
                what = "plain text" if without_fields[0].format == "text" else "raw token ids"
                raise InputError(
                    f"{without_fields[0]} is {what} and has no fields. Unset data.domain_field."
                )
            return {}
        self.layout.partition_values = set(values.values())
        domain_of = domain_of_value(self.config)
        names = {one: domain_of.get(value) if domain_of else value for one, value in values.items()}
        for one in (one for one, name in names.items() if name is None):
            self.walker.unread[one.file.path] = Unread("is not listed", is_expected=True)
        return names

    def _matches(self, place: str, root: str | None) -> list[Path]:
        matches = self.walker.matches(place, root)
        self.given_names.update(*(as_path(one).parts for one in (place, root or "")))
        (self.matched if is_pattern(place) else self.named).update(matches)
        return matches

    def _files_at(self, match: Path, name: str | None, chosen: bool = True) -> list[Found]:
        """Return the readable files at or below `match`, unless a data filter rejected them."""
        names = [name] if name else [None, *named_domains(self.config)]
        fields = [fields_of(self.config, one) for one in names]
        version, kept = self.config.reader_version, []
        for one in self.walker.files(match, Recogniser(fields, version), chosen):
            if version > 2 and (name := assigning.rejected_part(one, self.given_names)):
                reason = f"looks like what a filter threw out, judging by the name {name}"
                self.walker.unread[one.file.path] = Unread(reason)
            else:
                kept.append(one)
        return kept

    def _filter_files(self, found: list[Found], name: str | None) -> list[Found]:
        """Drop held-out files, text notes among shards, and duplicate files from `found`."""
        if self.held_out:
            found = [one for one in found if real_path(one.file.path) not in self.held_out]
        reader = Reader(fields_of(self.config, name), skip_broken=True)
        return self.walker.without_copies(self.walker.without_notes(found), reader)

    def _add(self, name: str | None, split: str, source: Source) -> None:
        self.layout.sources.setdefault(split, {}).setdefault(name, []).append(source)

    def _no_files_error(self, place: str) -> InputError:
        """Return the error for a path or pattern that has no readable file."""
        message = f"{place} holds no {READABLE}."
        for path, unread in self.walker.unread.items():
            if not unread.is_expected:
                return InputError(
                    f"{message} {path} {unread.reason}. To read other kinds of file as text, give "
                    "a pattern such as src/**/*.py in data.domains."
                )
        return InputError(message)
