"""What a run's final models must keep, read from the user's files."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mixmix.corpus import CorpusConfig, TokenStore
from mixmix.corpus.layout import find_layout
from mixmix.data.groups import GroupedData
from mixmix.errors import InputError, warn
from mixmix.experiments.language_models.model_building import is_pretrained
from mixmix.experiments.text.text_config import TextConfig
from mixmix.readers.conversations import Conversation
from mixmix.readers.prompts import FieldsOrPrompt
from mixmix.readers.record_forms import TokenIds
from mixmix.readers.records import Reader
from mixmix.training.keep.keeper import Keeper
from mixmix.training.keep.kept_examples import MOST_READ


def keeper_of(
    config: TextConfig, store: TokenStore, targets: GroupedData | None, cache: Path
) -> Keeper | None:
    """None for a model that is not pretrained, which has no start worth measuring from."""
    given = config.mixmax.keep
    if not is_pretrained(config.model):
        if given:
            raise InputError("mixmax.keep needs a pretrained model. Set model.checkpoint.")
        return None
    keep: Any = given
    if isinstance(given, dict):
        keep = {name: one is True or _examples(one, config) for name, one in given.items() if one}
    elif isinstance(given, str):
        keep = _examples(given, config)
    shows_progress = config.trainer.get("enable_progress_bar", True)
    return Keeper(keep, config.mixmax.max_drift, _tokenizer(store), targets, cache, shows_progress)


def _examples(path: Any, config: TextConfig) -> list[Any]:
    reader = Reader(FieldsOrPrompt(), skip_broken=config.data.skip_broken is True)
    layout = find_layout(CorpusConfig(domains={"keep": [path]}, keep_splits=False))
    sources = layout.sources["train"]["keep"]
    if any(getattr(source, "format", None) == "tokens" for source in sources):
        raise InputError(f"mixmax.keep reads text, prompts or conversations, and {path} is tokens.")
    most = -(-MOST_READ // len(sources))
    examples = [one for source in sources for one in islice(_documents(source, reader), most)]
    if reader.first_skipped:
        warn(f"{reader.skipped} broken records were skipped. The first: {reader.first_skipped}")
    return examples


def _documents(source: Any, reader: Reader) -> Iterator[Any]:
    for _, document in source.records(reader):
        if isinstance(document, Conversation | TokenIds):
            yield document
        else:
            blocks = [document] if isinstance(document, str) else document
            yield from ({"text": block} for block in blocks)


def _tokenizer(store: TokenStore) -> Any:
    """The corpus's own, as transformers loads it."""
    if not store.reading.has_tokenizer:
        return None
    from transformers import AutoTokenizer

    with TemporaryDirectory() as folder:
        store.save_tokenizer(Path(folder))
        return AutoTokenizer.from_pretrained(folder)
