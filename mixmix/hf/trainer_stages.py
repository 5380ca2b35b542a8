"""Drive the mixture's stages from a Trainer's callback events."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import Trainer, TrainerCallback

from mixmix.errors import InputError, warn
from mixmix.files import atomic
from mixmix.hf.batches import TrainerSampler
from mixmix.hf.likelihood import losses_from_output
from mixmix.hf.output_files import save_results
from mixmix.hf.target_run import TargetRun
from mixmix.hf.trainer_controller import TrainerController, no_loss_error
from mixmix.mixture import Bounds, Mixture
from mixmix.mixture.budget import Budget
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.mixture.schedule import Schedule
from mixmix.runs.results import ByGroup
from mixmix.search.experts import scored_rows
from mixmix.training.keep.keeper import Keeper
from mixmix.training.stage_driver import stage_metrics

STATE_FILE = "mixmix_state.pt"


class MixMaxStages(TrainerCallback):
    """Trainer callback that updates the weights during `train`, and then saves the results."""

    def __init__(
        self,
        trainer: Any,
        settings: dict[str, Any],
        is_fine_tuning: bool,
        keeper: Keeper,
        target: TargetRun,
    ) -> None:
        self._trainer, self.is_fine_tuning = trainer, is_fine_tuning
        self.settings, self.keeper, self.target = settings, keeper, target
        self.has_users_weights = False
        self.is_chosen = False
        """True once the user assigns `trainer.mixture`, which replaces any target search."""
        self._recipe_schedule: Schedule | None = None
        self.trained_on: dict[str, int] = {}
        """Number of each held-out set's examples that are also in the sources."""
        self.checkpoint: Path | None = None
        self.saved: dict[str, Any] | None = None
        self.controller: TrainerController | None = None

    def use(self, sampler: TrainerSampler) -> None:
        """Set the data for the next `train` call, and reject settings that do not suit it."""
        settings, trainer, targets = self.settings, self._trainer, self.target.judged
        records_losses = settings["evidence"] == "training"
        if (self.keeper.examples or records_losses) and splits_sequences(trainer):
            what = "`keep`" if self.keeper.examples else 'evidence="training"'
            raise InputError(f"{what} cannot be used with context or sequence parallelism.")
        wants_scores = settings["adapt"] is None and self._asks_for_stages
        features = {
            "`adapt=True`": settings["adapt"] is True or wants_scores,
            "`target`": targets,
            "`keep`": self.keeper.examples,
        }
        for what, is_wanted in features.items():
            if is_wanted and not sampler.has_loss:
                raise no_loss_error(trainer, what)
        if not sampler.has_labels and (targets or records_losses):
            what = "`target`" if targets else 'evidence="training"'
            raise InputError(f"{what} needs `labels`, which this trainer's batches do not have.")
        self._sampler, self.keeper.targets, self._recipe_schedule = sampler, targets, None
        self._unused = sampler.state_dict()
        self.first_weights: Mixture | Schedule = sampler.schedule or sampler.mixture

    def within_limits(self, sources: TrainerSampler) -> Mixture:
        """Return the sources' weights, moved within the floors, the caps and `max_passes`."""
        if sources.schedule and self.target.trains:
            raise InputError("train_on_target makes a schedule of its own. Remove the Schedule.")
        bounds = Bounds(sources.names, self.settings["floors"], self.settings["caps"])
        weights = bounds.nearest(sources.mixture.weights)
        passes = self.settings["max_passes"] or np.inf
        return Mixture(sources.budget.limit_passes(weights, passes), sources.names)

    def use_recipe(self, sampler: TrainerSampler, schedule: Schedule) -> None:
        """Make the next `train` call follow a schedule over the sources and the targets."""
        self._sampler, self._unused, self._recipe_schedule = sampler, sampler.state_dict(), schedule

    @property
    def _asks_for_stages(self) -> bool:
        """True if the user gave a setting that only matters when the weights adapt."""
        asked = (self.settings[key] for key in ("every", "examples", "step_size", "proxies"))
        return any(asked) or self.settings["evidence"] != "auto"

    @property
    def needs_search(self) -> bool:
        return self.target.used is not None and not (
            self.target.search or self.is_chosen or self.saved
        )

    def resume_from(self, checkpoint: str | Path | None) -> None:
        """Load the state that the next `train` call resumes from. None starts a new run."""
        self.checkpoint = Path(checkpoint) if checkpoint else None
        self.saved = None
        if self.checkpoint is not None and (self.checkpoint / STATE_FILE).exists():
            self.saved = torch.load(self.checkpoint / STATE_FILE, weights_only=True)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        sampler, saved = self._sampler, self.saved
        sampler.load_state_dict(self._unused)
        sampler.mixture = self._recipe_schedule or self.first_weights
        self._in_force = self._with_default_rule(saved)
        self.controller = TrainerController(self._trainer, sampler, **self._in_force)
        self._asked = sampler.mixture
        if saved:
            self._resume(self.controller, saved)
        elif self.checkpoint is not None:
            self.controller.skip_to(state.global_step)
            warn(
                f"Checkpoint {self.checkpoint} has no {STATE_FILE}, so the mixture weights and the "
                "data order restart from the beginning."
            )
        elif not (self.target.search or sampler.schedule):  # a search limits repetition itself
            _warn_of_repetition(sampler.budget, sampler.mixture, args)
        self.keeper = replace(self.keeper)  # a fresh copy, without state from an earlier run
        can_measure = sampler.has_loss and not splits_sequences(self._trainer)
        if self.keeper.examples or (self.is_fine_tuning and can_measure):
            resumed_state = (saved or {}) if self.checkpoint else None
            self.controller.begin_keeping(self.keeper, resumed_state)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        assert self.controller is not None
        metrics = self.controller.step()
        if metrics and state.global_step < state.max_steps:
            self._log(metrics)  # the last stage is logged with the end of training

    @contextmanager
    def recording_losses(self) -> Iterator[None]:
        """Record the next batch's losses from the model's output, if evidence="training"."""
        if self.settings["evidence"] != "training" or self.controller is None:
            yield
            return
        batch, record = self._sampler.handed_over.popleft(), self.controller.record
        labels = batch.data.get("labels")

        def read(model: Any, inputs: Any, output: Any) -> None:
            hook.remove()  # a trainer may call the model twice
            with torch.no_grad():
                record(batch, losses_from_output(output, labels, self._sampler.is_shifted))

        with self._trainer.model.register_forward_hook(read) as hook:
            yield

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        assert self.controller is not None
        self.controller.finish()
        losses = self.controller.held_out_losses() if self._sampler.has_loss else {}
        self._log(stage_metrics(self._sampler, list(losses.values()) or None))
        if not self._sampler.schedule:
            self._sampler.mixture = self.controller.mixture
        on_targets = self._target_losses(self.controller)
        self.target.score_trained_model()
        if self.target.scores:
            by_target = self.target.scores.models["mixmax"].by_target
            self._log({f"target_score/{name}": score for name, score in by_target.items()})
        if args.should_save:
            save_results(
                Path(args.output_dir),
                self.controller,
                losses,
                self._in_force,
                self.target,
                on_targets,
                self.keeper,
                self.trained_on,
            )

    def save(self, checkpoint: Path) -> None:
        assert self.controller is not None
        with atomic(checkpoint / STATE_FILE) as draft:
            extra = self.target.state_dict()
            extra["asked"] = self._asked.weights.tolist()
            extra["data_release"] = self._sampler.release
            torch.save(self.controller.state_dict() | extra, draft)

    def _resume(self, controller: TrainerController, saved: Mapping[str, Any]) -> None:
        """Restore a checkpoint's state, including its mixture weights.

        If the user asks for other initial weights than the checkpoint's run did, those apply
        instead.
        """
        controller.load_state_dict(saved)
        if self._sampler.schedule:
            return
        original = Mixture(saved.get("asked", controller.history[0].weights), self._asked.names)
        is_limited = any(self.settings[key] for key in ("floors", "caps", "max_passes"))
        is_set_by_user = self.has_users_weights or (is_limited and not self._in_force["adapt"])
        is_searched = self.settings["proxies"] or (self.target.used and not self.is_chosen)
        if (
            is_set_by_user
            and not is_searched
            and not np.allclose(self._asked.weights, original.weights)
        ):
            self._sampler.mixture = self._asked
            warn(
                "The checkpoint's run began with other weights than those given now. Training "
                "continues with the new weights."
            )
        else:
            self._asked = original

    def _with_default_rule(self, saved: Mapping[str, Any] | None) -> dict[str, Any]:
        """Return the settings with `adapt=None` resolved to its default for this run.

        A pretrained model does not adapt on raw losses by default: they favour whatever it finds
        hardest, which is often junk data.
        """
        settings = self.settings
        if self._recipe_schedule:  # the sources' weights are already within the limits
            return settings | {"adapt": False, "floors": None, "caps": None, "max_passes": None}
        if settings["adapt"] is not None:
            return settings
        if self.target.used or self._sampler.schedule or not self._sampler.has_loss:
            return settings | {"adapt": False}
        if saved:  # a resumed run keeps its original rule
            return settings | {"adapt": saved["reference"] is not None}
        if not self.is_fine_tuning or settings["proxies"] or settings["reference"] is not None:
            return settings | {"adapt": True}
        if self._asks_for_stages:
            return settings | {"adapt": True, "reference": "start"}
        return settings | {"adapt": False}

    def _target_losses(self, controller: TrainerController) -> ByGroup:
        """Compute and log each target's final loss, on held-out examples or those of the search."""
        target, judged = self.target, self.target.judged
        if judged is None or not (target.search or target.choice):
            return {}
        accounts = target.search.targets if target.search and not target.trains else {}
        rows = dict.fromkeys(judged.names) | {
            name: scored_rows(judged.size_of(name), accounts[name].scored)
            for name in accounts.keys() & set(judged.names)
        }
        losses = controller.losses_on(judged.select(rows))
        self._log({f"target_loss/{name}": loss for name, loss in losses.items()})
        for name in accounts.keys() & losses.keys() if target.searched_own_model else ():
            accounts[name].final_loss = losses[name]
        return losses

    def _log(self, metrics: dict[str, float]) -> None:
        """Log `metrics` as an extra entry, without disturbing the step's regular one.

        This calls the base `Trainer.log`, because TRL's override would flush its running averages.
        """
        control = self._trainer.control
        is_due = control.should_log
        Trainer.log(self._trainer, metrics)
        control.should_log = is_due


def splits_sequences(trainer: Any) -> bool:
    """Return True if context or sequence parallelism splits each sequence across processes."""
    return trainer.get_cp_size() * trainer.get_sp_size() > 1


def _warn_of_repetition(budget: Budget, mixture: Mixture, args: Any) -> None:
    passes, epochs = budget.passes(mixture.weights), budget.examples / budget.sizes.sum()
    run = "This run" if args.max_steps > 0 else f"A run of {args.num_train_epochs:g} epoch(s)"
    for group in np.flatnonzero(passes > max(SAFE_PASSES, 2 * epochs) + 1e-6):
        warn(
            f"{run} goes through dataset {budget.names[group]!r} about {passes[group]:.0f} times "
            "at the initial weights, so the model may memorise it. (An epoch is as many examples "
            "as all the datasets hold together, not one pass over each.) Set max_passes, or "
            'weights="unimax".'
        )
