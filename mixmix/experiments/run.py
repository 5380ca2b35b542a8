"""One run from start to end, for any track."""

from __future__ import annotations

from pathlib import Path
from pkgutil import resolve_name

from mixmix.errors import warn
from mixmix.experiments.continuing import folder_for, joined
from mixmix.experiments.run_config import TRACKS
from mixmix.runs.base_config import RunConfig
from mixmix.runs.folder import RunFolder
from mixmix.runs.kept_warnings import collect_warnings
from mixmix.runs.log import RunLog
from mixmix.runs.results import Result
from mixmix.runs.weights import WeightsFile


def train(config: RunConfig) -> tuple[Result, Path]:
    """Run, or continue, what `config` describes. Returns the result and the run folder."""
    with RunFolder.open(folder_for(config)) as folder:
        config = joined(config, folder)
        folder.save_config(config)
        with RunLog.open(config, folder) as log:
            return _run(config, folder, log), folder.path


def _run(config: RunConfig, folder: RunFolder, log: RunLog) -> Result:
    run_track = resolve_name(f"mixmix.experiments.{TRACKS[config.track].run}")
    with collect_warnings() as warned:
        result: Result = run_track(config, folder, log)
    of_methods = {text for method in result.methods.values() for text in method.warnings}
    everything = dict.fromkeys([*result.warnings, *warned])
    result.warnings = [text for text in everything if text not in of_methods]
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
