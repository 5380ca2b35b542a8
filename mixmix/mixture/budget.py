"""Fit weights to a run of a given length, so that no group is repeated too often."""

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
    """Length of a run and sizes of its groups, for converting between weights and passes."""

    names: tuple[str, ...]
    examples: float
    """Total examples that the run draws."""
    sizes: Vector
    """(K,) number of training examples in each group."""
    example_sizes: Vector
    """(K,) mean size of each group's examples, in the unit of the weights, such as tokens."""

    def passes(self, weights: Vector) -> Vector:
        """Return the (K,) passes that the run makes over each group with these weights."""
        return self.examples * self.shares_of_examples(weights) / self.sizes

    def shares_of_examples(self, weights: Vector) -> Vector:
        """Convert weights, which may be shares of tokens, to shares of examples."""
        return _normalise(weights / self.example_sizes)

    def weights_of(self, shares_of_examples: Vector) -> Vector:
        """Convert shares of examples to weights, which may be shares of tokens."""
        return _normalise(shares_of_examples * self.example_sizes)

    def limit_passes(self, weights: Vector, passes: Vector | float) -> Vector:
        """Return the nearest weights that make at most `passes` passes over each group.

        The limits are relaxed if the data cannot otherwise fill the run.
        """
        if (self.passes(weights) <= passes).all():
            return weights
        allowed = Bounds(self.names).with_caps(passes * self.sizes / self.examples)
        return self.weights_of(allowed.nearest(self.shares_of_examples(weights)))

    def check(self, max_passes: float) -> None:
        """Raise InputError if the run needs more than `max_passes` passes over all the data."""
        if (needed := self.examples / self.sizes.sum()) > max_passes * (1 + 1e-9):
            raise InputError(
                f"max_passes = {max_passes:g} cannot be met: the run draws {self.examples:,.0f} "
                f"examples, which is {needed:.3g} passes over all the data. Allow more passes, "
                "or shorten the run."
            )

    def even_examples(self, max_passes: float = SAFE_PASSES) -> Mixture:
        """Return the mixture that draws examples as evenly as `max_passes` allows.

        This is UniMax over examples. Even shares of tokens would fill batches with short answers.
        """
        return Mixture(self.limit_passes(_normalise(self.example_sizes), max_passes), self.names)

    def named(
        self, name: str, temperature: float = TEMPERATURE, max_passes: float = SAFE_PASSES
    ) -> Mixture:
        """Compute the baseline mixture called `name`, one of `NAMED_WEIGHTS`.

        "unimax" (Chung et al. 2023) is as close to uniform as `max_passes` allows.
        """
        exponents = {"balanced": 0, "natural": 1, "temperature": 1 / temperature, "unimax": 0}
        weights = _normalise((self.sizes * self.example_sizes) ** exponents[name])
        if name == "unimax":
            weights = self.limit_passes(weights, max_passes)
        return Mixture(weights, self.names)


def _normalise(amounts: Vector) -> Vector:
    return amounts / amounts.sum()


def within_useful_passes(
    mixture: Mixture,
    useful_passes: Mapping[str, float],
    sizes: Mapping[str, float],
    budget: float,
    bounds: Bounds | None = None,
) -> Mixture:
    """Adjust a mixture so that a run of size `budget` repeats no group beyond its useful passes.

    Args:
        useful_passes: the maximum passes for each group that was found to be scarce. Every other
            group is limited to the largest of these.
        sizes: size of each group's training data, in the unit of `budget`.
    """
    if not useful_passes:
        return mixture
    names = mixture.names
    passes = in_order(useful_passes, names, "useful_passes", default=max(useful_passes.values()))
    caps = passes * in_order(sizes, names, "sizes") / budget
    if caps.sum() < 1:
        warn(
            f"Repeating data helps only up to a point. A budget of {budget:,.0f} is "
            f"{1 / caps.sum():.1f} times what the data supplies up to that point, so every group "
            "will be repeated too often. The run needs more data or a smaller budget."
        )
    allowed = (bounds or Bounds(names)).with_caps(caps)
    weights = allowed.nearest(mixture.weights)
    return Mixture(weights * (mixture.weights > 0), names)
