"""fit.json: a mixing law, what it was solved for, and the answer."""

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
    name: str
    higher_is_better: bool
    grounds: str
    """For that direction."""
    conversion: Conversion | None = None
    """What was done to its values before the fit."""
    weight: float
    """In the objective."""
    share: float
    """Of the objective's variation among the runs."""

    @property
    def label(self) -> str:
        """Its name in the law."""
        forms = {None: "{}", "logarithm": "log({})", "fraction": "{} / 100"}
        return forms[self.conversion].format(self.name)

    @property
    def direction(self) -> str:
        return f"{'higher' if self.higher_is_better else 'lower'} ({self.grounds})"


class Account(BaseModel):
    """What was made of each column of the log."""

    runs: str = ""
    """How many there are, and of which sizes and lengths."""
    used: dict[str, list[str]] = {}
    """By role, the columns that say what each row is."""
    metrics: list[MetricAccount] = []
    left_out: dict[str, list[str]] = {}
    """By reason."""

    def use(self, role: str, *columns: str) -> None:
        _extend(self.used, role, columns)

    def leave_out(self, reason: str, *columns: str) -> None:
        _extend(self.left_out, reason, columns)

    def other_columns(self) -> list[tuple[str, list[str]]]:
        """Those that are not metrics, under titles."""
        left_out = [(f"left out ({why})", columns) for why, columns in self.left_out.items()]
        return [*self.used.items(), *left_out]

    def uses(self, column: str, besides: str) -> bool:
        return any(column in columns for role, columns in self.used.items() if role != besides)


def _extend(lists: dict[str, list[str]], key: str, names: tuple[str, ...]) -> None:
    if names:
        lists[key] = list(dict.fromkeys([*lists.get(key, ()), *names]))


class Fit(Stored):
    weights: ByGroup
    gain: Gain
    baseline_name: str
    warnings: list[str]
    goal: Goal
    law: Fitted
    best_run: BestRun | None = None
    account: Account | None = None
    """Release 0.2 stored neither of these."""

    @property
    def is_sure(self) -> bool:
        """Whether the gain is beyond the noise, by a law that is good enough to tell."""
        return self.gain.low > 0 and not is_poor(self.law, self.goal.importance > 0)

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
