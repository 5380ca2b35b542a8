"""Write the domains in a trainer's format, load the export, and count the sampled tokens.

This runs in the trainers' environment, so it must not import mixmix.
"""

from __future__ import annotations

import argparse
import json
import os
import shlex
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import yaml

from export_checks.domains import DOCUMENT_TOKENS, TOKEN

LENGTH, DRAWS = 64, 16_000
Samples = Iterator[Any]


class Placeholders:
    """An import hook that mocks packages which a trainer imports but its loader does not need."""

    def __init__(self, *packages: str) -> None:
        self.packages = packages
        sys.meta_path.append(self)

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        is_mocked = name.partition(".")[0] in self.packages
        return ModuleSpec(name, self, is_package=True) if is_mocked else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> Any:
        return MagicMock(__spec__=spec, __path__=[], __version__="0")

    def exec_module(self, module: Any) -> None:
        pass


def documents(domain: str) -> list[np.ndarray]:
    return [np.full(length, TOKEN[domain], np.uint16) for length in DOCUMENT_TOKENS[domain]]


def sequences(domain: str) -> np.ndarray:
    return np.full((sum(DOCUMENT_TOKENS[domain]) // LENGTH, LENGTH), TOKEN[domain], np.uint16)


def write_text(domain: str, file: Path) -> None:
    file.parent.mkdir(exist_ok=True)
    rows = (json.dumps({"text": "".join(map(str, tokens))}) for tokens in documents(domain))
    file.write_text("\n".join(rows))


def megatron(text: str, folder: Path) -> Samples:
    parser = argparse.ArgumentParser()  # as Megatron-LM declares the flag
    parser.add_argument("--data-path", nargs="*")
    return megatron_core(parser.parse_args(shlex.split(text)).data_path, folder)


def megatron_bridge(text: str, folder: Path) -> Samples:
    """Parse with OmegaConf and load with Megatron Core, as Bridge does. Bridge needs CUDA."""
    from omegaconf import OmegaConf

    return megatron_core(list(OmegaConf.create(text).dataset.data_path), folder)


def megatron_core(data_path: list[str], folder: Path) -> Samples:
    import torch
    from megatron.core.datasets.blended_megatron_dataset_builder import (
        BlendedMegatronDatasetBuilder,
    )
    from megatron.core.datasets.gpt_dataset import GPTDataset, GPTDatasetConfig
    from megatron.core.datasets.indexed_dataset import IndexedDatasetBuilder
    from megatron.core.datasets.utils import get_blend_from_list

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    store = torch.distributed.HashStore()
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    for domain in TOKEN:
        builder = IndexedDatasetBuilder(f"{folder / domain}.bin", np.uint16)
        for tokens in documents(domain):
            builder.add_document(torch.tensor(tokens.astype(int)), [len(tokens)])
        builder.finalize(f"{folder / domain}.idx")
    config = GPTDatasetConfig(
        random_seed=0,
        sequence_length=LENGTH,
        blend=get_blend_from_list(data_path),
        split="1,0,0",
        path_to_cache=str(folder / "cache"),
        tokenizer=SimpleNamespace(eod=0, pad=1, vocab_size=8, unique_identifiers={}),
        reset_position_ids=False,
        reset_attention_mask=False,
        eod_mask_loss=False,
        create_attention_mask=False,
    )
    train, *_ = BlendedMegatronDatasetBuilder(
        GPTDataset, [DRAWS, 0, 0], lambda: True, config
    ).build()
    return (train[i]["tokens"] for i in range(DRAWS))


def olmo_core(text: str, folder: Path) -> Samples:
    from olmo_core.data import NumpyFSLDatasetConfig, TokenizerConfig
    from olmo_core.data.source_mixture import SourceMixtureDatasetConfig, SourceMixtureList

    for domain in TOKEN:
        tokens = np.concatenate(documents(domain))
        tokens[np.cumsum(DOCUMENT_TOKENS[domain]) - 1] = 0
        tokens.tofile(folder / domain)
    sources = SourceMixtureList.from_yaml(folder / "export")
    mixture = SourceMixtureDatasetConfig(sources, 2_000_000, LENGTH, render_tables=False)
    tokenizer = TokenizerConfig(vocab_size=8, eos_token_id=0, pad_token_id=1)
    dataset = NumpyFSLDatasetConfig.from_src_mix(
        mixture, tokenizer=tokenizer, sequence_length=LENGTH, work_dir=str(folder / "cache")
    ).build()
    dataset.prepare()
    return (dataset[i]["input_ids"] for i in range(0, len(dataset), 10))


def mosaic(text: str, folder: Path) -> Samples:
    sys.modules["streaming.vision"] = MagicMock()  # it would import torchvision
    from omegaconf import OmegaConf
    from streaming import MDSWriter, Stream, StreamingDataset

    for domain in TOKEN:
        with MDSWriter(out=str(folder / domain), columns={"tokens": "ndarray"}) as writer:
            for tokens in sequences(domain):
                writer.write({"tokens": tokens})
    streams = [Stream(**stream) for stream in OmegaConf.create(text).streams.values()]
    return (sample["tokens"] for sample in StreamingDataset(streams=streams, batch_size=1))


def litdata(text: str, folder: Path) -> Samples:
    """Sample two epochs, and check that the second does not just repeat the first one's data."""
    from litdata import StreamingDataLoader, TokensLoader
    from litdata.streaming import Cache

    for domain in TOKEN:
        cache = Cache(str(folder / domain), chunk_size=LENGTH * 1000, item_loader=TokensLoader())
        blocks = sequences(domain)
        blocks[:, 0] = 100 + np.arange(len(blocks))
        for number, tokens in enumerate(blocks):
            cache[number] = tokens
        cache.done()
        cache.merge()
    loader = StreamingDataLoader(
        run(text.replace("2048 + 1", str(LENGTH)))["dataset"], batch_size=1
    )
    drawn = [np.asarray(batch[0]).copy() for _ in range(2) for batch in loader]
    code_block_ids = [tokens[0] for tokens in drawn if tokens[1] == TOKEN["code"]]
    assert len(set(code_block_ids)) > 0.7 * len(code_block_ids), (
        "the second epoch repeats the first"
    )
    return iter(drawn)


def torchtitan(text: str, folder: Path) -> Samples:
    for domain in TOKEN:
        write_text(domain, folder / domain / "train.jsonl")
    tokenizer = SimpleNamespace(encode=lambda text, **_: [*map(int, text), 0])
    loader = run(text)["dataloader"].build(
        dp_world_size=1, dp_rank=0, tokenizer=tokenizer, seq_len=LENGTH, local_batch_size=100
    )
    return (inputs["input"] for inputs, _ in islice(loader, DRAWS // 100))


def llama_factory(text: str, folder: Path) -> Samples:
    import transformers.utils  # noqa: F401 (import before torchvision is mocked)

    Placeholders("torchaudio", "torchvision", "av")
    from llamafactory.data.loader import _get_merged_dataset
    from llamafactory.hparams import DataArguments, ModelArguments
    from omegaconf import OmegaConf

    for domain in TOKEN:
        write_text(domain, folder / f"{domain}.jsonl")
    known = {name: {"file_name": f"{name}.jsonl", "columns": {"prompt": "text"}} for name in TOKEN}
    (folder / "dataset_info.json").write_text(json.dumps(known))
    data = DataArguments(dataset_dir=str(folder), **OmegaConf.create(text))
    training = SimpleNamespace(seed=0, local_process_index=0, dataloader_num_workers=0)
    mixed = _get_merged_dataset(data.dataset, ModelArguments("none"), data, training, "pt")
    return (list(map(int, row["_prompt"][0]["content"])) for row in mixed)


def axolotl(text: str, folder: Path) -> Samples:
    """Run axolotl's config validation, loading and tokenisation, and return the labels."""
    from tokenizers import Tokenizer, models
    from transformers import PreTrainedTokenizerFast

    Placeholders("posthog", "numba")
    from axolotl.utils.config import validate_config
    from axolotl.utils.data.sft import _load_and_prepare_datasets
    from axolotl.utils.dict import DictDefault

    digits = Tokenizer(models.BPE({str(digit): digit for digit in range(8)}, [], unk_token="1"))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=digits, eos_token="0")
    tokenizer.chat_template = "{% for m in messages %}2{{ m.content }}0{% endfor %}"
    required = {"base_model": "none", "learning_rate": 1e-4, "sequence_len": 512, "seed": 0}
    required |= {"micro_batch_size": 1, "gradient_accumulation_steps": 1, "dataset_num_proc": 1}
    required["dataset_prepared_path"] = str(folder / "prepared")
    config = validate_config(DictDefault(yaml.safe_load(text) | required))
    mixed, *_ = _load_and_prepare_datasets(tokenizer, config)
    return iter(mixed["labels"])


def ms_swift(text: str, folder: Path) -> Samples:
    import transformers

    Placeholders("cryptography")
    from swift.arguments.base_args.data_args import DataArguments
    from swift.cli.main import parse_yaml_args
    from swift.dataset import load_dataset

    (folder / "config.yaml").write_text(text)
    argv = [str(folder / "config.yaml")]
    parse_yaml_args(argv)
    (data,) = transformers.HfArgumentParser(DataArguments).parse_args_into_dataclasses(argv)
    data.use_hf = data.hub_token = None  # normally set by another argument class
    mixed, _ = load_dataset(data.dataset, **data.get_dataset_kwargs())
    return (list(map(int, messages[-1]["content"])) for messages in mixed["messages"])


def levanter(text: str, folder: Path) -> Samples:
    Placeholders("git", "humanfriendly", "aqt", "tqdm_loggable", "iris", "fray", "zephyr", "wandb")
    import draccus
    from levanter.data.dataset import ListAsyncDataset
    from levanter.data.mixture import MixtureDataset
    from levanter.data.text import LmDataConfig

    components = {domain: {"cache_dir": str(folder / domain)} for domain in TOKEN}
    data = draccus.decode(LmDataConfig, yaml.safe_load(text)["data"] | {"components": components})
    datasets = {domain: ListAsyncDataset(list(sequences(domain))) for domain in TOKEN}
    mixture = MixtureDataset(datasets, data.train_weights, data.mixture_block_size, key=0)
    return iter(mixture.as_sync_dataset().get_batch(range(4 * data.mixture_block_size)))


def run(code: str) -> dict[str, Any]:
    names: dict[str, Any] = {}
    exec(code, names)
    return names


def main(format: str, folder: Path) -> None:
    os.environ.update(HF_HUB_OFFLINE="1", HF_HOME=str(folder / "hub"), JAX_PLATFORMS="cpu")
    os.environ.update(AXOLOTL_DO_NOT_TRACK="1", MODELSCOPE_CACHE=str(folder / "hub"))
    reader = globals()[format.replace("-", "_")]
    samples = reader((folder / "export").read_text(), folder)
    tokens = np.concatenate([np.ravel(sample) for sample in samples])
    counts = {domain: int((tokens == token).sum()) for domain, token in TOKEN.items()}
    shares = {domain: count / sum(counts.values()) for domain, count in counts.items()}
    (folder / "shares.json").write_text(json.dumps(shares))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
