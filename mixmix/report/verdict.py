"""Decide whether a run's main method beat the best baseline by more than the test noise.

The terminal, report.html and result.json all quote this verdict.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mixmix.errors import InputError, listed
from mixmix.report.noise import MIN_DOCUMENTS, Combine, ResampledGroup, gain_interval, resample
from mixmix.report.templating import figure, percent
from mixmix.runs.folder import RunFolder
from mixmix.runs.results import ExampleLosses, Result, Verdict

_REMEDIES = {
    "text": "Add documents, raise data.test_share or max_held_out, or give data.test_files.",
    "tabular": "Add rows, raise data.test_share, or merge small groups.",
    "markov": "Raise data.test_per_length.",
}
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


def judge(result: Result, folder: RunFolder, measure: Measure | None = None) -> Verdict:
    """Compare the run's main method with the best baseline, by default on the run's objective."""
    if measure is not None:
        return _compare(result, measure)
    verdict = _compare(result, _measure_of(result, folder))
    if result.objective == "excess" and verdict.baseline:
        # Excess loss needs reference losses, which are never measured on the test set.
        verdict.outcome, verdict.sentence = "unknown", _EXCESS + verdict.sentence
    if result.trained_on:
        counts = listed(f"{count:,} of {name}" for name, count in result.trained_on.items())
        verdict.outcome, verdict.evidence = "unknown", None
        verdict.sentence = (
            f"{result.lead}'s {verdict.measure} is {_number(verdict.loss)}, but no gain is "
            f"claimed, because the training data holds examples that it is measured on: {counts}. "
            "Remove them, as remove_overlap does, and run again."
        )
    return verdict


def _measure_of(result: Result, folder: RunFolder) -> Measure:
    """Return the measure that matches the run's objective: target, mean or worst-group loss."""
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
            groups=list(search.targets) if search and len(search.targets) > 1 else ["the target"],
            combine=np.mean,
            remedy="Add documents to the target set, or raise max_held_out.",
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


def _compare(result: Result, measure: Measure) -> Verdict:
    lead, loss = result.lead, measure.values[result.lead]
    verdict = Verdict(measure=measure.name, method=lead, loss=loss)
    opening = f"{lead}'s {measure.name} is {_number(loss)} {measure.unit}"
    baseline = _best_baseline(result, measure)
    if baseline is None:
        verdict.sentence = f"{opening}, and no baseline was run to compare it with."
        return verdict

    baseline_loss = measure.values[baseline]
    gain = baseline_loss - loss
    verdict.baseline, verdict.baseline_loss, verdict.gain = baseline, baseline_loss, gain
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
            noun = result.unit if result.unit != "tokens" else "documents"
            if result.unit == "tokens" and all(one.document is None for one in examples):
                noun = "sequences"
            verdict.warnings = [_warning(small, noun, measure.remedy)]
        if in_doubt := _groups_that_may_matter(
            small, measure.combine, np.array([loss, baseline_loss])
        ):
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
    size = percent(abs(gain) / baseline_loss) if baseline_loss > 0 else _number(abs(gain))
    verdict.sentence = (
        f"{opening}, {size} {'below' if gain > 0 else 'above'} the best baseline's "
        f"({baseline}, {_number(baseline_loss)}), {ending}."
    )
    verdict.evidence = _evidence(gain, verdict.interval)
    return verdict


def _best_baseline(result: Result, measure: Measure) -> str | None:
    """Return the name of the baseline with the lowest loss, or None if there is no baseline.

    A baseline is any method that has weights, other than `result.lead` and the MixMax methods.
    """
    baselines = [
        name
        for name in measure.values
        if result.methods[name].weights and name != result.lead and not name.startswith("mixmax")
    ]
    return min(baselines, key=measure.values.__getitem__, default=None)


SmallGroups = dict[str, ResampledGroup | None]
"""Groups with too little test data, by name. A group with no test data at all maps to None."""


def _small_groups(measure: Measure, groups: Mapping[int, ResampledGroup]) -> SmallGroups:
    named = {name: groups.get(index) for index, name in enumerate(measure.groups)}
    return {name: group for name, group in named.items() if group is None or group.is_too_small}


def _groups_that_may_matter(small: SmallGroups, combine: Combine, losses: np.ndarray) -> list[str]:
    """Return the small groups that could affect the combined loss.

    For the mean, that is all of them. For the maximum, clearly easier groups are excluded.
    """
    return [
        name
        for name, group in small.items()
        if combine is not np.max or group is None or group.may_reach(losses)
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


def _evidence(gain: float, interval: tuple[float, float] | None) -> str | None:
    if interval is None:
        return None
    return (
        f"The gain is {_number(gain)}, with a 95% interval from {_number(interval[0])} to "
        f"{_number(interval[1])} by a paired bootstrap of the test set. That leaves out the noise "
        "of training, which another seed would show."
    )


def _number(value: float) -> str:
    """Format a number with an ASCII minus sign, which any terminal can print."""
    return figure(value).replace("−", "-")
