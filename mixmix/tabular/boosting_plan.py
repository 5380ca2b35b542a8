"""Choose default boosting settings by table size, keeping any that the user has set."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mixmix.tabular.rows import EncodedRows, measurable_groups

SMALL_ROWS = 10_000
LARGE_ROWS = 30_000
FOLDS = 5

REGULARISED = {"reg_lambda": 10.0, "colsample_bynode": 0.6, "max_cat_threshold": 8}
SHAPES: tuple[dict[str, Any], ...] = (
    {"max_depth": 6, **REGULARISED},
    {"max_depth": 3, **REGULARISED},
    {"max_depth": 6},  # for targets with little noise
)
"""Tree settings that validation chooses among. Large tables use only the first."""

PROBABILITY_OBJECTIVES = ("binary:logistic", "multi:softprob", "multi:softmax")


@dataclass(frozen=True)
class BoostingPlan:
    shapes: list[dict[str, Any]]
    """XGBoost parameter sets to try."""
    rounds: int | None
    """Fixed number of rounds, from `n_estimators`. None means early stopping."""
    folds: int
    boosters: int
    """Number of boosters to train. Each holds out a different fold."""
    tries_balanced: bool

    @classmethod
    def of(cls, n_rows: int, params: Mapping[str, Any], folds: int | None) -> BoostingPlan:
        given = {name: value for name, value in params.items() if value is not None}
        rounds = given.pop("n_estimators", None)
        is_large = n_rows >= LARGE_ROWS
        shapes = [given]  # our defaults learn slowly, so they apply only with early stopping
        if rounds is None:
            shared = {
                "learning_rate": 0.2 if is_large else 0.1,
                "subsample": 0.7 if n_rows < SMALL_ROWS else 1.0,
            }
            defaults = SHAPES[:1] if is_large else SHAPES
            merged = [shared | shape | given for shape in defaults]
            shapes = [shape for i, shape in enumerate(merged) if shape not in merged[:i]]
        boosters = folds or (2 if is_large else FOLDS)
        return cls(shapes, rounds, folds or FOLDS, boosters, tries_balanced=not is_large)

    @property
    def max_rounds(self) -> int:
        """Round limit if early stopping never triggers. It is higher for low learning rates."""
        learning_rate = float(self.shapes[0].get("learning_rate", 0.1))
        return round(100 / min(max(learning_rate, 0.01), 0.1))

    @property
    def stage_length(self) -> int:
        """Rounds per stage. A short fit gets short stages, so that the weights can settle."""
        return 3 if self.rounds is None else min(max(self.rounds // 30, 1), 3)


def can_boost(rows: EncodedRows, n_classes: int | None, params: Mapping[str, Any]) -> bool:
    """Return True if the default fit, with a booster per fold, can be used.

    It needs a group large enough to validate on, and plain trees that can be averaged exactly.
    """
    objective, rounds = params.get("objective"), params.get("n_estimators")
    return (
        any(measurable_groups(rows.groups, len(rows.names), rows.clusters))
        and n_classes != 1
        and params.get("booster") in (None, "gbtree")
        and params.get("multi_strategy") in (None, "one_output_per_tree")
        and not params.get("callbacks")
        and not callable(objective)
        and objective != "reg:quantileerror"  # stopping by squared error would cut its trees short
        and (n_classes is None or objective in (None, *PROBABILITY_OBJECTIVES))
        and (rounds is None or (hasattr(rounds, "__index__") and rounds > 0))
    )
