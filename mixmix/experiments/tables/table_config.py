"""The settings of a tabular run."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from mixmix.config.section import Added, Arguments
from mixmix.readers.tables.options import TableData
from mixmix.runs.base_config import RunConfig


class TabularConfig(RunConfig):
    methods: list[str] = Field(["mixmax", "balanced", "natural", "oracle"], min_length=1)
    """The methods to compare. The oracle has a model per group, and is told each row's group."""
    data: TableData = TableData()
    select_by: Literal["loss", "accuracy"] = "loss"
    """What mixmax compares on validation data, for the worst group."""
    stages: Annotated[int | None, Added(before=1)] = Field(None, ge=1)
    """By default the weights move while the trees grow. With a number, they are updated that many
    times from whole models, and one model is then trained without early stopping."""
    folds: Annotated[int | None, Added(before=2)] = Field(None, ge=2, le=100)
    """How many parts the training rows are cut into for validation. By default it suits the
    table's size."""
    model: Arguments = Field(default={})
    """XGBoost's parameters, the same for every method. Without `n_estimators`, validation decides
    when to stop."""
