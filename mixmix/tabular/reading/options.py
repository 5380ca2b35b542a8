"""What a user can say about a file that does not say it itself."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, field_validator

from mixmix.settings import Section


class ReadOptions(Section):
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

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"{encoding!r} is not an encoding; try cp1252 or shift_jis") from None
        return encoding
