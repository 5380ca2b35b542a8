"""Decide whether a run's main method beat the best baseline by more than the test noise.

The terminal, report.html and result.json all quote this verdict.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixmix.errors import InputError, listed
from mixmix.report.noise import Combine, ResampledGroup, gain_interval, resample
from mixmix.report.templating import figure, percent
from mixmix.runs.folder import RunFolder, file_stem
from mixmix.runs.results import ExampleLosses, Result, Verdict
from mixmix.runs.target_results import BEFORE, COMMONEST, MIN_DOCUMENTS, ScoreTable

_REMEDIES = {
    "text": "Add documents, raise data.test_share or max_held_out, or give data.test_files.",
    "tabular": "Add rows, raise data.test_share, or merge small groups.",
    "markov": "Raise data.test_per_length.",
}
_FEW_LEAKS = 0.1
"""Share of the scored examples up to which leaks may be allowed for. More void the verdict."""
_TARGET_REMEDY = "Add documents to the target set, or raise max_held_out."
_IS_ALONE = " This model was trained on the target alone."
_EXCESS = (
    "The weights were chosen for the worst group's excess loss, which the test does not measure, "
    "so who is ahead on it cannot be told. On another measure, "
)


@dataclass(frozen=True)
class Measure:
    """A metric on which methods are compared. Lower is better."""

    name: str
    unit: str
    values: Mapping[str, float]
    """Value of the metric for each method, by name."""
    examples: Callable[[str], ExampleLosses]
    """Function from a method's name to the per-example losses behind its value."""
    groups: Sequence[str]
    """Names of the groups that the examples belong to, such as domains or targets."""
    combine: Combine
    remedy: str
    """Advice to show if there is too little test data."""
    scores: ScoreTable | None = None
    """Table that the values come from, if any. Scores for which higher is better are negated."""

    def shown(self, value: float) -> str:
        """Format one of the values, or a difference between two, as the user knows it."""
        return self.scores.shown(-self.scores.sign * value) if self.scores else _number(value)


def judge(result: Result, folder: RunFolder, measure: Measure | None = None) -> Verdict:
    """Compare the run's main method with the best baseline, by default on the run's objective."""
    if measure is not None:
        return _compare(result, measure)
    measure = _measure_of(result, folder)
    verdict = _compare(result, measure)
    if result.scores:
        _advise(verdict, result, result.scores)
    if result.objective == "excess" and verdict.baseline:
        # Excess loss needs reference losses, which are never measured on the test set.
        verdict.outcome, verdict.sentence = "unknown", _EXCESS + verdict.sentence
    counts = listed(f"{count:,} of {name}" for name, count in (result.trained_on or {}).items())
    if counts and _stands_despite_leaks(verdict, result, measure):
        verdict.sentence += f" That holds without the examples that are in the sources: {counts}."
    elif counts:
        verdict.outcome, verdict.evidence = "unknown", None
        verdict.sentence = (
            f"{result.lead}'s {verdict.measure} is {measure.shown(measure.values[result.lead])}, "
            f"but no gain is claimed, because the training data holds examples that it is "
            f"measured on: {counts}. Remove them, as remove_overlap does, and run again."
        )
    return verdict


def _stands_despite_leaks(verdict: Verdict, result: Result, measure: Measure) -> bool:
    """Return True if few examples were trained on, and a lead remains without our best few."""
    if not (measure.scores and verdict.baseline and result.trained_on):
        return False
    ours, theirs = measure.examples(result.lead), measure.examples(verdict.baseline)
    rows = sum(result.trained_on.values()) * np.bincount(measure.scores.document or [0]).max()
    if rows > _FEW_LEAKS * len(ours.loss):
        return False
    best = np.argsort(ours.loss - theirs.loss)[:rows]
    ours.loss[best] = np.maximum(ours.loss, theirs.loss)[best]
    if verdict.outcome != "ahead":
        return bool(
            verdict.gain is None or verdict.gain <= 0 or ours.loss.sum() < theirs.loss.sum()
        )
    return gain_interval(resample(ours, theirs, result.unit == "tokens"), measure.combine)[0] > 0


