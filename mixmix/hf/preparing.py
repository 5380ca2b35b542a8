"""Make the parent Trainer's `__init__`, which expects one dataset, preprocess every source."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import datasets

from mixmix.errors import InputError, warn
from mixmix.hf import trl_formats
from mixmix.hf.named_datasets import (
    Named,
    as_dataset_dict,
    first_row,
    split_by_column,
    warn_of_overlap,
)
from mixmix.hf.parent import inherits_from, override_attributes

DATASET_METHODS = (
    *("map", "filter", "shuffle", "sort", "flatten", "cast", "cast_column", "with_format"),
    *("with_transform", "remove_columns", "select_columns", "rename_column", "rename_columns"),
)
"""Dataset methods that, when called on the stand-in, are applied to every source and target."""
MAX_DROPPED_FRACTION = 0.1
"""Largest fraction of a source's rows that preprocessing may drop without a warning."""
_SFT_PARAMETERS = (
    "dataset",
    "processing_class",
    "args",
    "packing",
    "formatting_func",
    "dataset_name",
)
"""Parameters of `SFTTrainer._prepare_dataset`, which a subclass may hide behind `*args`."""


class Sets(NamedTuple):
    sources: Named
    targets: Named

    def each(self, change: Callable[[str, Any], Any], for_targets: Any = None) -> Sets:
        """Apply `change(name, dataset)` to every dataset, or `for_targets` to targets if given."""
        return Sets(
            {name: change(name, one) for name, one in self.sources.items()},
            {name: (for_targets or change)(name, one) for name, one in self.targets.items()},
        )


