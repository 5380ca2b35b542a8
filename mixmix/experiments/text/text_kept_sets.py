"""Read the `mixmax.keep` examples, on which a fine-tuned model must stay close to its start."""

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
from mixmix.readers.record_forms import Fields
from mixmix.readers.records import Reader
from mixmix.training.keep.keeper import Keeper
from mixmix.training.keep.kept_examples import MAX_EXAMPLES_READ


def new_keeper(
    config: TextConfig, store: TokenStore, targets: GroupedData | None, cache: Path
) -> Keeper | None:
    """Build the `Keeper` that measures a final model's drift, and limits it under `mixmax.keep`.

    Returns None if the model is not pretrained: drift from random weights means nothing.
    """
    given = config.mixmax.keep
    if not is_pretrained(config.model):
        if given:
            raise InputError("mixmax.keep needs a pretrained model. Set model.checkpoint.")
        return None
    keep: Any = given
    if isinstance(given, dict):
        keep = {
            name: True if source is True else _examples(source, config)
            for name, source in given.items()
            if source
        }
    elif isinstance(given, str):
        keep = _examples(given, config)
    shows_progress = config.trainer.get("enable_progress_bar", True)
    return Keeper(keep, config.mixmax.max_drift, _tokenizer(store), targets, cache, shows_progress)


def _examples(path: Any, config: TextConfig) -> list[Any]:
    """Read up to about `MAX_EXAMPLES_READ` examples, shared evenly among the files at `path`."""
    fields = Fields(version=config.data.reader_version, allows_prompts=True)
    reader = Reader(fields, skip_broken=config.data.skip_broken is True)
    layout = find_layout(CorpusConfig(domains={"keep": [path]}, keep_splits=False))
    sources = layout.sources["train"]["keep"]
    if any(getattr(source, "format", None) == "tokens" for source in sources):
        raise InputError(
            f"mixmax.keep needs text, prompts or conversations, but {path} holds token ids."
        )
    per_source = -(-MAX_EXAMPLES_READ // len(sources))  # rounded up
    examples: list[Any] = []
    for source in sources:
        examples += islice(_documents(source, reader), per_source)
    if reader.first_skipped:
        warn(f"{reader.skipped} broken records were skipped. The first: {reader.first_skipped}")
    return examples


def _documents(source: Any, reader: Reader) -> Iterator[Any]:
    for _, (content, form, *_) in source.records(reader):
        if isinstance(content, str):
            yield {"text": content}
        elif form.format == "text":
            yield from ({"text": block} for block in content)
        else:
            yield content


def _tokenizer(store: TokenStore) -> Any:
    """Load the corpus's tokenizer as a transformers tokenizer, or return None if it has none."""
    if not store.reading.has_tokenizer:
        return None
    from transformers import AutoTokenizer

    with TemporaryDirectory() as folder:
        store.save_tokenizer(Path(folder))
        return AutoTokenizer.from_pretrained(folder)
