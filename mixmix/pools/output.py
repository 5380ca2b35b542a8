"""Write a dataset's folder: its shards, and a card that says what went in."""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from mixmix.corpus.sources import File
from mixmix.errors import InputError, warn
from mixmix.files import read_json, real_path, remove
from mixmix.pools.columns import json_of, table_of
from mixmix.pools.job import Job, opened_to_write
from mixmix.pools.pool import Part
from mixmix.runs.folder import digest
from mixmix.version import __version__

MARK, WORK, CARD, DATA = ".mixmix.json", ".mixmix-work", "README.md", "data"
WRITING = "writing"
"""Name of each command's last pass."""


@dataclass(frozen=True)
class Shards:
    """Writes the files of one dataset, with one schema."""

    folder: Path
    format: str
    schema: pa.Schema
    column: str | None
    """Name of the column that the command adds."""
    moved_to: str | None
    """New name of the records' own field of that name."""

    def write(self, number: int, groups: Iterable[Sequence[tuple[dict[str, Any], Any]]]) -> None:
        """Write groups of (fields, value of the added column) as one shard, unless it is empty."""
        filled = ([self._row(*one) for one in group] for group in groups if group)
        if not (first := next(filled, None)):
            return
        row_groups = chain([first], filled)
        with opened_to_write(self.folder / f"part-{number:06}.{self.format}") as file:
            if self.format == "jsonl":
                file.writelines(json_of(row) + b"\n" for rows in row_groups for row in rows)
                return
            with pq.ParquetWriter(file, self.schema) as writer:
                for rows in row_groups:
                    writer.write_table(table_of(rows, self.schema))

    def _row(self, fields: dict[str, Any], value: Any) -> dict[str, Any]:
        if self.moved_to and self.column in fields:
            fields = fields | {self.moved_to: fields[self.column]}
        return fields | {self.column: value} if self.column else fields


@dataclass(frozen=True)
class Output:
    """Where a command writes, and on what it runs."""

    folder: Path
    format: str = "parquet"
    executor: str = "local"
    workers: int | None = None
    command: str = ""
    """Command line that makes the dataset again."""

    def start(self, sources: Part, *settings: object) -> Job:
        """Claim the folder. Work left there is continued if it had the same files and settings."""
        folder, inside = self.folder, f"{real_path(self.folder)}/"
        if not isinstance(folder, Path) and glob.has_magic(str(folder)):
            raise InputError(f"{folder} is a pattern. Give --out a URL without wildcards.")
        for _, source in sources:
            if isinstance(source, File) and real_path(source.path).startswith(inside):
                raise InputError(f"--out holds {source}, which is input. Choose another --out.")
        if (folder / MARK).exists():
            read_json(folder / MARK)
        elif folder.is_file() or (folder.exists() and any(folder.iterdir())):
            raise InputError(
                f"{folder} is not empty, and mixmix wrote no dataset there. Choose another --out."
            )
        stamps = [(name, source.stamp()) for name, source in sources]
        name = digest([__version__, self.format, stamps, *settings])[:16]
        job = Job(folder.absolute() / WORK / name, self.executor, self.workers)
        with opened_to_write(folder / MARK) as file:
            file.write(json.dumps({"format_version": 1}).encode())
        if not job.folder.exists():
            _remove(folder / WORK)
        return job

    def shards(
        self, job: Job, schema: pa.Schema, column: str | None = None, is_same: bool = False
    ) -> Shards:
        """Prepare to write records and a new `column`. A field of that name is kept under another.

        `is_same` says that such a field already holds the new values.
        """
        moved_to = None
        if column in schema.names:
            own, schema = schema.field(column), schema.remove(schema.names.index(column))
            if not is_same:
                moved_to = f"original_{column}"
                while moved_to in schema.names:
                    moved_to = f"original_{moved_to}"
                schema = schema.append(own.with_name(moved_to))
                warn(f"The records' own field {column!r} is written as {moved_to!r}.")
        schema = schema.append(pa.field(column, pa.string())) if column else schema
        return Shards(job.folder / DATA, self.format, schema, column, moved_to)

    def finish(self, job: Job, shards: Shards, title: str, *sections: str) -> None:
        """Move the shards into place, replacing an earlier dataset, and then write the card."""
        files = [{"split": "train", "path": f"{DATA}/*.{self.format}"}]
        header: Any = {"configs": [{"config_name": "default", "data_files": files}]}
        if self.format == "jsonl":  # or `datasets` would take the first file's types for all
            from datasets import DatasetInfo, Features
            from datasets.info import DatasetInfosDict

            info = DatasetInfo(features=Features.from_arrow_schema(shards.schema))
            DatasetInfosDict(default=info).to_dataset_card_data(header)
        command = re.sub(r"^|(?<=[\r\n])", "    ", self.command)
        made = f"Made by mixmix {__version__}. To make it again from the same files:\n\n{command}"
        card = "\n\n".join([f"---\n{yaml.safe_dump(header)}---", f"# {title}", *sections, made])
        # Once the shards begin to move, a repeated command must write them all again.
        for path in (job.folder / WRITING, self.folder / CARD, self.folder / DATA):
            _remove(path)
        _move(shards.folder, self.folder / DATA)
        (self.folder / CARD).write_text(f"{card}\n", encoding="utf-8", errors="replace")
        _remove(self.folder / WORK)


def table(header: Sequence[str], *rows: Sequence[str]) -> str:
    """Format a Markdown table whose cells show as they are, whatever they hold."""
    lines = [header, ["---"] * len(header), *(map(_escaped, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|:(?=//)", r"\\\g<0>", " ".join(text.split()))


def _move(draft: Any, folder: Any) -> None:
    if isinstance(draft, Path):
        draft.rename(folder)
    else:  # an object store cannot rename a folder
        files = list(draft.iterdir())
        draft.fs.copy([one.path for one in files], [(folder / one.name).path for one in files])


def _remove(path: Any) -> None:
    if isinstance(path, Path):
        remove(path)
    elif path.exists():
        path.fs.rm(path.path, recursive=True)
