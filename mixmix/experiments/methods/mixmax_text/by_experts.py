"""Find weights for a target from a short fine-tune (an expert) on each domain."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from mixmix.errors import warn
from mixmix.experiments.language_models.outcome import Search
from mixmix.experiments.methods.mixmax_text.settings import MixMaxConfig, bounds_of, budget_of
from mixmix.mixture import Mixture

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment


def search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    """Search for the target's weights. With no target, return UniMax weights over examples."""
    if experiment.data.target:
        return experiment.search_once("mixmax", partial(_search, experiment, settings))
    warn(
        "With no mixmax.target there is nothing to search for, so each domain gets an equal share "
        "of the examples, as far as its size allows (UniMax over examples)."
    )
    unimax = experiment.budget.even_examples()
    weights = bounds_of(experiment, settings).nearest(unimax.weights)
    return Search(weights=Mixture(weights, unimax.names).as_dict())


def _search(experiment: Experiment, settings: MixMaxConfig) -> Search:
    from mixmix.experiments.language_models.model_building import flops_per_token
    from mixmix.search.short_fine_tunes import Tuning
    from mixmix.search.target_search import search_for_targets
    from mixmix.training.devices import in_precision

    config, data = experiment.config, experiment.datamodule()
    data.plan(experiment.sequences() * budget_of(experiment, settings) / experiment.final_tokens)
    data.mixture = data.budget.even_examples()
    module = experiment.build(config.training(proxy=True), may_shard=False).to(experiment.device)
    precision, on_device = config.trainer.get("precision"), experiment.sequences_per_device

    def losses(batch: Any) -> Any:
        with in_precision(module, precision):
            return module.losses(batch)

    tuning = Tuning(
        module,
        losses,
        partial(module.schedule.new_optimizer, module),
        step_examples=config.batch_size * experiment.batches_per_step,
        device_examples=on_device,
        scoring_examples=on_device,
        max_grad_norm=config.trainer.get("gradient_clip_val"),
        scales_loss=precision == "16-mixed",
    )
    assert experiment.data.target is not None
    with experiment.threads_for(module):
        mixture, account = search_for_targets(
            tuning,
            data,
            experiment.data.target,
            experiment.cache.with_name("experts"),
            bounds=bounds_of(experiment, settings),
            shows_progress=config.trainer.get("enable_progress_bar", True),
        )
    tokens = account.share_of_run * data.budget.examples * experiment.data.context
    return Search(
        weights=mixture.as_dict(),
        other_flops=flops_per_token(module) * tokens,
        other_seconds=account.seconds,
        details={"search": account, "useful_passes": account.useful_passes or None},
    )
