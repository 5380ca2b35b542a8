"""Define the settings of the tabular track (tabular.yaml)."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from mixmix.config.section import Added, Arguments
from mixmix.readers.tables.options import TableData
from mixmix.runs.base_config import RunConfig


class TabularConfig(RunConfig):
    methods: list[str] = Field(["mixmax", "balanced", "natural", "oracle"], min_length=1)
    """Methods to compare. `oracle` trains one model per group, and is told each test row's
    group."""
    data: TableData = TableData()
    select_by: Literal["loss", "accuracy"] = "loss"
    """Metric by which mixmax selects its model: the worst group's validation `loss` or
    `accuracy`."""
    stages: Annotated[int | None, Added(before=1)] = Field(None, ge=1)
    """Number of weight updates, each from fully trained models; one model is then trained without
    early stopping. By default the weights are instead updated during boosting."""
    folds: Annotated[int | None, Added(before=2)] = Field(None, ge=2, le=100)
    """Number of validation folds that the training rows are split into. By default it depends on
    the table's size."""
    model: Arguments = Field(default={})
    """XGBoost parameters, shared by all methods. Without `n_estimators`, training stops early on
    validation data."""
