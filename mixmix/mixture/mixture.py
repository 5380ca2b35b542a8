"""Weights on named groups, and the evidence they came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mixmix.errors import InputError, suggest, warn

Vector = NDArray[np.float64]

COLLAPSED = 0.95


@dataclass(frozen=True, eq=False, init=False)
class Mixture:
    """A share of the training data for each group. The weights are scaled to sum to 1.

    Raises:
        InputError: if a weight is negative or not finite, all are 0, or a name repeats.

    >>> Mixture({"code": 3, "prose": 1}).as_dict()
    {'code': 0.75, 'prose': 0.25}
    """

    weights: Vector
    """(K,) shares that sum to 1, in the order of `names`."""
    names: tuple[str, ...]
    group_losses: Vector | None
    """(K,) the losses that the weights were chosen on."""
    gap: float | None
    """max L − λ·L: how much harder an allowed mixture could still be for this model."""
    converged: bool | None
    """Whether a solver brought `gap` within its tolerance."""
    interval: Vector | None
    """(K, 2) a 95% bootstrap interval for each weight."""
    notes: dict[str, Any] | None = None
    """Whatever else a stage rule needs to remember, as plain Python values."""

    def __init__(
        self,
        weights: Mapping[str, float] | ArrayLike,
        names: Iterable[str] | None = None,
        *,
        group_losses: Vector | None = None,
        gap: float | None = None,
        converged: bool | None = None,
        interval: Vector | None = None,
        notes: dict[str, Any] | None = None,
    ) -> None:
        if isinstance(weights, Mapping):
            names = tuple(weights if names is None else names)
            weights = in_order(weights, names, "weights")
        shares = np.array(weights, dtype=np.float64)
        if shares.ndim != 1 or not shares.size:
            raise InputError("A mixture needs one weight per group, and at least one group.")
        names = group_names(names, len(shares))
        if not (is_valid := np.isfinite(shares) & (shares >= 0)).all():
            position = is_valid.argmin()
            raise InputError(
                f"Group {names[position]!r} has weight {shares[position]}; it must be 0 or more."
            )
        if not shares.any():
            raise InputError("Every weight is 0. Give at least one group some weight.")
        if abs(shares.sum() - 1) > 1e-12:  # so that saved weights come back to the last bit
            shares /= shares.sum()
        shares.flags.writeable = False
        vars(self).update(
            weights=shares,
            names=names,
            group_losses=group_losses,
            gap=gap,
            converged=converged,
            interval=interval,
            notes=notes,
        )

    @classmethod
    def balanced(cls, names: Iterable[str]) -> Mixture:
        """The same weight for every group."""
        return cls(dict.fromkeys(names, 1.0))

    def as_dict(self) -> dict[str, float]:
        """Each group's share, by name. `weights` has them as an array, in the order of `names`."""
        return dict(zip(self.names, self.weights.tolist(), strict=True))

    def to_state(self) -> dict[str, Any]:
        """Plain Python values, for a checkpoint or a JSON file."""
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in vars(self).items()
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Mixture:
        arrays = ("group_losses", "interval")
        return cls(**{**state, **{k: np.array(state[k]) for k in arrays if state[k] is not None}})


def mixture_over(names: Sequence[str], weights: Mixture | Mapping[str, float] | Any) -> Mixture:
    """Read weights, given in any form, as a mixture of the groups `names` in that order."""
    if not isinstance(weights, Mixture):
        return Mixture(weights, names)
    if weights.names == tuple(names):
        return weights
    is_unnamed = weights.names == group_names(None, len(weights.names))
    if is_unnamed and set(weights.names) != set(names):
        return replace(weights, names=tuple(names))
    return Mixture(weights.as_dict(), names)


def group_names(names: Iterable[object] | None, count: int) -> tuple[str, ...]:
    """`count` distinct names; groups without names go by their numbers."""
    texts = tuple(str(name) for name in (range(count) if names is None else names))
    if len(texts) != count:
        raise InputError(f"There are {len(texts)} group names for {count} groups.")
    if len(set(texts)) < count:
        raise InputError(f"Two groups are named {Counter(texts).most_common(1)[0][0]!r}.")
    return texts


def in_order(
    values: Mapping[Any, float] | ArrayLike,
    names: Sequence[str],
    what: str,
    default: float | None = None,
) -> Vector:
    """One number per group, from a mapping by name, a sequence, or one number for all."""
    if isinstance(values, Mapping):
        given = {str(name): value for name, value in values.items()}
        if unknown := given.keys() - set(names):
            name = min(unknown)
            raise InputError(f"{what}: there is no group {name!r}. {suggest(name, names)}")
        if default is None and (missing := [name for name in names if name not in given]):
            raise InputError(f"{what}: group {missing[0]!r} is missing.")
        return np.array([given.get(name, default) for name in names], dtype=np.float64)
    numbers = np.asarray(values, dtype=np.float64)
    if numbers.shape not in ((), (len(names),)):
        raise InputError(f"{what}: got {numbers.size} values for {len(names)} groups.")
    return np.broadcast_to(numbers, len(names)).copy()


def warn_if_collapsed(mixture: Mixture) -> None:
    top = int(mixture.weights.argmax())
    if len(mixture.names) > 1 and mixture.weights[top] >= COLLAPSED:
        warn(
            f"The weights have collapsed onto group {mixture.names[top]!r} "
            f"({mixture.weights[top]:.1%}). A model of finite size trained on them may neglect "
            "the other groups. Set floors or caps, or use the excess objective."
        )
