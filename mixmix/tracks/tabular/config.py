"""The settings of a tabular run."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from mixmix.config.section import Arguments
from mixmix.reading.tables.options import TableData
from mixmix.runs.config import RunConfig


class TabularConfig(RunConfig):
    methods: list[str] = Field(["mixmax", "balanced", "natural", "oracle"], min_length=1)
    """The methods to compare. The oracle has a model per group, and is told each row's group."""
    data: TableData = TableData()
    select_by: Literal["loss", "accuracy"] = "loss"
    """What mixmax compares on validation data, for the worst group."""
    folds: int = Field(2, ge=2, le=100)
    """How many parts mixmax cross-validates on. More suit a small table, and cost more."""
    model: Arguments = Field(default={})
    """XGBoost's parameters, the same for every method."""
