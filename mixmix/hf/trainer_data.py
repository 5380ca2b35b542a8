"""Keep a Trainer's sampler, held-out data and initial weights in sync with its attributes."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from mixmix.errors import InputError, MixmixWarning
from mixmix.hf.batches import DataSettings, TrainerSampler
from mixmix.hf.example_checks import HELD_OUT, SOURCE, TARGET, OverlapCheck, held_out_sets
from mixmix.hf.loader import ParentLoader
from mixmix.hf.named_datasets import Named, as_dataset_dict
from mixmix.hf.pool import selected_sources
from mixmix.hf.trainer_stages import MixMaxStages
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.runs.target_results import RecipeChoice
from mixmix.search.recipes import schedule_of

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
        overlap: OverlapCheck,
    ) -> None:
        self._trainer, self._build_loader, self._stages = trainer, build_loader, stages
        self.settings, self.targets = settings, targets
        self._split_off: Named = {}
        self._overlap = overlap
        self._build_sampler()

    def rebuild_if_changed(self, release: str | None = None) -> None:
        """Rebuild the sampler if the datasets, collator, relevant arguments or release changed."""
        (collator, *datasets), values = self._sampler_inputs()
        (old_collator, *old_datasets), old_values = self._taken
        if has_new_data := list(map(id, datasets)) != list(map(id, old_datasets)):
            trainer = self._trainer
            given = {n: each for n, each in self._eval_sets().items() if n not in self._split_off}
            held_out = held_out_sets(self.targets, given)
            sources = self._overlap(trainer.train_dataset, held_out, trainer.processing_class)
            trainer.train_dataset = as_dataset_dict(sources)
        has_new_release = release not in (None, self.settings.release)
        if has_new_data or has_new_release or collator is not old_collator or values != old_values:
            self.settings = self.settings._replace(release=release or self.settings.release)
            self._build_sampler()

    def prepare_run(self, saved: Mapping[str, Any] | None, older_sets: Callable[[], Named]) -> None:
        """Bring the sampler up to date for a new run, or for the one that `saved` is the state of.

        A resumed run reads its data as its own release did. `older_sets` gives that of 0.3.
        """
        release = "0.4" if saved is None else saved.get("data_release")
        release = release or ("0.3" if saved and saved.get("groups_rows") else "0.2")
        if release != "0.4" and self.settings.release == "0.4":
            self._replace_sets(older_sets())
        self.rebuild_if_changed(release)

    def _replace_sets(self, by_words: Named) -> None:
        """Replace the datasets that `by_words` has, by the words that name them in a message."""
        trainer = self._trainer
        kinds = {SOURCE: trainer.train_dataset, TARGET: self.targets, HELD_OUT: self._eval_sets()}
        for words, named in kinds.items():
            for name in named:
                named[name] = by_words.get(words.format(name), named[name])

    def add_targets(self, choice: RecipeChoice) -> None:
        """Make the next run draw from the targets too, on the schedule of the chosen recipe."""
        target, sources = self._stages.target, self.sources
        assert target.used is not None and target.judged is not None and choice.weights
        sources.load_state_dict(self._unread)  # the search, or an earlier run, has read its streams
        train = sources.train.joined(target.used).as_datasets()
        held_out = sources.validation.joined(target.judged).as_datasets()
        settings = self.settings._replace(weights=None)
        with warnings.catch_warnings(action="ignore", category=MixmixWarning):  # given already
            self.sampler: TrainerSampler = TrainerSampler(sources.loader, train, held_out, settings)
        sources.mixture = choice.weights
        schedule = schedule_of(choice.recipe, choice.weights, self.sampler)
        self._stages.use_recipe(self.sampler, schedule)

    def _build_sampler(self) -> None:
        trainer, settings = self._trainer, self.settings
        sources = {str(name): each for name, each in trainer.train_dataset.items()}
        if settings.may_select and settings.release > "0.3":
            sources = selected_sources(trainer, sources, self.targets)
        # Automatic splits are not reused: they are split again from the current sources.
        held_out = {
            name: each
            for name, each in self._eval_sets().items()
            if name in sources and name not in self._split_off
        }
        loader = ParentLoader(trainer, self._build_loader, groups_rows=settings.release != "0.2")
        self.sources: TrainerSampler = TrainerSampler(loader, sources, held_out, settings)
        """Sampler of the sources. It is also `sampler`, unless a run trains on the targets too."""
        self.sampler = self.sources
        self._set_first_weights()
        self._unread = self.sources.state_dict()
        targets = loader.grouped(self.targets, "target").in_memory() if self.targets else None
        self._stages.target.use(targets, self.sampler.seed)
        self._stages.use(self.sampler)
        self._extend_eval_dataset(held_out)
        self._stages.trained_on = self._stages.target.trained_on(self._overlap.leaks)
        self._taken: tuple[list[Any], list[Any]] = self._sampler_inputs()

    def _set_first_weights(self) -> None:
        sampler, stages, weights = self.sampler, self._stages, self.settings.weights
        passes = stages.settings["max_passes"] or SAFE_PASSES
        stays_even = stages.is_fine_tuning or not sampler.has_loss
        if stages.target.search or stages.is_chosen:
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
