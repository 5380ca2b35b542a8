"""What a user can say about a file that does not say it itself."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, ValidationError, ValidationInfo, field_validator

from mixmix.config.section import Added, Section
from mixmix.errors import InputError


class ReadOptions(Section):
    prefix: ClassVar[str] = "data."  # before an option's name in a message

    header: bool | None = None
    """Whether a row names the columns. Detected by default."""
    columns: list[str] | None = None
    """Names for the columns of a file with no header. By default column_1, column_2, ..."""
    sheet: str | None = None
    """The sheet of a workbook. By default the one with the most rows."""
    encoding: str | None = None
    """The encoding of a file that is not Unicode, such as cp1251."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,234 that can be read both ways."""
    day_first: bool | None = None
    """Whether 01/02/2024 is in February, for dates that can be read both ways."""
    missing: list[str] = Field(
        default=["?", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null"]
    )
    """What stands for a missing value, besides an empty cell."""
    reader_version: Annotated[int, Added(before=1, in_0_2=2)] = Field(default=3, ge=1, le=3)
    """Runs of release 0.2 keep version 2, whose splits divide repeated rows. Those of release 0.1
    keep 1, which also reads 5% as 5 and knows fewer ways to write amounts and dates."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{encoding!r} is not an encoding; try cp1252 or shift_jis") from None
        return encoding


class ReadFlags(ReadOptions):
    """The same, for the commands that have them as flags and not as config keys."""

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
    """Which files to read, and the part that each of their columns plays."""

    path: list[Path] = Field(default=[])
    """A table, several, a folder of them or a pattern such as wine-*.csv."""
    target: str | None = None
    """The column to predict, by name or by position from 1."""
    group: list[str] = Field(default=[])
    """The column of groups, or several to cross. Without one, each file is a group."""
    keep_together: Annotated[list[str], Added(before=[])] = Field(default=[])
    """A key such as patient_id, or several columns that make one. Rows that share its value stay
    on one side of every split."""
    task: Literal["classification", "regression"] | None = None
    """Inferred from the target by default."""
    features: list[str] = Field(default=[])
    """The columns to learn from. By default all but the target, the groups and identifiers."""
    ignore: list[str] = Field(default=[])
    """Columns to leave out."""
    categorical: list[str] = Field(default=[])
    """Columns whose numbers are only codes."""
    test_share: float = Field(default=0.2, gt=0, le=0.5)
    """The share of each group that is kept for the test."""
    source: Literal["table", "acs_income"] = "table"
    """acs_income also takes raw Census files, and without a path fetches them with folktables."""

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
