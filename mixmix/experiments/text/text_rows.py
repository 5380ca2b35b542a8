"""A corpus's splits as the rows that a model is trained and scored on."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from mixmix.corpus.domain import Domain, Split
from mixmix.data.groups import GroupedData
from mixmix.data.shuffle import Indices
from mixmix.data.windows import PAD, TokenWindows

_DOCUMENTS_AT_ONCE = 1024


class AnswerRows:
    """A row for each conversation, with its tokens marked as they are stored.

    One that is longer than `context` is cut from its end, so that the last answer sees as much of
    its prompt as fits. A row with no answer in it is dropped, and each answer token is in one row.
    """

    def __init__(self, split: Split, context: int) -> None:
        assert split.index is not None, "only stored tokens are marked"
        self._tokens = split.tokens
        lengths = np.concatenate([rows["tokens"] + 1 for rows in split.index()])
        ends = np.cumsum(lengths)
        blocks = range(0, len(ends), _DOCUMENTS_AT_ONCE)
        parts = [slice(first, first + _DOCUMENTS_AT_ONCE) for first in blocks]
        rows = np.concatenate([self._rows(ends[p], lengths[p], context) for p in parts], axis=1)
        self.starts, self._stops, self.loss_tokens = rows[:, rows[2] > 0]
        self.mean_loss_tokens = float(self.loss_tokens.mean())
        self.share_too_long = float(np.mean(lengths > context + 1))

    def _rows(self, ends: np.ndarray, lengths: np.ndarray, context: int) -> np.ndarray:
        """The start, the stop and the tokens that count of every row of these documents."""
        counts = -(-(lengths - 1) // context)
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
        return self._tokens[self.starts[row] : self._stops[row]]


class TextRows:
    """Plain text beside conversations. Every token counts."""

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


def rows_of(domains: Mapping[str, Domain], split: str, context: int) -> GroupedData:
    splits = {name: domain.split(split) for name, domain in domains.items()}
    if not any(domain.answers for domain in domains.values()):
        return GroupedData({n: TokenWindows(s.tokens, context) for n, s in splits.items()})
    rows = {
        n: (TextRows if s.answers is None else AnswerRows)(s, context) for n, s in splits.items()
    }
    return GroupedData(rows, _with_labels)


def documents_of(
    rows: GroupedData, splits: Mapping[str, Split], context: int, has_tokenizer: bool
) -> Indices:
    """Which document of its group each row starts in, in order of group and then of row."""
    documents = []
    for group, name in enumerate(rows.names):
        split, dataset = splits[name], rows.datasets[name]
        chosen = rows.source_rows(group, np.arange(rows.size_of(name)))
        starts = dataset.starts[chosen] if isinstance(dataset, AnswerRows) else chosen * context
        if split.index is not None:
            ends = np.cumsum(np.concatenate([block["tokens"] + 1 for block in split.index()]))
            documents.append(np.searchsorted(ends, starts, side="right"))
        elif has_tokenizer or split.documents > len(split.tokens.spans):
            # Token files only have a count, so their documents are taken to be equally long.
            documents.append((starts / len(split.tokens) * split.documents).astype(np.int64))
        else:
            documents.append(chosen)  # nothing marks where documents end
    return np.concatenate(documents)


def _with_labels(rows: list[np.ndarray]) -> dict[str, torch.Tensor]:
    """Padded on the right, where a causal model needs no attention mask."""
    tokens = pad_sequence([torch.from_numpy(row) for row in rows], True, padding_value=~0)
    return {
        "input_ids": tokens.where(tokens >= 0, ~tokens),
        "labels": tokens.where(tokens >= 0, PAD),
    }
