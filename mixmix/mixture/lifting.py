"""Lift the cap on a scarce group when its held-out loss shows that less weight did harm.

A gap between training and held-out loss only suggests a cap. Memorising cannot be undone, so the
cap applies at once, and the held-out loss then decides whether it stays. A classifier's rare group
has such a gap while more weight still helps it, and its loss jumps as soon as it is capped.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from mixmix.mixture.mixture import Mixture, Vector
from mixmix.mixture.saturation import BEST_GAP, Mask


def lifted_caps(last: Mixture, losses: Vector, reference: Vector) -> dict[str, float]:
    """Find the groups that are exempt from their caps, and the loss that each had under its cap.

    A cap is there to keep the gap within `BEST_GAP`, so it is lifted if one stage under it puts
    the group further behind the uncapped groups than that. It returns if more weight gives a higher
    loss than the cap did.

    Args:
        last: the weights of the stage that has just ended, with the rule's notes.
        losses: (K,) the held-out losses at its end.
        reference: (K,) subtracted from the losses before groups are compared.
    """
    notes, loss_of = last.notes or {}, dict(zip(last.names, losses.tolist(), strict=True))
    lifted = {name: was for name, was in notes.get("lifted", {}).items() if loss_of[name] <= was}
    is_capped = np.array([name in notes.get("scarce", {}) for name in last.names])
    if last.group_losses is None or is_capped.all():
        return lifted
    before, now = (
        _relative_lead(each, reference, is_capped) for each in (last.group_losses, losses)
    )
    harmed = compress(last.names, is_capped & (now - before > BEST_GAP))
    return lifted | {name: loss_of[name] for name in harmed}


def with_weights_restored(history: Sequence[Mixture], lifted: Mapping[str, float]) -> list[Mixture]:
    """Return the history with each newly lifted group back at its highest weight so far."""
    *earlier, last = history
    was_held = (last.notes or {}).get("scarce", {})
    is_new = np.array([name in lifted and name in was_held for name in last.names])
    if not is_new.any():
        return list(history)
    highest = np.max([mixture.weights for mixture in history], axis=0)
    return [*earlier, replace(last, weights=np.where(is_new, highest, last.weights))]


def _relative_lead(losses: Vector, reference: Vector, is_capped: Mask) -> Vector:
    """Return how far each loss is above the uncapped groups' median, as a fraction of it, or 0."""
    excess = losses - reference
    lead = excess - np.median(excess[~is_capped])
    return lead.clip(0) / max(abs(np.median(losses[~is_capped])), 1e-12)
