"""Plan how many `keep` samples a run can afford, and how often to replay and check them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

REPLAYED = 1 / 8
"""Replayed tokens per training token."""
LENGTHS = (24, 128)
"""Minimum and maximum tokens predicted per sample."""
CHAT_PROMPT_TOKENS = 64
"""Approximate tokens in a chat template plus a short question."""
REPLAYS = 4
"""Times each sample is replayed, unless that would put the pool's size outside `POOL`."""
POOL = (2**15, 2**19)
"""Minimum and maximum tokens in a replay pool. The largest takes 100 MB in a checkpoint."""
HELD_OUT = (32, 128)
"""Minimum and maximum held-out samples for measuring drift."""
CHECKS = (4, 20)
"""Minimum and maximum drift checks in a run that uses `keep`."""
MEASURING = 0.015
"""Fraction of a run's compute planned for drift checks. Enforcing a limit may take more."""
_WRITING = 6
"""Cost of generating one token and recording its prediction, in forward passes of a token."""


@dataclass(frozen=True)
class KeepPlan:
    """Sizes and schedule for generating, replaying and checking `keep` samples in one run."""

    length: int
    """Tokens predicted per sample."""
    sample_tokens: int
    """Tokens per sample, including its prompt."""
    batch_tokens: int
    """Tokens per replayed batch."""
    stride: int
    """Training batches per replayed batch."""
    pool_tokens: int
    """Tokens in each kept set's replay pool. With 0, drift is measured but not limited."""
    held_out: int
    """Held-out samples per kept set."""
    checks: int
    """Drift checks over the run."""
    writing_rows: int
    """Batch size for generating samples."""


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
    """Plan a run's `keep` samples and drift checks.

    Return None if the run has no kept sets and is too short to afford measuring its drift.

    Args:
        batch_tokens: tokens in one training batch on one rank.
        sets: number of kept sets, or 0 to only measure drift.
    """
    run_tokens, budget = batch_tokens * batches, batch_tokens * REPLAYED
    wanted_length = min(example_tokens, budget * batches_per_step) if sets else 0
    length = int(np.clip(wanted_length, *LENGTHS))
    prompt_tokens = CHAT_PROMPT_TOKENS if is_chat else 0
    length = max(length, prompt_tokens)  # otherwise a sample would be mostly prompt
    sample_tokens = length + prompt_tokens
    stride = int(np.clip(round(sample_tokens / budget), 1, batches_per_step))
    replayed = max(budget, sample_tokens / stride) * batches * ranks / max(sets, 1)
    min_held_out = HELD_OUT[0] if sets else HELD_OUT[0] // 2
    held_out = int(np.clip(run_tokens * MEASURING / 8 / sample_tokens, min_held_out, HELD_OUT[1]))

    # Costs are in forward passes of one token. Training on a token costs three.
    check_cost = held_out * sample_tokens * (max(sets, 1) + 1)  # measuring gain costs one more set
    generation_cost: float = held_out * sample_tokens * _WRITING
    if not is_on_cpu:  # on an accelerator, one decoding step costs about as much as a whole batch
        generation_cost = max(generation_cost, sample_tokens * batch_tokens)
    spare = 3 * run_tokens * MEASURING - generation_cost
    affordable_checks = int(spare / check_cost - 1)  # the start is measured too
    if not sets and affordable_checks < 1:
        return None
    return KeepPlan(
        length=length,
        sample_tokens=sample_tokens,
        batch_tokens=round(budget * stride),
        stride=stride,
        pool_tokens=round(min(replayed, np.clip(replayed / REPLAYS, *POOL))) if sets else 0,
        held_out=held_out,
        checks=int(np.clip(affordable_checks, CHECKS[0] if sets else 1, CHECKS[1])),
        writing_rows=int(np.clip(8 * batch_tokens / sample_tokens, 32, 128)),
    )