def _measure_of(result: Result, folder: RunFolder) -> Measure:
    """Return the measure that matches the run's objective: target, mean or worst-group loss."""
    if scores := result.scores:
        part = "held-out part of the " * scores.is_held_out
        return Measure(
            name=f"{scores.title} on the {part}target",
            unit="nats per token" if scores.metric == "loss" and result.track != "trainer" else "",
            values={name: -scores.sign * marks.score for name, marks in scores.models.items()},
            examples=partial(_marks_as_losses, scores),
            groups=_target_names(scores.models[result.lead].by_target),
            combine=np.mean,
            remedy="Add examples to the target." if result.track == "trainer" else _TARGET_REMEDY,
            scores=scores,
        )
    methods = result.methods.items()
    on_target = {
        name: method.target_loss for name, method in methods if method.target_loss is not None
    }
    if result.objective == "target" and result.lead in on_target:
        is_held_out = result.track != "trainer"
        search = result.methods[result.lead].search
        return Measure(
            name=f"loss on the {'held-out part of the target' if is_held_out else 'target'}",
            unit="nats per token" if is_held_out else result.loss_unit,
            values=on_target,
            examples=folder.target_losses,
            groups=_target_names(search.targets if search else ()),
            combine=np.mean,
            remedy=_TARGET_REMEDY,
        )
    is_mean = result.objective == "mean"
    return Measure(
        name=f"{'mean' if is_mean else 'worst-group'} {result.judged_on} loss",
        unit=result.loss_unit,
        values={
            name: method.mean_loss if is_mean else method.worst_loss for name, method in methods
        },
        examples=folder.test_losses,
        groups=list(result.group_sizes),
        combine=np.mean if is_mean else np.max,
        remedy=_REMEDIES.get(result.track, "Hold out more examples."),
    )


def _target_names(targets: Collection[str]) -> list[str]:
    return list(targets) if len(targets) > 1 else ["the target"]


def _marks_as_losses(scores: ScoreTable, model: str) -> ExampleLosses:
    marks = scores.models[model]
    documents = None if scores.document is None else np.array(scores.document)
    losses = -scores.sign * np.array(marks.totals)
    return ExampleLosses(losses, np.array(marks.sizes), np.array(scores.target), documents)


def _advise(verdict: Verdict, result: Result, scores: ScoreTable) -> None:
    """Recommend a baseline that was not beaten, and claim no win over untrained baselines alone."""
    if verdict.baseline is None or verdict.gain is None:
        return
    recipe, baseline = result.methods[result.lead].recipe, verdict.baseline
    use = (
        "train on the target alone"
        if result.track == "trainer"
        else f"use models/{file_stem(baseline)}"
    )
    if verdict.gain > 0 and not scores.models.keys() - {result.lead, BEFORE, COMMONEST}:
        verdict.outcome = "unknown"
        is_alone = recipe and recipe.way == "alone"
        verdict.sentence += _IS_ALONE if is_alone else " No trained baseline was run."
    elif verdict.outcome == "ahead" or len(scores.target) < MIN_DOCUMENTS:
        return
    elif baseline == COMMONEST:
        verdict.sentence += " Nothing shows that the model has learned the task."
    elif baseline == BEFORE:
        verdict.sentence += " Nothing shows that training helped, so keep the starting model."
    elif verdict.gain > 0:
        verdict.sentence += f" No gain is proven, and it is simpler to {use}."
    else:
        verdict.sentence += f" Nothing here beats that baseline, so {use}."


