"""Carry out a Trainer's work for its target: search, choose how to train on it, and score it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from torch.optim.lr_scheduler import LambdaLR

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.overlap import hold_out_questions
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, first_line, warn
from mixmix.files import default_cache
from mixmix.hf.example_checks import TARGET, held_out_sets
from mixmix.hf.target import is_sharded, search_tuning
from mixmix.hf.token_rows import question_keys
from mixmix.mixture import Bounds, Mixture
from mixmix.mixture.schedule import stage_rate
from mixmix.runs.target_results import ALONE, BEFORE, Recipe, RecipeChoice, ScoreTable, TargetSearch
from mixmix.search.recipes import check_split, choose_recipe, held_out_count, score_recipe_alone
from mixmix.search.short_fine_tunes import Tuning
from mixmix.search.target_metric import Exam, Metric
from mixmix.search.target_search import SearchSettings, search_for_targets

MAX_VERDICT_EXAMPLES = 256
"""Most examples of each target that are kept out of training, for the verdict."""


@dataclass
class TargetRun:
    """State of a Trainer's work for its target. `trains` is the argument `train_on_target`."""

    trainer: Any
    search_model: Any
    trains: bool
    metric: Metric | None
    users_optimizer: Any
    used: GroupedData | None = None
    """Examples that choose the weights, and that are trained on. None if there is no target."""
    judged: GroupedData | None = None
    """Examples that the model is scored on. They are `used`, unless those are trained on."""
    search: TargetSearch | None = None
    searched_own_model: bool = False
    choice: RecipeChoice | None = None
    scores: ScoreTable | None = None
    _is_judged: dict[str, np.ndarray] = field(default_factory=dict)

    def check(self, sources: Mapping[str, Any], targets: Mapping[str, Any]) -> None:
        """Refuse settings with which the target cannot be trained on."""
        if not self.trains:
            return
        if shared := sources.keys() & targets.keys():
            raise InputError(f"A source and a target are both named {min(shared)!r}. Rename one.")
        deepspeed = getattr(self.trainer.args, "hf_deepspeed_config", None)
        follows_metric = self.trainer.args.lr_scheduler_type in ("reduce_lr_on_plateau", "greedy")
        is_deepspeeds = deepspeed and "scheduler" in deepspeed.config
        if self.trainer.lr_scheduler or follows_metric or is_deepspeeds:
            raise _own_scheduler_error()
        sets = self.trainer.eval_dataset or {}
        is_on_sources = isinstance(sets, dict) and sets.keys() <= sources.keys()
        if self.trainer.args.metric_for_best_model and is_on_sources:
            raise InputError(
                "With train_on_target, the sources' loss cannot choose the best checkpoint or stop "
                "the run, since it may rise while the target is learned. Give an eval_dataset of "
                "your task, or leave out load_best_model_at_end and metric_for_best_model."
            )

    def use(self, targets: GroupedData | None, seed: int) -> None:
        """Set the targets' examples, and hold some out if the rest are trained on."""
        self.used = self.judged = targets
        if not (targets and self.trains):
            return
        keys, counts = {}, {}
        for number, (name, dataset) in enumerate(targets.datasets.items()):
            found = question_keys(dataset)
            keys[name] = np.arange(len(dataset)) + (number << 32) if found is None else found
            counts[name] = min(held_out_count(len(dataset)), MAX_VERDICT_EXAMPLES)
        held = hold_out_questions(keys, counts, seed)
        check_split(held)
        self.used = targets.select({name: np.flatnonzero(~mask) for name, mask in held.items()})
        self.judged = targets.select({name: np.flatnonzero(mask) for name, mask in held.items()})
        self._is_judged = {TARGET.format(name): mask for name, mask in held.items()}
        trained = np.concatenate([keys[name][~mask] for name, mask in held.items()])
        for what, dataset in held_out_sets({}, self.trainer.eval_dataset).items():
            found = question_keys(dataset)
            if found is not None and (count := np.isin(found, trained).sum()):
                warn(f"{count:,} examples of {what} are in the target, and so are trained on.")

    def trained_on(self, leaks: Mapping[str, np.ndarray]) -> dict[str, int]:
        """Count each held-out set's leaked examples, but of a target only those that are judged."""
        counts = {}
        for what, is_leaked in leaks.items():
            is_judged = self._is_judged.get(what, ())
            counts[what] = int(
                (is_leaked & is_judged if len(is_judged) == len(is_leaked) else is_leaked).sum()
            )
        return {what: count for what, count in counts.items() if count}

    def find_weights(self, sampler: Mixer, settings: Mapping[str, Any]) -> Mixture:
        """Search for the sources' weights, and then for the way to train on the target."""
        assert self.used is not None
        search_settings = SearchSettings(
            Bounds(sampler.names, settings["floors"], settings["caps"]),
            default_cache() / "experts",
            settings["max_passes"],
            settings["examples"],
            self.trains,
            shows_progress=not self.trainer.args.disable_tqdm,
        )
        with self._tuning(self.search_model) as tuning:
            if self.metric:  # refuse a metric that does not suit the target before any work
                Exam.of_sample(tuning, self.used, self.metric)
            mixture, self.search = search_for_targets(tuning, sampler, self.used, search_settings)
            self.searched_own_model = self.search_model is None
            if self.trains:
                self._choose(tuning, sampler, mixture)
        return mixture

    def prepare(self, sampler: Mixer, weights: Mixture) -> None:
        """Before a new run, settle how it trains on the target, and score the baselines."""
        if self.trains and not (self.choice and self._has_same_length(sampler)):
            with self._tuning(self.search_model) as tuning:
                self._choose(tuning, sampler, weights)
        self.scores = None
        if self._is_scoring_rank:
            with self._exam() as (tuning, exam):
                self.scores = exam.table(is_held_out=self.trains)
                self.scores.add(BEFORE, exam.score(tuning))
                if self.choice and self.choice.way != "alone":
                    assert self.used is not None
                    alone = self.used, self.choice.best["alone"], exam, sampler.seed
                    self.scores.add(ALONE, score_recipe_alone(tuning, *alone))
        self.scores = Ranks.of().broadcast(self.scores)

    def score_trained_model(self) -> None:
        """Add the run's model to the scores. A failure only warns, so the model is not lost."""
        if not self.scores:
            return
        try:
            if self._is_scoring_rank:
                with self._exam() as (tuning, exam):
                    self.scores.add("mixmax", exam.score(tuning))
        except Exception as error:
            warn(f"The trained model could not be scored on the target: {first_line(error)}")
        self.scores = Ranks.of().broadcast(self.scores.if_it_has("mixmax"))

    def with_last_stage(self, scheduler: Any) -> LambdaLR:
        """Extend the Trainer's scheduler, made for the steps before the target's own stage."""
        if not (self.choice and isinstance(scheduler, LambdaLR)):
            raise _own_scheduler_error()
        rates = [partial(_rate, self.choice.recipe, usual) for usual in scheduler.lr_lambdas]
        return LambdaLR(scheduler.optimizer, list(rates))

    def state_dict(self) -> dict[str, Any]:
        records = {"search": self.search, "recipe": self.choice, "scores": self.scores}
        state = {key: one and one.model_dump(mode="json") for key, one in records.items()}
        return state | {"searched_own_model": self.searched_own_model}

    def load_state_dict(self, saved: Mapping[str, Any], sampler: Mixer) -> None:
        if bool(saved.get("recipe")) != self.trains:
            raise InputError(
                f"The checkpoint was saved with train_on_target={not self.trains}. Resume with "
                "the same setting."
            )
        if saved.get("search"):
            self.search = TargetSearch(**saved["search"])
            self.searched_own_model = saved["searched_own_model"]
        self.scores = ScoreTable(**saved["scores"]) if saved.get("scores") else None
        self.choice = RecipeChoice(**saved["recipe"]) if self.trains else None
        if self.choice and not self._has_same_length(sampler):
            warn(
                "With train_on_target a run keeps the length that it began with, so this one ends "
                f"after {self.choice.recipe.steps:,} steps."
            )

    def _choose(self, tuning: Tuning, sampler: Mixer, weights: Mixture) -> None:
        assert self.used is not None
        self.choice = choose_recipe(tuning, sampler, self.used, self.metric, weights, self.search)

    def _has_same_length(self, sampler: Mixer) -> bool:
        assert self.choice is not None
        return math.isclose(self.choice.run_examples, sampler.budget.examples)

    def _tuning(self, search_model: Any) -> AbstractContextManager[Tuning]:
        return search_tuning(self.trainer, search_model, self.users_optimizer)

    @property
    def _is_scoring_rank(self) -> bool:
        is_wanted = bool(self.judged and (self.search or self.choice))
        return is_wanted and not is_sharded(self.trainer) and Ranks.of().rank == 0

    @contextmanager
    def _exam(self) -> Iterator[tuple[Tuning, Exam]]:
        """Yield the run's own model and the verdict's exam."""
        assert self.used is not None and self.judged is not None
        with self._tuning(None) as tuning:
            exam = Exam.of_sample(tuning, self.used, self.metric)
            yield tuning, Exam(tuning, self.judged, like=exam) if self.trains else exam


def _rate(recipe: Recipe, usual: Any, step: int) -> float:
    if step < recipe.stage_start:
        return usual(step)
    return stage_rate(step - recipe.stage_start, recipe.target_steps, recipe.rate)


def _own_scheduler_error() -> InputError:
    return InputError(
        "train_on_target gives the target a learning-rate schedule of its own, so it cannot use "
        "this scheduler. Pass none, and set lr_scheduler_type to one that depends only on the step."
    )