class Preparation:
    """Applies the parent Trainer's dataset preprocessing to every source and target.

    The parent's `__init__` receives a stand-in: a copy of one source that represents all the
    datasets. Any transformation of the stand-in is applied to each of them, and returns a new
    stand-in.
    """

    def __init__(self, trainer: Any, parents: Mapping[str, Any], source_column: str | None) -> None:
        self._trainer, self._column = trainer, source_column
        self._takes_several = inherits_from(trainer, "sentence_transformers")
        self._is_trl, args = inherits_from(trainer, "trl"), parents.get("args")
        is_skipped = (getattr(args, "dataset_kwargs", None) or {}).get("skip_prepare_dataset")
        self._is_sft = inherits_from(trainer, "trl", "SFTTrainer")
        self._converts = self._is_sft and not is_skipped and not parents.get("formatting_func")
        self._text_field = getattr(args, "dataset_text_field", "text")
        self._has_images = False
        self._behind: list[tuple[Any, Sets]] = []

    def train_dataset(self, sets: Sets) -> Any:
        """Return the `train_dataset` to pass to the parent's `__init__`."""
        sets = sets.each(self._convert)
        for name, examples in sets.targets.items():
            warn_of_overlap(f"the target {name!r}", examples, sets.sources)
        if self._takes_several:
            return datasets.DatasetDict(sets.sources)
        self._has_images = self._is_trl and any(map(trl_formats.has_images, sets.sources.values()))
        if self._has_images:
            sets = Sets(*map(trl_formats.with_images, sets))

        # TRL sets up its chat template and checks its settings from the one source that it sees.
        def suitability(name: str) -> tuple[bool, bool]:
            source = sets.sources[name]
            return trl_formats.has_turns(source), not trl_formats.has_completions(source)

        names = list(sets.sources)
        self._lead = max(names, key=suitability) if self._is_trl else names[0]
        return self._stand_in(sets)

    def eval_dataset(self, given: Any, names: Named) -> Any:
        """Return the `eval_dataset` to pass to the parent's `__init__`."""
        if self._column and self._column in first_row(given):
            given = split_by_column(given, self._column, names)
        if given is None:
            return None
        named = given if isinstance(given, Mapping) else {"eval_dataset": given}
        named = {str(name): self._convert(str(name), each) for name, each in named.items()}
        named = trl_formats.with_images(named) if self._has_images else named
        return as_dataset_dict(named) if isinstance(given, Mapping) else named["eval_dataset"]

    def prepared_sets(self, sets: Sets) -> Sets:
        """Return the sources and targets as preprocessed by the parent's `__init__`."""
        trainer, made = self._trainer, self._trainer.train_dataset
        found, self._behind = self._sets_behind(made), []
        if self._has_images and getattr(trainer.args, "completion_only_loss", False) is None:
            sources = (found or sets).sources.values()
            has_both_formats = len(set(map(trl_formats.has_completions, sources))) > 1
            if has_both_formats and hasattr(trainer.data_collator, "completion_only_loss"):
                trainer.data_collator = trl_formats.EitherFormat(trainer.data_collator)
        if self._takes_several:
            return Sets(dict(made), sets.targets)
        if found is None and (len(sets.sources) > 1 or sets.targets):
            raise InputError(
                f"{type(trainer).__name__}.__init__ replaces its train_dataset in a way that "
                "cannot be repeated for each source. Change it to use `map` or `filter`, or "
                "preprocess the sources before passing them in."
            )
        return found or Sets(dict.fromkeys(sets.sources, made), {})

    def call_on_each(self, method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """Call a parent's method on its `dataset`, or on every dataset if that is a stand-in."""
        names = _SFT_PARAMETERS if self._is_sft else _SFT_PARAMETERS[:3]
        given = dict(zip(names, arguments, strict=False)) | named

        def call(**changed: Any) -> Any:
            first = (changed.get(name, given[name]) for name in names[: len(arguments)])
            rest = {name: changed.get(name, value) for name, value in named.items()}
            return method(*first, *arguments[len(names) :], **rest)

        if (sets := self._sets_behind(given.get("dataset"))) is None:
            if not self._is_sft:
                return call()
            name = given.get("dataset_name", "eval_dataset")
            return self._prepare_one(call, given, name, self._convert(name, given["dataset"]))
        # The search scores a target's examples one by one, so they are never packed.
        for_targets = partial(self._prepare_one, call, given | {"packing": False})
        return self._stand_in(sets.each(partial(self._prepare_one, call, given), for_targets))

    def _prepare_one(
        self, call: Callable[..., Any], given: dict[str, Any], name: str, dataset: Any
    ) -> Any:
        """Run the parent's preprocessing on one dataset, with the settings that suit its format."""
        trainer, args = self._trainer, given.get("args")
        overrides = {}
        if self._converts and not (
            trainer.chat_template or given["processing_class"].chat_template
        ):
            dataset = trl_formats.without_turns(dataset)
        if getattr(args, "completion_only_loss", False) is None:
            overrides["completion_only_loss"] = trl_formats.has_completions(dataset)
        if overrides.get("completion_only_loss") and given.get("formatting_func"):
            warn(f"{name!r} has prompts and completions, so formatting_func is not applied to it.")
            given = given | {"formatting_func": None}
        try:
            with override_attributes(trainer, **overrides):
                prepared = call(**given | {"dataset": dataset})
        except Exception as error:
            error.add_note(f"This happened while the dataset {name!r} was being prepared.")
            raise
        if self._is_trl and not given.get("packing"):
            _check_dropped_rows(name, dataset, prepared, args)
        return prepared

    def _convert(self, name: str, dataset: Any) -> Any:
        """Convert a dataset to a type and format that TRL or sentence-transformers accepts."""
        if not (self._is_trl or self._takes_several):
            return dataset
        dataset = trl_formats.as_table(dataset)
        if self._takes_several:  # sentence-transformers trains on every column
            row = first_row(dataset)
            unused = [key for key, value in row.items() if key == self._column or value is None]
            return dataset.remove_columns(unused) if unused and self._column else dataset
        dataset = trl_formats.without_empty_columns(dataset)
        return (
            trl_formats.to_sft_format(name, dataset, self._text_field)
            if self._converts
            else dataset
        )

    def _stand_in(self, sets: Sets) -> Any:
        """Return a copy of the lead source whose dataset methods transform all of `sets`."""
        stand_in = sets.sources[self._lead]
        if isinstance(stand_in, datasets.Dataset | datasets.IterableDataset):
            stand_in = copy.copy(stand_in)  # a copied stream shares `__dict__`, so replace that too
            stand_in.__dict__ = vars(stand_in) | {
                step: self._on_each(sets, step) for step in DATASET_METHODS
            }
        self._behind.append((stand_in, sets))
        return stand_in

    def _on_each(self, sets: Sets, step: str) -> Callable[..., Any]:
        def on_each(*arguments: Any, **named: Any) -> Any:
            return self._stand_in(sets.each(lambda _, one: getattr(one, step)(*arguments, **named)))

        return on_each

    def _sets_behind(self, dataset: Any) -> Sets | None:
        """Return the datasets that a stand-in represents, or None if `dataset` is no stand-in."""
        return next((sets for stand_in, sets in self._behind if stand_in is dataset), None)


def _check_dropped_rows(name: str, given: Any, prepared: Any, args: Any) -> None:
    """Warn if TRL dropped many rows whose answers were truncated away, and raise if all were."""
    cause = f"max_length={getattr(args, 'max_length', None)} cuts off"
    if first_row(given) and not first_row(prepared):
        raise InputError(
            f"{cause} every answer of {name!r}. Raise max_length, or remove that dataset."
        )
    if isinstance(prepared, datasets.Dataset) and len(prepared) < (1 - MAX_DROPPED_FRACTION) * len(
        given
    ):
        dropped = f"{len(given) - len(prepared):,} of the {len(given):,}"
        warn(f"{cause} {dropped} answers of {name!r}, so those rows are left out.")
