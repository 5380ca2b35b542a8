"""Turn a corpus that is an unsorted pool into a few sources, by selecting for the run's target."""

from __future__ import annotations

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from filelock import FileLock

from mixmix.corpus import CorpusConfig, TokenStore
from mixmix.experiments.text.text_config import TextConfig
from mixmix.files import atomic
from mixmix.pools.judging import SURPLUS, group_rows, is_pool


def is_pool_run(config: TextConfig, store: TokenStore) -> bool:
    """Return True if the run has a target and a pool, and no setting that names a domain."""
    settings, data = config.mixmax, config.data
    splits = [domain.split("train") for domain in store.domains.values()]
    by_domain = settings.floors, settings.caps, data.text_field, config.model_dump().get("weights")
    has_own_splits = data.validation_files or data.test_files
    if not settings.scores_target or has_own_splits or any(isinstance(s, dict) for s in by_domain):
        return False
    has_records = all(split.index is not None for split in splits)
    return has_records and is_pool(len(splits), sum(split.documents for split in splits))


def selected_corpus(config: TextConfig, store: TokenStore, run: Path) -> CorpusConfig:
    """Write the selection to `run`/selected, a file for each group, and return it as a corpus."""
    folder = run / "selected"
    run.mkdir(parents=True, exist_ok=True)
    with FileLock(run / ".selecting"):  # a launcher may start every rank at once
        if not folder.exists():
            _write_selection(config, store, folder)
    return config.data.model_copy(
        update={"path": str(folder), "domains": None, "domain_field": None}
    )


def _write_selection(config: TextConfig, store: TokenStore, folder: Path) -> None:
    from mixmix.pools.columns import json_of  # the pool commands' libraries are slow to import
    from mixmix.pools.output import DATA, Output
    from mixmix.pools.pool import Pool
    from mixmix.pools.selecting import select_files

    splits = [domain.split("train") for domain in store.domains.values()]
    has_chats = any(domain.answers for domain in store.domains.values())
    length = config.trainer_arguments()
    rows = length.get("max_steps", np.inf) * length.get("accumulate_grad_batches", 1)
    wanted = SURPLUS * rows * config.batch_size * (1 if has_chats else config.context)
    budget = min(wanted, sum(one.documents if has_chats else len(one.tokens) for one in splits))
    pool, unit = Pool.of(config.data), "examples" if has_chats else "tokens"
    targets = {
        str(path): pool.sources("target", str(path)) for path in config.target_paths.values()
    }
    with TemporaryDirectory(dir=folder.parent) as scratch:
        out = Output(Path(scratch), "jsonl", workers=1)
        print(select_files(pool, pool.sources(), targets, int(budget), unit, out), file=sys.stderr)
        chosen = pool.sources("selected", str(Path(scratch, DATA)))
        records = [record for batch in pool.batches(chosen) for record in batch]
    groups = group_rows(pool.tokens([record.content for record in records]), None, config.seed)
    with atomic(folder) as draft:
        draft.mkdir()
        for name, places in groups.items():
            lines = (json_of(records[place].fields) + b"\n" for place in places.tolist())
            (draft / f"{name}.jsonl").write_bytes(b"".join(lines))
