"""Find the questions of held-out examples inside training data, by comparing their tokens.

A question is what precedes an example's first answer, or the whole example if it has no prompt.
The start and the end that it shares with other questions of its set are its template, its system
prompt and its task's instruction. What remains is searched for in every source, with rolling
hashes (Rabin and Karp 1987). One pass over a source serves all the held-out sets.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixmix.data.shuffle import Indices
from mixmix.errors import listed
from mixmix.readers.record_forms import TokenIds

SHARED_BY, SHARED_FRACTION = 3, 0.05
"""Number, and fraction, of a set's questions that must share a start or an end for it to count as
boilerplate."""
MIN_ALONE = 12
"""Minimum tokens of a question that identify it in any surroundings."""
CONTEXT = 4
"""Tokens of boilerplate on each side that a shorter question must also match."""
WINDOW = 8
"""Tokens by which a question is looked up. An example with fewer is only compared as a whole."""
MAX_COMPARED = 512
"""Maximum tokens of a question that are compared. A longer one is known by its end."""
_BLOCK = 2**17
_SAMPLE = 500
_BASE = 0x9E3779B97F4A7C15
_FILTER_BITS = 24


class Rows(NamedTuple):
    """The tokens of consecutive examples, joined end to end."""

    tokens: Any
    """(N,) token ids that can be sliced. A token outside the loss is stored as ~id."""
    ends: Indices
    """Offset in `tokens` at which each example ends."""

    @classmethod
    def of(cls, rows: Sequence[NDArray]) -> Rows:
        tokens = np.concatenate([np.zeros(0, np.int64), *rows])
        return cls(tokens, np.cumsum([len(row) for row in rows], dtype=np.int64))

    @property
    def starts(self) -> Indices:
        return self.ends - np.diff(self.ends, prepend=0)

    def examples(self) -> Iterator[TokenIds]:
        for start, end in pairwise([0, *self.ends.tolist()]):
            tokens = np.asarray(self.tokens[start:end], np.int64)
            yield TokenIds(np.where(tokens < 0, ~tokens, tokens), tokens >= 0)

    def keys(self) -> NDArray[np.uint64]:
        """Hash each example's tokens, so that copies get equal keys."""
        return _Hashes(self.tokens[:]).of(self.starts, self.ends)

    def question_keys(self) -> NDArray[np.uint64]:
        """Hash each example's first prompt, so that answers to one question get equal keys.

        Whole examples are hashed if they have no prompts, or if many share one, as an instruction.
        """
        counted = np.r_[np.flatnonzero(self.tokens[:] >= 0), len(self.tokens)]
        answers = np.minimum(counted[np.searchsorted(counted, self.starts)], self.ends)
        keys = _Hashes(self.tokens[:]).of(self.starts, answers)
        is_common = _occurrences(keys) > max(len(keys) / 10, SHARED_BY)
        return np.where(is_common | (answers <= self.starts + 1), self.keys(), keys)


class Copies(NamedTuple):
    """Places in one source that hold held-out questions. Each field has an entry for each place."""

    row: Indices
    """Index of the source's example."""
    start: Indices
    """Offset of the question's first token in the source's `Rows`."""
    stop: Indices
    example: Indices
    """Index of the held-out example, counting through all the sets in order."""


