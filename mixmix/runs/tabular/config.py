"""The settings of a tabular run."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import Field, ValidationInfo, field_validator

from mixmix.runs.config import RunConfig
from mixmix.settings import Arguments
from mixmix.tabular.reading.options import ReadOptions


class TableData(ReadOptions):
    path: list[Path] = Field(default=[])
    """A table, several, a folder of them or a pattern such as wine-*.csv."""
    target: str | None = None
    """The column to predict, by name or by position from 1."""
    group: list[str] = Field(default=[])
    """The column of groups, or several to cross. Without one, each file is a group."""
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
        "path", "group", "features", "ignore", "categorical", "missing", "columns", mode="before"
    )
    @classmethod
    def _one_or_many(cls, value: Any, info: ValidationInfo) -> Any:
        if value is None:
            return None if info.field_name == "columns" else []
        if info.field_name == "columns" and isinstance(value, str):
            return value.split(",")
        return value if isinstance(value, list | tuple) else [value]


class TabularConfig(RunConfig):
    METHODS: ClassVar[tuple[str, ...]] = ("mixmax", "mixmax-paper", "balanced", "natural", "oracle")

    methods: list[str] = Field(["mixmax", "balanced", "natural", "oracle"], min_length=1)
    """The methods to compare. The oracle has a model per group, and is told each row's group."""
    data: TableData = TableData()
    select_by: Literal["loss", "accuracy"] = "loss"
    """What mixmax compares on validation data, for the worst group."""
    folds: int = Field(2, ge=2, le=100)
    """Of mixmax's cross-validation. More suit a small table, and cost more."""
    model: Arguments = Field(default={})
    """XGBoost's parameters, the same for every method."""
