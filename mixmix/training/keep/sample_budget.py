"""How many samples a run can afford, and how it replays and checks them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

REPLAYED = 1 / 8
"""Tokens of samples for each token of the run."""
LENGTHS = (24, 128)
"""The least and the most tokens that a sample predicts."""
CHAT_PROMPT_TOKENS = 64
"""About as many as a template and a short question take."""
REPLAYS = 4
"""How often a sample is replayed, if the pool for that is within the next limits."""
POOL = (2**13, 2**19)
"""Tokens. Each takes about 200 bytes in a checkpoint."""
HELD_OUT = (32, 128)
"""The least and the most samples that the drift is measured on."""
CHECKS = (4, 20)
MEASURING = 0.015
"""The share of a run that checks are planned to take, unless it needs them to hold a limit."""
_WRITING = 6
"""What writing a token and recording its prediction cost, in forward passes."""


@dataclass(frozen=True)
class KeepPlan:
    length: int
    sample_tokens: int
    """With the prompt."""
    batch_tokens: int
    """In a replayed batch."""
    stride: int
    """One of so many of the run's batches gets one."""
    pool_tokens: int
    """Of each kept set. With none, the drift is only measured."""
    held_out: int
    checks: int
    writing_rows: int


def plan_for(
    batch_tokens: float,
    example_tokens: float,
    batches: float,
    batches_per_step: int,
    ranks: int,
    sets: int,
    is_chat: bool,
    is_on_cpu: bool,
) -> KeepPlan | None:
    """The plan for a run, or None if it keeps nothing and is too short to measure its drift.

    Args:
        batch_tokens: those of one of the run's batches on one rank.
        sets: how many it keeps.
    """
    run_tokens, budget = batch_tokens * batches, batch_tokens * REPLAYED
    length = int(np.clip(min(example_tokens, budget * batches_per_step) if sets else 0, *LENGTHS))
    prompt_tokens = CHAT_PROMPT_TOKENS if is_chat else 0
    length = max(length, prompt_tokens)  # or little of a sample would count
    sample_tokens = length + prompt_tokens
    stride = int(np.clip(round(sample_tokens / budget), 1, batches_per_step))
    replayed = max(budget, sample_tokens / stride) * batches * ranks / max(sets, 1)
    least = HELD_OUT[0] if sets else HELD_OUT[0] // 2
    held_out = int(np.clip(run_tokens * MEASURING / 8 / sample_tokens, least, HELD_OUT[1]))

    # In forward passes of a token, of which training takes three.
    check = held_out * sample_tokens * (max(sets, 1) + 1)  # the gain takes as much as a set
    writing: float = held_out * sample_tokens * _WRITING
    if not is_on_cpu:  # there a step of writing is hardly quicker than a whole batch
        writing = max(writing, sample_tokens * batch_tokens)
    affordable = int((3 * run_tokens * MEASURING - writing) / check - 0.5)
    if not sets and affordable < 1:
        return None
    return KeepPlan(
        length=length,
        sample_tokens=sample_tokens,
        batch_tokens=round(budget * stride),
        stride=stride,
        pool_tokens=round(min(replayed, np.clip(replayed / REPLAYS, *POOL))) if sets else 0,
        held_out=held_out,
        checks=int(np.clip(affordable, CHECKS[0] if sets else 1, CHECKS[1])),
        writing_rows=int(np.clip(8 * batch_tokens / sample_tokens, 32, 128)),
    )
