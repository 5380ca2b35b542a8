"""Generate warnings about problems found while reading a corpus."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mixmix.corpus.cache import Manifest
from mixmix.corpus.corpus_config import CorpusConfig, domain_of_value
from mixmix.corpus.domain import Domain, Split, unmarked
from mixmix.corpus.layout import Layout
from mixmix.corpus.tokenizer import Tokenizer
from mixmix.errors import listed, suggest

_MAX_UNKNOWN = 0.05
_MAX_PADDING = 0.05
_MIN_BYTES_KEPT = 0.5
"""Minimum fraction of a text's bytes that must survive tokenising. A normaliser changes a few
bytes, but a tokenizer that loses half is dropping letters."""


@dataclass(frozen=True)
class Reading:
    """Record of how a corpus was read: its file layout, statistics and tokenizer."""

    layout: Layout
    manifest: Manifest
    files: dict[str, dict[str, int]]
    """Number of files, by domain and then by the split that they were assigned to."""
    tokenizer: Tokenizer
    has_tokenizer: bool
    """False if the corpus is all token ids and the user named no tokenizer."""


def warnings_about(
    config: CorpusConfig, domains: Mapping[str, Domain], reading: Reading
) -> Iterator[str]:
    yield from _about_files(reading, domains)
    yield from _about_records(config, reading)
    yield from _about_padding(domains, reading)
    yield from _about_tokens(domains, reading)


def unknown_share(split: Split, tokenizer: Tokenizer) -> float | None:
    """Estimate the unknown token's share of a split, or None if the tokenizer has no such token."""
    if tokenizer.unknown_id in (None, tokenizer.eos_id):  # GPT-2 uses one token for both
        return None
    return float(np.mean(unmarked(split.tokens.sample()) == tokenizer.unknown_id))


def warnings_about_layout(layout: Layout) -> Iterator[str]:
    """Yield warnings about the files that are left out, or whose names may be misread."""
    by_reason: dict[str, list[str]] = {}
    for path, unread in sorted(layout.unread.items(), key=lambda item: item[0].parts):
        if not unread.is_expected:
            by_reason.setdefault(unread.reason, []).append(str(path))
    if by_reason:
        kinds = (f"{listed(paths)} ({reason})" for reason, paths in by_reason.items())
        left_out = listed(kinds, separator="; ")
        yield f"Left out of the corpus: {left_out}. To read one, list it in data.domains."
    yield from layout.doubts


def _about_files(reading: Reading, domains: Mapping[str, Domain]) -> Iterator[str]:
    yield from warnings_about_layout(reading.layout)
    if orphans := sorted(reading.files.keys() - domains.keys()):
        yield (
            "Left out of the corpus, because these domains have held-out data but no training "
            f"data: {listed(orphans)}."
        )


def _about_records(config: CorpusConfig, reading: Reading) -> Iterator[str]:
    manifest = reading.manifest
    if manifest.skipped:
        lines = "line" if manifest.skipped == 1 else "lines"
        yield f"Skipped {manifest.skipped:,} broken {lines}, starting at {manifest.first_skipped}"
    if manifest.truncated:
        yield (
            f"Only the first {config.max_tokens_per_domain:,} tokens of "
            f"{listed(manifest.truncated)} were read. Size-based weights and counts of passes are "
            "based on those tokens alone."
        )
    if manifest.cut:
        yield (
            f"Too few documents are in {listed(manifest.cut)} to hold out whole ones. The end of "
            "the longest document is held out instead, and its start is trained on, so the "
            "held-out loss may be too low."
        )
    for name, form in manifest.unread_chats.items():
        yield (
            f"The records of {name} hold both text and {form}. The text is read, with the loss on "
            f"all of it. To train on the answers only, set data.format.{name} to chat. To read the "
            "text without this warning, set it to text."
        )
    for name, parts in manifest.unused.items():
        yield (
            f"Not used in the conversations of {name}: {listed(parts, most=12)}. Either mixmix or "
            "the chat template ignores these parts. `mixmix inspect` shows what is trained on."
        )
    for name, count in manifest.spelt_ends.items():
        if 2 * count > sum(manifest.domains[name].documents.values()):
            yield (
                f"The text of {name} spells out the end token ({count:,} in all). There it is read "
                "as plain text and does not end a document. Remove it or, in a text file, put it "
                "on a line of its own."
            )
    seen = reading.layout.partition_values or set(manifest.labels)
    wanted = domain_of_value(config) or {}
    for value, domain in wanted.items() if seen else ():
        if value and value not in seen:
            others = sorted(seen - set(wanted))
            yield (
                f"No record that was read has {config.domain_field} = {value!r}, which "
                f"data.domains lists for {domain}. {suggest(value, others) if others else ''}"
            ).rstrip()
    spellings: dict[str, str] = {}
    for name in manifest.domains:
        plain = re.sub(r"[\s\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", name))
        if (first := spellings.setdefault(plain.casefold(), name)) != name:
            yield (
                f"{first!r} and {name!r} are two domains, though their names differ only in case, "
                "spacing or Unicode form. To join them, use data.domains."
            )


