"""Holding a model close to its start while it is fine-tuned, and measuring how far it drifts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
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
from mixmix.training.keep.generation import has_chat_template, is_language_model
from mixmix.training.keep.kept_sets import KeptSet, SetMaker, tokens_in
from mixmix.training.keep.loss_weight import KeepWeight
from mixmix.training.keep.sample_budget import KeepPlan, plan_for
from mixmix.training.keep.teacher import divergence
from mixmix.training.kernels.architecture import evaluating
from mixmix.training.stream_learner import RunningFit

FORMAT_VERSION = 1
MAX_DRIFT = 0.2
TOLERANCE = 1.2
"""A limit is held if the drift ends within this factor of it."""
OWN_SAMPLES = "own samples"
_ENDLESS = 1000
"""A fit with no set end is planned as so many batches."""


@dataclass
class Keeper:
    """Replays what is to be kept, with the weight that holds its drift at the limit.

    With nothing to keep, it only measures a language model's drift, if that costs next to nothing.
    """

    keep: Any = False
    max_drift: float | None = None
    tokenizer: Any = None
    """By default the one that is stored with the model."""
    targets: GroupedData | None = None
    """What the gain is measured on. By default the held-out data, by the first weights."""
    cache: Path | None = None
    shows_progress: bool = True

    plan: KeepPlan | None = field(default=None, init=False)
    checks: list[dict[str, Any]] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        self.examples = _by_name(self.keep)
        limit = self.max_drift
        if limit is not None and not self.examples:
            raise InputError("max_drift is the limit of `keep`. Set keep too.")
        if limit is not None and not (isinstance(limit, Real) and 0 < limit < math.inf):
            raise InputError(f"max_drift is {limit!r}; give the nats a token, above 0.")
        self.limit = float(limit or MAX_DRIFT)
        self._sets: dict[str, KeptSet] = {}

    @classmethod
    def if_wanted(cls, keep: Any, max_drift: float | None, tokenizer: Any) -> Keeper | None:
        keeper = cls(keep, max_drift, tokenizer)
        return keeper if keeper.examples else None

    @property
    def drift(self) -> dict[str, float]:
        return dict(self.checks[-1]["drift"]) if self.checks else {}

    def start(self, fit: RunningFit) -> None:
        """Record what the model predicts now, which is then what it is held to."""
        self.plan, self.checks = None, []
        model = _transformers_model(fit.model)
        if self.examples:
            if model is None:
                raise InputError("`keep` needs a model of transformers, or a module that has one.")
            self._prepare(fit, model)
        elif is_language_model(model):
            try:
                self._prepare(fit, model)
            except Exception as error:  # nobody asked for it, so it must not stop the run
                self.plan = None
                warn(f"The model's drift from its start is not measured: {first_line(error)}")

    def go_on(self, fit: RunningFit) -> None:
        """Continue a fit, after any `load_state_dict`."""
        if self.examples and self.plan is None:
            warn(
                "The checkpoint has no samples for this `keep`, so the model is held to what it "
                "is now, less any adapter."
            )
            self.start(fit)

    def loss(self, fit: RunningFit) -> Tensor:
        """What to add to the mean loss of one of the run's batches."""
        if not (self.examples and self.plan):
            return torch.zeros((), device=fit.device)
        self._batches += 1
        turn, skips = divmod(self._batches - 1, self.plan.stride)
        if skips:
            return torch.zeros((), device=fit.device)
        turn, which = divmod(turn, len(self._sets))
        name, model = list(self._sets)[which], _transformers_model(fit.model)
        pool, weight = self._sets[name]["replayed"], self._weights[name]
        together = [pool[(turn * fit.ranks.size + r) % len(pool)] for r in range(fit.ranks.size)]
        self._tokens += sum(batch["tokens"] for batch in together)
        with _without_dropout(model):
            own = divergence(model, together[fit.ranks.rank])
        predictions = max(sum(batch["predictions"] for batch in together), 1)
        total, copies = fit.ranks.sum(torch.stack([own, torch.ones_like(own)]))
        # Under tensor parallelism, several processes have each batch.
        weight.update(total * fit.ranks.size / copies / predictions)
        scale = fit.ranks.size * self.plan.stride * len(self._sets) / predictions
        return weight.value * scale * own

    def step(self, fit: RunningFit) -> dict[str, float]:
        """Now and then, measure the drift and the gain. Returns figures to log."""
        if self.plan is None:
            return {}
        if self.examples and not self._batches:
            raise InputError(
                "`keep` works through the loss. Add `keep_loss()` to that of each batch, before "
                "the backward pass."
            )
        length, count = fit.length if 0 < fit.length < math.inf else _ENDLESS, self.plan.checks
        return self._check(fit) if fit.done * count % length < count else {}

    def conclude(self, fit: RunningFit) -> None:
        if self.plan is None:
            return
        if self.checks[-1]["step"] != _steps_done(fit):  # it stopped early
            self._check(fit)
        for sentence in self.misses():
            warn(sentence)

    def misses(self) -> list[str]:
        """A sentence for each kept set whose limit was not held."""
        return [
            f"The drift on {name!r} ended at {drift:.3g} nats a token, above the limit of "
            f"{self.limit:g}. {self._remedy(name)}, or raise max_drift."
            for name, drift in self.drift.items()
            if self.examples and not drift <= TOLERANCE * self.limit
        ]

    def account(self) -> dict[str, Any] | None:
        """The fields of a result's `DriftAccount`, or None if it was not measured."""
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
        weights = {
            name: [weight.updates, float(weight.level), float(weight.replayed), weight.optimism]
            for name, weight in self._weights.items()
        }
        counts = {key: getattr(self, f"_{key}") for key in _COUNTS}
        return counts | {
            "format_version": FORMAT_VERSION,
            "plan": asdict(self.plan),
            "sets": self._sets,
            "weights": weights,
            "checks": self.checks,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """A state of other kept sets is passed over."""
        check_version(Path("The checkpoint"), state.get("format_version"), FORMAT_VERSION)
        if self.examples and list(state["weights"]) != list(self.examples):
            return
        self.plan, self._sets = KeepPlan(**state["plan"]), state["sets"]
        self.checks = list(state["checks"])
        self._weights = {
            name: KeepWeight(self.limit, updates, torch.tensor(level), torch.tensor(seen), optimism)
            for name, (updates, level, seen, optimism) in state["weights"].items()
            if self.examples
        }
        for key in _COUNTS:
            setattr(self, f"_{key}", state[key])

    def _prepare(self, fit: RunningFit, model: Any) -> None:
        data, ranks = fit.data, fit.ranks
        batches = data.budget.examples / data.batch_size if fit.length < math.inf else _ENDLESS
        example_tokens = _example_tokens(data)
        self._batch_tokens = example_tokens * data.batch_size
        sizes = (self._batch_tokens / ranks.size, example_tokens, batches, fit.batches_per_step)
        kind = (ranks.size, len(self.examples))
        is_on_cpu = fit.device.type == "cpu"
        if not plan_for(*sizes, *kind, False, is_on_cpu):
            return
        tokenizer = self._tokenizer_of(model) if is_language_model(model) else None
        if not (plan := plan_for(*sizes, *kind, has_chat_template(tokenizer), is_on_cpu)):
            return
        cache = (self.cache or default_cache()) / "samples"
        shows = self.shows_progress and bool(self.examples)
        maker = SetMaker(model, tokenizer, plan, data.seed, data.train.collate, cache, ranks, shows)
        with fit.precision():
            examples = self.examples or {OWN_SAMPLES: True}
            self._sets = {n: maker.kept_set(n, e) for n, e in examples.items()}
        updates = batches / plan.stride / len(self._sets)
        self._weights = {name: KeepWeight(self.limit, updates) for name in self.examples}
        self._batches = self._tokens = 0

        scored = plan.sample_tokens * plan.held_out / example_tokens
        shares = dict.fromkeys(self.targets.names, 1.0) if self.targets else data.mixture.as_dict()
        self._gain_rows = _rows_by_share(shares, scored)
        self._start_loss = self._loss_now(fit)
        self.plan = plan
        self.checks = [self._entry(fit, dict.fromkeys(self._sets, 0.0), 0.0)]

    def _check(self, fit: RunningFit) -> dict[str, float]:
        model, drifts = _transformers_model(fit.model), {}
        with fit.precision(), evaluating(model):
            for name, kept in self._sets.items():
                total = sum(divergence(model, batch) for batch in kept["held_out"])
                predictions = sum(batch["predictions"] for batch in kept["held_out"])
                drifts[name] = max(float(total) / max(predictions, 1), 0.0)
        for name, weight in self._weights.items():
            optimism = drifts[name] - float(weight.replayed)
            worst = max(drifts[name], *(check["drift"][name] for check in self.checks))
            if self._replays(name, fit) > 1 or _is_recomputing(model):
                weight.optimism = optimism
            elif worst > TOLERANCE * self.limit:  # both are fair but noisy, so heed the higher
                weight.optimism = max(optimism, 0.0)
        self.checks.append(
            entry := self._entry(fit, drifts, self._start_loss - self._loss_now(fit))
        )
        tables = {"drift": entry["drift"], "keep_weight": entry["weight"]}
        metrics = {f"{key}/{n}": v for key, table in tables.items() for n, v in table.items()}
        return metrics | {"gain": entry["gain"]}

    def _entry(self, fit: RunningFit, drifts: dict[str, float], gain: float) -> dict[str, Any]:
        weights = {name: float(weight.value) for name, weight in self._weights.items()}
        return {"step": _steps_done(fit), "gain": gain, "drift": drifts, "weight": weights}

    def _loss_now(self, fit: RunningFit) -> float:
        groups = self.targets or fit.data.validation
        rows = {n: np.arange(groups.size_of(n)) for n in self._gain_rows if n in groups.names}
        spaced = {
            name: every[:: max(len(every) // self._gain_rows[name], 1)][: self._gain_rows[name]]
            for name, every in rows.items()
        }
        totals, tokens = fit.summed_losses(groups.select(spaced))
        shares = [self._gain_rows[name] for name in spaced]
        return float(np.average(totals / tokens.clip(1), weights=shares))

    def _replays(self, name: str, fit: RunningFit) -> float:
        """How often a set's samples have been gone through."""
        assert self.plan is not None
        turns = self._batches / self.plan.stride / len(self._sets)
        return turns * fit.ranks.size / len(self._sets[name]["replayed"])

    def _remedy(self, name: str) -> str:
        is_memorised = self._weights[name].optimism > self.limit / 2
        if is_memorised and self.examples[name] is not True:
            return "It is held only on the examples that are replayed, so give more of them"
        return "Lower the learning rate"

    def _tokenizer_of(self, model: Any) -> Any:
        if self.tokenizer is not None or not model.name_or_path:
            return getattr(self.tokenizer, "tokenizer", self.tokenizer)  # a processor holds one
        from transformers import AutoTokenizer

        try:
            found = AutoTokenizer.from_pretrained(
                model.name_or_path, local_files_only=not self.examples
            )
        except (OSError, ValueError, TypeError):  # it was saved without one
            return None
        return found if len(found) > len(found.all_special_ids) else None


_COUNTS = ("batches", "tokens", "batch_tokens", "gain_rows", "start_loss")


def _by_name(keep: Any) -> dict[str, Any]:
    if keep is None or isinstance(keep, bool):
        return {OWN_SAMPLES: True} if keep else {}
    named = (
        {str(k): one for k, one in keep.items()} if isinstance(keep, Mapping) else {"keep": keep}
    )
    for name, one in named.items():
        is_examples = hasattr(one, "__iter__") or hasattr(one, "__getitem__")
        if one is not True and (isinstance(one, Mapping | str | bytes) or not is_examples):
            raise InputError(
                f"`keep` has a {type(one).__name__} for {name!r}. Give True, a dataset or a list "
                "of examples, or several of those by name."
            )
    return named


def _steps_done(fit: RunningFit) -> int:
    return fit.data.stream.position // fit.batches_per_step


def _transformers_model(module: torch.nn.Module) -> Any:
    return next((part for part in module.modules() if hasattr(type(part), "save_pretrained")), None)


def _example_tokens(data: Mixer) -> float:
    """How many a model reads of one of the run's examples, from a few of each group."""
    groups, means = data.train.sampled().thinned(8), []
    shares = data.budget.shares_of_examples(data.mixture.weights)
    with torch.random.fork_rng([]):  # a collator may mask at random
        for group in np.flatnonzero(shares):
            rows = groups.select({groups.names[group]: None}).sweep(1, Ranks())
            means.append(np.mean([tokens_in(row.data) for row in rows]))
    return float(np.average(means, weights=shares[shares > 0]))


def _rows_by_share(shares: Mapping[str, float], total: float) -> dict[str, int]:
    """About `total` rows in all. A group whose share rounds to none is left out."""
    most, whole = max(shares.values()), sum(shares.values())
    rows = {n: max(round(total * s / whole), int(s == most)) for n, s in shares.items()}
    return {name: count for name, count in rows.items() if count}


def _is_recomputing(model: Any) -> bool:
    return bool(getattr(model, "is_activation_checkpointing", False))


@contextmanager
def _without_dropout(model: Any) -> Iterator[None]:
    """Dropout would read as drift. But activations are only recomputed in training mode."""
    if _is_recomputing(model):
        yield
        return
    with evaluating(model), torch.enable_grad():
        yield
