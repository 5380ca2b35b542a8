"""weights.json, result.json and report.html, in a Trainer's output folder."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mixmix.mixture.saturation import HeldBack
from mixmix.report import write_report
from mixmix.report.verdict import judge
from mixmix.runs.folder import RunFolder
from mixmix.runs.results import ByGroup, MethodResult, Result
from mixmix.runs.weights import WeightsFile
from mixmix.training.loop import MixMaxController

NO_TEST = "The losses are on the examples that training was judged on, so they are no test of it."


def save_results(
    folder: Path, controller: MixMaxController, losses: ByGroup, settings: Mapping[str, Any]
) -> None:
    sampler, adapt = controller.sampler, settings["adapt"]
    held, is_in_tokens = HeldBack.of(controller.history), sampler.stream.unit == "tokens"
    means = dict(zip(sampler.names, sampler.stream.example_sizes.tolist(), strict=True))
    sizes = {name: round(mean * sampler.train.size_of(name)) for name, mean in means.items()}
    warnings = [NO_TEST]
    for name in sampler.train.unsized:
        sizes[name] = int(sampler.stream.amounts[sampler.names.index(name)])
        warnings.append(f"Dataset {name!r} has no length, so its size is what was read of it.")
    method = MethodResult(
        weights=controller.mixture.as_dict(),
        test_loss=losses,
        history=[stage.as_dict() for stage in controller.history] if adapt else None,
        shares=sampler.shares(),
        passes=sampler.passes(),
        useful_passes=held.useful_passes or None,
        warnings=held.sentences(),
    )
    result = Result(
        track="trainer",
        unit="tokens" if is_in_tokens else "sequences",
        loss_unit="units of the Trainer's loss",
        group_sizes=sizes,
        methods={"mixmax" if adapt is True else type(adapt).__name__ if adapt else "fixed": method},
        objective="excess" if adapt is True and settings["reference"] is not None else "worst",
        provenance={"mean_document_tokens": means} if is_in_tokens else {},
        warnings=warnings,
    )
    result.verdict = judge(result, RunFolder(folder))
    result.save(folder / "result.json")
    WeightsFile.of(result, sampler.seed).save(folder / "weights.json")
    write_report(folder)
