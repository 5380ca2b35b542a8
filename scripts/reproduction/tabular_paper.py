"""The XGBoost settings and results in the appendix of Thudi and Maddison (2025)."""

from __future__ import annotations

from typing import NamedTuple

STEPS = (20, 40, 60, 80)
CORRELATION = 0.79


class Setting(NamedTuple):
    table: str
    group: str
    width: int | None
    """The number of leading features to use. None means all."""
    is_swept: bool = False
    """Whether the paper also tried more steps here."""

    @property
    def name(self) -> str:
        group = {"RAC1P": "race", "SEX": "sex"}.get(self.group, self.group.replace("_", " "))
        table = "CelebA" if self.table == "celeba" else "Income"
        return f"{table} {group.lower()}, {self.width or 'all'}"


class Published(NamedTuple):
    """Worst-group means over five splits; accuracies are percentages."""

    oracle_accuracy: float
    balanced_accuracy: float
    retrained_accuracy: float
    ensembled_accuracy: float
    balanced_loss: float
    retrained_loss: float
    retrained_loss_deviation: float


SETTINGS = {
    Setting("acs_income", "RAC1P", None): Published(79.1, 80.0, 80.3, 76.2, 0.426, 0.422, 0.007),
    Setting("acs_income", "RAC1P", 2): Published(71.2, 70.7, 70.6, 70.4, 0.557, 0.559, 0.003),
    Setting("acs_income", "RAC1P", 1, True): Published(60.0, 53.7, 53.7, 53.3, 0.707, 0.688, 0.020),
    Setting("acs_income", "SEX", None): Published(81.2, 81.1, 81.1, 76.6, 0.403, 0.405, 0.005),
    Setting("acs_income", "SEX", 2): Published(72.8, 71.4, 71.6, 69.8, 0.544, 0.541, 0.006),
    Setting("acs_income", "SEX", 1, True): Published(62.8, 56.5, 58.1, 55.9, 0.616, 0.611, 0.003),
    Setting("celeba", "Young", None): Published(77.0, 75.6, 76.0, 76.0, 0.495, 0.488, 0.015),
    Setting("celeba", "Young", 10, True): Published(68.3, 62.5, 64.8, 62.6, 0.644, 0.614, 0.019),
    Setting("celeba", "Young", 5, True): Published(63.4, 53.8, 57.0, 56.5, 0.706, 0.670, 0.007),
    Setting("celeba", "Pale_Skin", None): Published(78.2, 77.3, 77.1, 75.9, 0.465, 0.468, 0.006),
    Setting("celeba", "Pale_Skin", 10): Published(67.6, 66.8, 67.1, 67.2, 0.594, 0.588, 0.005),
    Setting("celeba", "Pale_Skin", 5, True): Published(62.4, 59.5, 59.4, 58.0, 0.647, 0.641, 0.005),
}
