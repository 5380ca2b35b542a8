"""Find domains in a pool of any size: fit clusters on a sample, and assign in one pass."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.feature_extraction.text import CountVectorizer

from mixmix.corpus.documents import MAX_DOMAINS, content_size
from mixmix.errors import InputError, suggest
from mixmix.pools.features import batches
from mixmix.pools.grouping import MAX_TOKENS, Groups
from mixmix.pools.job import SHARD_BYTES, load
from mixmix.pools.output import WRITING, Output, Shards, table
from mixmix.pools.pool import Part, Pool, Record, parts_of
from mixmix.pools.sample import take_sample
from mixmix.readers.fields import MISSING, look_up
from mixmix.readers.record_forms import TokenIds

_WORDS, _SAMPLES, _SAMPLE_CHARACTERS = 8, 3, 150
"""What the card shows of each cluster."""

Crossed = Mapping[str, int | None]
"""Fields to cross the clusters with, each with its number of quantiles, or None for its values."""


class Clusters(NamedTuple):
    groups: Groups
    names: list[str]
    descriptions: dict[str, list[str]]
    """Each cluster's telling words, and then some of its documents."""


def cluster_files(
    pool: Pool, sources: Part, count: int, crossed: Crossed, seed: int, out: Output
) -> str:
    """Write the pool to `out` with the column `cluster`, and return a summary."""
    job = out.start(sources, "cluster", pool.settings, count, list(crossed.items()), seed)
    sample, tally = take_sample(job, pool, sources, partial(_shortened, crossed))
    pool.check_comparable(tally.forms)
    records = list(sample.records.values())
    edges = {name: _edges(name, records, crossed[name], tally.columns.types) for name in crossed}
    clusters = job.once("clusters", partial(_fit, pool, records, count, seed))
    shards = out.shards(job, tally.columns.schema(), "cluster")
    results = job.run(WRITING, partial(_assign, pool, clusters, edges, shards), parts_of(sources))

    counts = sum(map(load, results), Counter[tuple[int, str]]())
    sizes = np.bincount([number for number, _ in counts], list(counts.values()), count)
    rows = [
        [name, f"{size:,.0f}", f"{size / tally.records:.1%}", *clusters.descriptions[name]]
        for name, size in zip(clusters.names, sizes, strict=True)
    ]
    summary = f"The column `cluster` puts {tally.records:,} examples in {len(counts):,} groups."
    sections = [table(["cluster", "examples", "share", "words", *["sample"] * _SAMPLES], *rows)]
    if crossed:
        cells = ([label, f"{size:,}"] for (_, label), size in sorted(counts.items()))
        sections.append(table(["group", "examples"], *cells))
    if cuts := [[n, ", ".join(map("{:g}".format, each))] for n, each in edges.items() if each]:
        sections.append(table(["field", "its quantiles end at"], *cuts))
    out.finish(job, shards, "A pool in clusters", summary, *sections)
    return "\n".join([summary, *(f"  {name}: {share}" for name, _, share, *_ in rows)])


def _edges(name: str, sample: list[Record], quantiles: int | None, columns: Iterable[str]) -> list:
    """Check a field to cross with, and return the values between its quantiles, if it has any."""
    values = [record.fields[name] for record in sample]
    if all(value is None for value in values):
        raise InputError(f"--cross: no record has a value for {name!r}. {suggest(name, columns)}")
    if quantiles:
        numbers = [value for value in values if _is_number(name, value)]
        return np.quantile(numbers, np.arange(1, quantiles) / quantiles).tolist()
    if len(set(map(str, values))) > MAX_DOMAINS:
        raise InputError(f"--cross: {name!r} has too many values. For quartiles, write {name}:4.")
    return []


def _shortened(crossed: Iterable[str], record: Record) -> Record:
    """Keep only what decides a record's label, so that the sample holds more records."""
    content, values = record.content, ((name, look_up(record.fields, name)) for name in crossed)
    fields = {name: None if value is MISSING else value for name, value in values}
    content = content[: 4 * MAX_TOKENS] if isinstance(content, str) else content
    return record._replace(content=content, fields=fields)


def _is_number(name: str, value: Any) -> bool:
    if not isinstance(value, int | float | None):
        raise InputError(f"--cross {name}: quantiles need numbers, but a record has {value!r:.40}.")
    return value is not None and math.isfinite(value)


def _fit(pool: Pool, records: list[Record], count: int, seed: int) -> Clusters:
    """Fit the clusters, and name each by the words that are most typical of its documents."""
    contents = [record.content for record in records]
    groups = Groups(pool.tokens(contents), count, seed)
    decode = pool.tokenizer.decode
    texts = [decode(one.ids) if isinstance(one, TokenIds) else "".join(one) for one in contents]
    counter = CountVectorizer(binary=True, token_pattern=r"[^\W_]{1,20}|\Z")  # never no word
    has_word, words = counter.fit_transform(texts), counter.get_feature_names_out()
    overall, names, descriptions = has_word.mean(0).A1, [], {}
    for number in range(count):
        members = np.flatnonzero(groups.labels == number)
        inside = has_word[members].sum(0).A1 / max(len(members), 1)
        order = np.argsort(-inside * np.log((inside + 1e-9) / overall), kind="stable")
        telling = [words[word] for word in order[:_WORDS] if inside[word] and words[word]]
        names.append("-".join([f"{number:0{len(str(count - 1))}}", *telling[:2]]))
        samples = [texts[row][:_SAMPLE_CHARACTERS] for row in members[:_SAMPLES]]
        descriptions[names[-1]] = [", ".join(telling), *samples]
    return Clusters(groups, names, descriptions)


def _assign(
    pool: Pool,
    clusters: Clusters,
    edges: Mapping[str, list],
    shards: Shards,
    number: int,
    part: Part,
) -> Counter[tuple[int, str]]:
    """Write one part with its labels, and return the number of records by cluster and label."""
    counts: Counter[tuple[int, str]] = Counter()

    def level(name: str, value: Any) -> str:
        if value is None or (edges[name] and not _is_number(name, value)):
            return f"{name}=none"
        value = f"q{bisect_left(edges[name], value) + 1}" if edges[name] else value
        return f"{name}={value}"

    def labelled() -> Iterator[tuple[Record, str]]:
        for batch in pool.batches(part):
            short = [_shortened(edges, record) for record in batch]
            found = clusters.groups.assign(pool.tokens([one.content for one in short]))
            for record, one, cluster in zip(batch, short, found.tolist(), strict=True):
                levels = (level(name, value) for name, value in one.fields.items())
                label = "+".join([clusters.names[cluster], *levels])
                counts[cluster, label] += 1
                yield record, label

    groups = batches(labelled(), lambda one: content_size(one[0].content), SHARD_BYTES // 4)
    shards.write(number, ([(record.fields, label) for record, label in one] for one in groups))
    return counts
