"""Summarise a corpus: each domain's sizes and duplicates, and the records that were dropped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mixmix.corpus.corpus_config import CorpusConfig, domain_of_value
from mixmix.corpus.domain import Split, unmarked
from mixmix.corpus.notices import unknown_share
from mixmix.corpus.store import TokenStore
from mixmix.errors import listed

MAX_COMPARED = 2**21
"""Maximum documents checked for duplicates. A larger corpus is sampled by document hash, so that
all copies of a document are either in the sample or out of it."""
_MAX_SHARED = 0.1
_MAX_REPEATED = 0.3
_MAX_LEAKED = 0.01
_PREVIEW_TOKENS = 400


class Copies(NamedTuple):
    """Exact-duplicate statistics of one domain."""

    repeated: float
    """Fraction of its documents that repeat an earlier document of the same domain."""
    shared: float
    """Fraction of its documents that also occur in another domain."""
    partner: str | None
    """Name of the other domain with which it shares the most documents."""
    leaked: float
    """Fraction of its held-out documents that also occur in any domain's training data."""


@dataclass(frozen=True)
class DomainAccount:
    """Statistics of one domain, as `mixmix inspect` and the report show them."""

    forms: list[str]
    files: dict[str, int]
    """Number of source files, by the split that they were assigned to."""
    splits: dict[str, Split]
    natural_share: float
    unknown_share: float | None
    copies: Copies | None
    """Duplicate statistics. None for token files, whose documents are not hashed."""
    opening: str
    """Preview of the first training document, with each answer between ⟦ and ⟧."""


def account_of(store: TokenStore) -> dict[str, DomainAccount]:
    """Compute the statistics of every domain in `store`, by domain name."""
    reading = store.reading
    splits = {name: domain.splits for name, domain in store.domains.items()}
    total = sum(by_split["train"].loss_tokens for by_split in splits.values())
    copies = _count_copies(splits)
    return {
        name: DomainAccount(
            forms=reading.manifest.forms.get(name, ["text"]),
            files=reading.files[name],
            splits=by_split,
            natural_share=by_split["train"].loss_tokens / total,
            unknown_share=unknown_share(by_split["train"], reading.tokenizer),
            copies=copies.get(name),
            opening=_preview(by_split["train"], store),
        )
        for name, by_split in splits.items()
    }


def warnings_about_mixing(account: Mapping[str, DomainAccount]) -> Iterator[str]:
    """Yield a warning if the corpus has only one domain, or many duplicate documents."""
    if len(account) == 1:
        yield (
            f"The corpus is one domain, {next(iter(account))}, which leaves nothing to mix. If a "
            "field of each record gives its source, set data.domain_field to that field. Otherwise "
            "give each source a file or a folder, or list them in data.domains."
        )
    copies = {name: domain.copies for name, domain in account.items() if domain.copies}
    shared, repeated, leaked = [], [], []
    for name, rates in copies.items():
        if rates.shared > _MAX_SHARED:
            shared.append(f"{name} ({rates.shared:.0%}, most in {rates.partner})")
        if rates.repeated > _MAX_REPEATED:
            repeated.append(f"{name} ({rates.repeated:.0%})")
        if rates.leaked > _MAX_LEAKED:
            leaked.append(f"{name} ({rates.leaked:.0%})")
    if shared:
        yield f"Many documents are also in another domain, and count in both: {listed(shared)}."
    if repeated:
        yield (
            f"Many documents are copies of others in their domain: {listed(repeated)}. The copies "
            "count in the domain's natural (size-based) share. Check that no file is included "
            "twice."
        )
    if leaked:
        yield (
            "Held-out documents are also in the training data, so these losses will be too low: "
            f"the held-out losses of {listed(leaked)}. Remove the copies, or set data.keep_splits "
            "to false, which puts all copies of a document in the same split."
        )


