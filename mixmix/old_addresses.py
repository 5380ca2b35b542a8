"""Keep the import paths of earlier releases working, for programs and for pickles.

When you move or rename a module or a class that a release had, add a line to `MOVED`.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

MOVED = {
    # Packages and modules, by their path within mixmix. A package's line covers all its modules.
    "data.corpus": "corpus",
    "data.corpus.config": "corpus.corpus_config",
    "data.corpus.formats": "corpus.file_kinds",
    "data.markov": "data.markov_chains",
    "engine": "experiments.language_models",
    "engine.checkpoints": "experiments.language_models.phase_checkpoints",
    "engine.cluster": "experiments.language_models.process_group",
    "engine.config": "experiments.language_models.training_config",
    "engine.data": "experiments.language_models.run_data",
    "engine.experiment": "experiments.language_models.language_experiment",
    "engine.models": "experiments.language_models.model_building",
    "engine.sharding": "experiments.language_models.language_experiment",
    "engine.threads": "experiments.language_models.phases",
    "experts": "search",
    "experts.evidence": "search.experts",
    "experts.search": "search.target_search",
    "experts.store": "search.expert_cache",
    "experts.tuning": "search.short_fine_tunes",
    "export.configs": "export.config_formats",
    "export.programs": "export.python_formats",
    "hf.checkpoints": "hf.partial_checkpoints",
    "hf.controller": "hf.trainer_controller",
    "hf.data": "hf.trainer_data",
    "hf.formats": "hf.trl_formats",
    "hf.results": "hf.output_files",
    "hf.rounds": "hf.length_grouping",
    "hf.sources": "hf.named_datasets",
    "hf.stages": "hf.trainer_stages",
    "keeping": "training.keep",
    "keeping.examples": "training.keep.kept_examples",
    "keeping.plan": "training.keep.sample_budget",
    "keeping.sampling": "training.keep.generation",
    "keeping.sets": "training.keep.kept_sets",
    "keeping.weight": "training.keep.loss_weight",
    "kernels": "training.kernels",
    "law.budget": "law.compute_budget",
    "law.divergence": "law.pooling",
    "law.drift": "law.size_effects",
    "law.ensemble": "law.model_average",
    "law.log": "law.checkpoint_rows",
    "law.prior": "law.sampling",
    "methods": "experiments.methods",
    "methods.doremi": "experiments.methods.doremi_method",
    "methods.groupdro": "experiments.methods.groupdro_method",
    "methods.mixmax_text.designs": "experiments.methods.mixmax_text.by_law",
    "reading": "readers",
    "reading.forms": "readers.record_forms",
    "reading.prompts": "readers.record_forms",
    "reading.tables.files": "readers.tables.table_paths",
    "reading.tables.layout": "readers.tables.table_layout",
    "reading.tables.rows": "readers.tables.delimited_text",
    "report.corpus": "report.corpus_summary",
    "run_tables": "logs",
    "run_tables.fitting": "logs.fit_logs",
    "run_tables.layout": "logs.log_options",
    "run_tables.logs": "logs.parsing",
    "run_tables.logs.cells": "logs.parsing.compound_cells",
    "run_tables.logs.columns": "logs.parsing.weight_columns",
    "run_tables.logs.names": "logs.parsing.column_names",
    "run_tables.logs.runs": "logs.parsing.run_rows",
    "run_tables.metrics.evidence": "logs.metrics.value_tests",
    "run_tables.planning": "logs.plan_runs",
    "run_tables.reading": "logs.read_logs",
    "runs.config": "runs.base_config",
    "runs.export": "export",
    "runs.fit": "runs.fit_file",
    "runs.notices": "runs.kept_warnings",
    "score_files": "cli.score_files",
    "tabular.experiment": "tabular.table_experiment",
    "tabular.fitting": "tabular.fit_and_select",
    "tabular.groups": "tabular.group_labels",
    "tabular.inputs": "tabular.frames",
    "tabular.models": "tabular.weighted_fit",
    "tabular.oracle": "tabular.table_experiment",
    "tabular.plan": "tabular.boosting_plan",
    "tabular.proxies": "tabular.group_models",
    "tracks": "experiments",
    "tracks.checks": "experiments.method_checks",
    "tracks.config": "experiments.run_config",
    "tracks.language": "experiments.language_comparison",
    "tracks.markov.config": "experiments.markov.markov_config",
    "tracks.markov.recipe": "experiments.markov.markov_run",
    "tracks.tabular": "experiments.tables",
    "tracks.tabular.comparing": "experiments.tables.table_comparison",
    "tracks.tabular.config": "experiments.tables.table_config",
    "tracks.tabular.example": "experiments.tables.table_run",
    "tracks.tabular.measure": "experiments.tables.table_comparison",
    "tracks.tabular.predict": "experiments.tables.prediction",
    "tracks.tabular.recipe": "experiments.tables.table_run",
    "tracks.tabular.saved": "experiments.tables.saved_model",
    "tracks.text.comparing": "experiments.text.text_comparison",
    "tracks.text.config": "experiments.text.text_config",
    "tracks.text.examples": "experiments.text.text_rows",
    "tracks.text.keeping": "experiments.text.text_kept_sets",
    "tracks.text.recipe": "experiments.text.text_run",
    "tracks.text.targets": "experiments.text.text_targets",
    "tracks.train": "experiments.run",
    "training.accumulation": "training.module",
    "training.cross_entropy": "training.kernels.cross_entropy",
    "training.divergence": "training.module",
    "training.evidence": "training.stream_learner",
    "training.gptneo": "training.kernels.gptneo",
    "training.keeper": "training.keep.keeper",
    "training.language": "training.causal_lm",
    "training.linear": "training.kernels",
    "training.muon": "training.kernels.muon",
    "training.optim": "training.causal_lm",
    "training.running": "training.stream_learner",
    "training.scoring": "training.example_losses",
    "training.stages": "training.stage_driver",
    # Single names, as "old module:old name", each with its full address today.
    "experts.store:Expert": "mixmix.search.experts:Expert",
    "training.language:Schedule": "mixmix.training.causal_lm:OptimizerSettings",
    "training.linear:FastLinear": "torch.nn:Linear",
    "training.optim:Schedule": "mixmix.training.causal_lm:OptimizerSettings",
}


def install() -> None:
    """Make every old address importable."""
    # First in line, since a stale __pycache__ folder would otherwise import as an empty package.
    sys.meta_path.insert(0, _OldAddressImporter())


def _new_module(old: str) -> str | None:
    """Return today's name for the module `old`, or None if it has not moved."""
    parts = old.split(".")
    if parts[0] != "mixmix":
        return None
    for end in range(len(parts), 1, -1):
        if new := MOVED.get(".".join(parts[1:end])):
            return ".".join(["mixmix", new, *parts[end:]])
    return None


def _look_up(old_module: str, new_module: str, name: str) -> Any:
    if name.startswith("__") and name != "__all__":
        raise AttributeError(name)  # `inspect` probes every module, which must not start an import
    if address := MOVED.get(f"{old_module.removeprefix('mixmix.')}:{name}"):
        return resolve_name(address)
    return getattr(import_module(new_module), name)


class _OldAddressImporter:
    """Imports an old address as an empty module that forwards each name to the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        new = _new_module(name)
        if new is None or find_spec(new) is None:
            return None
        return ModuleSpec(name, self, loader_state=new, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = partial(_look_up, module.__name__, module.__spec__.loader_state)
