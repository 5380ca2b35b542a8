"""Compute mixture weights with NumPy and SciPy, independently of any training framework."""

from mixmix.mixture.bounds import Bounds, Limits
from mixmix.mixture.controller import StageController
from mixmix.mixture.mixture import Mixture, Vector
from mixmix.mixture.scores import Scores
from mixmix.mixture.solver import solve, solve_paper, solve_target
from mixmix.mixture.stages import Learner, MixMaxRule, StageRule, next_mixture

__all__ = [
    "Bounds",
    "Learner",
    "Limits",
    "MixMaxRule",
    "Mixture",
    "Scores",
    "StageController",
    "StageRule",
    "Vector",
    "next_mixture",
    "solve",
    "solve_paper",
    "solve_target",
]
