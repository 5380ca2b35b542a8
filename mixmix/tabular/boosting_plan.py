"""How boosting is set up for a table's size, around whatever the user has set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mixmix.tabular.rows import EncodedRows, measurable

SMALL_ROWS = 10_000
LARGE_ROWS = 30_000
FOLDS = 5

CAUTIOUS = {"reg_lambda": 10.0, "colsample_bynode": 0.6, "max_cat_threshold": 8}
SHAPES: tuple[dict[str, Any], ...] = (
    {"max_depth": 6, **CAUTIOUS},
    {"max_depth": 3, **CAUTIOUS},
    {"max_depth": 6},  # for targets with little noise
)
"""The kinds of tree that validation chooses among. A large table takes the first."""

PROBABILITY_OBJECTIVES = ("binary:logistic", "multi:softprob", "multi:softmax")


@dataclass(frozen=True)
class BoostingPlan:
    shapes: list[dict[str, Any]]
    """XGBoost's parameters for each kind of tree to try."""
    rounds: int | None
    """The user's `n_estimators`. Without it, validation decides when to stop."""
    folds: int
    boosters: int
    """How many of the folds are held out, each by one booster."""
    tries_balanced: bool

    @classmethod
    def of(cls, n_rows: int, params: Mapping[str, Any], folds: int | None) -> BoostingPlan:
        given = {name: value for name, value in params.items() if value is not None}
        rounds, is_large = given.pop("n_estimators", None), n_rows >= LARGE_ROWS
        shapes = [given]  # our defaults learn slowly, which suits only an open number of rounds
        if rounds is None:
            shared = {
                "learning_rate": 0.2 if is_large else 0.1,
                "subsample": 0.7 if n_rows < SMALL_ROWS else 1.0,
            }
            tried = [shared | shape | given for shape in (SHAPES[:1] if is_large else SHAPES)]
            shapes = [shape for i, shape in enumerate(tried) if shape not in tried[:i]]
        boosters = folds or (2 if is_large else FOLDS)
        return cls(shapes, rounds, folds or FOLDS, boosters, tries_balanced=not is_large)

    @property
    def max_rounds(self) -> int:
        """Where validation has not stopped the trees sooner. A lower learning rate gets more."""
        return round(100 / min(max(float(self.shapes[0].get("learning_rate", 0.1)), 0.01), 0.1))

    @property
    def stage_length(self) -> int:
        """Rounds per stage. A short fit gets short stages, so that the weights can settle."""
        return 3 if self.rounds is None else min(max(self.rounds // 30, 1), 3)


def can_boost(rows: EncodedRows, n_classes: int | None, params: Mapping[str, Any]) -> bool:
    """Whether there are rows to validate on, and plain trees that can be averaged exactly."""
    objective, rounds = params.get("objective"), params.get("n_estimators")
    return (
        any(measurable(rows.groups, len(rows.names), rows.clusters))
        and n_classes != 1
        and params.get("booster") in (None, "gbtree")
        and params.get("multi_strategy") in (None, "one_output_per_tree")
        and not params.get("callbacks")
        and not callable(objective)
        and objective != "reg:quantileerror"  # stopping by squared error would cut its trees short
        and (n_classes is None or objective in (None, *PROBABILITY_OBJECTIVES))
        and (rounds is None or (hasattr(rounds, "__index__") and rounds > 0))
    )
