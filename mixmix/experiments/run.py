"""Carry out a run of any track, from its config to its weights and report."""

from __future__ import annotations

from pathlib import Path
from pkgutil import resolve_name

from mixmix.errors import warn
from mixmix.experiments.continuing import folder_for, merge_with_stored
from mixmix.experiments.run_config import TRACKS
from mixmix.runs.base_config import RunConfig
from mixmix.runs.folder import RunFolder
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result
from mixmix.runs.weights import WeightsFile


def train(config: RunConfig) -> tuple[Result, Path]:
    """Start or resume the run that `config` describes, and return its result and folder."""
    with RunFolder.open(folder_for(config)) as folder:
        config = merge_with_stored(config, folder)
        folder.save_config(config)
        with RunLog.open(config, folder) as log:
            return _run(config, folder, log), folder.path


def _run(config: RunConfig, folder: RunFolder, log: RunLog) -> Result:
    """Call the track's `run` function, then write the weights, the result and the report."""
    run_track = resolve_name(f"mixmix.experiments.{TRACKS[config.track].run}")
    with collect_warnings() as warned:
        result: Result = run_track(config, folder, log)
    method_warnings = {text for method in result.methods.values() for text in method.warnings}
    all_warnings = dict.fromkeys([*result.warnings, *warned])
    result.warnings = [text for text in all_warnings if text not in method_warnings]
    if folder.writes:
        from mixmix.report import write_report
        from mixmix.report.verdict import judge

        if result.methods[result.lead].weights:
            WeightsFile.of(result, config.seed).save(folder.path / "weights.json")
        if result.is_tested:
            result.verdict = judge(result, folder)
            for message in result.verdict.warnings:
                warn(message)
            result.save(folder.path / "result.json")
            write_report(folder.path)
            log.finish(result)
    return result
