"""Keep a model close to its starting point during fine-tuning, and measure its drift.

Drift is the KL divergence per token from the starting model, less what rounding alone causes. A
kept set is a named set of samples on which the drift is limited.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixmix.data.groups import GroupedData
from mixmix.data.mixer import Mixer
from mixmix.data.ranks import Ranks
from mixmix.errors import InputError, first_line, warn
from mixmix.files import check_version, default_cache
from mixmix.training.evaluation import measure_batches
from mixmix.training.keep.generation import knows_its_template
from mixmix.training.keep.kept_sets import KeptSet, SetMaker, count_tokens
from mixmix.training.keep.loss_weight import EARLY_SLACK, MAX_PENALTY, KeepWeight
from mixmix.training.keep.sample_budget import KeepPlan, plan_for
from mixmix.training.keep.teacher import divergence, logit_map_for_tiles, rounding_anew
from mixmix.training.kernels.architecture import (
    evaluating,
    is_language_model,
    is_sharded,
    recomputes_activations,
    transformers_model,
)
from mixmix.training.kernels.cross_entropy import LogitMap
from mixmix.training.metric_names import flat_metrics
from mixmix.training.stream_learner import RunningFit

FORMAT_VERSION = 1
MAX_DRIFT = 0.2
TOLERANCE = 1.2
"""Factor by which the final drift may exceed `max_drift` before a warning is given."""
OWN_SAMPLES = "own samples"
_ASSUMED_LENGTH = 1000
"""Run length to assume for a fit that has no fixed end."""


@dataclass
class Keeper:
    """Adds a KL penalty on replayed samples, with a weight tuned to hold the drift at `max_drift`.

    Drift is the KL divergence from the starting model. Without `keep`, the keeper adds no penalty:
    it only measures a language model's drift, and only if that is very cheap and the model is not
    sharded. A failure there could not be recovered from.
    """

    keep: Any = False
    max_drift: float | None = None
    tokenizer: Any = None
    """Tokenizer for the kept examples. By default, the one saved with the model."""
    targets: GroupedData | None = None
    """Data on which to measure the gain, which is the drop in loss since the start.

    By default the held-out data, weighted by the initial mixture.
    """
    cache: Path | None = None
    shows_progress: bool = True
    joins_pairs: bool = False
    """True if the run trains on a `prompt` and its `completion` joined, with no template."""

    plan: KeepPlan | None = field(default=None, init=False)
    checks: list[dict[str, Any]] = field(default_factory=list, init=False)
    _logit_map: LogitMap | None = field(default=None, init=False)
    """Set if the model's predictions are computed in tiles."""

    def __post_init__(self) -> None:
        self.examples = _named_sets(self.keep)
        limit = self.max_drift
        if limit is not None and not self.examples:
            raise InputError(
                "max_drift has no effect without `keep`. Set keep too, or remove max_drift."
            )
        if limit is not None and not (isinstance(limit, Real) and 0 < limit < math.inf):
            raise InputError(
                f"max_drift is {limit!r}; give a finite number above 0, in nats per token."
            )
        self.limit = float(limit or MAX_DRIFT)
        self._sets: dict[str, KeptSet] = {}

    @classmethod
    def if_wanted(cls, keep: Any, max_drift: float | None, tokenizer: Any) -> Keeper | None:
        """Return a Keeper, or None if `keep` is off."""
        keeper = cls(keep, max_drift, tokenizer)
        return keeper if keeper.examples else None

    @property
    def drift(self) -> dict[str, float]:
        return dict(self.checks[-1]["drift"]) if self.checks else {}

    def start(self, fit: RunningFit) -> None:
        """Record the model's current predictions, as the reference that drift is measured from."""
        self.plan, self.checks = None, []
        model = transformers_model(fit.model)
        if self.examples and model is None:
            raise InputError("`keep` needs a transformers model, or a module that contains one.")
        if self.examples or (is_language_model(model) and not is_sharded(fit.model)):
            with self._optional_without_keep():
                self._prepare(fit)

    def resume(self, fit: RunningFit) -> None:
        """Resume a fit. If `load_state_dict` restored no samples, start from the current model."""
        if self.examples and self.plan is None:
            warn(
                "The checkpoint has no samples for this `keep` setting, so drift is measured from "
                "the resumed model, not from the original one."
            )
            self.start(fit)
        elif self.plan is not None:
            with self._optional_without_keep(), _running(fit) as model:
                self._logit_map = logit_map_for_tiles(model)

    def loss(self, fit: RunningFit) -> Tensor:
        """Return the weighted KL penalty to add to the mean loss of the current training batch."""
        if not (self.examples and self.plan):
            return torch.zeros((), device=fit.device)
        self._batches += 1
        turn, offset = divmod(self._batches - 1, self.plan.stride)
        if offset:
            return torch.zeros((), device=fit.device)
        turn, set_index = divmod(turn, len(self._sets))  # the kept sets take turns
        name = list(self._sets)[set_index]
        pool, weight = self._sets[name]["replayed"], self._weights[name]
        first = turn * fit.ranks.size
        rank_batches = [pool[(first + rank) % len(pool)] for rank in range(fit.ranks.size)]
        self._tokens += sum(batch["tokens"] for batch in rank_batches)
        with _running(fit) as model, _without_dropout(model):
            local_kl = divergence(model, rank_batches[fit.ranks.rank], self._logit_map)
        predictions = max(sum(batch["predictions"] for batch in rank_batches), 1)
        total, processes = fit.ranks.sum(torch.stack([local_kl, torch.ones_like(local_kl)]))
        # Under tensor parallelism several processes share a batch, so divide out the copies.
        weight.update(total * fit.ranks.size / processes / predictions - self._rounding[name])
        scale = fit.ranks.size * self.plan.stride * len(self._sets) / predictions
        return weight.value * scale * local_kl

    def step(self, fit: RunningFit) -> dict[str, float]:
        """Measure the drift and the fall in loss if a check is due. Return the metrics to log."""
        if self.plan is None:
            return {}
        if self.examples and not self._batches:
            raise InputError(
                "`keep` is set, but its penalty was never computed. Add `keep_loss()` to each "
                "batch's loss before the backward pass."
            )
        length = fit.length if 0 < fit.length < math.inf else _ASSUMED_LENGTH
        checks = self.plan.checks
        if fit.done * checks % length < checks:  # spaces the checks evenly over the fit
            with self._optional_without_keep():
                return self._check(fit)
        return {}

    def conclude(self, fit: RunningFit) -> None:
        """Measure the final drift if that is still needed, and warn if it is above the limit."""
        if self.plan is None:
            return
        if self.checks[-1]["step"] != _steps_done(fit):  # training stopped early
            with self._optional_without_keep():
                self._check(fit)
        for sentence in self.misses():
            warn(sentence)

    def misses(self) -> list[str]:
        """Return a warning message for each kept set whose latest drift is above the limit."""
        return [
            f"The drift on {name!r} (KL divergence from the starting model) ended at {drift:.3g} "
            f"nats per token, above the limit of {self.limit:g}. {self._remedy(name)}, or raise "
            "max_drift."
            for name, drift in self.drift.items()
            if self.examples and not drift <= TOLERANCE * self.limit
        ]

    def account(self) -> dict[str, Any] | None:
        """Return the fields of the result's `DriftAccount`, or None if drift was not measured."""
        if self.plan is None or not self.checks:
            return None
        trained = self._batches * self._batch_tokens
        return {
            "limit": self.limit if self.examples else None,
            "gain_on": "sources" if self.targets is None else "target",
            "share_of_tokens": self._tokens / max(self._tokens + trained, 1),
            "checks": self.checks,
        }

    def state_dict(self) -> dict[str, Any] | None:
        if self.plan is None:
            return None
        weights = {name: weight.saved() for name, weight in self._weights.items()}
        counts = {key: getattr(self, f"_{key}") for key in _COUNTS}
        return counts | {
            "format_version": FORMAT_VERSION,
            "plan": asdict(self.plan),
            "sets": self._sets,
            "weights": weights,
            "rounding": self._rounding,
            "checks": self.checks,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore a saved state, unless it was saved for differently named kept sets."""
        check_version(Path("The checkpoint"), state.get("format_version"), FORMAT_VERSION)
        if self.examples and list(state["weights"]) != list(self.examples):
            return
        self.plan, self._sets = KeepPlan(**state["plan"]), state["sets"]
        self.checks = list(state["checks"])
        self._rounding = state.get("rounding", dict.fromkeys(self._sets, 0.0))  # 0.3 saved none
        self._weights = {
            name: KeepWeight(self.limit, updates, torch.tensor(level), torch.tensor(seen), *rest)
            for name, (updates, level, seen, *rest) in state["weights"].items()
            if self.examples
        }
        for key in _COUNTS:
            setattr(self, f"_{key}", state[key])

    @contextmanager
    def _optional_without_keep(self) -> Iterator[None]:
        """Turn a failure into a warning, and stop measuring, if nobody asked for the drift."""
        try:
            yield
        except Exception as error:
            if self.examples:
                raise
            self.plan, self.checks = None, []
            cause = first_line(error)
            warn(f"The model's drift from the starting model could not be measured: {cause}")

    def _prepare(self, fit: RunningFit) -> None:
        """Plan the sample budget, build the kept sets, and record the starting loss."""
        data, ranks = fit.data, fit.ranks
        has_end = fit.length < math.inf
        batches = data.budget.examples / data.batch_size if has_end else _ASSUMED_LENGTH
        example_tokens = _example_tokens(data)
        self._batch_tokens = example_tokens * data.batch_size
        sizes = (self._batch_tokens / ranks.size, example_tokens, batches, fit.batches_per_step)
        counts = (ranks.size, len(self.examples))
        is_on_cpu = fit.device.type == "cpu"
        if not plan_for(*sizes, *counts, False, is_on_cpu):  # check before loading a tokenizer
            return
        with _running(fit) as model:
            tokenizer = self._tokenizer_of(model) if is_language_model(model) else None
            is_chat = knows_its_template(model, tokenizer)
            if not (plan := plan_for(*sizes, *counts, is_chat, is_on_cpu)):
                return
            self._logit_map = logit_map_for_tiles(model)
            maker = SetMaker(
                model,
                tokenizer,
                plan,
                data.seed,
                data.train.collate,
                cache=(self.cache or default_cache()) / "samples",
                ranks=ranks,
                shows_progress=self.shows_progress and bool(self.examples),
                is_chat=is_chat,
                joins_pairs=self.joins_pairs,
                logit_map=self._logit_map,
            )
            examples = self.examples or {OWN_SAMPLES: True}
            self._sets = {n: maker.kept_set(n, e) for n, e in examples.items()}
            with rounding_anew(model) if is_language_model(model) else nullcontext():
                self._rounding = self._divergences(model)
        updates = batches / plan.stride / len(self._sets)
        self._weights = {
            name: KeepWeight(self.limit, updates, slack=EARLY_SLACK, max_penalty=MAX_PENALTY)
            for name in self.examples
        }
        self._batches = self._tokens = 0

        scored = plan.sample_tokens * plan.held_out / example_tokens
        shares = dict.fromkeys(self.targets.names, 1.0) if self.targets else data.mixture.as_dict()
        self._gain_rows = _rows_by_share(shares, scored)
        self._start_loss = self._loss_now(fit)
        self.plan = plan
        self.checks = [self._entry(fit, dict.fromkeys(self._sets, 0.0), 0.0)]

    def _check(self, fit: RunningFit) -> dict[str, float]:
        """Measure held-out drift and the fall in loss, adjust the penalties, and return metrics."""
        assert self.plan is not None
        with _running(fit) as model:
            divergences = self._divergences(model)
        drifts = {name: max(kl - self._rounding[name], 0.0) for name, kl in divergences.items()}
        turns = self._batches / self.plan.stride / len(self._sets)
        for name, weight in self._weights.items():
            held_out_drift_gap = drifts[name] - float(weight.replayed)
            worst = max(drifts[name], *(check["drift"][name] for check in self.checks))
            passes = turns * fit.ranks.size / len(self._sets[name]["replayed"])
            if passes > 1 or recomputes_activations(model):
                # Memorised samples, or dropout, bias the drift on replayed batches.
                weight.optimism = held_out_drift_gap
            elif worst > TOLERANCE * self.limit:
                # Both estimates are unbiased but noisy, so use the higher one.
                weight.optimism = max(held_out_drift_gap, 0.0)
        entry = self._entry(fit, drifts, self._start_loss - self._loss_now(fit))
        self.checks.append(entry)
        tables = {"drift": entry["drift"], "keep_weight": entry["weight"]}
        return flat_metrics(tables) | {"gain": entry["gain"]}

    def _divergences(self, model: Any) -> dict[str, float]:
        """Return the KL divergence per token on each kept set's held-out samples."""
        measure, means = partial(divergence, model, logit_map=self._logit_map), {}
        for name, kept in self._sets.items():
            total = sum(measure_batches(model, kept["held_out"], measure))
            predictions = sum(batch["predictions"] for batch in kept["held_out"])
            means[name] = float(total) / max(predictions, 1)
        return means

    def _entry(self, fit: RunningFit, drifts: dict[str, float], gain: float) -> dict[str, Any]:
        weights = {name: float(weight.value) for name, weight in self._weights.items()}
        return {"step": _steps_done(fit), "gain": gain, "drift": drifts, "weight": weights}

    def _loss_now(self, fit: RunningFit) -> float:
        """Return the current loss on a fixed sample of the targets, or else of held-out data."""
        groups = self.targets or fit.data.validation
        spaced = {}
        for name, count in self._gain_rows.items():
            if name in groups.names:
                size = groups.size_of(name)
                spaced[name] = np.arange(0, size, max(size // count, 1))[:count]
        totals, tokens = fit.summed_losses(groups.select(spaced))
        shares = [self._gain_rows[name] for name in spaced]
        return float(np.average(totals / tokens.clip(1), weights=shares))

    def _remedy(self, name: str) -> str:
        """Return advice for a kept set whose drift ended above the limit."""
        is_memorised = self._weights[name].optimism > self.limit / 2
        if is_memorised and self.examples[name] is not True:
            return (
                "The drift is low only on the examples that training replays, so give `keep` more "
                "examples"
            )
        return "Lower the learning rate"

    def _tokenizer_of(self, model: Any) -> Any:
        if self.tokenizer is not None or not model.name_or_path:
            return getattr(self.tokenizer, "tokenizer", self.tokenizer)  # unwrap a processor
        from transformers import AutoTokenizer

        try:
            found = AutoTokenizer.from_pretrained(
                model.name_or_path, local_files_only=not self.examples
            )
        except (OSError, ValueError, TypeError):  # the model was saved without a tokenizer
            return None
        return found if len(found) > len(found.all_special_ids) else None


_COUNTS = ("batches", "tokens", "batch_tokens", "gain_rows", "start_loss")
"""Keys of the state dict that are saved from the private attribute of the same name."""


def _named_sets(keep: Any) -> dict[str, Any]:
    """Normalise the `keep` argument to a dict from kept-set name to its examples, or True."""
    if keep is None or isinstance(keep, bool):
        return {OWN_SAMPLES: True} if keep else {}
    given = keep if isinstance(keep, Mapping) else {"keep": keep}
    named = {str(name): one for name, one in given.items()}
    for name, one in named.items():
        is_examples = hasattr(one, "__iter__") or hasattr(one, "__getitem__")
        if one is not True and (isinstance(one, Mapping | str | bytes) or not is_examples):
            raise InputError(
                f"`keep` has a {type(one).__name__} for {name!r}. Give True, a dataset, a list of "
                "examples, or a mapping from names to any of those."
            )
    return named


def _steps_done(fit: RunningFit) -> int:
    return fit.data.stream.position // fit.batches_per_step


def _example_tokens(data: Mixer) -> float:
    """Estimate the mean input tokens per training example, from a few examples of each group."""
    groups, means = data.train.sampled().thinned(8), []
    shares = data.budget.shares_of_examples(data.mixture.weights)
    with torch.random.fork_rng([]):  # a collator may mask at random
        for group in np.flatnonzero(shares):
            rows = groups.select({groups.names[group]: None}).sweep(1, Ranks())
            means.append(np.mean([count_tokens(row.data) for row in rows]))
    return float(np.average(means, weights=shares[shares > 0]))


def _rows_by_share(shares: Mapping[str, float], total: float) -> dict[str, int]:
    """Divide about `total` rows among the groups by share, omitting groups that get none."""
    largest, whole = max(shares.values()), sum(shares.values())
    rows = {}
    for name, share in shares.items():
        minimum = 1 if share == largest else 0
        rows[name] = max(round(total * share / whole), minimum)
    return {name: count for name, count in rows.items() if count}


@contextmanager
def _running(fit: RunningFit) -> Iterator[Any]:
    """Yield the fit's transformers model, with its wrappers and in the fit's precision.

    Compilation is turned off, because every new shape of a sample would compile the model again.
    """
    model = transformers_model(fit.model)
    is_compiled = hasattr(model, "_orig_mod")
    with (
        fit.precision(),
        torch.compiler.set_stance("force_eager") if is_compiled else nullcontext(),
    ):
        yield model


@contextmanager
def _without_dropout(model: Any) -> Iterator[None]:
    """Turn dropout off while keeping gradients, since dropout noise would be measured as drift.

    This does nothing under activation checkpointing, which recomputes in training mode.
    """
    if recomputes_activations(model):
        yield
        return
    with evaluating(model), torch.enable_grad():
        yield
