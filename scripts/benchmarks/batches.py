"""Benchmark the loading of mixed batches against `datasets.interleave_datasets`."""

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
        datasets.Dataset.from_dict({"input_ids": domain_windows[np.arange(len(domain_windows))]})
        for domain_windows in windows.values()
    ]
    mixed = datasets.interleave_datasets(tables, mixture.weights.tolist(), seed=0)
    stock_loader = DataLoader(mixed.with_format("torch"), BATCH_SIZE)
    datamodule = MixMaxDataModule(windows, holdout=0, batch_size=BATCH_SIZE, weights=mixture)

    def drain(loader: Iterable[object]) -> None:
        assert sum(1 for _ in islice(loader, BATCHES)) == BATCHES

    stock_seconds, our_seconds = median_seconds(
        lambda: drain(stock_loader), lambda: drain(datamodule.train_dataloader()), repeats=7
    )
    yield Row(
        "batches of 64 × 1,024 tokens from 8 domains",
        f"interleave_datasets in a DataLoader: {stock_seconds / BATCHES * 1e3:.2f} ms",
        f"{our_seconds / BATCHES * 1e3:.2f} ms",
        f"{stock_seconds / our_seconds:.1f}×",
    )
