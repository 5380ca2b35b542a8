"""Define `Mixture`, the weights of named groups, and read per-group values from user input."""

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
"""Weight of a single group at or above which a mixture counts as collapsed."""


@dataclass(frozen=True, eq=False, init=False)
class Mixture:
    """Each group's share of the training data, normalised to sum to 1.

    Args:
        weights: non-negative weights, as a mapping by group name or as a (K,) sequence.
        names: the group names, in order. By default the mapping's keys, or "0", "1" and so on.
        group_losses: (K,) the losses from which the weights were computed.
        gap: the duality gap, max L − λ·L, which is 0 at the optimum.
        converged: True if a solver brought `gap` within its tolerance.
        interval: (K, 2) a 95% bootstrap interval for each weight.
        notes: state that a stage rule needs at the next stage, as plain Python values.

    Raises:
        InputError: if a weight is negative or not finite, all are 0, or a name repeats.

    >>> Mixture({"code": 3, "prose": 1}).as_dict()
    {'code': 0.75, 'prose': 0.25}
    """

    weights: Vector
    """(K,) shares that sum to 1, in the order of `names`."""
    names: tuple[str, ...]
    group_losses: Vector | None
    gap: float | None
    converged: bool | None
    interval: Vector | None
    notes: dict[str, Any] | None = None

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
        is_valid = np.isfinite(shares) & (shares >= 0)
        if not is_valid.all():
            position = is_valid.argmin()
            raise InputError(
                f"Group {names[position]!r} has weight {shares[position]}; it must be 0 or more."
            )
        if not shares.any():
            raise InputError("Every weight is 0. Give at least one group some weight.")
        if abs(shares.sum() - 1) > 1e-12:  # otherwise leave them, so saved weights reload exactly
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
        """Build a mixture with equal weights.

        Args:
            names: the group names.

        Returns:
            A Mixture that gives each of the K groups 1 / K.
        """
        return cls(dict.fromkeys(names, 1.0))

    def as_dict(self) -> dict[str, float]:
        """Pair each group's name with its weight.

        Returns:
            A dict from name to weight, in the order of `names`.
        """
        return dict(zip(self.names, self.weights.tolist(), strict=True))

    def to_state(self) -> dict[str, Any]:
        """Convert the mixture to plain Python values, for a checkpoint or a JSON file.

        Returns:
            A dict of all its fields, which `Mixture.from_state` reads back.
        """
        return {
            key: value.tolist() if isinstance(value, np.ndarray) else value
            for key, value in vars(self).items()
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Mixture:
        keys = ("group_losses", "interval")
        arrays = {key: np.array(state[key]) for key in keys if state[key] is not None}
        return cls(**{**state, **arrays})


def mixture_over(names: Sequence[str], weights: Mixture | Mapping[str, float] | Any) -> Mixture:
    """Convert a Mixture, mapping or sequence of weights to a Mixture in the order of `names`."""
    if not isinstance(weights, Mixture):
        return Mixture(weights, names)
    if weights.names == tuple(names):
        return weights
    is_unnamed = weights.names == group_names(None, len(weights.names))
    if is_unnamed and set(weights.names) != set(names):
        return replace(weights, names=tuple(names))
    return Mixture(weights.as_dict(), names)


def group_names(names: Iterable[object] | None, count: int) -> tuple[str, ...]:
    """Check that `names` are `count` distinct names, and return them. None gives "0", "1", ..."""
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
    """Convert a mapping by name, a sequence or a single number to a (K,) array in `names` order.

    `default` fills in groups that a mapping leaves out. `what` names the setting in errors.
    """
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
            f"({mixture.weights[top]:.1%}). A model trained on these weights may neglect the other "
            "groups. Set floors or caps on the weights, or give each group a `reference` loss, so "
            "that only its loss above that reference counts (`objective: excess` in a text run's "
            "config)."
        )
