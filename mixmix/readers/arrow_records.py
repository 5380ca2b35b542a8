"""Reading the rows of Parquet and Arrow files, a few at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mixmix.errors import InputError, suggest
from mixmix.readers.fields import parsed
from mixmix.readers.record_forms import column_of
from mixmix.readers.records import Reader

_ROWS_AT_ONCE = 256
_ALTERING_TYPES = re.compile(r"arguments: struct<|arrow\.json")


def table_rows(reader: Reader, path: Path) -> Iterator[dict[str, Any]]:
    done = 0
    try:
        for batch in _batches(reader, path):
            class_names = _class_names(batch.schema, reader.domain_field)
            altered = list(filter(_is_altered, batch.schema)) if reader.fields.version > 2 else []
            for start in range(0, len(batch), _ROWS_AT_ONCE):
                for row in batch.slice(start, _ROWS_AT_ONCE).to_pylist():
                    if class_names:
                        row[reader.domain_field] = class_names.get(row[reader.domain_field])
                    for column in altered:
                        row[column.name] = _restored(row[column.name], column.type)
                    yield row
                    done += 1
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reader.damaged(path, f"row {done + 1}", error)


def _is_altered(column: pa.Field) -> bool:
    return column.name == "tools" or bool(_ALTERING_TYPES.search(str(column.type)))


def _restored(value: Any, kind: pa.DataType) -> Any:
    """The value as it was before it was put in a table.

    Arrow keeps a value of varying shape as JSON text, and gives each tool and each call the
    arguments of all the others, as nulls.
    """
    if isinstance(kind, pa.JsonType):
        return parsed(value)
    if isinstance(value, list) and hasattr(kind, "value_type"):
        return [_restored(item, kind.value_type) for item in value]
    if not isinstance(value, dict):
        return value
    kept = (k for k in value if value[k] is not None or (k == "content" and "role" in value))
    return {key: _restored(value[key], kind.field(key).type) for key in kept}


def _batches(reader: Reader, path: Path) -> Iterator[pa.RecordBatch]:
    with path.open("rb") as file:
        magic = file.read(6)
        file.seek(0)
        if magic.startswith(b"PAR1"):
            # Without these two settings a whole row group is read at once.
            parquet = pq.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            columns = _columns(reader, path, parquet.schema_arrow.names)
            yield from parquet.iter_batches(_ROWS_AT_ONCE, columns=columns, use_threads=False)
            return
        if magic == b"ARROW1":
            arrow = pa.ipc.open_file(file)
            batches = map(arrow.get_batch, range(arrow.num_record_batches))
        else:
            batches = arrow = pa.ipc.open_stream(file)
        columns = _columns(reader, path, arrow.schema.names)
        yield from (batch.select(columns) for batch in batches)


def _columns(reader: Reader, path: Path, names: list[str]) -> list[str]:
    def lacking(fields: Iterable[str], setting: str) -> InputError:
        column = next(field for field in fields if not column_of(field, names)).partition(".")[0]
        return InputError(
            f"{path} has no column {column!r}. {suggest(column, names)} Set {setting}."
        )

    every = (reader.fields, *reader.fields_by_label.values())
    if not (columns := {column for fields in every for column in fields.columns(names)}):
        raise lacking(reader.fields.forms[0].fields, reader.fields.setting)
    if reader.domain_field:
        if not (column := column_of(reader.domain_field, names)):
            raise lacking([reader.domain_field], "data.domain_field")
        columns.add(column)
    return sorted(columns)


def _class_names(schema: pa.Schema, column: str | None) -> dict[int, str]:
    """`datasets` stores a ClassLabel column as numbers, and their names in the schema."""
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return dict(enumerate(features[column]["names"]))
    except (KeyError, TypeError, ValueError):
        return {}


def column_names(path: Path) -> list[str]:
    """Empty if the file is not Parquet."""
    try:
        return pq.read_schema(path).names
    except (pa.ArrowException, OSError):
        return []
