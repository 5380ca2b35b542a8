"""Write a mixture of a corpus's sources as a shuffled dataset, in three passes.

The first measures every record, from which `draws` decides the ones to use. The second deals those
into the shards of their phases at random, and the third shuffles each shard.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixmix.corpus.documents import content_size
from mixmix.errors import InputError, listed, suggest, warn
from mixmix.mixture import Mixture
from mixmix.mixture.saturation import SAFE_PASSES
from mixmix.mixture.schedule import Schedule, weighted_names
from mixmix.pools import draws
from mixmix.pools.draws import CHARACTERS, EXAMPLES, LOSS_TOKENS, TOKENS, UNITS, Measured
from mixmix.pools.job import SHARD_BYTES, Job, load, save
from mixmix.pools.output import WRITING, Output, Shards, table
from mixmix.pools.pool import Part, Pool, Tally, parts_of

TOLERANCE = 0.005
"""Largest difference between a source's share and its weight that needs no warning."""
_NAMES = {EXAMPLES: "examples", TOKENS: "tokens", LOSS_TOKENS: "tokens that count in the loss"}

Phase = tuple[float, Mapping[str, float]]
"""A phase's share of the output, and its weights by source."""


def phases_of(weights: Mapping[str, float] | Schedule) -> list[Phase]:
    """Convert weights to one phase, or a schedule to its phases in order."""
    if not isinstance(weights, Schedule):
        return [(1, weights)]
    if named := [one for one in weights.phases.values() if isinstance(one, str)]:
        raise InputError(f"build needs each phase's weights as a mapping, and not {named[0]!r}.")
    names = tuple(weighted_names(weights))
    steps = weights.over(names, Mixture).in_steps()
    return [(end - start, Mixture(shares, names).as_dict()) for start, end, shares in steps]


