"""Mixed batches of 64 × 1,024 tokens from 8 domains."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import datasets
import numpy as np
from torch.utils.data import DataLoader

from benchmarks.measure import Row, median_seconds
from mixmix import MixMaxDataModule, Mixture
from mixmix.data.windows import TokenWindows

DOMAINS, ROWS, CONTEXT, BATCH_SIZE, BATCHES = 8, 4000, 1024, 64, 200


def rows(data: Path | None) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    windows = {
        str(domain): TokenWindows(
            rng.integers(50_000, size=ROWS * CONTEXT, dtype=np.uint16), CONTEXT
        )
        for domain in range(DOMAINS)
    }
    mixture = Mixture(np.arange(1, DOMAINS + 1))
    tables = [
        datasets.Dataset.from_dict({"input_ids": each[np.arange(len(each))]})
        for each in windows.values()
    ]
    mixed = datasets.interleave_datasets(tables, mixture.weights.tolist(), seed=0)
    stock = DataLoader(mixed.with_format("torch"), BATCH_SIZE)
    ours = MixMaxDataModule(windows, holdout=0, batch_size=BATCH_SIZE, weights=mixture)

    def drain(loader: Iterable[object]) -> None:
        assert sum(1 for _ in islice(loader, BATCHES)) == BATCHES

    theirs, mine = median_seconds(
        lambda: drain(stock), lambda: drain(ours.train_dataloader()), repeats=7
    )
    yield Row(
        "batches of 64 × 1,024 tokens from 8 domains",
        f"interleave_datasets in a DataLoader: {theirs / BATCHES * 1e3:.2f} ms",
        f"{mine / BATCHES * 1e3:.2f} ms",
        f"{theirs / mine:.1f}×",
    )
