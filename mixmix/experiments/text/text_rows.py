"""Cut a corpus's splits into the token sequences (rows) that a model is trained and scored on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from mixmix.corpus.domain import Domain, Split
from mixmix.data.groups import GroupedData
from mixmix.data.shuffle import Indices
from mixmix.data.windows import PAD, TokenWindows
from mixmix.errors import InputError

_DOCUMENTS_AT_ONCE = 1024


class AnswerRows:
    """Dataset of conversations, one per row, in which only answer tokens count in the loss.

    A token outside the loss keeps its stored form, the negative `~id`. A conversation longer than
    `context` is cut into several rows, working back from its end, so that the last answer sees as
    much of its prompt as fits. Rows with no answer token are dropped, and each answer token is
    predicted in exactly one row.
    """

    def __init__(self, split: Split, context: int) -> None:
        self._tokens = split.tokens
        ends = split.document_ends()
        lengths = np.diff(ends, prepend=0)
        blocks = range(0, len(ends), _DOCUMENTS_AT_ONCE)
        parts = [slice(first, first + _DOCUMENTS_AT_ONCE) for first in blocks]
        rows = np.concatenate([self._rows(ends[p], lengths[p], context) for p in parts], axis=1)
        self.starts, self.stops, self.loss_tokens = rows[:, rows[2] > 0]
        self.mean_loss_tokens = float(self.loss_tokens.mean())
        self.share_too_long = float(np.mean(lengths > context + 1))

    def _rows(self, ends: np.ndarray, lengths: np.ndarray, context: int) -> np.ndarray:
        """Cut the given documents into rows, and return (3, rows): start, stop and loss tokens."""
        counts = -(-(lengths - 1) // context)  # rows per document, rounded up
        document = np.repeat(np.arange(len(ends)), counts)
        rows_after = np.cumsum(counts)[document] - 1 - np.arange(len(document))
        stops = ends[document] - rows_after * context
        starts = np.maximum(stops - context - 1, (ends - lengths)[document])
        first = ends[0] - lengths[0]
        counted = np.cumsum(self._tokens[first : ends[-1]] >= 0)
        return np.stack([starts, stops, counted[stops - 1 - first] - counted[starts - first]])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> np.ndarray:
        return self._tokens[self.starts[row] : self.stops[row]]


class TextRows:
    """Dataset of plain text in a corpus that also has conversations. Every token is in the loss."""

    def __init__(self, split: Split, context: int) -> None:
        self._windows = TokenWindows(split.tokens, context)
        self.mean_loss_tokens = min(context, len(split.tokens) - 1)

    @property
    def loss_tokens(self) -> np.ndarray:
        return np.broadcast_to(self.mean_loss_tokens, len(self))

    def __len__(self) -> int:
        return len(self._windows)

    def __getitem__(self, row: int) -> np.ndarray:
        return self._windows[row][: self.mean_loss_tokens + 1]


def rows_of(
    domains: Mapping[str, Domain], split: str, context: int, labelled: bool = False
) -> GroupedData:
    """Cut one split of every domain into rows that predict at most `context` tokens.

    Batches have labels if any domain has conversations, or with `labelled`.
    """
    splits = {name: domain.split(split) for name, domain in domains.items()}
    if not (labelled or any(domain.answers for domain in domains.values())):
        return GroupedData({n: TokenWindows(s.tokens, context) for n, s in splits.items()})
    rows = {
        name: TextRows(part, context) if part.answers is None else AnswerRows(part, context)
        for name, part in splits.items()
    }
    return GroupedData(rows, _with_labels)


def without_spans(rows: GroupedData, spans: Mapping[str, Indices], context: int) -> GroupedData:
    """Drop the rows that touch any of a domain's (2, N) sorted spans of tokens."""
    kept: dict[str, Indices | None] = dict.fromkeys(rows.names)
    for name, (span_starts, span_stops) in spans.items():
        if isinstance(dataset := rows.datasets[name], AnswerRows):
            starts, stops = dataset.starts, dataset.stops
        else:
            starts = np.arange(len(dataset)) * context
            stops = starts + context + 1
        begun = np.searchsorted(span_starts, stops)
        ended = np.searchsorted(np.sort(span_stops), starts, side="right")
        kept[name] = clean = np.flatnonzero(begun == ended)
        if not len(clean):
            raise InputError(f"All of the domain {name!r} is held-out data. Leave it out.")
    return rows.select(kept)


def documents_of(
    rows: GroupedData, splits: Mapping[str, Split], context: int, has_tokenizer: bool
) -> Indices:
    """Return the index, within its group, of the document that each row starts in.

    The result is ordered by group and then by row.
    """
    documents = []
    for group, name in enumerate(rows.names):
        split, dataset = splits[name], rows.datasets[name]
        chosen = rows.source_rows(group, np.arange(rows.size_of(name)))
        starts = dataset.starts[chosen] if isinstance(dataset, AnswerRows) else chosen * context
        if split.index is not None:
            documents.append(np.searchsorted(split.document_ends(), starts, side="right"))
        elif has_tokenizer or split.documents > len(split.tokens.spans):
            # Token files record only how many documents they hold, so assume equal lengths.
            documents.append((starts / len(split.tokens) * split.documents).astype(np.int64))
        else:
            documents.append(chosen)  # no document boundaries, so each row counts as a document
    return np.concatenate(documents)


def _with_labels(rows: list[np.ndarray]) -> dict[str, torch.Tensor]:
    """Collate rows into `input_ids` and `labels`, masking the labels of tokens outside the loss.

    Padding goes on the right, where a causal model needs no attention mask.
    """
    tokens = pad_sequence([torch.from_numpy(row) for row in rows], True, padding_value=~0)
    return {
        "input_ids": tokens.where(tokens >= 0, ~tokens),
        "labels": tokens.where(tokens >= 0, PAD),
    }