def build_files(
    pool: Pool, phases: Sequence[Phase], units: tuple[int, int], budget: int, seed: int, out: Output
) -> str:
    """Write the phases in order to `out`, with the column `source`, and return a summary.

    `units` are those of the weights and of the budget, from `draws`.
    """
    mixtures = [Mixture(weights).as_dict() for _, weights in phases]
    names = sorted({name for mixture in mixtures for name in mixture if mixture[name]})
    weights = np.array([[mixture.get(name, 0) for name in names] for mixture in mixtures])
    shares, unit = Mixture([share for share, _ in phases]).weights, units[0]
    sources = pool.sources()
    if all(name for name, _ in sources):  # fail before the pass, which may take hours
        _check_names(names, {str(name) for name, _ in sources})
    sources = [one for one in sources if one[0] in (None, *names)]
    job = out.start(sources, "build", pool.settings, mixtures, shares.tolist(), units, budget, seed)
    parts, counts_tokens = parts_of(sources), units != (EXAMPLES, EXAMPLES)
    results = job.run("reading", partial(_measure, pool, names, counts_tokens), parts)

    tally, totals, found = Tally(), np.zeros((len(names), len(UNITS))), set()
    for part, own_tally, own_names in map(load, results):
        np.add.at(totals, part.sources, part.sizes)
        tally.add(own_tally)
        found |= own_names
    tally.check("The corpus")
    _check_names(names, found)
    if len(tally.forms) > 1:
        forms = listed(sorted(map(str, tally.forms)))
        warn(f"The records have several forms, and most trainers read only one: {forms}.")

    def measured() -> Iterator[Measured]:
        return (load(result)[0] for result in results)

    amounts = draws.amounts_for(measured, totals, shares, weights, units, budget, seed)
    drawn = np.zeros((*weights.shape, len(UNITS)))
    by_part = draws.draw(measured(), amounts, totals, unit, seed)
    for number, (part, rows, phase) in enumerate(by_part):
        np.add.at(drawn, (phase, part.sources[rows]), part.sizes[rows])
        save(job.folder / "draws" / str(number), (rows, phase))
    if not drawn.any():
        raise InputError(f"No whole record fits in {budget:,} tokens. Ask for more.")

    phase_bytes = drawn[..., CHARACTERS].sum(1) / totals[:, CHARACTERS].sum() * tally.columns.bytes
    edges = np.r_[0, np.cumsum(phase_bytes // SHARD_BYTES + 1, dtype=int)]
    job.run("dealing", partial(_deal, job, pool, names, edges, seed), parts)
    is_same = pool.config.domain_field == "source" and not pool.config.domains
    shards = out.shards(job, tally.columns.schema(), "source", is_same)
    job.run(WRITING, partial(_shuffle, job, shards, seed), range(edges[-1]))

    passes = drawn[..., unit].sum(0) / totals[:, unit]
    if many := [f"{n} ({p:,.1f})" for n, p in zip(names, passes, strict=True) if p > SAFE_PASSES]:
        warn(f"The dataset makes many passes over {listed(many)}. Lower the weights or the size.")
    examples, tokens = drawn.sum((0, 1))[[EXAMPLES, TOKENS]]
    summary = f"Wrote {examples:,.0f} examples"
    summary += f", with {tokens:,.0f} tokens." if counts_tokens else "."
    sections = [f"{summary} Shares are of {_NAMES[unit]}."]
    for number, phase in enumerate(drawn):
        sections += [f"## Phase {number + 1}"] if len(drawn) > 1 else []
        sections.append(_account(names, weights[number], phase, totals, unit))
    out.finish(job, shards, "A mixture of sources", *sections)
    return "\n\n".join(sections)


def _check_names(names: Sequence[str], found: Collection[str]) -> None:
    if missing := [name for name in names if name not in found]:
        hint = suggest(missing[0], sorted(found))
        raise InputError(f"The corpus has no examples of the source {missing[0]!r}. {hint}")


def _account(names: list[str], weights: NDArray, drawn: NDArray, totals: NDArray, unit: int) -> str:
    """Return a table of what one phase holds, and warn if a share misses its weight."""
    shares, passes = drawn[:, unit] / max(drawn[:, unit].sum(), 1), drawn[:, unit] / totals[:, unit]
    if missed := listed(names, abs(shares - weights) > TOLERANCE):
        warn(f"So few whole records cannot meet the weights of {missed}. Build a larger dataset.")
    rows = [
        [name, f"{weights[k]:.2%}", f"{shares[k]:.2%}", f"{count:,.0f}", f"{passes[k]:,.2f}"]
        for k, (name, count) in enumerate(zip(names, drawn[:, EXAMPLES], strict=True))
    ]
    return table(["source", "weight", "share", "examples", "passes"], *rows)


def _measure(
    pool: Pool, names: list[str], counts_tokens: bool, _number: int, part: Part
) -> tuple[Measured, Tally, set[str]]:
    """Measure the records of the sources in `names`. Also return all the sources that were seen."""
    tally, found, index = Tally(), set(), {name: number for number, name in enumerate(names)}
    sources, sizes = [], [np.zeros((0, len(UNITS)), np.int32)]
    for batch in pool.batches(part, tally):
        found |= {record.source for record in batch}
        contents = [record.content for record in batch if record.source in index]
        sources += [index[record.source] for record in batch if record.source in index]
        sizes.append(block := np.ones((len(contents), len(UNITS)), np.int32))
        block[:, CHARACTERS] = [content_size(content) for content in contents]
        if counts_tokens:
            rows = pool.tokens(contents)
            block[:, TOKENS] = [len(row.ids) for row in rows]
            block[:, LOSS_TOKENS] = [np.count_nonzero(row.counts) for row in rows]
    return Measured(np.array(sources, np.int32), np.concatenate(sizes)), tally, found


def _deal(
    job: Job, pool: Pool, names: list[str], edges: NDArray, seed: int, number: int, part: Part
) -> None:
    """Send each drawn record to a random shard. Phase p has those from `edges[p]` on."""
    rows, phases = load(job.folder / "draws" / str(number))
    order, wanted = np.argsort(rows, kind="stable"), set(names)
    shards = np.random.default_rng([seed, 1, number]).integers(edges[phases], edges[phases + 1])
    records = (one for one in chain.from_iterable(pool.batches(part)) if one.source in wanted)
    repeated = (
        (record.fields, record.source)
        for times, record in zip(np.bincount(rows), records, strict=False)
        for _ in range(times)
    )
    job.scatter(number, zip(shards[order], repeated, strict=True))


def _shuffle(job: Job, shards: Shards, seed: int, number: int, _item: int) -> None:
    records: Any = list(job.gather(number))
    np.random.default_rng([seed, 2, number]).shuffle(records)
    shards.write(number, [records])