def _about_padding(domains: Mapping[str, Domain], reading: Reading) -> Iterator[str]:
    """Warn about unmasked padding, which shows as long runs of one special token id."""
    tokenizer = reading.tokenizer
    padding_ids = [0, *(tokenizer.vocab.get(token, 0) for token in tokenizer.special)]
    padding_ids.append(tokenizer.vocab.get(tokenizer.settings.get("pad_token", ""), 0))
    for name, domain in domains.items():
        if not reading.manifest.forms.get(name, ["text"])[0].startswith("tokens"):
            continue
        sample = domain.split("train").tokens.sample(blocks=16)
        repeats = sample[1:][(sample[1:] == sample[:-1]) & (sample[1:] >= 0)]
        repeats = repeats[np.isin(repeats, padding_ids)] if reading.has_tokenizer else repeats
        ids, counts = np.unique(repeats, return_counts=True)
        if (share := counts.max(initial=0) / len(sample)) > _MAX_PADDING:
            yield (
                f"{share:.0%} of {name} is runs of the id {ids[counts.argmax()]}. If that is "
                "padding, give the rows an attention_mask. Without a mask, these tokens are "
                "trained on and count in the domain's size."
            )


def _about_tokens(domains: Mapping[str, Domain], reading: Reading) -> Iterator[str]:
    tokenizer, manifest = reading.tokenizer, reading.manifest
    if not reading.has_tokenizer:
        yield (
            "The token ids came with no tokenizer, so the highest id is assumed to be "
            f"{manifest.highest_id:,}, and models are saved without a tokenizer. Set "
            "data.tokenizer."
        )
    if not tokenizer.is_chosen:
        return
    if manifest.template and "chat_template" not in tokenizer.settings:
        yield (
            f"{tokenizer.name} has no chat template, so turns are written as 'User:' and "
            "'Assistant:'. To use your own template, put a chat_template.jinja beside "
            "tokenizer.json."
        )
    fix = (
        "so this domain's loss is too low and its weight means little. Use a tokenizer that can "
        "encode its text."
    )
    turn_marks = [token for token in tokenizer.special if token in tokenizer.chat_template]
    for name, domain in domains.items():
        train = domain.split("train")
        if (share := unknown_share(train, tokenizer) or 0) > _MAX_UNKNOWN:
            unknown = tokenizer.decode(np.array([tokenizer.unknown_id]))
            yield f"{share:.0%} of the tokens of {name} are the unknown token {unknown}, {fix}"
        elif train.answers is None and len(sample := train.tokens.sample(blocks=4)):
            text = sample[sample != tokenizer.eos_id]
            spelt = tokenizer.decode(text[text != tokenizer.vocab.get(tokenizer.bos or "", -1)])
            marks = sorted(m for m in turn_marks if 2 * spelt.count(m) > len(sample) - len(text))
            if marks and reading.manifest.forms.get(name, ["text"])[0].startswith("text"):
                yield (
                    f"The text of {name} holds the chat template's special tokens "
                    f"({listed(marks)}), which are spelt out as plain text. If the template has "
                    f"already been applied, set data.format.{name} to chat."
                )
            kept = tokenizer.count_bytes(text) / len(sample) * len(train.tokens)
            if kept < _MIN_BYTES_KEPT * train.bytes:
                lost = 1 - kept / train.bytes
                yield f"The tokenizer drops {lost:.0%} of the text of {name}, {fix}"
