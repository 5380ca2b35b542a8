"""Refit a network's last layer on the validation rows, by DFR or by MixMaxHead."""

from __future__ import annotations

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import StandardScaler
from torch import Tensor

from mixmix.head.classifier import MixMaxHead
from reproduction.group_shift.shift_data import Split
from reproduction.group_shift.shift_training import worst_group

DFR_SETTINGS = [(c, 1.0) for c in (1, 0.3, 0.1, 0.03)] + [(c, 0.0) for c in (1, 0.1, 0.01, 0.001)]
"""Inverse strengths of the penalty, with 1 for L1 as in DFR's paper, or 0 for L2."""


def head_scores(validation: Split, test: Split) -> dict[str, float]:
    """Return the worst-group test loss and accuracy of a default MixMaxHead."""
    head = MixMaxHead().fit(*validation)
    with torch.no_grad():
        return worst_group(head.to_torch()(test.inputs), test)


def dfr_scores(validation: Split, test: Split) -> dict[str, float]:
    """Return those of DFR (Kirichenko et al. 2023), with its penalty tuned for each measure.

    The validation groups are equally large, so DFR's balanced subsets are all the rows.
    """
    folds = list(StratifiedKFold(5).split(validation.inputs, validation.groups))
    found = {}
    for setting in DFR_SETTINGS:
        out_of_fold = torch.zeros(len(validation.labels), int(validation.labels.max()) + 1)
        for fitted, held_out in folds:
            rows = Split(*(column[fitted] for column in validation))
            out_of_fold[held_out] = _dfr_logits(rows, validation.inputs[held_out], *setting)
        found[setting] = worst_group(out_of_fold, validation)
    chosen = {
        "loss": min(found, key=lambda setting: found[setting]["loss"]),
        "accuracy": max(found, key=lambda setting: found[setting]["accuracy"]),
    }
    return {
        measure: worst_group(_dfr_logits(validation, test.inputs, *setting), test)[measure]
        for measure, setting in chosen.items()
    }


def _dfr_logits(rows: Split, inputs: Tensor, c: float, l1_ratio: float) -> Tensor:
    scaler = StandardScaler().fit(rows.inputs)
    solver = "saga" if l1_ratio else "lbfgs"
    model = LogisticRegression(C=c, l1_ratio=l1_ratio, solver=solver, tol=1e-3, random_state=0)
    model.fit(scaler.transform(rows.inputs), rows.labels)
    probabilities = model.predict_proba(scaler.transform(inputs))
    return torch.tensor(np.log(probabilities.clip(1e-12)), dtype=torch.float32)
