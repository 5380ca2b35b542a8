"""Split a table, then train each method on one part and measure it on the other."""

from __future__ import annotations

import warnings
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mixmix.errors import InputError, MixmixWarning, warn
from mixmix.experiments.method_checks import check_methods
from mixmix.experiments.methods.method import Method
from mixmix.experiments.tables.saved_model import SavedModel
from mixmix.experiments.tables.table_config import TableData, TabularConfig
from mixmix.runs.folder import RunFolder
from mixmix.runs.log import RunLog
from mixmix.runs.results import ByGroup, ExampleLosses, MethodResult, Result
from mixmix.tabular.dataset import Dataset
from mixmix.tabular.features import describe, encode
from mixmix.tabular.parameters import check_params
from mixmix.tabular.scoring import check_metric
from mixmix.tabular.table_experiment import TableExperiment, TableOutcome
from mixmix.tabular.weighted_fit import Fitter, row_losses, xgboost
from mixmix.training.metric_names import flat_metrics


def compare(
    dataset: Dataset, data: TableData, config: TabularConfig, folder: RunFolder, log: RunLog
) -> Result:
    """Split `dataset` into training and test rows, then train, test and save each method."""
    train, test = dataset.split(data.test_share, config.seed)
    _check_settings(config, train)
    _warn_of_missing_classes(train)
    selection = {"select_by": config.select_by, "stages": config.stages, "folds": config.folds}
    trees = {"random_state": config.seed} | check_params(config.model, train.classes is not None)
    experiment = TableExperiment(train, test, selection, trees)
    methods = check_methods(experiment, config, folder, {"table": dataset.fingerprint()})

    def compute(method: Method) -> tuple[MethodResult, ExampleLosses]:
        log.begin(method.name)
        outcome = method.train(experiment, config)
        result, losses = _evaluate(outcome, test)
        if outcome.model is not None and folder.writes:
            saved = SavedModel.of(outcome.model, train, data)
            saved.save_with(outcome.model.estimator_, folder.model(method.name))
        _log(log, method.name, result)
        return result, losses

    return Result(
        track="tabular",
        unit="rows",
        loss_unit="squared error" if train.classes is None else "nats per row",
        group_sizes=dict(zip(train.names, np.bincount(train.groups).tolist(), strict=True)),
        methods={m.name: folder.method(m.name, partial(compute, m)) for m in methods},
        provenance={
            "target": train.target,
            "task": "regression" if train.classes is None else "classification",
            "features": list(train.X),
            "select_by": config.select_by,
            "model": {"kind": "xgboost", **config.model},
        },
    )


def measure(
    predictions: NDArray, test: Dataset, weights: ByGroup
) -> tuple[MethodResult, ExampleLosses]:
    """Compute the test loss of `predictions` by group and by row, and a classifier's accuracy."""

    def per_row(values: NDArray) -> ExampleLosses:
        return ExampleLosses(values, np.ones(len(values)), test.groups, test.clusters)

    losses = per_row(row_losses(predictions, test.y))
    result = MethodResult(weights=weights, test_loss=losses.by_group(test.names))
    if test.classes is not None:
        result.test_accuracy = per_row(predictions.argmax(axis=1) == test.y).by_group(test.names)
    return result, losses


def _check_settings(config: TabularConfig, train: Dataset) -> None:
    """Try the settings in a tiny fit, so that bad ones fail before the run folder records them."""
    classify = train.classes is not None
    check_metric(config.select_by, classify, "select_by")
    with warnings.catch_warnings(action="ignore", category=MixmixWarning):
        _, first_row_per_value = np.unique(train.y, return_index=True)
        sample = train[first_row_per_value[:100]]
        features = describe(sample.X)
        fitter = Fitter(
            xgboost(features, classify, check_params(config.model, classify)),
            len(sample.y) if classify else None,
        )
        try:
            fitter.fit(encode(features, sample.X), sample.y)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"model: XGBoost cannot train with {config.model}. {error}") from error


def _warn_of_missing_classes(train: Dataset) -> None:
    if train.classes is None:
        return
    counts = np.zeros((len(train.names), len(train.classes)), int)
    np.add.at(counts, (train.groups, train.y), 1)
    for group, label in np.argwhere(counts == 0)[:10]:
        warn(
            f"Group {train.names[group]!r} has no training row of class "
            f"{train.classes[label]!r}. The model for that group will treat the class as rare, "
            "not as impossible."
        )


def _evaluate(outcome: TableOutcome, test: Dataset) -> tuple[MethodResult, ExampleLosses]:
    """Build a method's result from its test predictions and its history of weights."""
    model = outcome.model
    weights = {} if model is None else {str(g): share for g, share in model.weights_.items()}
    result, losses = measure(outcome.predictions, test, weights)
    if model is not None and len(model.history_) > 1:
        result.history = [dict.fromkeys(test.names, 0.0) | m.as_dict() for m in model.history_]
        result.gap = model.history_[-1].gap
    return result.model_copy(update=outcome.details), losses


def _log(log: RunLog, method: str, result: MethodResult) -> None:
    stages = result.history or []
    for stage, weights in enumerate(stages):
        log.log(method, stage, flat_metrics({"weight": weights}))
    final = {
        "weight": result.weights,
        "test_loss": result.test_loss,
        "test_accuracy": result.test_accuracy or {},
    }
    metrics = flat_metrics(final)
    if result.gap is not None:
        metrics["gap"] = result.gap
    log.log(method, len(stages), metrics)
