"""A Trainer's sampler, held-out data and first weights, kept in step with its attributes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mixmix.errors import InputError
from mixmix.hf.batches import DataSettings, TrainerSampler
from mixmix.hf.loader import ParentLoader
from mixmix.hf.named_datasets import Named, together, warn_of_overlap
from mixmix.hf.trainer_stages import MixMaxStages
from mixmix.mixture.saturation import SAFE_PASSES

SHAPING = (
    *("seed", "data_seed", "max_steps", "num_train_epochs", "gradient_accumulation_steps"),
    *("remove_unused_columns", "train_sampling_strategy"),
)
"""The training arguments that the split, the batches and the first weights depend on."""


class TrainerData:
    """Recipes often replace a dataset or the collator after the trainer is made.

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
        self._take(groups_rows=True)

    def follow_changes(self, groups_rows: bool = True) -> None:
        """Make the sampler anew, if anything that it was made from has changed."""
        (objects, values), (were, had) = self._made_from(), self._taken
        is_same = values == had and list(map(id, objects)) == list(map(id, were))
        if not is_same or groups_rows != self.sampler.loader.groups_rows:
            self._take(groups_rows)

    def _take(self, groups_rows: bool) -> None:
        trainer = self._trainer
        sources = {str(name): each for name, each in trainer.train_dataset.items()}
        # What was split off is split off again: a copy that the user has changed is in the source.
        held_out = {
            name: each
            for name, each in self._evaluated().items()
            if name in sources and name not in self._split_off
        }
        loader = ParentLoader(trainer, self._build_loader, groups_rows)
        self.sampler: TrainerSampler = TrainerSampler(
            trainer, loader, sources, held_out, self.settings
        )
        self._set_first_weights()
        targets = loader.grouped(self.targets).in_memory() if self.targets else None
        self._stages.use(self.sampler, targets)
        self._offer_for_evaluation(held_out)
        if self._stages.settings["adapt"] is not False and not self.targets:
            for name, examples in held_out.items():
                warn_of_overlap(f"the held-out set {name!r}", examples, {name: sources[name]})
        self._taken: tuple[list[Any], list[Any]] = self._made_from()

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

    def _offer_for_evaluation(self, held_out: Named) -> None:
        """Add what is split off to `eval_dataset`, unless that has only sets of the user's own."""
        trainer, given, earlier = self._trainer, self._evaluated(), self._split_off
        is_named = trainer.eval_dataset is None or isinstance(trainer.eval_dataset, dict)
        if is_named and (held_out or earlier or (self.sampler.needs_held_out and not given)):
            validation = self.sampler.validation.as_datasets()
            others = {name: each for name, each in given.items() if name not in earlier}
            changed = {n: each for n, each in given.items() if earlier.get(n, each) is not each}
            trainer.eval_dataset = together(others | validation | changed)
            self._split_off = {n: each for n, each in validation.items() if n not in held_out}

    def _evaluated(self) -> Named:
        return sets if isinstance(sets := self._trainer.eval_dataset, dict) else {}

    def _made_from(self) -> tuple[list[Any], list[Any]]:
        """Objects, which are compared by identity, and values."""
        trainer = self._trainer
        if not isinstance(sources := trainer.train_dataset, Mapping):
            raise InputError("Set train_dataset to a mapping, with a dataset for each source.")
        values = [list(sources), trainer._train_batch_size, *map(vars(trainer.args).get, SHAPING)]
        return [trainer.data_collator, *sources.values(), *self._evaluated().values()], values
