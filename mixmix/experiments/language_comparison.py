"""Train and test each method of a Markov or text run."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from transformers.utils import logging as transformers_logging

from mixmix.data.ranks import Ranks
from mixmix.errors import InputError
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.model_checks import check_model, frozen_weights_fingerprint
from mixmix.experiments.language_models.process_group import launch_ranks, new_trainer
from mixmix.experiments.method_checks import check_methods
from mixmix.experiments.methods.method import Method
from mixmix.files import remove
from mixmix.runs.folder import digest
from mixmix.runs.results import ExampleLosses, MethodResult
from mixmix.training.metric_names import flat_metrics


def compare(
    experiment: Experiment,
    weights_only: bool = False,
    then: Callable[[dict[str, MethodResult]], None] = lambda results: None,
) -> dict[str, MethodResult]:
    """Check the models and methods, start the ranks, then train and test each method.

    With `weights_only`, only run each method's search for weights, and skip methods without one.
    Otherwise `then` is called with the results, while the ranks are still running.
    """
    config, data, folder = experiment.config, experiment.data, experiment.folder
    with _quiet_libraries():
        trainer = new_trainer(config.trainer_arguments(), may_shard=not weights_only)
        check_model(config.model, data)
        if config.proxy.model:
            check_model(config.proxy.model, data)
        inputs = {f"group {name}": value for name, value in data.fingerprints.items()}
        if data.target:
            inputs["the target set"] = data.target.fingerprint()
        if config.model.lora:  # checkpoints and saved adapters leave those weights out
            inputs["the base model"] = frozen_weights_fingerprint(str(config.model.checkpoint))
        if data.keeper and data.keeper.examples:
            # Release 0.3 hashed its conversations without this field.
            kept = repr(data.keeper.examples).replace(", options=None", "")
            inputs["what is kept"] = digest(kept)
        methods = check_methods(experiment, config, folder, inputs)
        if weights_only and not any(method.search for method in methods):
            raise InputError(
                "weights_only needs a method that searches for weights, such as mixmax."
            )
        with launch_ranks(config, trainer, folder.path):
            if weights_only:
                results = {m.name: _search(experiment, m) for m in methods if m.search}
            else:
                run = partial(_run, experiment)
                results = {m.name: folder.method(m.name, partial(run, m)) for m in methods}
                then(results)
            if folder.writes:  # the cache has any proxies that it has room for
                remove(folder.path / "proxies")
            return results


def _search(experiment: Experiment, method: Method) -> MethodResult:
    """Find a method's weights without training its final model, or load its finished result."""
    if experiment.folder.has_finished(method.name):
        return experiment.folder.method(method.name, partial(_run, experiment, method))
    assert method.search is not None
    found = method.search(experiment, experiment.config)
    return MethodResult(weights=found.weights, test_loss={}).with_details(found.details)


def _run(experiment: Experiment, method: Method) -> tuple[MethodResult, ExampleLosses]:
    """Train a method's final model, then measure and log its test losses."""
    outcome = method.train(experiment, experiment.config)
    final, phases = outcome.final, (*outcome.search, outcome.final)
    model, data = experiment.load(final.name), experiment.data
    losses = replace(experiment.test(model), document=data.test_documents)
    target_loss = None
    if data.target_test:
        scored = experiment.score(model, data.target_test)
        target_loss = scored.group_losses().mean()
        on_target = ExampleLosses(scored.loss, scored.size, scored.group, data.target_documents)
        experiment.folder.save_target_losses(method.name, on_target)
    result = MethodResult(
        weights=final.weights,
        test_loss=losses.by_group(data.names),
        target_loss=target_loss,
        history=next((phase.history for phase in reversed(phases) if phase.history), None),
        phases=final.phases,
        shares=final.shares,
        passes=final.passes,
        curve=final.curve,
        drift=final.drift,
        search_flops=sum(phase.flops for phase in outcome.search) + outcome.other_flops,
        final_flops=final.flops,
        seconds=sum(phase.seconds for phase in phases),
        warnings=[text for phase in phases for text in phase.warnings],
    ).with_details(outcome.details)
    tables = {"final_weight": result.weights, "test_loss": result.test_loss}
    tables |= {"final_share": final.shares, "final_passes": final.passes}
    metrics = flat_metrics(tables)
    if result.gap is not None:
        metrics["final_gap"] = result.gap
    experiment.log.begin(f"{method.name}-result")
    experiment.log.log(f"{method.name}-result", experiment.steps(), metrics)
    Ranks.of().barrier()  # no rank may see a stored result that another is still computing
    return result, losses


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Silence Lightning's and transformers' start-up output, which would repeat for every phase."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    transformers_logging.disable_progress_bar()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(LeafSpec|in eval mode at the start|srun).*")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