class Questions:
    """Index of the questions in some held-out sets.

    Args:
        held_out: the examples of each set, by the words that name it, such as "the target 'a'".
        special: ids of the special tokens, which separate the turns of a conversation.
    """

    def __init__(
        self, held_out: Mapping[str, Iterable[TokenIds]], special: Collection[int] = ()
    ) -> None:
        found = {name: _patterns(list(each), list(special)) for name, each in held_out.items()}
        self.sizes = {name: len(each) for name, each in found.items()}
        patterns = Rows.of([pattern for each in found.values() for pattern in each])
        hashes, starts = _Hashes(patterns.tokens), patterns.starts
        self._lengths, self._keys = patterns.ends - starts, hashes.of(starts, patterns.ends)

        # Look each question up by its rarest window, so that a place has few candidates.
        owner, offset = _ranges((self._lengths - WINDOW + 1).clip(0))
        windows = hashes.of(starts[owner] + offset, starts[owner] + offset + WINDOW)
        order = np.lexsort((_occurrences(windows), owner))
        rarest = order[np.unique(owner[order], return_index=True)[1]]
        self._by_window = _Lookup(windows[rarest])
        self._owner, self._offset = owner[rarest], offset[rarest]
        self._short = np.flatnonzero((self._lengths < WINDOW) & (self._lengths > 0))
        self._by_row = _Lookup(self._keys[self._short])

    def find(self, rows: Rows) -> Copies:
        """Find every held-out question in `rows`, in one pass."""
        starts, found = rows.starts, [np.zeros((2, 0), np.int64)]
        for first in range(0, len(rows.tokens), _BLOCK):
            hashes = _Hashes(rows.tokens[first : first + _BLOCK + MAX_COMPARED])
            place, entry = self._by_window.find(hashes.windows(WINDOW))
            start, example = place - self._offset[entry], self._owner[entry]

            inside = slice(*np.searchsorted(starts, [first, first + _BLOCK]))
            spans = np.stack([starts[inside], rows.ends[inside]]) - first
            short = spans[:, spans[1] - spans[0] < WINDOW]
            place, entry = self._by_row.find(hashes.of(*short))
            start, example = np.r_[start, short[0, place]], np.r_[example, self._short[entry]]

            stop = start + self._lengths[example]
            fits = (start >= 0) & (start < _BLOCK) & (stop <= hashes.length)
            is_copy = hashes.of(start[fits], stop[fits]) == self._keys[example[fits]]
            found.append(np.stack([start + first, example])[:, fits][:, is_copy])
        start, example = np.concatenate(found, axis=1)
        row, stop = np.searchsorted(rows.ends, start, "right"), start + self._lengths[example]
        return Copies(*np.stack([row, start, stop, example])[:, stop <= rows.ends[row]])

    def by_set(self, examples: Indices) -> dict[str, Indices]:
        """Divide `Copies.example` among the held-out sets, as distinct indices within each set."""
        edges, distinct = np.cumsum([0, *self.sizes.values()]), np.unique(examples)
        return {
            name: distinct[(distinct >= first) & (distinct < end)] - first
            for name, (first, end) in zip(self.sizes, pairwise(edges), strict=True)
        }

    def leaks(self, found: Iterable[Indices]) -> dict[str, Indices]:
        """Return the leaked examples of each set that has any, from each `Copies.example`."""
        by_set = self.by_set(np.concatenate([np.zeros(0, np.int64), *found]))
        return {name: examples for name, examples in by_set.items() if len(examples)}

    def warnings(self, found: Mapping[str, Indices], setting: str) -> Iterator[str]:
        """Yield a warning for each set that leaks. `found` has each source's `Copies.example`."""
        by_source = {source: self.by_set(each) for source, each in found.items() if len(each)}
        for name in self.sizes:
            counts = [f"{len(n)} in {s!r}" for s, one in by_source.items() if len(n := one[name])]
            if counts:
                yield (
                    f"Examples of {name} are also in the training data ({listed(counts)}), so "
                    f"those sources look better than they are. Set {setting} to leave them out."
                )


def _patterns(examples: Sequence[TokenIds], special: list[int]) -> list[Indices]:
    """Return the tokens by which each example of one held-out set is recognised."""
    wholes = [np.asarray(example.ids, np.int64) for example in examples]
    prompts = [int(example.counts.argmax()) if example.counts.any() else 0 for example in examples]
    # A prompt with many different answers is an instruction, and the answers are what is held out.
    questions = [
        whole[:prompt] if prompt > max(shared, 1) else whole
        for whole, prompt, shared in zip(
            wholes, prompts, _shared_starts(wholes, SHARED_BY), strict=True
        )
    ]
    least = max(SHARED_BY, SHARED_FRACTION * len(questions))
    tails = _shared_starts([one[::-1] for one in questions], least)
    bounds = zip(questions, _shared_starts(questions, least), tails, strict=True)
    patterns = [_own_part(one, start, len(one) - tail, special) for one, start, tail in bounds]
    if _are_ambiguous(patterns, questions):  # then compare all that follows the common start
        starts = _shared_starts(
            questions, max(SHARED_BY, len({one.tobytes() for one in questions}) / 2)
        )
        stops = (len(one) - tail for one, tail in zip(questions, tails, strict=True))
        patterns = [
            one[max(start - CONTEXT, _turn_start(one, stop, special)) :]
            for one, start, stop in zip(questions, starts, stops, strict=True)
        ]
    return [
        next((one for one in (pattern, question) if len(one) >= WINDOW), whole)[-MAX_COMPARED:]
        for pattern, question, whole in zip(patterns, questions, wholes, strict=True)
    ]


def _own_part(question: Indices, start: int, stop: int, special: list[int]) -> Indices:
    """Return the tokens that set a question apart, which lie between `start` and `stop`."""
    start, stop = sorted([start, stop])
    turn = _turn_start(question, stop, special)
    if stop - max(start, turn) >= MIN_ALONE:
        return question[max(start, turn) + 1 : stop - 1]  # outer tokens may merge with neighbours
    return question[max(start - CONTEXT, turn if turn <= start else 0) : stop + CONTEXT]


