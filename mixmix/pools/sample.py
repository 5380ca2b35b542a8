"""Take a uniform sample of a pool's distinct records in one pass, by their hashes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from mixmix.corpus.documents import Content, content_size
from mixmix.corpus.splitting import document_key
from mixmix.pools.job import Job, load
from mixmix.pools.pool import Part, Pool, Record, Tally, parts_of, size_of
from mixmix.readers.record_forms import TokenIds

SAMPLE_CHARACTERS = 2**25


@dataclass
class Sample:
    """The records whose keys lie in the lowest `rate` of all keys."""

    rate: float
    records: dict[int, Record] = field(default_factory=dict)
    size: int = 0

    def add(self, records: Mapping[int, Record]) -> None:
        """Add records by their keys, and halve the rate until the sample is small enough."""
        for key, record in records.items():
            if key < self.rate * 2**64 and key not in self.records:
                self.records[key] = record
                self.size += content_size(record.content)
        if self.size > SAMPLE_CHARACTERS:
            self.thin(self.rate / 2)

    def thin(self, rate: float) -> None:
        if rate < self.rate:
            records, self.rate, self.records, self.size = self.records, rate, {}, 0
            self.add(records)


def key_of(content: Content) -> int:
    """Hash a record's content, so that copies get equal keys."""
    if isinstance(content, TokenIds):
        return document_key(content.ids.tobytes())
    return document_key((content if isinstance(content, str) else "".join(content)).encode())


def take_sample(
    job: Job, pool: Pool, sources: Part, shorten: Callable[[Record], Record]
) -> tuple[Sample, Tally]:
    """Read the whole pool, and return its tally and a sample of records cut down by `shorten`."""
    # Starting near the final rate keeps what the tasks hand back small, however many they are.
    rate = min(4 * SAMPLE_CHARACTERS / max(sum(size_of(one) for _, one in sources), 1), 1)
    sample, tally = Sample(rate), Tally()
    results = job.run("reading", partial(_read, pool, rate, shorten), parts_of(sources))
    for own_sample, own_tally in map(load, results):
        sample.thin(own_sample.rate)
        sample.add(own_sample.records)
        tally.add(own_tally)
    tally.check("The pool")
    sample.records = dict(sorted(sample.records.items()))
    return sample, tally


def _read(
    pool: Pool, rate: float, shorten: Callable[[Record], Record], _number: int, part: Part
) -> tuple[Sample, Tally]:
    sample, tally = Sample(rate), Tally()
    for batch in pool.batches(part, tally):
        sample.add({key_of(record.content): shorten(record) for record in batch})
    return sample, tally