def leaked_test_documents(store: TokenStore) -> dict[str, int]:
    """Count the documents of plain text in the user's test files that are also trained on."""
    files = store.reading.files
    given = [n for n, one in store.domains.items() if "test" in files[n] and not one.answers]
    if not given:
        return {}
    splits = {
        name: {"train": domain.split("train"), "test": domain.split("test")}
        for name, domain in store.domains.items()
    }
    return {
        f"the test files of {name!r}": round(copies.leaked * splits[name]["test"].documents)
        for name, copies in _count_copies(splits).items()
        if name in given and copies.leaked > _MAX_LEAKED
    }


def dropped_records(config: CorpusConfig, store: TokenStore) -> Iterator[str]:
    """Yield one sentence, with counts, for each reason why records were dropped."""
    manifest = store.reading.manifest
    wanted = domain_of_value(config)
    unlisted = Counter({v: n for v, n in manifest.labels.items() if wanted and v not in wanted})
    kinds = {
        "data.domains does not list": unlisted,
        "are blank or have no answer": Counter(manifest.empty),
    }
    for reason, counts in kinds.items():
        if counts:
            largest = [f"{name} ({count:,})" for name, count in counts.most_common()]
            yield f"Records left out that {reason}: {listed(largest)}."


def _count_copies(splits: Mapping[str, Mapping[str, Split]]) -> dict[str, Copies]:
    """Compute each domain's exact-duplicate statistics from its documents' hashes."""
    names = list(splits)
    hashed = [
        (number, split_name, split)
        for number, name in enumerate(names)
        for split_name, split in splits[name].items()
        if split.index
    ]
    documents = sum(split.documents for _, _, split in hashed)
    step = -(-documents // MAX_COMPARED)  # rounded up; one hash in `step` is sampled
    blocks = [
        (rows["key"][rows["key"] % step == 0], number, split_name == "train")
        for number, split_name, split in hashed
        for rows in split.index()  # type: ignore[misc]
    ]
    if not blocks:
        return {}
    keys, owners, is_training = zip(*blocks, strict=True)
    sizes = list(map(len, keys))
    owner, in_training = np.repeat(owners, sizes), np.repeat(is_training, sizes)
    distinct, text_id = np.unique(np.concatenate(keys), return_inverse=True)
    # A text is shared if the first and the last domain that contain it differ.
    first, last = np.full(len(distinct), len(names)), np.zeros(len(distinct), int)
    np.minimum.at(first, text_id, owner)
    np.maximum.at(last, text_id, owner)
    other = np.where(first[text_id] == owner, last[text_id], first[text_id])
    is_trained_on = np.bincount(text_id, in_training) > 0

    copies = {}
    for number in np.unique(owner).tolist():
        members = slice(*np.searchsorted(owner, [number, number + 1]))
        elsewhere = other[members][other[members] != number]
        leaks = is_trained_on[text_id[members][~in_training[members]]]
        copies[names[number]] = Copies(
            repeated=1 - len(np.unique(text_id[members])) / len(text_id[members]),
            shared=len(elsewhere) / len(text_id[members]),
            partner=names[np.bincount(elsewhere).argmax()] if len(elsewhere) else None,
            leaked=float(leaks.mean()) if len(leaks) else 0.0,
        )
    return copies


def _preview(split: Split, store: TokenStore) -> str:
    """Decode the start of the split's first document, with each answer between ⟦ and ⟧."""
    tokens = split.tokens[:_PREVIEW_TOKENS]
    if split.index:
        tokens = tokens[: next(rows for rows in split.index() if len(rows))["tokens"][0] + 1]
    if not store.reading.has_tokenizer:
        return " ".join(map(str, unmarked(tokens).tolist()))
    runs = np.split(tokens, np.flatnonzero(np.diff(tokens < 0)) + 1)
    texts = [store.reading.tokenizer.decode(unmarked(run)) for run in runs]
    if split.answers is None:
        return texts[0]
    return "".join(
        text if run[0] < 0 else f"⟦{text}⟧" for run, text in zip(runs, texts, strict=True)
    )
