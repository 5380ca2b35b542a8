"""Turn a Trainer's unsorted pool into a few sources, by selecting for its target."""

from __future__ import annotations

from typing import Any

import datasets
import numpy as np
from torch.utils.data import ConcatDataset

from mixmix.errors import warn
from mixmix.hf.example_checks import special_tokens
from mixmix.hf.named_datasets import Named, subset
from mixmix.hf.token_rows import examples_of, is_quick_to_read
from mixmix.pools.judging import SURPLUS, group_rows, is_pool


def selected_sources(trainer: Any, sources: Named, targets: Named) -> Named:
    """Select from the sources and group the result if they are a pool, and else return them."""
    args, sets = trainer.args, [*sources.values(), *targets.values()]
    if not (
        all(map(is_quick_to_read, sets)) and is_pool(len(sources), sum(map(len, sources.values())))
    ):
        return sources
    if getattr(args, "packing", False):
        warn("Packed rows cannot be selected for the target. Call mixmix.select on the data first.")
        return sources
    from mixmix.pools.selection import select_rows, warn_if_far  # pandas is slow to import

    rows = [row for dataset in sources.values() for row in examples_of(dataset)]
    run = args.max_steps * trainer.get_total_train_batch_size(args)
    budget = SURPLUS * run if args.max_steps > 0 else len(rows)  # an epoch needs every row
    wanted = {name: examples_of(dataset) for name, dataset in targets.items()}
    found = select_rows(rows, wanted, budget, special=special_tokens(trainer.processing_class))
    if not len(chosen := np.sort(found.rows)):
        return sources
    for name, closeness in found.closeness.items():
        warn_if_far(repr(name), closeness)
    owners = np.repeat(list(sources), list(map(len, sources.values())))[chosen].tolist()
    groups = group_rows(
        [rows[row] for row in chosen], owners if len(sources) > 1 else None, args.seed
    )
    if args.should_log:
        print(f"Selected {len(chosen):,} of {len(rows):,} rows, in the groups {', '.join(groups)}.")
    are_tables = all(isinstance(each, datasets.Dataset) for each in sources.values())
    join: Any = datasets.concatenate_datasets if are_tables else ConcatDataset
    whole = join(list(sources.values()))
    return {name: subset(whole, chosen[places]) for name, places in groups.items()}
