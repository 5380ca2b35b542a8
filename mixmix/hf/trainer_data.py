"""Keep a Trainer's sampler, held-out data and initial weights in sync with its attributes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mixmix.errors import InputError
from mixmix.hf.batches import DataSettings, TrainerSampler
from mixmix.hf.loader import ParentLoader
from mixmix.hf.named_datasets import Named, as_dataset_dict, warn_of_overlap
from mixmix.hf.trainer_stages import MixMaxStages
from mixmix.mixture.saturation import SAFE_PASSES

SAMPLER_ARGUMENTS = (
    *("seed", "data_seed", "max_steps", "num_train_epochs", "gradient_accumulation_steps"),
    *("remove_unused_columns", "train_sampling_strategy"),
)
"""Training arguments that affect the held-out split, the batches or the initial weights."""


class TrainerData:
    """Owns a Trainer's sampler, and rebuilds it when the Trainer's data or arguments change.

    Training scripts often replace a dataset or the collator after creating the trainer.

    Args:
        build_loader: the parent's `get_train_dataloader`.
    """

    def __init__(
        self,
        trainer: Any,
        build_loader: Callable[[], Any],
        settings: DataSettings,
        targets: Named,
        stages: MixMaxStages,
    ) -> None:
        self._trainer, self._build_loader, self._stages = trainer, build_loader, stages
        self.settings, self.targets = settings, targets
        self._split_off: Named = {}
        self._build_sampler(groups_rows=True)

    def rebuild_if_changed(self, groups_rows: bool = True) -> None:
        """Rebuild the sampler if the datasets, collator or relevant arguments have changed."""
        objects, values = self._sampler_inputs()
        old_objects, old_values = self._taken
        is_same = values == old_values and list(map(id, objects)) == list(map(id, old_objects))
        if not is_same or groups_rows != self.sampler.loader.groups_rows:
            self._build_sampler(groups_rows)

    def _build_sampler(self, groups_rows: bool) -> None:
        trainer = self._trainer
        sources = {str(name): each for name, each in trainer.train_dataset.items()}
        # Automatic splits are not reused: they are split again from the current sources.
        held_out = {
            name: each
            for name, each in self._eval_sets().items()
            if name in sources and name not in self._split_off
        }
        loader = ParentLoader(trainer, self._build_loader, groups_rows)
        self.sampler: TrainerSampler = TrainerSampler(
            trainer, loader, sources, held_out, self.settings
        )
        self._set_first_weights()
        targets = loader.grouped(self.targets).in_memory() if self.targets else None
        self._stages.use(self.sampler, targets)
        self._extend_eval_dataset(held_out)
        if self._stages.settings["adapt"] is not False and not self.targets:
            for name, examples in held_out.items():
                warn_of_overlap(f"the held-out set {name!r}", examples, {name: sources[name]})
        self._taken: tuple[list[Any], list[Any]] = self._sampler_inputs()

    def _set_first_weights(self) -> None:
        sampler, stages, weights = self.sampler, self._stages, self.settings.weights
        passes = stages.settings["max_passes"] or SAFE_PASSES
        stays_even = stages.is_fine_tuning or not sampler.has_loss
        if stages.search or stages.is_chosen:
            sampler.mixture = stages.first_weights
        elif weights is None and stays_even and stages.settings["adapt"] is not True:
            sampler.mixture = sampler.budget.even_examples(passes)
        elif isinstance(weights, str) and weights == "unimax":
            sampler.mixture = sampler.budget.named("unimax", max_passes=passes)

    def _extend_eval_dataset(self, held_out: Named) -> None:
        """Add the automatic held-out splits to the Trainer's `eval_dataset`.

        If the user gave an `eval_dataset` and none of its sets has a source's name, it stays as is.
        """
        trainer, given, old_splits = self._trainer, self._eval_sets(), self._split_off
        is_named = trainer.eval_dataset is None or isinstance(trainer.eval_dataset, dict)
        if is_named and (held_out or old_splits or (self.sampler.needs_held_out and not given)):
            validation = self.sampler.validation.as_datasets()
            others = {name: each for name, each in given.items() if name not in old_splits}
            changed = {n: each for n, each in given.items() if old_splits.get(n, each) is not each}
            trainer.eval_dataset = as_dataset_dict(others | validation | changed)
            self._split_off = {n: each for n, each in validation.items() if n not in held_out}

    def _eval_sets(self) -> Named:
        sets = self._trainer.eval_dataset
        return sets if isinstance(sets, dict) else {}

    def _sampler_inputs(self) -> tuple[list[Any], list[Any]]:
        """Return the sampler's inputs: objects compared by identity, and values compared by ==."""
        trainer = self._trainer
        sources = trainer.train_dataset
        if not isinstance(sources, Mapping):
            raise InputError("Set train_dataset to a mapping, with a dataset for each source.")
        values = [
            list(sources),
            trainer._train_batch_size,
            *map(vars(trainer.args).get, SAMPLER_ARGUMENTS),
        ]
        return [trainer.data_collator, *sources.values(), *self._eval_sets().values()], values
