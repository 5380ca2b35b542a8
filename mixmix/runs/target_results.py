"""Define the records of a run for a target: its search, its use of the target, and its scores."""

from __future__ import annotations

import math
from statistics import fmean
from typing import Literal

from pydantic import BaseModel, ConfigDict

from mixmix.errors import listed, warn

ByGroup = dict[str, float]
Way = Literal["alone", "last", "mixed"]

BEFORE, COMMONEST, ALONE = "before training", "the commonest answer", "target_alone"
"""Names of the baselines that every run for a target may have, besides its other methods."""
CLEAR_AGREEMENT = 2.0
"""Standard errors beyond which a source's answers agree with a target's, or contradict them."""
MIN_DOCUMENTS = 20
"""Minimum test documents per group. With fewer, a 95% bootstrap interval misses far too often."""
_KEEPS_NAN = ConfigDict(ser_json_inf_nan="constants")  # a user's metric may be undefined


class TargetAccount(BaseModel):
    """Results of the weight search for one target."""

    examples: int
    scored: int
    """Number of the target's examples that the search scored."""
    start_loss: float
    """Target loss of the search's model before any training."""
    effects: ByGroup = {}
    """Change in target loss from a short fine-tune on each source alone, if experts were used."""
    gain: float = 0.0
    """Reduction in the expert ensemble's loss from the default weights, on held-out data."""
    error: float | None = None
    """Standard error of `gain`. None if there is only one example, or there were no experts."""
    agreement: ByGroup | None = None
    """For each source that gives the target's answers, how well it agrees, in standard errors."""
    final_loss: float | None = None
    """Target loss after the full training run, on the examples that the search used."""


class TargetSearch(BaseModel):
    """Summary of a search for the weights that suit one or more targets."""

    targets: dict[str, TargetAccount]
    baseline: ByGroup
    """Default weights, which the search stays near when the evidence is weak."""
    interval: dict[str, tuple[float, float]]
    """95% interval for each weight, from the noise of sampling and of training."""
    is_clear: bool
    """True if the target examples can tell the mixtures apart."""
    useful_passes: ByGroup
    """Maximum useful epochs of each source whose weight was limited by its small size."""
    contradicting: list[str] | None = None
    """Sources that were dropped because their answers contradict a target's."""
    unverified: list[str] | None = None
    """Sources that have much weight, although their answers could not be shown to be right."""
    share_of_run: float
    """Search cost as a fraction of the run's training examples.

    Scoring an example counts as a third of training on it.
    """
    seconds: float
    experts_reused: int

    @property
    def compared_answers(self) -> bool:
        """True if the weights come from comparing answers, and not from experts."""
        return any(target.agreement is not None for target in self.targets.values())

    def certainty(self) -> str:
        """Return sentences that say how strongly the target examples support the weights."""
        count = sum(target.scored for target in self.targets.values())
        examples = f"The {count:,} target example{'s' if count > 1 else ''}"
        if self.compared_answers:
            return " ".join(self._about_answers(examples))
        if not self.is_clear:
            return (
                f"{examples} cannot tell the mixtures apart, so the weights stay near the default "
                "ones. More examples may help, unless the sources are alike for this target."
            )
        targets = self.targets.values()
        if any(target.error is not None and target.gain > 2 * target.error for target in targets):
            return f"{examples} favour these weights over the default by over two standard errors."
        return (
            f"{examples} tell helpful sources from unhelpful ones, but not how best to weigh the "
            "helpful ones, so those stay near their default proportions."
        )

    def cost(self) -> str:
        reused = f" It reused {self.experts_reused} saved experts." if self.experts_reused else ""
        return (
            f"The search took {self.seconds:,.0f} s, and cost as much as {self.share_of_run:.0%} "
            f"of the run's training examples.{reused}"
        )

    def _about_answers(self, examples: str) -> list[str]:
        agreeing = {
            repr(source): None
            for target in self.targets.values()
            for source, agreement in (target.agreement or {}).items()
            if agreement > CLEAR_AGREEMENT
        }
        sentences = [f"{examples} agree with the answers of {listed(agreeing)}."] * bool(agreeing)
        if self.contradicting:
            dropped = listed(map(repr, self.contradicting))
            sentences.append(f"The answers of {dropped} contradict the target's, and are not used.")
        if self.unverified:
            sentences.append(
                f"{examples} cannot tell whether the answers of "
                f"{listed(map(repr, self.unverified))} are right. Read some of those rows."
            )
        if not (agreeing or self.unverified):
            sentences.append(
                "No usable source gives the target's answers, so the weights follow how much the "
                "prompts resemble the target's."
            )
        return sentences


