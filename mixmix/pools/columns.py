"""Find one Arrow type for each field of some records, so that all shards have one schema."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import pyarrow as pa
from pydantic_core import PydanticSerializationError, to_json

from mixmix.errors import InputError
from mixmix.readers.arrow_records import is_altered_by_arrow

JSON = pa.json_()
"""Type of a column whose values have no other type in common. `datasets` parses it on reading."""
_ROW_BYTES = 200  # what Python spends on a row, however small
_MAX_TYPE_CHARACTERS = 2**13  # an object whose keys are data would grow a column for each


class Columns:
    """The types of the fields of some records, and their size in memory."""

    def __init__(self) -> None:
        self.types: dict[str, pa.DataType] = {}
        self.bytes = 0

    def add(self, rows: Sequence[Mapping[str, Any]]) -> None:
        self.bytes += _ROW_BYTES * len(rows)
        for name in dict.fromkeys(chain.from_iterable(rows)):
            values = [row.get(name) for row in rows]
            try:
                array = pa.array(values)
            except (pa.ArrowException, OverflowError):
                array = _as_json(values)
            self.merge({name: array.type}, array.nbytes)

    def merge(self, types: Mapping[str, pa.DataType], size: int) -> None:
        self.bytes += size
        for name, kind in types.items():
            schemas = [pa.schema({name: one}) for one in (self.types.get(name, kind), kind)]
            try:
                kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
            except pa.ArrowException:
                kind = JSON
            self.types[name] = kind if len(str(kind)) < _MAX_TYPE_CHARACTERS else JSON

    def schema(self) -> pa.Schema:
        """Return the schema, with JSON for the columns that Parquet would alter or refuse."""
        return pa.schema(
            one.with_type(JSON) if is_altered_by_arrow(one) or "struct<>" in str(one.type) else one
            for one in pa.schema(self.types)
        )


def table_of(rows: Sequence[Mapping[str, Any]], schema: pa.Schema) -> pa.Table:
    columns = (([row.get(one.name) for row in rows], one.type) for one in schema)
    arrays = [_as_json(each) if kind == JSON else pa.array(each, kind) for each, kind in columns]
    return pa.Table.from_arrays(arrays, schema=schema)


def json_of(value: Any) -> bytes:
    try:
        return to_json(value, bytes_mode="base64", inf_nan_mode="null")
    except PydanticSerializationError as error:  # such as an image that the Hub's loader decoded
        raise InputError(f"A field cannot be written. {error}. Give the raw files.") from error


def _as_json(values: list[Any]) -> pa.Array:
    return pa.array([None if one is None else json_of(one).decode() for one in values], JSON)
