"""One account of a corpus: what each domain holds, and what became of everything else."""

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
"""The most documents to compare. More are sampled by hash, which keeps copies together."""
_MOST_SHARED = 0.1
_MOST_REPEATED = 0.3
_MOST_LEAKED = 0.01
_OPENING_TOKENS = 400


class Copies(NamedTuple):
    """Shares of a domain's documents that have an exact copy."""

    repeated: float
    """Earlier in the same domain."""
    shared: float
    """In another domain."""
    partner: str | None
    """The domain that has most of those."""
    leaked: float
    """Of the held-out ones, in any domain's training data."""


@dataclass(frozen=True)
class DomainAccount:
    forms: list[str]
    files: dict[str, int]
    """By the split that they were given for."""
    splits: dict[str, Split]
    natural_share: float
    unknown_share: float | None
    copies: Copies | None
    """None for token files, whose documents are not hashed."""
    opening: str
    """The start of its first training document, with each answer between ⟦ and ⟧."""


def account_of(store: TokenStore) -> dict[str, DomainAccount]:
    reading = store.reading
    splits = {name: domain.splits for name, domain in store.domains.items()}
    total = sum(of_domain["train"].loss_tokens for of_domain in splits.values())
    copies = _copies(splits)
    return {
        name: DomainAccount(
            forms=reading.manifest.forms.get(name, ["text"]),
            files=reading.files[name],
            splits=of_domain,
            natural_share=of_domain["train"].loss_tokens / total,
            unknown_share=unknown_share(of_domain["train"], reading.tokenizer),
            copies=copies.get(name),
            opening=_opening(of_domain["train"], store),
        )
        for name, of_domain in splits.items()
    }


def warnings_about_mixing(account: Mapping[str, DomainAccount]) -> Iterator[str]:
    """What would make the weights mean less than they seem to."""
    if len(account) == 1:
        yield (
            f"The corpus is one domain, {next(iter(account))}, which leaves nothing to mix. If its "
            "records name their sources, set data.domain_field. Otherwise give each source a file "
            "or a folder, or list them in data.domains."
        )
    copies = {name: domain.copies for name, domain in account.items() if domain.copies}
    if shared := [
        f"{n} ({c.shared:.0%}, most in {c.partner})"
        for n, c in copies.items()
        if c.shared > _MOST_SHARED
    ]:
        yield f"Many documents are also in another domain, and count in both: {listed(shared)}."
    if repeated := [
        f"{n} ({c.repeated:.0%})" for n, c in copies.items() if c.repeated > _MOST_REPEATED
    ]:
        yield (
            f"Many documents are copies of others in their domain: {listed(repeated)}. They count "
            "in its natural share. See that no file is there twice."
        )
    if leaked := [f"{n} ({c.leaked:.0%})" for n, c in copies.items() if c.leaked > _MOST_LEAKED]:
        yield (
            f"Held-out documents are also in the training data, so these losses will be too low: "
            f"{listed(leaked)}. With data.keep_splits false, copies share a split."
        )


def dropped_records(config: CorpusConfig, store: TokenStore) -> Iterator[str]:
    """A sentence for each kind of record that is in no domain."""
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


def _copies(splits: Mapping[str, Mapping[str, Split]]) -> dict[str, Copies]:
    names = list(splits)
    hashed = [
        (n, s, one) for n, name in enumerate(names) for s, one in splits[name].items() if one.index
    ]
    step = -(-sum(one.documents for _, _, one in hashed) // MAX_COMPARED)
    blocks = [
        (rows["key"][rows["key"] % step == 0], number, split == "train")
        for number, split, one in hashed
        for rows in one.index()  # type: ignore[misc]
    ]
    if not blocks:
        return {}
    keys, owners, is_training = zip(*blocks, strict=True)
    sizes = list(map(len, keys))
    owner, trains = np.repeat(owners, sizes), np.repeat(is_training, sizes)
    distinct, text = np.unique(np.concatenate(keys), return_inverse=True)
    # The first and the last domain that has each text.
    first, last = np.full(len(distinct), len(names)), np.zeros(len(distinct), int)
    np.minimum.at(first, text, owner)
    np.maximum.at(last, text, owner)
    other = np.where(first[text] == owner, last[text], first[text])
    is_trained_on = np.bincount(text, trains) > 0

    copies = {}
    for number in np.unique(owner).tolist():
        own = slice(*np.searchsorted(owner, [number, number + 1]))
        elsewhere = other[own][other[own] != number]
        leaks = is_trained_on[text[own][~trains[own]]]
        copies[names[number]] = Copies(
            repeated=1 - len(np.unique(text[own])) / len(text[own]),
            shared=len(elsewhere) / len(text[own]),
            partner=names[np.bincount(elsewhere).argmax()] if len(elsewhere) else None,
            leaked=float(leaks.mean()) if len(leaks) else 0.0,
        )
    return copies


def _opening(split: Split, store: TokenStore) -> str:
    tokens = split.tokens[:_OPENING_TOKENS]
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