def _compare(result: Result, measure: Measure) -> Verdict:
    lead, loss = result.lead, measure.values[result.lead]
    sign = -measure.scores.sign if measure.scores else 1
    verdict = Verdict(measure=measure.name, method=lead, loss=sign * loss)
    opening = f"{lead}'s {measure.name} is {measure.shown(loss)} {measure.unit}".rstrip()
    baseline = _best_baseline(result, measure)
    if baseline is None:
        verdict.sentence = f"{opening}, and no baseline was run to compare it with."
        return verdict

    baseline_loss = measure.values[baseline]
    gain = baseline_loss - loss
    verdict.baseline, verdict.baseline_loss, verdict.gain = baseline, sign * baseline_loss, gain
    try:
        examples = measure.examples(lead), measure.examples(baseline)
        groups = resample(*examples, in_runs=result.unit == "tokens")
    except InputError:  # result.json alone still makes a report
        groups = {}

    if not groups:
        ending = "but the test noise could not be measured, so who is ahead cannot be told"
    else:
        small = _small_groups(measure, groups)
        if small:
            noun: str = result.unit if result.unit != "tokens" else "documents"
            if result.unit == "tokens" and all(one.document is None for one in examples):
                noun = "examples" if measure.scores else "sequences"
            verdict.warnings = [_warning(small, noun, measure.remedy)]
        if in_doubt := _groups_that_may_matter(small, measure, np.array([loss, baseline_loss])):
            ending = f"but {listed(in_doubt)} had too little test data to tell who is ahead"
        else:
            low, high = verdict.interval = gain_interval(groups, measure.combine)
            verdict.outcome, ending = "within_noise", "within the test noise, so neither is ahead"
            if gain > 0 and low > 0:
                verdict.outcome, ending = "ahead", "larger than the test noise"
            elif gain < 0 and high < 0:
                verdict.outcome, ending = "behind", "larger than the test noise"
            ending = f"a {'gain' if gain > 0 else 'shortfall'} that is {ending}"

    if gain == 0:
        verdict.sentence = f"{opening}, the same as the best baseline's ({baseline})."
        return verdict
    size = f"{percent(abs(gain) / baseline_loss)} " if sign > 0 and baseline_loss > 0 else ""
    verdict.sentence = (
        f"{opening}, {size}{'below' if sign * gain > 0 else 'above'} the best baseline's "
        f"({baseline}, {measure.shown(baseline_loss)}), {ending}."
    )
    verdict.evidence = _evidence(gain, verdict.interval, measure)
    return verdict


def _best_baseline(result: Result, measure: Measure) -> str | None:
    """Return the name of the baseline with the lowest loss, or None if there is no baseline.

    A baseline is any method that has weights, other than `result.lead` and the MixMax methods. So
    is any other row of the table of scores, such as the model before training.
    """
    baselines = [
        name
        for name in measure.values
        if name not in result.methods or result.methods[name].weights
        if name != result.lead and not name.startswith("mixmax")
    ]
    return min(baselines, key=measure.values.__getitem__, default=None)


SmallGroups = dict[str, ResampledGroup | None]
"""Groups with too little test data, by name. A group with no test data at all maps to None."""


def _small_groups(measure: Measure, groups: Mapping[int, ResampledGroup]) -> SmallGroups:
    named = {name: groups.get(index) for index, name in enumerate(measure.groups)}
    return {name: group for name, group in named.items() if group is None or group.is_too_small}


def _groups_that_may_matter(small: SmallGroups, measure: Measure, losses: np.ndarray) -> list[str]:
    """Return the small groups that could affect the combined loss.

    For the mean, that is all of them. For the maximum, clearly easier groups are excluded.
    """
    return [
        name
        for name, group in small.items()
        if measure.combine is not np.max or group is None or group.may_reach(losses)
    ]


def _warning(small: SmallGroups, noun: str, remedy: str) -> str:
    counts = []
    for name, group in small.items():
        if group is not None and group.documents >= MIN_DOCUMENTS:
            worth = f"so uneven in length that they count as {group.effective_documents:.0f}"
            counts.append(f"{name} ({group.documents:,}, {worth})")
        else:
            counts.append(f"{name} ({group.documents if group else 0})")
    return (
        f"Too few test {noun} to measure the noise of {listed(counts)}: "
        f"each group needs at least {MIN_DOCUMENTS}. {remedy}"
    )


def _evidence(gain: float, interval: tuple[float, float] | None, measure: Measure) -> str | None:
    if interval is None:
        return None
    shown, low, high = map(measure.scores.shown if measure.scores else _number, (gain, *interval))
    return (
        f"The gain is {shown}, with a 95% interval from {low} to {high} by a paired bootstrap of "
        "the test set. That leaves out the noise of training, which another seed would show."
    )


def _number(value: float) -> str:
    """Format a number with an ASCII minus sign, which any terminal can print."""
    return figure(value).replace("−", "-")
