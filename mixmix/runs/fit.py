"""fit.json: a mixing law, what it was solved for, and the answer."""

from __future__ import annotations

from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.law.trust import Gain
from mixmix.runs.results import ByGroup, Stored

FIT_FILE = "fit.json"


class Fit(Stored):
    weights: ByGroup
    gain: Gain
    baseline_name: str
    warnings: list[str]
    goal: Goal
    law: Fitted

    def verdict(self) -> str:
        """The gain, in a sentence."""
        counted = self.goal.importance > 0
        subject = f"the {self.goal.objective} of {counted.sum()} metrics"
        if self.goal.objective == "excess":
            subject = f"the least improved of {counted.sum()} metrics"
        if counted.sum() == 1:
            subject = self.law.metrics[counted.argmax()]
        gain = self.gain
        return (
            f"Against {self.baseline_name}, {subject} is predicted to be {abs(gain.predicted):.3g} "
            f"{'better' if gain.predicted >= 0 else 'worse'} "
            f"(90% interval of the gain: {gain.low:.3g} to {gain.high:.3g})."
        )
