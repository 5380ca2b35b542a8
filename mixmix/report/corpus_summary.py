"""Print a corpus's domains, sizes and files in the terminal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from rich.table import Table

from mixmix.corpus import SPLITS, CorpusConfig, TokenStore
from mixmix.corpus.account import DomainAccount, dropped_records
from mixmix.report.examples_table import SetAccount, print_examples
from mixmix.report.terminal import new_table, plain, print_table, printable

Account = Mapping[str, DomainAccount]
_LISTED_FILES = 3
_OPENING_CHARACTERS = 300


def print_summary(
    config: CorpusConfig,
    store: TokenStore,
    targets: Mapping[str, TokenStore],
    context: int,
    removed: Mapping[str, int],
) -> None:
    """Print the table of sources and targets that opens a run."""
    sources = {
        name: _set_account(store, name, context)._replace(removed=removed.get(name, 0))
        for name in store.domains
    }
    print_examples(sources, {n: _set_account(one, "target", context) for n, one in targets.items()})
    lines = list(dropped_records(config, store))
    if unread := len(store.reading.layout.unread):
        lines.append(f"Files or folders not read: {unread:,}. `mixmix inspect` names them.")
    _print(lines)


def _set_account(store: TokenStore, name: str, context: int) -> SetAccount:
    domain, manifest = store.domains[name], store.reading.manifest
    splits, tokens = domain.splits.values(), sum(domain.lengths.values())
    chats = (split for split in splits if split.answers is not None and split.documents)
    return SetAccount(
        forms=manifest.forms.get(name, ["text"]),
        rows=sum(domain.documents.values()),
        tokens=tokens,
        in_loss=sum(split.loss_tokens for split in splits) / tokens,
        cut=sum(
            int((np.diff(one.document_ends(), prepend=0) > context + 1).sum()) for one in chats
        ),
        unused=manifest.unused_fields.get(name, ()),
    )


def print_account(config: CorpusConfig, store: TokenStore, account: Account, every: bool) -> None:
    """Print the full corpus report of `mixmix inspect`. `every` lists all files, not a few."""
    print_table(_table(account))
    _print([f"Tokenizer: {store.tokenizer_name}, with {store.vocab_size:,} tokens."])
    sources = store.reading.layout.sources
    for name, domain in account.items():
        _print(["", name, f"  read as     {', '.join(domain.forms)}"])
        if unused := store.reading.manifest.unused_fields.get(name):
            _print([f"  not used    {', '.join(unused)}"])
        for split in SPLITS:
            files = [str(source) for source in sources.get(split, {}).get(name, ())]
            origin = "" if split in domain.files else ", split off the training files"
            part = domain.splits[split]
            size = f"{part.documents:,} documents, {len(part.tokens):,} tokens"
            _print([f"  {split:<11} {size}{origin}"])
            _print(_file_lines(files, every, indent=16))
        opening = domain.opening.replace("\n", "\\n")
        _print([f"  starts      {opening[:_OPENING_CHARACTERS]}"])
    for split in SPLITS:
        if shared := sources.get(split, {}).get(None):
            _print(["", f"Files for {split}, whose records name their domains:"])
            _print(_file_lines(list(map(str, shared)), every))
    by_reason: dict[str, list[str]] = {}
    for path, unread in sorted(store.reading.layout.unread.items()):
        by_reason.setdefault(unread.reason, []).append(str(path))
    for reason, paths in by_reason.items():
        _print(["", f"Not read, because it {reason}:", *_file_lines(paths, every)])
    if dropped := list(dropped_records(config, store)):
        _print(["", *dropped])


def _table(account: Account) -> Table:
    rows = {name: _cells(domain) for name, domain in account.items()}
    table = new_table(["domain"])
    first_row = next(iter(rows.values()))
    headings = [key for key in first_row if any(row[key] for row in rows.values())]
    if all(domain.splits["train"].answers is None for domain in account.values()):
        headings.remove("in the loss")
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    for name, cells in rows.items():
        table.add_row(plain(name), *(plain(cells[heading]) for heading in headings))
    return table


def _cells(domain: DomainAccount) -> dict[str, str]:
    splits, copies = domain.splits.values(), domain.copies
    cells = {
        "holds": ", ".join(dict.fromkeys(form.split()[0] for form in domain.forms)),
        "files": f"{sum(domain.files.values()):,}",
        "documents": f"{sum(split.documents for split in splits):,}",
        "tokens": f"{sum(len(split.tokens) for split in splits):,}",
        "in the loss": f"{sum(split.loss_tokens for split in splits):,}",
        "natural share": f"{domain.natural_share:.1%}",
    }
    partner = f" ({copies.partner})" if copies and copies.partner else ""
    return cells | {
        "unknown tokens": f"{domain.unknown_share or 0:.1%}",
        "repeats": f"{copies.repeated:.1%}" if copies else "?",
        "overlap": f"{copies.shared:.1%}{partner}" if copies else "?",
    }


def _file_lines(paths: list[str], every: bool, indent: int = 2) -> Iterator[str]:
    shown = paths if every or len(paths) <= _LISTED_FILES + 1 else paths[:_LISTED_FILES]
    yield from (" " * indent + path for path in shown)
    if len(shown) < len(paths):
        yield f"{' ' * indent}and {len(paths) - len(shown):,} more, which --all-files lists"


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line))
