"""Write weights.json, result.json and report.html to a Trainer's output folder."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean
from typing import Any

from mixmix.hf.batches import TrainerSampler
from mixmix.hf.target_run import TargetRun
from mixmix.hf.trainer_controller import TrainerController
from mixmix.mixture import Mixture
from mixmix.mixture.saturation import HeldBack
from mixmix.report import write_report
from mixmix.report.terminal import conclusions, print_scores, printable
from mixmix.report.verdict import judge
from mixmix.runs.folder import RunFolder
from mixmix.runs.results import ByGroup, MethodResult, Result
from mixmix.runs.weights import WeightsFile
from mixmix.training.keep.keeper import Keeper

NO_TEST = (
    "The sources' losses are on the validation examples used during training, not on a test set."
)


def save_results(
    folder: Path,
    controller: TrainerController,
    losses: ByGroup,
    settings: Mapping[str, Any],
    target: TargetRun,
    target_losses: ByGroup,
    keeper: Keeper,
    trained_on: dict[str, int],
) -> None:
    sampler, adapt = controller.sampler, settings["adapt"]
    held_back = HeldBack.of(controller.history)
    search, choice = target.search, target.choice
    weights = sampler.shares() if sampler.schedule else controller.mixture.as_dict()
    weights = (choice and choice.weights) or weights
    method = MethodResult(
        weights=weights,
        test_loss={name: loss for name, loss in losses.items() if name in weights},
        target_loss=fmean(target_losses.values()) if target_losses else None,
        search=search,
        recipe=choice,
        phases=None if choice else sampler.steps_of_schedule(),
        history=[stage.as_dict() for stage in controller.history] if adapt else None,
        shares=sampler.shares(),
        passes=sampler.passes(),
        useful_passes=(search.useful_passes if search else held_back.useful_passes) or None,
        warnings=held_back.warning_messages() + keeper.misses(),
    ).with_details({"drift": keeper.account()})
    if method.drift and keeper.shows_progress and not (search or choice):
        print(printable(method.drift.summary()), file=sys.stderr)
    if search or choice:
        name, objective = "mixmax", "target"
    elif adapt is True:
        name, objective = "mixmax", "worst" if settings["reference"] is None else "excess"
    else:
        name, objective = type(adapt).__name__ if adapt else "fixed", "worst"
    result = _result(sampler, name, method, objective)
    if not losses:  # there is nothing to report without losses
        WeightsFile.of(result, sampler.seed).save(folder / "weights.json")
        return
    result.trained_on, result.scores = trained_on or None, target.scores
    result.verdict = judge(result, RunFolder(folder))
    if result.objective == "target":
        print_scores(result)
        print(*conclusions(result), sep="\n")
    result.save(folder / "result.json")
    WeightsFile.of(result, sampler.seed).save(folder / "weights.json")
    write_report(folder)


def save_weights(folder: Path, sampler: TrainerSampler, mixture: Mixture) -> None:
    """Write a target search's weights to weights.json, in case the trainer never trains."""
    method = MethodResult(weights=mixture.as_dict(), test_loss={})
    result = _result(sampler, "mixmax", method, "target")
    WeightsFile.of(result, sampler.seed).save(folder / "weights.json")


def _result(sampler: TrainerSampler, name: str, method: MethodResult, objective: Any) -> Result:
    is_in_tokens = sampler.stream.unit == "tokens"
    means = dict(zip(sampler.names, sampler.stream.example_sizes.tolist(), strict=True))
    means = {group: means[group] for group in method.weights}  # without any target
    sizes = {group: round(mean * sampler.train.size_of(group)) for group, mean in means.items()}
    warnings = [NO_TEST]
    for group in sampler.train.unsized:
        sizes[group] = int(sampler.stream.amounts[sampler.names.index(group)])
        warnings.append(
            f"Dataset {group!r} has no length, so its reported size is the amount that was read."
        )
    knows_document_lengths = is_in_tokens and not sampler.is_packed
    return Result(
        track="trainer",
        unit="tokens" if is_in_tokens else "sequences",
        loss_unit="units of the Trainer's loss",
        group_sizes=sizes,
        methods={name: method},
        objective=objective,
        provenance={"mean_document_tokens": means} if knows_document_lengths else {},
        warnings=warnings,
    )
