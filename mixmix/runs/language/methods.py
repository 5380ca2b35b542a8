"""The methods that the Markov and text tracks share, and the loop that compares them."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from transformers.utils import logging as transformers_logging

from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, warn
from mixmix.mixture import Mixture
from mixmix.runs.language.cluster import launched, new_trainer
from mixmix.runs.language.config import ModelConfig
from mixmix.runs.language.lab import Lab, Phase
from mixmix.runs.language.models import transformers_config
from mixmix.runs.results import ExampleLosses, MethodResult
from mixmix.runs.weights import read_weights
from mixmix.training.doremi import DoReMi
from mixmix.training.groupdro import GroupDRO


@dataclass(frozen=True)
class Outcome:
    """A method's final model, and what it took to find the weights for it."""

    final: Phase
    search: tuple[Phase, ...] = ()
    other_flops: float = 0.0
    details: dict[str, Any] = field(default_factory=dict)
    """Further fields of its MethodResult."""


Method = Callable[[Lab], Outcome]


def balanced(lab: Lab) -> Outcome:
    return Outcome(lab.train("balanced"))


def natural(lab: Lab) -> Outcome:
    return Outcome(lab.train("natural", "natural"))


def fixed(lab: Lab) -> Outcome:
    return Outcome(lab.train("fixed", _fixed_weights(lab)))


def groupdro(lab: Lab) -> Outcome:
    return Outcome(lab.train("groupdro", rule=partial(GroupDRO, **dict(lab.config.groupdro))))


def doremi(lab: Lab) -> Outcome:
    config, settings = lab.config, lab.config.doremi
    search: list[Phase] = []
    for number in range(1, settings.rounds + 1):
        if number == 1 and config.training(proxy=True) == config.training():
            reference = lab.train("balanced")  # the baseline is this very model
        else:
            weights = search[-1].weights if search else "balanced"
            reference = lab.train(f"doremi-reference-{number}", weights, proxy=True)
        rule = partial(
            DoReMi,
            reference=lab.load(reference.name),
            step_size=settings.step_size,
            smoothing=settings.smoothing,
        )
        search += [reference, lab.train(f"doremi-proxy-{number}", proxy=True, rule=rule)]
    reference_passes = sum(proxy.flops for proxy in search[1::2]) / 3
    return Outcome(lab.train("doremi", search[-1].weights), tuple(search), reference_passes)


BASELINES: dict[str, Method] = {
    method.__name__: method for method in (balanced, natural, fixed, groupdro, doremi)
}


def compare(lab: Lab, methods: Mapping[str, Method]) -> dict[str, MethodResult]:
    """Check what is left to check, start the ranks, then train and test each chosen method."""
    config = lab.config
    with _quiet_libraries():
        new_trainer(config.trainer_arguments(), may_shard=True)
        for proxy in (False, True):
            transformers_config(ModelConfig(**config.training(proxy)["model"]), lab.task)
        inputs = {f"group {name}": value for name, value in lab.task.fingerprints.items()}
        if config.weights:
            inputs["weights"] = str(_fixed_weights(lab).as_dict())
        if lab.task.target:
            inputs["the target set"] = lab.task.target.fingerprint()
        lab.folder.check_data(inputs)
        with launched(config, lab.folder.path):
            results = {}
            for name in config.methods:
                method = (BASELINES | dict(methods))[name]
                results[name] = lab.folder.method(name, partial(_judge, lab, name, method))
            return results


def _judge(lab: Lab, name: str, method: Method) -> tuple[MethodResult, ExampleLosses]:
    outcome = method(lab)
    final, phases = outcome.final, (*outcome.search, outcome.final)
    model, target = lab.load(final.name), lab.task.target_test
    losses = lab.test(model)
    result = MethodResult(
        weights=final.weights,
        test_loss=losses.by_group(lab.task.names),
        target_loss=lab.score(model, target).group_losses()[0] if target else None,
        history=next((phase.history for phase in reversed(phases) if phase.history), None),
        shares=final.shares,
        passes=final.passes,
        curve=final.curve,
        search_flops=sum(phase.flops for phase in outcome.search) + outcome.other_flops,
        final_flops=final.flops,
        seconds=sum(phase.seconds for phase in phases),
        warnings=[text for phase in phases for text in phase.warnings],
    ).model_copy(update=outcome.details)
    tables = {"final_weight": result.weights, "test_loss": result.test_loss}
    tables |= {"final_share": final.shares, "final_passes": final.passes}
    metrics = {f"{key}/{group}": v for key, table in tables.items() for group, v in table.items()}
    if result.gap is not None:
        metrics["final_gap"] = result.gap
    lab.log.begin(f"{name}-result")
    lab.log.log(f"{name}-result", lab.steps(lab.data()), metrics)
    Ranks.of().gather(None)  # so that no rank finds this result stored while another computes it
    return result, losses


def _fixed_weights(lab: Lab) -> Mixture:
    assert lab.config.weights is not None
    saved = read_weights(lab.config.weights)
    if saved.unit == "rows":
        raise InputError(f"{lab.config.weights} holds shares of a table's rows, not of sequences.")
    found_with = (saved.model_extra or {}).get("vocab_size", lab.task.vocab_size)
    if found_with != lab.task.vocab_size:
        warn(
            f"{lab.config.weights} was found with a vocabulary of {found_with}, and this run has "
            f"{lab.task.vocab_size}. Token shares differ between tokenizers."
        )
    try:
        return Mixture(saved.weights, lab.task.names)
    except InputError as error:
        raise InputError(f"{lab.config.weights}: {error}") from error


@contextmanager
def _quiet_libraries() -> Iterator[None]:
    """Every phase has a Trainer of its own, and each would introduce itself."""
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
