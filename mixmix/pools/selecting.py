"""Select from a pool of any size, in three passes.

The first takes a sample. A selection from the sample shows what each token pair is still worth once
a target is well served, and the second pass keeps the records that are worth most at those prices.
It deals them into buckets at random. The third selects an equal share from each bucket.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from mixmix.errors import InputError, warn
from mixmix.mixture.mixture import Vector
from mixmix.pools import selection
from mixmix.pools.job import SHARD_BYTES, Job, load
from mixmix.pools.output import WRITING, Output, Shards, table
from mixmix.pools.pool import Part, Pool, Record, Tally, parts_of
from mixmix.pools.sample import Sample, key_of, take_sample
from mixmix.pools.selection import Coverage, Selection, Target, Targets, lengths_of

CANDIDATES = 4
"""Size of the candidates, as a multiple of the selection's."""
MIN_FRACTION = 0.01
"""Least fraction of the pool that are candidates. The sample cannot place a higher threshold."""
_FILES_SHOWN = 20


class Threshold(NamedTuple):
    """The gain for one target that makes a record a candidate."""

    target: Target
    covered: Vector
    gain: float


def select_files(
    pool: Pool, sources: Part, targets: Mapping[str, Part], budget: int, unit: str, out: Output
) -> str:
    """Write `budget` "examples" or "tokens" of the pool to `out`, and return a summary."""
    seen, examples = Tally(), {}
    for name, part in targets.items():
        tally = Tally()
        examples[name] = pool.tokens([one.content for b in pool.batches(part, tally) for one in b])
        tally.check(f"The target {name}")
        seen.add(tally)
    inputs = [*sources, *(one for part in targets.values() for one in part)]
    job = out.start(inputs, "select", pool.settings, list(targets), budget, unit)
    sample, tally = take_sample(job, pool, sources, _without_fields)
    pool.check_comparable(seen.forms | tally.forms)

    thresholds, fraction = _thresholds(pool, sample, examples, budget, unit)
    buckets = math.ceil(fraction * tally.columns.bytes / SHARD_BYTES)
    job.run("scoring", partial(_score, job, pool, thresholds, buckets), parts_of(sources))
    shards = out.shards(job, tally.columns.schema())
    budgets = np.diff(np.linspace(0, budget, buckets + 1).round()).tolist()
    write = partial(_choose, job, pool, examples, unit, shards)
    found, files, tokens = zip(*map(load, job.run(WRITING, write, budgets)), strict=True)

    counts = sum(files, Counter[str]())
    if not counts:
        raise InputError("Every record of the pool holds a target's example. Give other data.")
    if (size := counts.total() if unit == "examples" else sum(tokens)) < budget:
        warn(f"The pool has only {size:,} {unit} to select, and not {budget:,}.")
    summary = (
        f"Selected {counts.total():,} of {tally.records:,} examples, with {sum(tokens):,} tokens. "
        f"Left out {sum(one.left_out for one in found):,} candidates that are copies or hold a "
        "target's example."
    )
    by_target = [["target", "examples", "closeness"]]
    for name in targets:
        closeness = float(np.mean([one.closeness[name] for one in found if one.closeness]))
        selection.warn_if_far(name, closeness)
        by_target.append([name, f"{len(examples[name]):,}", f"{closeness:.2f}"])
    by_file = [[name, f"{count:,}"] for name, count in counts.most_common(_FILES_SHOWN)]
    tables = table(*by_target), table(["from", "examples"], *by_file)
    out.finish(job, shards, "Examples selected for a target", summary, *tables)
    return summary


def _without_fields(record: Record) -> Record:
    return record._replace(fields={})


def _thresholds(
    pool: Pool, sample: Sample, targets: Targets, budget: int, unit: str
) -> tuple[list[Threshold], float]:
    """Return a threshold for each target, and the fraction of the pool that will pass any.

    There are none if the whole pool is small enough to be candidates.
    """
    if sample.rate == 1:
        return [], 1
    rows = pool.tokens([record.content for record in sample.records.values()])
    rows = [rows[row] for row in selection.usable_rows(rows, targets, pool.tokenizer.special_ids)]
    lengths = lengths_of(rows)
    sizes = lengths if unit == "tokens" else np.ones(len(rows))
    wanted = max(CANDIDATES * budget * sample.rate, max(sample.rate, MIN_FRACTION) * sizes.sum())
    if wanted >= sizes.sum() or len(rows) * MIN_FRACTION < 1:
        return [], 1
    thresholds, passes = [], np.zeros(len(rows), bool)
    for target in map(Target, targets.values()):
        coverage = Coverage(target, rows, lengths.sum() * wanted / sizes.sum())
        selection.fill([coverage], sizes, wanted)
        gains = target.gains(coverage.counts, lengths, coverage.covered)
        least = np.quantile(gains, 1 - wanted / sizes.sum(), method="inverted_cdf", weights=sizes)
        thresholds.append(Threshold(target, coverage.covered, float(least)))
        passes |= gains >= least
    return thresholds, lengths[passes].sum() / lengths.sum()


def _score(
    job: Job, pool: Pool, thresholds: list[Threshold], buckets: int, number: int, part: Part
) -> None:
    def candidates() -> Iterator[tuple[int, Record]]:
        for batch in pool.batches(part):
            rows = pool.tokens([record.content for record in batch]) if thresholds else []
            passes = np.full(len(batch), not thresholds)
            for target, covered, least in thresholds:
                counts = target.features.counts(rows)
                passes |= target.gains(counts, lengths_of(rows), covered) >= least
            for row in np.flatnonzero(passes):
                yield key_of(batch[row].content) % buckets, batch[row]  # copies meet in a bucket

    job.scatter(number, candidates())


def _choose(
    job: Job, pool: Pool, targets: Targets, unit: str, shards: Shards, bucket: int, budget: float
) -> tuple[Selection, Counter[str], int]:
    """Write one bucket's share. Return its selection, its examples by file, and its tokens."""
    by_key: dict[int, Record] = {}
    gathered = 0
    for record in job.gather(bucket):
        by_key.setdefault(key_of(record.content), record)
        gathered += 1
    records = [by_key[key] for key in sorted(by_key)]  # which shuffles them
    rows = pool.tokens([record.content for record in records])
    found = selection.select_rows(rows, targets, budget, unit, pool.tokenizer.special_ids)
    chosen = [records[row] for row in np.sort(found.rows)]
    shards.write(bucket, [[(record.fields, None) for record in chosen]])
    found = found._replace(left_out=found.left_out + gathered - len(records))
    tokens = sum(len(rows[row].ids) for row in found.rows)
    return found, Counter(record.file for record in chosen), tokens