def _turn_start(question: Indices, place: int, special: list[int]) -> int:
    return int(np.flatnonzero(np.isin(question[:place], special)).max(initial=0))


def _are_ambiguous(patterns: Sequence[Indices], questions: Sequence[Indices]) -> bool:
    """Return True if the patterns also match other questions of their own set."""
    sample = {q.tobytes(): p.tobytes() for q, p in zip(questions[:_SAMPLE], patterns, strict=False)}
    joined = b"|".join(sample)
    return any(joined.count(pattern) > 1 for pattern in sample.values())


def _shared_starts(rows: Sequence[Indices], least: float) -> list[int]:
    """Return the length of the longest start that each row shares with `least` distinct rows."""
    distinct = {row.tobytes(): row for row in rows}
    joined = Rows.of(list(distinct.values()))
    owner, offset = _ranges(joined.ends - joined.starts)
    prefixes = _Hashes(joined.tokens).of(joined.starts[owner], joined.starts[owner] + offset + 1)
    lengths = np.bincount(owner[_occurrences(prefixes) >= least], minlength=len(distinct))
    length_of = dict(zip(distinct, lengths.tolist(), strict=True))
    return [length_of[row.tobytes()] for row in rows]


def _ranges(lengths: Indices) -> tuple[Indices, Indices]:
    """Join `range(n)` for each n in `lengths`. Return each value's index in `lengths`, and it."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    return owner, np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]


def _occurrences(values: NDArray) -> Indices:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[inverse]


class _Hashes:
    """Polynomial hashes, modulo 2^64, of any span of some tokens."""

    def __init__(self, tokens: Any) -> None:
        tokens = np.asarray(tokens, np.int64)
        self.length = len(tokens)
        powers, self._inverses = _powers(2 ** self.length.bit_length())
        values = (np.maximum(tokens, ~tokens) + 1).view(np.uint64)
        self._sums = np.zeros(self.length + 1, np.uint64)
        np.cumsum(values * powers[: self.length], out=self._sums[1:])

    def of(self, starts: Indices, stops: Indices) -> NDArray[np.uint64]:
        return (self._sums[stops] - self._sums[starts]) * self._inverses[starts]

    def windows(self, width: int) -> NDArray[np.uint64]:
        sums = self._sums[width:] - self._sums[:-width]
        return sums * self._inverses[: len(sums)]


@lru_cache(maxsize=1)
def _powers(count: int) -> tuple[NDArray, ...]:
    """Return the first `count` powers of the hash's base, and of its inverse."""
    return tuple(np.cumprod(np.full(count, b, np.uint64)) for b in (_BASE, pow(_BASE, -1, 2**64)))


class _Lookup:
    """Finds which of many hashes are among a fixed few."""

    def __init__(self, keys: NDArray[np.uint64]) -> None:
        self._order = np.argsort(keys)
        self._keys = keys[self._order]
        self._filter = np.zeros(2**_FILTER_BITS, bool)
        self._filter[keys >> (64 - _FILTER_BITS)] = True

    def find(self, hashes: NDArray[np.uint64]) -> tuple[Indices, Indices]:
        """Return the indices of every equal pair: those in `hashes`, and those in the keys."""
        places = np.flatnonzero(self._filter[(hashes >> (64 - _FILTER_BITS)).view(np.int64)])
        first = np.searchsorted(self._keys, hashes[places])
        owner, offset = _ranges(np.searchsorted(self._keys, hashes[places], "right") - first)
        return places[owner], self._order[first[owner] + offset]


def hold_out_questions(
    keys: Mapping[str, NDArray], counts: Mapping[str, int], seed: int
) -> dict[str, NDArray[np.bool_]]:
    """Mask about `counts` random rows of each set. Equal keys stay together, even across sets."""
    held = []
    for name, own in keys.items():
        order = np.random.default_rng(seed).permutation(len(own))
        held.append(own[split_keeping_copies(order, own, counts[name])])
    return {name: np.isin(own, np.concatenate(held)) for name, own in keys.items()}


def split_keeping_copies(order: Indices, keys: NDArray, count: int) -> NDArray[np.bool_]:
    """Choose about `count` rows to hold out, so that rows with equal keys stay together.

    Rows are taken in `order`, each with all its copies. Return a mask over the rows, which is all
    False if every row is a copy of the same one.
    """
    _, first, group, sizes = np.unique(
        keys[order], return_index=True, return_inverse=True, return_counts=True
    )
    groups = np.argsort(first)
    groups = groups[sizes[groups] <= max(count, sizes.min())]
    fitting = max(np.searchsorted(np.cumsum(sizes[groups]), count, "right"), 1)
    is_held_out = np.zeros(len(order), bool)
    is_held_out[order] = np.isin(group, groups[: min(fitting, len(sizes) - 1)])
    return is_held_out
