"""Define fit.json, which stores a fitted mixing law, its objective and the best weights."""

from __future__ import annotations

from typing import Literal

from pydantic import BaseModel

from mixmix.law.advice import BestRun
from mixmix.law.fitted import Fitted
from mixmix.law.goal import Goal
from mixmix.law.trust import Gain, is_poor
from mixmix.runs.results import ByGroup, Stored

FIT_FILE = "fit.json"
Conversion = Literal["logarithm", "fraction"]


class MetricAccount(BaseModel):
    """Record of how one logged metric enters the fit's objective."""

    name: str
    higher_is_better: bool
    grounds: str
    """Reason for the value of `higher_is_better`, such as "by its name"."""
    conversion: Conversion | None = None
    """Transformation applied to the metric's values before the fit."""
    weight: float
    """Weight of the metric in the objective."""
    share: float
    """Fraction of the objective's variation across runs that is due to this metric."""

    @property
    def label(self) -> str:
        """Name of the metric in the law, including its conversion, such as "log(ppl)"."""
        forms = {None: "{}", "logarithm": "log({})", "fraction": "{} / 100"}
        return forms[self.conversion].format(self.name)

    @property
    def direction(self) -> str:
        return f"{'higher' if self.higher_is_better else 'lower'} ({self.grounds})"


class Account(BaseModel):
    """Record of how each column of a run log was used, or why it was left out."""

    runs: str = ""
    """Description of the runs: their number, model sizes and training lengths."""
    used: dict[str, list[str]] = {}
    """Columns that describe the runs, keyed by role, such as "weights" or "model size"."""
    metrics: list[MetricAccount] = []
    left_out: dict[str, list[str]] = {}
    """Unused columns, keyed by the reason that they were left out."""

    def use(self, role: str, *columns: str) -> None:
        _extend_unique(self.used, role, columns)

    def leave_out(self, reason: str, *columns: str) -> None:
        _extend_unique(self.left_out, reason, columns)

    def other_columns(self) -> list[tuple[str, list[str]]]:
        """Return (heading, columns) pairs for all columns that are not metrics, for display."""
        left_out = [(f"left out ({why})", columns) for why, columns in self.left_out.items()]
        return [*self.used.items(), *left_out]

    def uses(self, column: str, besides: str) -> bool:
        """Return True if `column` is used in any role other than `besides`."""
        return any(column in columns for role, columns in self.used.items() if role != besides)


def _extend_unique(lists: dict[str, list[str]], key: str, names: tuple[str, ...]) -> None:
    if names:
        lists[key] = list(dict.fromkeys([*lists.get(key, ()), *names]))


class Fit(Stored):
    """Contents of fit.json."""

    weights: ByGroup
    gain: Gain
    baseline_name: str
    warnings: list[str]
    goal: Goal
    law: Fitted
    best_run: BestRun | None = None
    account: Account | None = None
    """Record of how the log's columns were used. Files from 0.2 lack it and `best_run`."""
    arguments: list[str] | None = None
    """Words of the command that made the fit, for a refit. Files from 0.2 and 0.3 lack it."""

    @property
    def is_sure(self) -> bool:
        """True if the gain's interval is above zero and the law predicts well enough to trust."""
        return self.gain.low > 0 and not is_poor(self.law, self.goal.importance > 0)

    def verdict(self) -> str:
        """Return a sentence that states the predicted gain over the baseline, with its interval."""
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
