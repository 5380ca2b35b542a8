"""Merge boosters into one ordinary XGBoost model that predicts their weighted mean."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from xgboost import Booster

Tree = dict[str, Any]
"""A tree in XGBoost's JSON format. A leaf keeps its value in `split_conditions`."""


def merge(boosters: Sequence[Booster], shares: Sequence[float]) -> bytearray:
    """Serialise one model whose margin is Σ share × booster margin. Shares must sum to 1.

    Round i of the result holds round i of every booster, as parallel trees. A booster that stopped
    earlier is padded with empty trees, because explainers expect rounds of equal size.
    """
    models = [json.loads(booster.save_raw("json")) for booster in boosters]
    forests = [model["learner"]["gradient_booster"]["model"] for model in models]
    intercepts = np.array([_intercept(booster) for booster in boosters])
    rounds, outputs = max(b.num_boosted_rounds() for b in boosters), intercepts.shape[1]
    widths = [forest["iteration_indptr"][1] // outputs for forest in forests]
    empty = _empty_tree(forests[0]["trees"][0])
    for forest, share in zip(forests, shares, strict=True):
        for tree in forest["trees"]:
            _change_leaves(tree, scale=share)

    trees: list[Tree] = []
    for slot in range(rounds * outputs):
        for forest, width in zip(forests, widths, strict=True):
            trees += forest["trees"][slot * width : (slot + 1) * width] or [empty] * width
    width = sum(widths)
    # The result keeps the first booster's intercept, so its first trees make up the difference.
    for output, shift in enumerate(np.asarray(shares) @ intercepts - intercepts[0]):
        _change_leaves(trees[output * width], shift=float(shift))

    forests[0].update(
        trees=[tree | {"id": number} for number, tree in enumerate(trees)],
        tree_info=np.tile(np.repeat(range(outputs), width), rounds).tolist(),
        iteration_indptr=list(range(0, len(trees) + 1, outputs * width)),
        gbtree_model_param={"num_parallel_tree": str(width), "num_trees": str(len(trees))},
    )
    return bytearray(json.dumps(models[0]).encode())


def _intercept(booster: Booster) -> NDArray:
    """Return the (outputs,) margin before any tree is added.

    It is found by predicting, because the saved `base_score` is on the objective's scale.
    """
    row = np.full((1, booster.num_features()), np.nan)
    with_intercept = booster.inplace_predict(row, predict_type="margin")
    trees_only = booster.inplace_predict(
        row, predict_type="margin", base_margin=np.zeros_like(with_intercept)
    )
    return np.ravel(with_intercept.astype(np.float64) - trees_only)


def _change_leaves(tree: Tree, scale: float = 1.0, shift: float = 0.0) -> None:
    tree["split_conditions"] = [
        value * scale + shift if child < 0 else value
        for value, child in zip(tree["split_conditions"], tree["left_children"], strict=True)
    ]
    tree["base_weights"] = [value * scale + shift for value in tree["base_weights"]]


def _empty_tree(like: Tree) -> Tree:
    """Build a tree with a single leaf of value 0, in the same format as `like`."""
    lists = {key: value for key, value in like.items() if isinstance(value, list)}
    root = {key: [] if key.startswith("categories") else value[:1] for key, value in lists.items()}
    return root | {
        "tree_param": like["tree_param"] | {"num_nodes": "1", "num_deleted": "0"},
        **{key: [-1] for key in ("left_children", "right_children")},
        **{key: [0] for key in ("split_indices", "split_type", "default_left")},
        **{key: [0.0] for key in ("split_conditions", "base_weights", "loss_changes")},
    }
