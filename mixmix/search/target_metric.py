"""Score a model on the targets by the user's own measure: right answers, or the loss."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import takewhile
from statistics import median
from typing import Any

import numpy as np

from mixmix.data.groups import GroupedData
from mixmix.data.shuffle import Indices
from mixmix.data.stream import Draw
from mixmix.errors import InputError
from mixmix.runs.target_results import COMMONEST, Marks, ScoreTable
from mixmix.search.answers import Question, Tokens, are_classes
from mixmix.search.expert_cache import fingerprint
from mixmix.search.short_fine_tunes import Tuning

Metric = str | Callable[[list[Any], list[Any]], Any]
METRICS = ("exact_match", "accuracy", "loss")

SHORT_ANSWER = 8
"""Median answer length, in tokens, up to which the default metric is exact match."""
MAX_EXAMPLES = 512
SHOWN_ANSWERS = 6
JACKKNIFE_BLOCKS = 20
"""Blocks that are left out in turn, to measure the noise of a function that gives one number."""
_LETTERED = re.compile(r"[A-Z]\. .")  # how a multiple-choice answer is rendered


def check_metric(metric: Metric | None) -> None:
    if not (metric is None or callable(metric) or metric in METRICS):
        raise InputError(
            f"target_metric is {metric!r}. Give {', '.join(map(repr, METRICS))}, or a function of "
            "the answers and the references."
        )


class Exam:
    """The examples of some targets, and the metric that a model is scored by on them.

    Args:
        metric: None chooses by the targets' form: accuracy for classes and multiple choice, exact
            match for other short or recurring answers, and otherwise the loss.
        like: an exam on the rest of the same targets, whose metric and choices are used.
    """

    def __init__(
        self,
        tuning: Tuning,
        targets: GroupedData,
        metric: Metric | None = None,
        like: Exam | None = None,
    ) -> None:
        self.targets, self._answerer = targets, tuning.answerer
        self.rows = Draw.whole(targets.sizes)
        by_row = list(tuning.answerer.questions(targets, self.rows))
        self.questions: list[Question] = [row[-1] for row in by_row] if all(by_row) else []
        """Each example's prompt and answer. Empty unless all the examples have them."""
        self._known: list[Question] = self.questions + (like.questions if like else [])
        self.metric: Metric = like.metric if like else metric or self._default_metric()
        if self.metric != "loss" and not self.questions:
            raise InputError(
                f"target_metric {self.name!r} needs a class, or a prompt and an answer, in every "
                "example of the target. Some are plain text, or lose their prompt or their answer "
                "to the maximum length. Use 'loss', or allow longer examples."
            )
        if self.metric == "accuracy" and self._answerer.generates and not self._has_choices:
            raise InputError(
                "target_metric 'accuracy' needs multiple choice, or a few answers that recur, and "
                "most of the target's answers are unique. Use 'exact_match'."
            )

    @classmethod
    def of_sample(cls, tuning: Tuning, targets: GroupedData, metric: Metric | None) -> Exam:
        """Make an exam of at most `MAX_EXAMPLES` examples of each target."""
        return cls(tuning, targets.thinned(MAX_EXAMPLES), metric)

    @property
    def name(self) -> str:
        if isinstance(self.metric, str):
            return self.metric
        return f"{getattr(self.metric, '__name__', 'target_metric')}()"

    def copy_keys(self) -> np.ndarray:
        """Return a key for each example that is equal for copies of it."""
        count = len(self.rows.rows)
        return np.array(
            [fingerprint(self.targets, [self.rows.part(n, count)]) for n in range(count)]
        )

    def table(self, is_held_out: bool, documents: Indices | None = None) -> ScoreTable:
        """Start a table of scores on this exam. With classes, it has the commonest answer's."""
        shown = self.questions[:SHOWN_ANSWERS] if self._shows_answers else []
        table = ScoreTable(
            metric=self.name,
            is_held_out=is_held_out,
            target=self.rows.groups.tolist(),
            document=None if documents is None else documents.tolist(),
            prompts=[str(self._decoded(one.prompt)) for one in shown],
            references=[str(self._text(one.answer)) for one in shown],
        )
        if self.metric != "loss" and self._has_choices:
            others = self._known[len(self.questions) :] or self.questions
            commonest = Counter(self._key(one.answer) for one in others).most_common(1)[0][0]
            table.add(COMMONEST, self.marks([commonest] * len(self.questions)))
        return table

    def score(self, tuning: Tuning) -> Marks:
        """Score the current weights of the model in `tuning` on every example."""
        return self.marks(self.outputs(tuning, np.arange(len(self.rows.rows))))

    def outputs(self, tuning: Tuning, places: Indices) -> list[Any]:
        """Return the model's answer, or its (summed loss, tokens), for the examples at `places`."""
        draw, answerer = self.rows.select(places), tuning.answerer
        if self.metric == "loss":
            losses, rows = tuning.score(self.targets, draw, tuning.scoring_examples)
            sums = np.bincount(rows, losses, len(places)), np.bincount(rows, None, len(places))
            return list(zip(*sums, strict=True))
        if not answerer.generates:
            return answerer.classify(self.targets, tuning.parts(draw, tuning.scoring_examples))
        prompts, choices = [self.questions[place].prompt for place in places], set()
        if self.metric == "accuracy":
            choices = {self._key(one.answer) for one in self._known}
        longest = max(map(len, choices or (one.answer for one in self._known)))
        return answerer.generate(prompts, longest * (2 if callable(self.metric) else 1), choices)

    def marks(self, outputs: Sequence[Any]) -> Marks:
        """Mark the outputs for all the examples, in order."""
        totals, sizes, by_target = np.zeros(len(outputs)), np.ones(len(outputs)), {}
        for group, name in enumerate(self.targets.names):
            places = np.flatnonzero(self.rows.groups == group).tolist()
            if self.metric == "loss":
                totals[places], sizes[places] = np.array([outputs[at] for at in places]).T
                by_target[name] = totals[places].sum() / max(sizes[places].sum(), 1)
            else:
                pairs = [self._pair(outputs[at], self.questions[at].answer) for at in places]
                answers, references = map(list, zip(*pairs, strict=True))
                by_target[name], totals[places] = self._measure(answers, references)
        shown = outputs[:SHOWN_ANSWERS] if self._shows_answers else []
        answers = [str(self._text(one)) for one in shown]
        return Marks(by_target=by_target, totals=list(totals), sizes=list(sizes), answers=answers)

    def _measure(self, answers: list[Any], references: list[Any]) -> tuple[float, Any]:
        """Return the score, and each example's part in it. Their mean estimates the score."""
        if not callable(metric := self.metric):
            are_right = [one == right for one, right in zip(answers, references, strict=True)]
            return float(np.mean(are_right)), are_right
        found = _checked(metric, answers, references)
        blocks = min(len(answers), JACKKNIFE_BLOCKS)
        if found.ndim or blocks < 2:
            return float(found.mean()), found
        block, parts = np.arange(len(answers)) % blocks, np.zeros(blocks)
        for left_out in range(blocks):
            kept = np.flatnonzero(block != left_out)
            rest = _checked(metric, [answers[n] for n in kept], [references[n] for n in kept])
            parts[left_out] = np.nan_to_num((blocks - 1) * (found - rest))
        # Copies of a block's pseudo-value are spread so that their mean has the block's noise.
        return float(found), found + (parts - parts.mean())[block] * np.sqrt(len(block) / blocks)

    def _pair(self, answer: Tokens, reference: Tokens) -> tuple[Any, Any]:
        """Return an answer and its reference in the form in which they are compared."""
        reference = self._key(reference)
        has_end = any(token in self._answerer.ends for token in reference)
        if not (has_end or callable(self.metric)):  # the model was never taught to stop there
            answer = answer[: len(reference)]
        return self._text(answer), self._text(reference)

    def _key(self, answer: Tokens) -> Tokens:
        """Return the part of an answer that is scored: its letter for accuracy over choices."""
        if not (self.metric == "accuracy" and self._is_multiple_choice):
            return answer
        return next(answer[:n] for n in range(1, len(answer) + 1) if self._text(answer[:n]))

    def _text(self, answer: Tokens) -> Any:
        """Return an answer up to its end token as text, or a classifier's label as a number."""
        if not self._answerer.generates:
            return answer[0]
        return self._decoded(tuple(takewhile(lambda t: t not in self._answerer.ends, answer)))

    def _decoded(self, tokens: Tokens) -> Any:
        return self._answerer.decode(tokens).strip() if self._answerer.decode else list(tokens)

    def _default_metric(self) -> str:
        if not self.questions:
            return "loss"
        if not self._answerer.generates or self._is_multiple_choice:
            return "accuracy"
        is_short = median(len(one.answer) for one in self.questions) <= SHORT_ANSWER
        return "exact_match" if is_short or are_classes(self.questions) else "loss"

    @property
    def _shows_answers(self) -> bool:
        return self.metric != "loss" and self._answerer.decode is not None

    @property
    def _has_choices(self) -> bool:
        return self._is_multiple_choice or are_classes(self._known)

    @cached_property
    def _is_multiple_choice(self) -> bool:
        return all(_LETTERED.match(str(self._text(one.answer))) for one in self._known)


def _checked(metric: Callable[..., Any], answers: list[Any], references: list[Any]) -> np.ndarray:
    """Call the user's metric, and return its one number or its number for each answer."""
    given = metric(answers, references)
    found = np.asarray(given)
    is_numeric = found.dtype.kind in "biuf"
    if not is_numeric or found.shape not in ((), (len(answers),)):
        raise InputError(
            f"target_metric returned {str(given)[:80]} for {len(answers)} answers. It gets a list "
            "of answers and a list of references, and must return one number, or one for "
            "each answer. Higher is better."
        )
    return found.astype(float)
