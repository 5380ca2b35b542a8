"""Having the parent's `__init__`, which expects one dataset, prepare each source as if alone."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import datasets

from mixmix.errors import InputError, warn
from mixmix.hf import trl_formats
from mixmix.hf.named_datasets import Named, by_column, first_row, together, warn_of_overlap
from mixmix.hf.parent import borrowed, is_from

STEPS = (
    *("map", "filter", "shuffle", "sort", "flatten", "cast", "cast_column", "with_format"),
    *("with_transform", "remove_columns", "select_columns", "rename_column", "rename_columns"),
)
"""The methods of a dataset that are repeated on the others."""
NOTABLE_LOSS = 0.1
"""The share of a source that the parent may drop without a warning."""
_SFT_PARAMETERS = (
    "dataset",
    "processing_class",
    "args",
    "packing",
    "formatting_func",
    "dataset_name",
)
"""Those of its `_prepare_dataset`, which a subclass may hide behind `*args`."""


class Sets(NamedTuple):
    sources: Named
    targets: Named

    def each(self, change: Callable[[str, Any], Any], for_targets: Any = None) -> Sets:
        return Sets(
            {name: change(name, one) for name, one in self.sources.items()},
            {name: (for_targets or change)(name, one) for name, one in self.targets.items()},
        )


class Preparation:
    """The parent is shown a stand-in: one source, with all the datasets behind it.

    Whatever the parent does to the stand-in is done to each of them, and gives a new stand-in.
    """

    def __init__(self, trainer: Any, parents: Mapping[str, Any], source_column: str | None) -> None:
        self._trainer, self._column = trainer, source_column
        self._takes_several = is_from(trainer, "sentence_transformers")
        self._is_trl, args = is_from(trainer, "trl"), parents.get("args")
        is_skipped = (getattr(args, "dataset_kwargs", None) or {}).get("skip_prepare_dataset")
        self._is_sft = is_from(trainer, "trl", "SFTTrainer")
        self._converts = self._is_sft and not is_skipped and not parents.get("formatting_func")
        self._text_field = getattr(args, "dataset_text_field", "text")
        self._has_images = False
        self._behind: list[tuple[Any, Sets]] = []

    def shown(self, sets: Sets) -> Any:
        """The parent's `train_dataset`."""
        sets = sets.each(self._readable)
        for name, examples in sets.targets.items():
            warn_of_overlap(f"the target {name!r}", examples, sets.sources)
        if self._takes_several:
            return datasets.DatasetDict(sets.sources)
        self._has_images = self._is_trl and any(map(trl_formats.has_images, sets.sources.values()))
        if self._has_images:
            sets = Sets(*map(trl_formats.with_images, sets))

        # From the one that it sees, TRL sets up its chat template and checks its settings.
        def suitability(name: str) -> tuple[bool, bool]:
            source = sets.sources[name]
            return trl_formats.has_turns(source), not trl_formats.has_completions(source)

        self._lead = (
            max(sets.sources, key=suitability) if self._is_trl else next(iter(sets.sources))
        )
        return self._stand_in(sets)

    def shown_for_evaluation(self, given: Any, names: Named) -> Any:
        """The parent's `eval_dataset`."""
        if self._column and self._column in first_row(given):
            given = by_column(given, self._column, names)
        if given is None:
            return None
        named = given if isinstance(given, Mapping) else {"eval_dataset": given}
        named = {str(name): self._readable(str(name), each) for name, each in named.items()}
        named = trl_formats.with_images(named) if self._has_images else named
        return together(named) if isinstance(given, Mapping) else named["eval_dataset"]

    def outcome(self, sets: Sets) -> Sets:
        """The datasets as the parent's `__init__` has left them."""
        trainer, made = self._trainer, self._trainer.train_dataset
        found, self._behind = self._sets_behind(made), []
        if self._has_images and getattr(trainer.args, "completion_only_loss", False) is None:
            has_both = (
                len(set(map(trl_formats.has_completions, (found or sets).sources.values()))) > 1
            )
            if has_both and hasattr(trainer.data_collator, "completion_only_loss"):
                trainer.data_collator = trl_formats.EitherFormat(trainer.data_collator)
        if self._takes_several:
            return Sets(dict(made), sets.targets)
        if found is None and (len(sets.sources) > 1 or sets.targets):
            raise InputError(
                f"{type(trainer).__name__}.__init__ replaces its train_dataset in a way that "
                "cannot be repeated for each source. Have it use `map` or `filter`, or prepare the "
                "sources before you give them."
            )
        return found or Sets(dict.fromkeys(sets.sources, made), {})

    def repeated(self, method: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        """Call a method of the parent's on its `dataset`, or on each that is behind it."""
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
            return self._prepared(call, given, name, self._readable(name, given["dataset"]))
        # The search tells a target's examples apart, so they are never packed.
        for_targets = partial(self._prepared, call, given | {"packing": False})
        return self._stand_in(sets.each(partial(self._prepared, call, given), for_targets))

    def _prepared(
        self, call: Callable[..., Any], given: dict[str, Any], name: str, dataset: Any
    ) -> Any:
        trainer, args, own = self._trainer, given.get("args"), {}
        if self._converts and not (
            trainer.chat_template or given["processing_class"].chat_template
        ):
            dataset = trl_formats.without_turns(dataset)
        if getattr(args, "completion_only_loss", False) is None:
            own["completion_only_loss"] = trl_formats.has_completions(dataset)
        if own.get("completion_only_loss") and given.get("formatting_func"):
            warn(f"{name!r} has prompts and completions, so formatting_func is not applied to it.")
            given = given | {"formatting_func": None}
        try:
            with borrowed(trainer, **own):
                prepared = call(**given | {"dataset": dataset})
        except Exception as error:
            error.add_note(f"This happened while the dataset {name!r} was being prepared.")
            raise
        if self._is_trl and not given.get("packing"):
            _account_for_dropped_rows(name, dataset, prepared, args)
        return prepared

    def _readable(self, name: str, dataset: Any) -> Any:
        if not (self._is_trl or self._takes_several):
            return dataset
        dataset = trl_formats.as_table(dataset)
        if self._takes_several:  # it trains on every column
            row = first_row(dataset)
            idle = [key for key, value in row.items() if key == self._column or value is None]
            return dataset.remove_columns(idle) if idle and self._column else dataset
        dataset = trl_formats.without_empty_columns(dataset)
        return trl_formats.for_sft(name, dataset, self._text_field) if self._converts else dataset

    def _stand_in(self, sets: Sets) -> Any:
        shown = sets.sources[self._lead]
        if isinstance(shown, datasets.Dataset | datasets.IterableDataset):
            shown = copy.copy(shown)  # a stream's copy shares its attributes until they are set
            shown.__dict__ = vars(shown) | {step: self._on_each(sets, step) for step in STEPS}
        self._behind.append((shown, sets))
        return shown

    def _on_each(self, sets: Sets, step: str) -> Callable[..., Any]:
        def on_each(*arguments: Any, **named: Any) -> Any:
            return self._stand_in(sets.each(lambda _, one: getattr(one, step)(*arguments, **named)))

        return on_each

    def _sets_behind(self, dataset: Any) -> Sets | None:
        return next((sets for shown, sets in self._behind if shown is dataset), None)


def _account_for_dropped_rows(name: str, given: Any, prepared: Any, args: Any) -> None:
    """TRL drops the rows of which truncation leaves nothing to learn."""
    cause = f"max_length={getattr(args, 'max_length', None)} cuts off"
    if first_row(given) and not first_row(prepared):
        raise InputError(f"{cause} every answer of {name!r}. Raise it, or leave that dataset out.")
    if isinstance(prepared, datasets.Dataset) and len(prepared) < (1 - NOTABLE_LOSS) * len(given):
        dropped = f"{len(given) - len(prepared):,} of the {len(given):,}"
        warn(f"{cause} {dropped} answers of {name!r}, so those rows are left out.")
