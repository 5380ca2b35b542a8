"""Define the settings for reading tables and for assigning roles to their columns."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, ValidationError, ValidationInfo, field_validator

from mixmix.config.section import Added, Section
from mixmix.errors import InputError


class ReadOptions(Section):
    """Settings for the details of a table file that cannot always be detected."""

    prefix: ClassVar[str] = "data."  # put before an option's name in messages

    header: bool | None = None
    """True if the file has a header row. Detected by default."""
    columns: list[str] | None = None
    """Names for the columns of a file with no header. By default column_1, column_2, ..."""
    sheet: str | None = None
    """Name of the workbook sheet to read. By default the one with the most rows."""
    encoding: str | None = None
    """Text encoding of a file that is not Unicode, such as cp1251."""
    decimal: Literal[".", ","] | None = None
    """Decimal mark for ambiguous numbers such as 1,234."""
    day_first: bool | None = None
    """True to read ambiguous dates such as 01/02/2024 as day/month, false for month/day."""
    missing: list[str] = Field(
        default=["?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
    )
    """Cell texts that mean a missing value. An empty cell always does."""
    reader_version: Annotated[int, Added(before=1, in_0_2=2)] = Field(default=3, ge=1, le=3)
    """Version of the rules for reading tables, kept so that old runs can resume. Version 2 (release
    0.2) may put duplicate rows in different splits. Version 1 (release 0.1) also reads 5% as 5 and
    knows fewer formats of amounts and dates."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{encoding!r} is not an encoding; try cp1252 or shift_jis") from None
        return encoding


class ReadFlags(ReadOptions):
    """Read options for commands that take them as flags, so that messages name `--flag`."""

    prefix: ClassVar[str] = "--"

    @classmethod
    def of(cls, flags: Namespace) -> ReadFlags:
        try:
            return cls(sheet=flags.sheet, encoding=flags.encoding, decimal=flags.decimal)
        except ValidationError:
            raise InputError(
                f"--encoding: {flags.encoding!r} is not an encoding; try cp1252."
            ) from None


class TableData(ReadOptions):
    """Settings that choose the table files to read and the role of each column."""

    path: list[Path] = Field(default=[])
    """Table file, list of files, folder, or glob pattern such as wine-*.csv."""
    target: str | None = None
    """Column to predict, by name or by position from 1."""
    group: list[str] = Field(default=[])
    """Column that defines the groups, or several to combine. By default each file is a group."""
    keep_together: Annotated[list[str], Added(before=[])] = Field(default=[])
    """Key column such as patient_id, or several that form a key. Rows with the same key always go
    to the same split."""
    task: Literal["classification", "regression"] | None = None
    """Prediction task. Inferred from the target column by default."""
    features: list[str] = Field(default=[])
    """Columns to learn from. By default all but the target, the groups and identifiers."""
    ignore: list[str] = Field(default=[])
    """Columns to leave out."""
    categorical: list[str] = Field(default=[])
    """Numeric columns to treat as categories, such as postcodes."""
    test_share: float = Field(default=0.2, gt=0, le=0.5)
    """Share of each group's rows that is held out for testing."""
    source: Literal["table", "acs_income"] = "table"
    """Kind of data. acs_income also accepts raw Census files, and downloads them with folktables if
    no path is set."""

    @field_validator(
        *("path", "group", "keep_together", "features", "ignore", "categorical"),
        *("missing", "columns"),
        mode="before",
    )
    @classmethod
    def _one_or_many(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None if info.field_name == "columns" else []
        if info.field_name == "columns" and isinstance(value, str):
            return value.split(",")
        return value if isinstance(value, list | tuple) else [value]
