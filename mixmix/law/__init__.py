"""Fit mixing laws, which predict each metric from the mixture weights, on a few training runs."""

from mixmix.law.law import MixingLaw

__all__ = ["MixingLaw"]