class Recipe(BaseModel):
    """One way to train on the target's examples, within a run's steps."""

    way: Way
    """`alone`: with no source. `last`: after the sources. `mixed`: among the sources."""
    passes: float
    steps: int
    """Optimiser steps of the whole run."""
    target_steps: int
    """Steps' worth of the run's examples that come from the target."""
    rate: float = 1.0
    """Peak learning rate of the target's own stage, as a share of the run's."""

    @property
    def stage_start(self) -> int:
        """Step at which the target's own learning-rate schedule begins, or `steps` if none does."""
        return self.steps - (0 if self.way == "mixed" else self.target_steps)

    def __str__(self) -> str:
        where = {"alone": "alone", "last": "after the sources", "mixed": "mixed into the sources"}
        return f"{self.passes:.3g} pass{'es' * (self.passes != 1)} {where[self.way]}"


class RecipeChoice(BaseModel):
    """The recipes for training on the target that were tried, and the one that was chosen."""

    model_config = _KEEPS_NAN

    way: Way
    best: dict[Way, Recipe]
    """The best recipe of each way that was tried."""
    has_room: bool
    """False if one pass over the target fills the run, which leaves no steps for the sources."""
    scores: dict[Way, float]
    """Score of each way's best recipe in short trials, on target examples that they held out."""
    examples: int
    """Number of target examples that the final model trains on."""
    run_examples: float
    """Length of the run that the recipes were fitted into."""
    weights: ByGroup | None = None
    """Weights of the sources in the trials."""
    seconds: float

    @property
    def recipe(self) -> Recipe:
        return self.best[self.way]

    def summary(self) -> str:
        sentence = f"The model trained on {self.examples:,} target examples, for {self.recipe}"
        if not self.has_room:
            sentence += ", which filled the run. To use the sources too, make it longer"
        elif self.way == "alone":
            sentence += (
                f", because the sources did not clearly help. That took {self.recipe.steps:,} steps"
            )
        return f"{sentence}. Choosing that took {self.seconds:,.0f} s."


class Marks(BaseModel):
    """One model's score on the examples of the targets."""

    model_config = _KEEPS_NAN

    by_target: ByGroup
    totals: list[float]
    """Each example's score, or its summed loss."""
    sizes: list[float]
    """Each example's number of tokens for a loss, and otherwise 1."""
    answers: list[str] = []
    """The model's answers to `ScoreTable.prompts`."""

    @property
    def score(self) -> float:
        return fmean(self.by_target.values())


class ScoreTable(BaseModel):
    """Scores of a run's model and of its baselines, on the same examples of the targets."""

    metric: str
    """`loss`, `exact_match`, `accuracy` or the name of the user's function followed by `()`."""
    is_held_out: bool
    """True if the examples were used neither to train nor to choose anything."""
    target: list[int]
    """Index of the target that each example belongs to."""
    document: list[int] | None = None
    """Examples with the same number are not independent."""
    prompts: list[str] = []
    """A few prompts to show, and `references` their right answers."""
    references: list[str] = []
    models: dict[str, Marks] = {}

    @property
    def title(self) -> str:
        return self.metric if self.metric.endswith("()") else self.metric.replace("_", " ")

    @property
    def sign(self) -> int:
        """1 if a higher score is better, and −1 if a lower one is."""
        return -1 if self.metric == "loss" else 1

    def add(self, model: str, marks: Marks) -> None:
        """Add a model's marks, unless its score is undefined."""
        if math.isfinite(marks.score):
            self.models[model] = marks

    def if_it_has(self, model: str) -> ScoreTable | None:
        if model not in self.models:
            warn(f"{model} has no {self.title} on the target, so the verdict is on the loss.")
        return self if model in self.models else None

    def ranked(self) -> dict[str, Marks]:
        """Return the models' marks, best first."""
        return dict(sorted(self.models.items(), key=lambda pair: -self.sign * pair[1].score))

    def about(self) -> str:
        """Return a sentence that says which examples the scores are on."""
        use = "were neither trained on nor used" if self.is_held_out else "were also used"
        return (
            f"The scores are on {len(self.target):,} examples, which {use} to choose the weights."
        )

    def shown(self, score: float) -> str:
        return f"{score:.1%}" if self.metric in ("exact_match", "accuracy") else f"{score:.4f}"
