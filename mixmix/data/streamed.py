"""Wrap an iterable dataset so that it can be indexed by row number, in order."""

from __future__ import annotations

import copy
import math
import re
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sized
from itertools import chain, filterfalse, islice
from typing import Any, NamedTuple

from mixmix.errors import InputError

UNKNOWN_SIZE = 2**40
"""Placeholder for the length of an iterable whose end has not been reached."""
HEAD = 1000
"""Number of examples read up front. The held-out examples are taken from these."""
SAMPLE = 256
MARK_EVERY = 64
"""Number of rows between saves of the source's state. Saving costs more than reading a row."""

Key = Callable[[Any], Hashable]


class Mark(NamedTuple):
    """Saved position from which reading can resume."""

    row: int = 0
    """Number of training examples before this position, over all passes."""
    read: int = 0
    """Number of the source's examples before this position in the current pass, held-out
    included."""
    state: Any = None
    """Source's `state_dict` at this position. None at the start of a pass."""


class Streamed:
    """Indexable view of an iterable dataset, which restarts whenever it ends.

    Row n is the nth training example. Examples stay buffered until `release` is called, so
    prefetching loses none.
    """

    _next: int = 0
    """Number of the next row to read from the source."""
    _reader: Iterator[Any] | None
    _pass: int | None
    """Number of rows in one pass. None until a pass has ended."""
    _key: Key | None = None
    _held_keys: frozenset[Hashable] = frozenset()

    def __init__(self, name: str, source: Any) -> None:
        if getattr(source, "_distributed", None):
            raise InputError(
                f"Group {name!r} is already split by node. Give every rank the whole dataset, "
                "because mixmix splits each batch among the ranks itself."
            )
        self._name, self._source = name, source
        self._initial = copy.deepcopy(source.state_dict()) if _saves_state(source) else None
        examples = iter(source)
        self._is_spent_by_reading = examples is source and self._initial is None
        self._head = list(islice(examples, HEAD))
        if not self._head:
            raise InputError(f"Group {name!r} is empty. Give it examples, or leave it out.")
        if self._is_spent_by_reading:
            self._source = chain(self._head, examples)
        self._total = len(self._head) if len(self._head) < HEAD else None
        if self._total is None and isinstance(source, Sized):
            self._total = len(source)
        self._held = 0
        self._seek(Mark())

    def split(self, holdout: float, key: Key | None = None) -> tuple[Streamed, list[Any]]:
        """Hold out the first examples. Return the stream without them, and a list of them.

        `holdout` is a fraction of the first HEAD examples, not of the whole stream. Later examples
        whose `key` equals a held-out one's are skipped, unless that would leave none of the first.
        """
        kept = copy.copy(self)
        kept._held = min(math.ceil(holdout * len(self._head)), len(self._head) - 1)
        if key:
            held_keys = frozenset(map(key, self._head[: kept._held]))
            if not held_keys.issuperset(map(key, self._head)):
                kept._key, kept._held_keys = key, held_keys
        kept._seek(Mark())
        return kept, self._head[: kept._held or 1]

    @property
    def sample(self) -> list[Any]:
        """First training examples, at most SAMPLE of them."""
        return list(islice(filterfalse(self._is_copy, self._head[self._held :]), SAMPLE))

    def _is_copy(self, example: Any) -> bool:
        return self._key is not None and self._key(example) in self._held_keys

    def examples(self, state: Any = None) -> Iterator[Any]:
        """Iterate over the source until it ends, from its start or from its saved `state`."""
        if self._initial is not None:
            self._source.load_state_dict(copy.deepcopy(state or self._initial))
        return iter(self._source)

    def __len__(self) -> int:
        if self._total is not None:
            return self._total - self._held
        # Ignore an end that only prefetching has reached, or results would depend on the workers.
        return self._pass if self._pass and self._released > self._pass else UNKNOWN_SIZE

    def __getitem__(self, row: int) -> Any:
        if row < self._next - len(self._buffer):
            self._seek(Mark())
        self._reader = self._reader or self._read()
        while self._next <= row:
            self._buffer.append(next(self._reader))
            self._next += 1
            self._drop_before(min(self._released, row))
        return self._buffer[row - self._next]

    def release(self, rows: int) -> None:
        """Mark the first `rows` examples as used, and drop them from the buffer."""
        self._released = rows
        if rows > self._next:
            self[rows - 1]
        self._drop_before(rows)

    def state_dict(self) -> dict[str, Any]:
        return {"mark": list(self._marks[0]), "released": self._released, "pass": self._pass}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if state["released"] < self._next - len(self._buffer) or not self._is_spent_by_reading:
            mark = Mark(*state["mark"])
            # Release 0.3 built some streams from other steps. Those are read again from the start.
            self._seek(mark if _steps(mark.state) in (set(), _steps(self._initial)) else Mark())
        self._released, self._pass = state["released"], state["pass"]

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the open reader. An unpickled copy resumes from a mark."""
        mark = self._marks[0]
        unread = {"_reader": None, "_buffer": deque(), "_marks": deque([mark]), "_next": mark.row}
        return vars(self) | unread

    def _seek(self, mark: Mark) -> None:
        """Discard the buffer, and restart reading at `mark`."""
        if self._is_spent_by_reading and self._next:
            raise self._exhausted_error()
        self._reader = self._pass = None
        self._buffer: deque[Any] = deque()
        self._marks = deque([mark])
        self._next = self._released = mark.row

    def _drop_before(self, row: int) -> None:
        while self._buffer and self._next - len(self._buffer) < row:
            self._buffer.popleft()
        while len(self._marks) > 1 and self._marks[1].row <= row:
            self._marks.popleft()

    def _read(self) -> Iterator[Any]:
        """Yield training examples endlessly from the oldest mark, saving new marks on the way."""
        row, read, state = self._marks[0]
        while True:
            for example in self.examples(state):
                read += 1
                if read <= self._held or self._is_copy(example):
                    continue
                row += 1
                if self._initial is not None and row % MARK_EVERY == 0:
                    self._marks.append(Mark(row, read, copy.deepcopy(self._source.state_dict())))
                yield example
            if self._is_spent_by_reading or read <= self._held:
                raise self._exhausted_error()
            self._pass, read, state = read - self._held, 0, None
            self._marks.append(Mark(row))

    def _exhausted_error(self) -> InputError:
        return InputError(
            f"Group {self._name!r} can be read only once, and is needed again. Give an object "
            "whose __iter__ starts afresh, such as an IterableDataset, and not a generator."
        )


def _steps(state: Any) -> set[str]:
    """Return the kinds of step in the state of a Hugging Face stream."""
    return set(re.findall(r"'type': '(\w+Iterable)'", repr(state)))


def _saves_state(source: Any) -> bool:
    """Return True if `source` can resume exactly from its `state_dict`.

    A shuffled Hugging Face stream cannot, because its state omits the shuffle buffer.
    """
    steps = [getattr(source, "_ex_iterable", None)]
    for step in steps:
        if type(step).__name__ == "BufferShuffledExamplesIterable":
            return False
        steps += filter(None, [getattr(step, "ex_iterable", None)])
        steps += getattr(step, "ex_iterables", [])
    return hasattr(source, "state_dict") and hasattr(source, "load_state_dict")
