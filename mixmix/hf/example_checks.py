"""Account for a Trainer's examples, and keep held-out questions out of its sources."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import datasets
import numpy as np

from mixmix.data.overlap import Questions
from mixmix.errors import InputError, warn
from mixmix.hf.named_datasets import Named, first_row, has_rows, subset
from mixmix.hf.token_rows import (
    examples_of,
    is_quick_to_read,
    python_rows,
    token_column,
    token_rows,
)
from mixmix.report.examples_table import SetAccount

SOURCE, TARGET, HELD_OUT = "the source {!r}", "the target {!r}", "the held-out set {!r}"
"""How a message names each kind of dataset."""
MAX_CUT_FRACTION = 0.1
"""Largest fraction of a set's answers that may be cut off without a warning."""


@dataclass
class OverlapCheck:
    """Scans sources for the questions of held-out sets, and remembers what it found."""

    removes: bool
    removed: dict[str, int] = field(default_factory=dict)
    """Number of rows left out of each source."""
    leaks: dict[str, np.ndarray] = field(default_factory=dict)
    """Mask of each held-out set's examples that are still in a source, by the set's words."""

    def __call__(self, sources: Named, held_out: Named, tokenizer: Any) -> Named:
        """Return the sources, less the rows that hold held-out questions if `removes`."""
        examples = {name: examples_of(each) for name, each in held_out.items()}
        if not any(examples.values()):
            return sources
        special = special_tokens(tokenizer)
        questions, kept, leaked = Questions(examples, special), dict(sources), {}
        for name, source in sources.items():
            rows, leaked[name] = _find(questions, source)
            if self.removes and isinstance(source, datasets.IterableDataset):
                kept[name] = source.filter(partial(_are_clean, questions), batched=True)
            elif self.removes and not has_rows(source):
                warn(f"remove_overlap does not apply to {name!r}, whose rows cannot be indexed.")
            elif self.removes and len(rows):
                kept[name], self.removed[name] = _without(name, source, rows), len(rows)
        if not self.removes:
            self.leaks = {
                name: np.isin(range(questions.sizes[name]), rows)
                for name, rows in questions.leaks(leaked.values()).items()
            }
            for message in questions.warnings(leaked, "remove_overlap=True"):
                warn(message)
        return kept


def special_tokens(tokenizer: Any) -> list[int]:
    added = getattr(getattr(tokenizer, "tokenizer", tokenizer), "added_tokens_decoder", {})
    return [number for number, token in added.items() if token.special]


def held_out_sets(targets: Named, evaluation: Any) -> Named:
    """Return the targets and the evaluation sets by the words that name them in a message."""
    named = evaluation if isinstance(evaluation, Mapping) else {"eval_dataset": evaluation}
    return {TARGET.format(name): each for name, each in targets.items()} | {
        HELD_OUT.format(name): each for name, each in named.items() if each is not None
    }


def _find(questions: Questions, source: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the source's rows that hold a question, and the held-out examples that they hold."""
    first, found = 0, [np.zeros((2, 0), np.int64)]
    for rows in token_rows(source):
        copies = questions.find(rows)
        found.append(np.stack([copies.row + first, copies.example]))
        first += len(rows.ends)
    places, examples = np.concatenate(found, axis=1)
    return np.unique(places), examples


def _are_clean(questions: Questions, batch: Mapping[str, list[Any]]) -> list[bool]:
    rows = [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]
    return np.isin(range(len(rows)), questions.find(python_rows(rows)).row, invert=True).tolist()


def _without(name: str, source: Any, rows: np.ndarray) -> Any:
    if not len(kept := np.setdiff1d(np.arange(len(source)), rows)):
        raise InputError(f"Every row of {name!r} holds a held-out question. Remove that source.")
    return subset(source, kept)


def column_account(trainer: Any, dataset: Any) -> SetAccount:
    """Describe a dataset that goes to the parent's collator as it is."""
    row = first_row(dataset)
    column, unused = token_column(row), set()
    if column == "input_ids" and hasattr(trainer, "args") and trainer.args.remove_unused_columns:
        trainer._set_signature_columns_if_needed()
        unused = row.keys() - set(trainer._signature_columns)
    return SetAccount([f"tokens ({column})" if column else "as given"], unused=unused)


def count_tokens(account: SetAccount, dataset: Any, limit: slice | None) -> SetAccount:
    """Fill in a set's counts. `limit` is the part of each row that truncation keeps, if known."""
    if not is_quick_to_read(dataset):
        return account._replace(rows=len(dataset) if has_rows(dataset) else None)
    tokens = counted = cut = 0
    for rows in token_rows(dataset):
        counts_before = np.r_[0, np.cumsum(rows.tokens >= 0)]
        starts, ends = rows.starts, rows.ends
        whole = counts_before[ends] - counts_before[starts]
        if limit and limit.start:
            starts = np.maximum(starts, ends + limit.start)
        elif limit and limit.stop:
            ends = np.minimum(ends, starts + limit.stop)
        left = counts_before[ends] - counts_before[starts]
        tokens, counted = tokens + int((ends - starts).sum()), counted + int(left.sum())
        cut += int((left < whole).sum())
    in_loss = counted / max(tokens, 1) if np.ndim(first_row(dataset).get("labels", 0)) else None
    return account._replace(
        rows=len(dataset), tokens=tokens, in_loss=in_loss, cut=cut if limit else None
    )


def check_answers(what: str, account: SetAccount, max_length: int | None) -> None:
    """Warn if truncation cuts off many of a set's answers, and raise if nothing of them is left."""
    if account.in_loss == 0 and account.cut:
        raise InputError(
            f"max_length={max_length} cuts off every answer of {what}. Raise max_length, or remove "
            "that dataset."
        )
    if account.cut and account.rows and account.cut > MAX_CUT_FRACTION * account.rows:
        warn(
            f"max_length={max_length} cuts off {account.cut:,} of the {account.rows:,} answers of "
            f"{what}, in part or in whole. Raise max_length."
        )
