"""Export to data loaders that are configured in Python."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mixmix.export.snippets import Blend, Entry, python_snippet

_HF_LOADERS = {
    ".jsonl": "json",
    ".json": "json",
    ".parquet": "parquet",
    ".arrow": "arrow",
    ".txt": "text",
}
_INTERLEAVE_TEXT = '''


def interleave_text(datasets, **mixing):
    """Keep only the text: the other columns' types may differ from domain to domain."""
    if all("text" in next(iter(one)) for one in datasets):
        datasets = [one.select_columns("text") for one in datasets]
    return interleave_datasets(datasets, **mixing)
'''
_LITDATA = """\
from litdata import CombinedStreamingDataset, StreamingDataset{}

# Read it through litdata's StreamingDataLoader, which shuffles each epoch anew. An epoch ends when
# a domain runs out, so any other loader would see only the start of the larger domains."""
_TORCHTITAN_0_3 = """\
# For torchtitan 0.3. Release 0.4 has no hf_datasets: export with --format torchtitan-0.4.
from datasets import load_dataset
from torchtitan.hf_datasets import DatasetConfig
from torchtitan.hf_datasets.text_datasets import (
    DATASETS,
    HFDataSource,
    InterleavedHuggingFaceTextDataLoader,
)

DATASETS["text"] = DatasetConfig(
    path="",
    loader=lambda path: load_dataset(path, split="train", streaming=True),
    sample_processor=lambda row: row["text"],
)"""
_TORCHTITAN_0_4 = """\
# For torchtitan 0.4. For release 0.3, export with --format torchtitan --samples packed.
from torchtitan.components.data import {}DatasetMixConfig, WeightedDataset"""


def hf(blend: Blend) -> str:
    loads = any(entry.path for entry in blend.entries)
    imports = f"from datasets import interleave_datasets{', load_dataset' if loads else ''}"
    is_text = blend.unit == "tokens" and not blend.is_packed
    return python_snippet(
        imports + (_INTERLEAVE_TEXT if is_text else ""),
        blend,
        f"dataset = {'interleave_text' if is_text else 'interleave_datasets'}",
        datasets=[_hf_dataset(entry) for entry in blend.entries],
        probabilities=[entry.number for entry in blend.entries],
        seed="0",
        stopping_strategy="'all_exhausted'",
    )


def _hf_dataset(entry: Entry) -> str:
    if entry.path is None:  # load_dataset(domain) would fetch an unrelated Hub dataset
        return f"sources[{entry.domain!r}]"
    suffixes = reversed(PurePosixPath(entry.path).suffixes[-2:])
    loader = next((_HF_LOADERS[suffix] for suffix in suffixes if suffix in _HF_LOADERS), None)
    source = f"{loader!r}, data_files={entry.path!r}" if loader else repr(entry.path)
    whole_files = ", sample_by='document'" if loader == "text" else ""
    return f"load_dataset({source}{whole_files}, split='train', streaming=True)"


def litdata(blend: Blend) -> str:
    holds_tokens = [_holds_tokens(entry.place, blend) for entry in blend.entries]
    preamble = _LITDATA.format("")
    if any(holds_tokens):
        block_size = "block_size = 2048 + 1  # your context length, and one token to predict"
        preamble = _LITDATA.format(f", TokensLoader\n\n{block_size}")
    loader = ", item_loader=TokensLoader(block_size=block_size)"
    return python_snippet(
        preamble,
        blend,
        "dataset = CombinedStreamingDataset",
        datasets=[
            f"StreamingDataset({entry.place!r}{loader if is_tokens else ''}, shuffle=True)"
            for entry, is_tokens in zip(blend.entries, holds_tokens, strict=True)
        ],
        weights=[entry.number for entry in blend.entries],
        iterate_over_all="False",
    )


def _holds_tokens(folder: str, blend: Blend) -> bool:
    """Return True if the litdata folder is one stream of tokens.

    A local folder's index.json gives the answer. For other folders, guess True if the weights are
    shares of tokens and the samples are packed.
    """
    with suppress(OSError, ValueError, LookupError, TypeError):
        index = json.loads((Path(folder) / "index.json").read_bytes())
        return index["config"]["item_loader"] == "TokensLoader"
    return blend.is_packed and blend.unit == "tokens"


def torchtitan_0_4(blend: Blend) -> str:
    source = "ConcatThenSplitPackingConfig(dataset={})" if blend.is_packed else "{}"
    mixed = [
        f"WeightedDataset(dataset={source.format(f'sources[{one.place!r}]')}, weight={one.number})"
        for one in blend.entries
    ]
    preamble = _TORCHTITAN_0_4.format("ConcatThenSplitPackingConfig, " if blend.is_packed else "")
    return python_snippet(preamble, blend, "mix = DatasetMixConfig", datasets=mixed)


def torchtitan(blend: Blend) -> str:
    if not blend.is_packed:  # release 0.3 always packs before it mixes
        return torchtitan_0_4(blend)
    sources = [
        f"HFDataSource(dataset='text', dataset_path={entry.path!r}, weight={entry.number})"
        if entry.path
        else f"HFDataSource(dataset={entry.domain!r}, weight={entry.number})"
        for entry in blend.entries
    ]
    call = "dataloader = InterleavedHuggingFaceTextDataLoader.Config"
    return python_snippet(_TORCHTITAN_0_3, blend, call, sources=sources)
