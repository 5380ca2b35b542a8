"""A method's loss and accuracy on the test rows."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from mixmix.runs.results import ByGroup, ExampleLosses, MethodResult
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.models import row_losses


def measure(
    predictions: NDArray, test: Dataset, weights: ByGroup
) -> tuple[MethodResult, ExampleLosses]:
    def per_row(values: NDArray) -> ExampleLosses:
        return ExampleLosses(values, np.ones(len(values)), test.groups, test.clusters)

    losses = per_row(row_losses(predictions, test.y))
    result = MethodResult(weights=weights, test_loss=losses.by_group(test.names))
    if test.classes is not None:
        result.test_accuracy = per_row(predictions.argmax(axis=1) == test.y).by_group(test.names)
    return result, losses
