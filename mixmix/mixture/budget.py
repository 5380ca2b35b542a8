"""Weights for a run of a given length, when groups bear only so many passes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from mixmix.errors import InputError, warn
from mixmix.mixture.bounds import Bounds
from mixmix.mixture.mixture import Mixture, Vector, in_order
from mixmix.mixture.saturation import SAFE_PASSES

NAMED_WEIGHTS = ("balanced", "natural", "temperature", "unimax")
TEMPERATURE = 3.0


@dataclass(frozen=True)
class Budget:
    """A run's length, and the data that it draws on."""

    names: tuple[str, ...]
    examples: float
    """How many the run draws."""
    sizes: Vector
    """(K,) each group's training examples."""
    example_sizes: Vector
    """(K,) each group's mean example, in the unit of the weights."""

    def passes(self, weights: Vector) -> Vector:
        """(K,) how many times the run goes through each group."""
        return self.examples * self.shares_of_examples(weights) / self.sizes

    def shares_of_examples(self, weights: Vector) -> Vector:
        return _normalised(weights / self.example_sizes)

    def weights_of(self, shares_of_examples: Vector) -> Vector:
        return _normalised(shares_of_examples * self.example_sizes)

    def limited(self, weights: Vector, passes: Vector | float) -> Vector:
        """The nearest weights within `passes`, which give way if the data cannot fill the run."""
        if (self.passes(weights) <= passes).all():
            return weights
        allowed = Bounds(self.names).lowered(passes * self.sizes / self.examples)
        return self.weights_of(allowed.nearest(self.shares_of_examples(weights)))

    def check(self, max_passes: float) -> None:
        if (needed := self.examples / self.sizes.sum()) > max_passes * (1 + 1e-9):
            raise InputError(
                f"max_passes = {max_passes:g} cannot be met: the run draws {self.examples:,.0f} "
                f"examples, which is {needed:.3g} passes over all the data. Allow more passes, "
                "or shorten the run."
            )

    def even_examples(self, max_passes: float = SAFE_PASSES) -> Mixture:
        """UniMax over examples. Even shares of tokens would fill batches with short answers."""
        return Mixture(self.limited(_normalised(self.example_sizes), max_passes), self.names)

    def named(
        self, name: str, temperature: float = TEMPERATURE, max_passes: float = SAFE_PASSES
    ) -> Mixture:
        """One of `NAMED_WEIGHTS`. UniMax (Chung et al. 2023) is as even as `max_passes` allows."""
        exponents = {"balanced": 0, "natural": 1, "temperature": 1 / temperature, "unimax": 0}
        weights = _normalised((self.sizes * self.example_sizes) ** exponents[name])
        return Mixture(
            self.limited(weights, max_passes) if name == "unimax" else weights, self.names
        )


def _normalised(amounts: Vector) -> Vector:
    return amounts / amounts.sum()


def within_useful_passes(
    mixture: Mixture,
    useful_passes: Mapping[str, float],
    sizes: Mapping[str, float],
    budget: float,
    bounds: Bounds | None = None,
) -> Mixture:
    """The nearest mixture with which `budget` repeats no scarce group more than is useful.

    Args:
        useful_passes: those of the groups that were found to be scarce. Any other group that the
            budget would repeat is allowed as many as the most tolerant of them.
        sizes: each group's training data, in the unit of `budget`.
    """
    if not useful_passes:
        return mixture
    names = mixture.names
    passes = in_order(useful_passes, names, "useful_passes", default=max(useful_passes.values()))
    caps = passes * in_order(sizes, names, "sizes") / budget
    if caps.sum() < 1:
        warn(
            f"A budget of {budget:,.0f} is {1 / caps.sum():.1f} times what the data is worth "
            "repeating for, so every group is repeated too often alike. It needs more data."
        )
    allowed = (bounds or Bounds(names)).lowered(caps)
    weights = allowed.nearest(mixture.weights)
    return Mixture(weights * (mixture.weights > 0), names)
