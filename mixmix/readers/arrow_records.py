"""Stream the rows of Parquet and Arrow files in small batches."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from mixmix.errors import InputError, suggest
from mixmix.readers.fields import parse_if_json
from mixmix.readers.parquet_files import is_parquet, open_parquet
from mixmix.readers.record_forms import column_of
from mixmix.readers.records import Reader

_ROWS_AT_ONCE = 256
_ALTERING_TYPES = re.compile(r"arguments: struct<|arrow\.json")


def table_rows(reader: Reader, path: Path) -> Iterator[dict[str, Any]]:
    """Yield each row of a Parquet or Arrow file as a dict of the columns that `reader` needs."""
    rows_read = 0
    try:
        for batch in _batches(reader, path):
            class_names = _class_names(batch.schema, reader.domain_field)
            altered = []
            if reader.fields.version > 2:
                altered = list(filter(is_altered_by_arrow, batch.schema))
            for start in range(0, len(batch), _ROWS_AT_ONCE):
                for row in batch.slice(start, _ROWS_AT_ONCE).to_pylist():
                    if class_names:
                        row[reader.domain_field] = class_names.get(row[reader.domain_field])
                    for column in altered:
                        row[column.name] = _restore_value(row[column.name], column.type)
                    yield row
                    rows_read += 1
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reader.damaged(path, f"row {rows_read + 1}", error)


def is_altered_by_arrow(column: pa.Field) -> bool:
    """Return True if Arrow does not give a column's values back as they were written."""
    return column.name == "tools" or bool(_ALTERING_TYPES.search(str(column.type)))


def _restore_value(value: Any, kind: pa.DataType) -> Any:
    """Undo the changes that Arrow made to a nested value when it was stored.

    Arrow stores values of varying shape as JSON text. It also gives every tool and tool call the
    arguments of all the others, as nulls.
    """
    if isinstance(kind, pa.JsonType):
        return parse_if_json(value)
    if isinstance(value, list) and hasattr(kind, "value_type"):
        return [_restore_value(item, kind.value_type) for item in value]
    if not isinstance(value, dict):
        return value
    is_message = "role" in value
    kept = (key for key in value if value[key] is not None or (is_message and key == "content"))
    return {key: _restore_value(value[key], kind.field(key).type) for key in kept}


def _batches(reader: Reader, path: Path) -> Iterator[pa.RecordBatch]:
    with path.open("rb") as file:
        magic = file.read(6)
        file.seek(0)
        if is_parquet(magic):
            parquet = open_parquet(file)
            columns = _needed_columns(reader, path, parquet.schema_arrow.names)
            yield from parquet.iter_batches(_ROWS_AT_ONCE, columns=columns, use_threads=False)
            return
        if magic == b"ARROW1":
            arrow = pa.ipc.open_file(file)
            batches = map(arrow.get_batch, range(arrow.num_record_batches))
        else:
            batches = arrow = pa.ipc.open_stream(file)
        columns = _needed_columns(reader, path, arrow.schema.names)
        yield from (batch.select(columns) for batch in batches)


def _needed_columns(reader: Reader, path: Path, names: list[str]) -> list[str]:
    """Return the columns that `reader` needs. Raise InputError if one is not among `names`."""

    def missing_column_error(fields: Iterable[str], setting: str) -> InputError:
        column = next(field for field in fields if not column_of(field, names)).partition(".")[0]
        return InputError(
            f"{path} has no column {column!r}. {suggest(column, names)} Set {setting}."
        )

    all_fields = (reader.fields, *reader.fields_by_label.values())
    columns = {column for fields in all_fields for column in fields.columns(names)}
    if not columns:
        raise missing_column_error(reader.fields.forms[0].fields, reader.fields.setting)
    if reader.domain_field:
        if not (column := column_of(reader.domain_field, names)):
            raise missing_column_error([reader.domain_field], "data.domain_field")
        columns.add(column)
    reader.unused_fields.setdefault(None, set()).update(set(names) - columns)
    return names if reader.keeps_all_columns else sorted(columns)


def _class_names(schema: pa.Schema, column: str | None) -> dict[int, str]:
    """Map a `datasets` ClassLabel column's numbers to the class names stored in the schema."""
    try:
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        return dict(enumerate(features[column]["names"]))
    except (KeyError, TypeError, ValueError):
        return {}


def column_names(path: Path) -> list[str]:
    """Return a Parquet file's column names, or an empty list if the file is not Parquet."""
    try:
        with path.open("rb") as file:
            return pq.read_schema(file).names
    except (pa.ArrowException, OSError):
        return []
