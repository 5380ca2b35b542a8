"""Make the parent Trainer's `__init__`, which expects one dataset, preprocess every source."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, Sized
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import datasets

from mixmix.data.groups import is_map_style
from mixmix.errors import InputError, warn
from mixmix.hf import trl_formats
from mixmix.hf.example_checks import (
    HELD_OUT,
    SOURCE,
    TARGET,
    OverlapCheck,
    check_answers,
    column_account,
    count_tokens,
    held_out_sets,
)
from mixmix.hf.named_datasets import Named, as_dataset_dict, first_row, has_rows, split_by_column
from mixmix.hf.parent import inherits_from, override_attributes
from mixmix.hf.sft_run import SftRun
from mixmix.report.examples_table import SetAccount, print_examples
from mixmix.training.keep.generation import is_chat_model

DATASET_METHODS = (
    *("map", "filter", "shuffle", "sort", "flatten", "cast", "cast_column", "with_format"),
    *("with_transform", "remove_columns", "select_columns", "rename_column", "rename_columns"),
)
"""Dataset methods that, when called on the stand-in, are applied to every source and target."""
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

    def by_words(self) -> Named:
        """Return all the datasets by the words that name them in a message."""
        sources = {SOURCE.format(name): one for name, one in self.sources.items()}
        return sources | held_out_sets(self.targets, None)


class Preparation:
    """Applies the parent Trainer's dataset preprocessing to every source and target.

    The parent's `__init__` receives a stand-in: a copy of one source that represents all the
    datasets. Any transformation of the stand-in is applied to each of them, and returns a new
    stand-in.
    """

    def __init__(
        self,
        trainer: Any,
        parents: Mapping[str, Any],
        source_column: str | None,
        fields: Any,
        overlap: OverlapCheck,
    ) -> None:
        self._trainer, self._column, self._overlap = trainer, source_column, overlap
        self._takes_several = inherits_from(trainer, "sentence_transformers")
        self._is_trl, args = inherits_from(trainer, "trl"), parents.get("args")
        is_skipped = (getattr(args, "dataset_kwargs", None) or {}).get("skip_prepare_dataset")
        self._is_sft = inherits_from(trainer, "trl", "SFTTrainer")
        self._converts = self._is_sft and not is_skipped and not parents.get("formatting_func")
        if fields is not None and not self._converts:
            raise InputError(
                "`fields` only applies to an SFT trainer that tokenises its own data, with no "
                "formatting_func. Remove it."
            )
        self.sft = SftRun(args, fields)
        self._has_images = self._is_checked = False
        self._behind: list[tuple[Any, Sets]] = []
        self._evaluation: Any = None
        self._prepare_again: Callable[..., Any] | None = None

    def train_dataset(self, sets: Sets) -> Any:
        """Return the `train_dataset` to pass to the parent's `__init__`."""
        for what, dataset in sets.by_words().items():
            if isinstance(dataset, Sized) and is_map_style(dataset) and not len(dataset):
                raise InputError(
                    f"{what[0].upper()}{what[1:]} is empty. Give it rows, or leave it out."
                )
        sets = sets.each(self._convert, partial(self._convert, what=TARGET))
        if self._takes_several:
            return datasets.DatasetDict(sets.sources)
        self._has_images = self._is_trl and any(map(trl_formats.has_images, sets.sources.values()))
        if self._has_images:
            sets = sets.each(lambda _, one: trl_formats.with_images(one))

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
        named = {str(n): self._convert(str(n), each, HELD_OUT) for n, each in named.items()}
        if self._has_images:
            named = {name: trl_formats.with_images(each) for name, each in named.items()}
        self._evaluation = named
        return as_dataset_dict(named) if isinstance(given, Mapping) else named["eval_dataset"]

    def during_parents_init(self, tokenizer: Any) -> AbstractContextManager[None]:
        return nullcontext() if self._has_images else self.sft.without_trls_checks(tokenizer)

    def prepared_sets(self, sets: Sets) -> Sets:
        """Return the sources and targets as the parent's `__init__` left them, after checks."""
        trainer, sets = self._trainer, self._parents_sets(sets)
        if self._is_checked:
            self.sft.finish(trainer.model)
            return sets
        self.sft.choose_rule(trainer.args, trainer.processing_class, can_render=False)
        held_out = held_out_sets(sets.targets, trainer.eval_dataset)
        sources = self._overlap(sets.sources, held_out, trainer.processing_class)
        self._account(sets, getattr(trainer.args, "max_length", None), None)
        return Sets(sources, sets.targets)

    def as_release_0_3_prepared(self) -> Named:
        """Tokenise each set as TRL would on its own, to resume a checkpoint of an earlier release.

        Return the sets by their words, or none of them if they are already so.
        """
        if not (self.sft.renders and self._prepare_again):
            return {}
        sets = {what: replace(one, version=3) for what, one in self.sft.sets.items()}
        return {what: self._prepare_again(what, one.in_trl_form()) for what, one in sets.items()}

    def _parents_sets(self, sets: Sets) -> Sets:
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

        sets = self._sets_behind(given.get("dataset"))
        is_trls_own = method.__qualname__ == "SFTTrainer._prepare_dataset"
        if sets is None:
            if not self._is_sft:
                return call()
            name = given.get("dataset_name", "eval_dataset")
            dataset = self._convert(name, given["dataset"], HELD_OUT)
            tokens = self.sft.tokens(name, dataset, given["args"].dataset_num_proc)
            return self._prepare_one(call, given, name, dataset if tokens is None else tokens)
        if is_trls_own:
            sets = self._tokenised_and_checked(call, given, sets)
            given |= {"formatting_func": None}
        # The search scores a target's examples one by one, so they are never packed.
        for_targets = partial(self._prepare_one, call, given | {"packing": False})
        return self._stand_in(sets.each(partial(self._prepare_one, call, given), for_targets))

    def _tokenised_and_checked(self, call: Callable[..., Any], given: Named, sets: Sets) -> Sets:
        """Tokenise an SFT run's sets, and check them before TRL truncates and packs them."""
        args, tokenizer = given["args"], given["processing_class"]
        self.sft.choose_rule(args, tokenizer, can_render=True)

        def tokenised(name: str, dataset: Any, answers_only: bool = False) -> Any:
            with args.main_process_first():
                tokens = self.sft.tokens(name, dataset, args.dataset_num_proc, answers_only)
            if tokens is not None:
                return tokens
            with override_attributes(args, max_length=None, shuffle_dataset=False):
                return self._prepare_one(call, given | {"packing": False}, name, dataset)

        def prepare_again(what: str, dataset: Any) -> Any:
            packing = given["packing"] and not what.startswith(TARGET.partition("{")[0])
            return self._prepare_one(call, given | {"packing": packing}, what, dataset)

        self._prepare_again, self._is_checked = prepare_again, True
        held_out = held_out_sets(sets.targets, self._evaluation)
        questions = {what: tokenised(what, each, True) for what, each in held_out.items()}
        sets = sets.each(tokenised)
        sources = self._overlap(sets.sources, questions, tokenizer)
        keeps_end = args.truncation_mode == "keep_end" and args.max_length and not args.packing
        is_whole = args.packing and args.packing_strategy != "bfd"
        limit = slice(-args.max_length, None) if keeps_end else slice(args.max_length)
        self._account(sets, args.max_length, slice(None) if is_whole else limit)
        return Sets(sources, sets.targets)

    def _account(self, sets: Sets, max_length: int | None, limit: slice | None) -> None:
        """Print the table of the tokenised sets. `limit` is what truncation leaves of a row."""

        def account(words: str, name: str, dataset: Any) -> SetAccount:
            what = words.format(name)
            is_read = what in self.sft.sets
            found = self.sft.account(what) if is_read else column_account(self._trainer, dataset)
            found = count_tokens(found, dataset, limit)
            if is_read and self.sft.sets[what].conversations:
                check_answers(what, found, max_length)
            return found._replace(removed=self._overlap.removed.get(name, 0) * (words == SOURCE))

        accounts = sets.each(partial(account, SOURCE), partial(account, TARGET))
        if int(os.environ.get("RANK", 0)) == 0:
            print_examples(*accounts)

    def _prepare_one(
        self, call: Callable[..., Any], given: dict[str, Any], name: str, dataset: Any
    ) -> Any:
        """Run the parent's preprocessing on one dataset, with the settings that suit its format."""
        trainer, args = self._trainer, given.get("args")
        overrides = {}
        if self._converts and not is_chat_model(given["processing_class"]):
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
        if self._is_trl and not (given.get("packing") or self._is_checked) and has_rows(dataset):
            left = len(prepared) if isinstance(prepared, datasets.Dataset) else len(dataset)
            dropped = SetAccount([], len(dataset), in_loss=left, cut=len(dataset) - left)
            check_answers(repr(name), dropped, getattr(args, "max_length", None))
        return prepared

    def _convert(self, name: str, dataset: Any, what: str = SOURCE) -> Any:
        """Convert a dataset to a type and format that TRL or sentence-transformers accepts."""
        if not (self._is_trl or self._takes_several):
            return dataset
        dataset = trl_formats.as_table(dataset)
        if self._takes_several:  # sentence-transformers trains on every column
            row = first_row(dataset)
            unused = [key for key, value in row.items() if key == self._column or value is None]
            return dataset.remove_columns(unused) if unused and self._column else dataset
        dataset = trl_formats.without_empty_columns(dataset)
        return self.sft.read(what.format(name), name, dataset) if self._converts else dataset

    def _stand_in(self, sets: Sets) -> Any:
        """Return a copy of the lead source whose dataset methods transform all of `sets`."""
        stand_in = sets.sources[self._lead]
        if isinstance(stand_in, datasets.Dataset | datasets.IterableDataset):
            stand_in = copy.copy(stand_in)  # a copied stream shares `__dict__`, so replace that too
            stand_in.__dict__ = vars(stand_in) | {
                step: partial(self._on_each, sets, step) for step in DATASET_METHODS
            }
        self._behind.append((stand_in, sets))
        return stand_in

    def _on_each(self, sets: Sets, step: str, /, *arguments: Any, **named: Any) -> Any:
        return self._stand_in(sets.each(lambda _, one: getattr(one, step)(*arguments, **named)))

    def _sets_behind(self, dataset: Any) -> Sets | None:
        """Return the datasets that a stand-in represents, or None if `dataset` is no stand-in."""
        return next((sets for stand_in, sets in self._behind if stand_in is dataset), None)
