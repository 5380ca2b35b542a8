"""Mixing laws: each metric as a function of the weights, fitted on a few training runs."""

from mixmix.law.law import MixingLaw

__all__ = ["MixingLaw"]
