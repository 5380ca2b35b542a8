"""Carry out a text run's work for its target: search, choose how to train on it, and score it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from mixmix.data.datamodule import MixMaxDataModule
from mixmix.data.groups import GroupedData
from mixmix.data.ranks import Ranks
from mixmix.experiments.language_models.language_experiment import Experiment
from mixmix.experiments.language_models.model_building import flops_per_token
from mixmix.experiments.language_models.outcome import Phase, Search
from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig, bounds_of, budget_of
from mixmix.experiments.methods.user_rule import user_function
from mixmix.files import read_json, write_json
from mixmix.mixture import Mixture
from mixmix.runs.target_results import ALONE, BEFORE, Marks, Recipe, RecipeChoice, ScoreTable
from mixmix.search.answers import Answerer
from mixmix.search.recipes import choose_recipe, schedule_of
from mixmix.search.short_fine_tunes import Tuning
from mixmix.search.target_metric import METRICS, Exam, Metric
from mixmix.search.target_search import SearchSettings, search_for_targets
from mixmix.training.causal_lm import CausalLM
from mixmix.training.devices import in_precision


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    """Search for the sources' weights and, with `train_on_target`, for the way to train on it."""
    data, target = _planned_data(experiment, settings), experiment.data.target
    assert target is not None
    search_settings = SearchSettings(
        bounds_of(experiment, settings),
        experiment.cache.with_name("experts"),
        trains_on_target=settings.train_on_target,
        shows_progress=experiment.config.trainer.get("enable_progress_bar", True),
        version=settings.search_version,
    )
    module = experiment.build(experiment.config.training(proxy=True), may_shard=False)
    with _tuning(experiment, module) as tuning:
        if metric := _metric(settings):  # refuse one that does not suit the target before any work
            Exam.of_sample(tuning, target, metric)
        mixture, account = search_for_targets(tuning, data, target, search_settings)
        details: dict[str, Any] = {"search": account}
        seconds = account.seconds
        if settings.train_on_target:
            data.plan(experiment.sequences())
            choice = choose_recipe(tuning, data, _trained(experiment), metric, mixture, account)
            details["recipe"], seconds = choice, seconds + choice.seconds
    tokens = account.share_of_run * data.budget.examples * experiment.data.context
    return Search(
        weights=mixture.as_dict(),
        other_flops=flops_per_token(module) * tokens,
        other_seconds=seconds,
        details=details | {"useful_passes": account.useful_passes or None},
    )


def recipe_choice(experiment: Experiment, settings: MixMaxConfig) -> RecipeChoice:
    found = experiment.search_once("mixmax", partial(search, experiment, settings))
    return RecipeChoice.model_validate(found.details["recipe"])


def train_by_recipe(experiment: Experiment, name: str, weights: Mixture, recipe: Recipe) -> Phase:
    """Train the model `name` on the sources at these weights and on the target, by a recipe."""
    data = experiment.data
    assert data.target_test is not None
    with_target = replace(
        data,
        train=data.train.joined(_trained(experiment)),
        validation=data.validation.joined(data.target_test),
        loss_scale=None,
        keeper=data.keeper and replace(data.keeper, targets=data.target_test),
    )
    run = replace(experiment.with_steps(recipe.steps), data=with_target)
    schedule = schedule_of(recipe, weights.as_dict(), run.datamodule())
    run = replace(run, last_stage=recipe.steps - recipe.stage_start, last_rate=recipe.rate)
    phase = run.train(name, schedule)
    return phase.model_copy(update={"weights": weights.as_dict(), "phases": None})


def score_table(
    experiment: Experiment, settings: MixMaxConfig, methods: Collection[str]
) -> ScoreTable:
    """Score the methods' models and the baselines on the held-out part of the target.

    A model is trained on the target alone if the run trains on the target, or if the target has
    right answers.
    """
    choice = recipe_choice(experiment, settings) if settings.train_on_target else None
    has_alone = choice and choice.way == "alone" and "mixmax" in methods
    data, training = experiment.data, experiment.config.training()
    assert data.target_test is not None
    with _tuning(experiment, experiment.build(training, may_shard=False)) as tuning:
        used = Exam.of_sample(tuning, _trained(experiment), _metric(settings))
        exam = Exam(tuning, data.target_test, like=used)
        table = exam.table(is_held_out=True, documents=data.target_documents)
        table.add(BEFORE, _stored(experiment, BEFORE, Marks, partial(exam.score, tuning)))
        if not choice and exam.metric != "loss":
            planned = experiment.datamodule()
            planned.plan(experiment.sequences())
            alone = partial(choose_recipe, tuning, planned, _trained(experiment), exam.metric, None)
            choice = _stored(experiment, "recipe", RecipeChoice, alone)
    del tuning  # free this model before the next is loaded
    names = list(methods)
    if choice and not has_alone:
        train_by_recipe(experiment, ALONE, Mixture.balanced(data.names), choice.best["alone"])
        names.append(ALONE)

    def score(name: str) -> Marks:
        with _tuning(experiment, experiment.load(name, may_shard=False)) as trained:
            return exam.score(trained)

    for name in names:
        table.add(name, _stored(experiment, name, Marks, partial(score, name)))
    return table


def _stored(experiment: Experiment, name: str, kind: Any, compute: Any) -> Any:
    """Load the record `name` of the class `kind` from the run folder, or compute and store it."""
    path = experiment.folder.scores(name)
    if Ranks.of().broadcast(path.exists()):
        return kind.model_validate(read_json(path))
    found = compute()
    if experiment.folder.writes:
        write_json(path, found.model_dump(mode="json"))
    return found


def _trained(experiment: Experiment) -> GroupedData:
    assert experiment.data.target_train is not None
    return experiment.data.target_train


def _metric(settings: MixMaxConfig) -> Metric | None:
    name = settings.target_metric
    return name if name is None or name in METRICS else user_function(name)


def _planned_data(experiment: Experiment, settings: MixMaxConfig) -> MixMaxDataModule:
    """Return the sources at the default weights, planned for the run that the weights are for."""
    data = experiment.datamodule()
    data.plan(experiment.sequences() * budget_of(experiment, settings) / experiment.final_tokens)
    data.mixture = data.budget.even_examples()
    return data


@contextmanager
def _tuning(experiment: Experiment, module: CausalLM) -> Iterator[Tuning]:
    config, data, on_device = experiment.config, experiment.data, experiment.sequences_per_device
    precision = partial(in_precision, module.to(experiment.device), config.trainer.get("precision"))

    def losses(batch: Any, is_averaged: bool) -> Any:
        with precision():
            return module.losses(batch)

    ends = {data.eos_id, data.end_of_turn_id}
    with experiment.threads_for(module):
        yield Tuning(
            module,
            losses,
            Answerer(module.model, precision, on_device, data.decode, ends - {None}),  # type: ignore[arg-type]
            partial(module.schedule.new_optimizer, module),
            step_examples=config.batch_size * experiment.batches_per_step,
            device_examples=on_device,
            scoring_examples=on_device,
            max_grad_norm=config.trainer.get("gradient_clip_val"),
            scales_loss=config.trainer.get("precision") == "16-mixed",
        )
