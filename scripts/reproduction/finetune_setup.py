"""The chat sources and the small stand-in model that the fine-tuning experiments share."""

from __future__ import annotations

import json
import runpy
from pathlib import Path
from typing import Any

import datasets
import torch
from tokenizers import ByteLevelBPETokenizer
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, TrainingArguments

from mixmix.errors import InputError
from mixmix.hf import MixMaxTrainer

EXAMPLE = Path(__file__).parents[2] / "examples" / "fine_tuning" / "smollm2.py"
QUIET: dict[str, Any] = {
    "use_cpu": not torch.cuda.is_available(),
    "report_to": "none",
    "save_strategy": "no",
    "logging_strategy": "no",
    "disable_tqdm": True,
}
TEMPLATE = (
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}<end>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{% endif %}"
)
VOCABULARY, LENGTH = 2048, 512


def chat_sources(data: Path | None) -> dict[str, datasets.Dataset]:
    if data is None or not (data / "chat").is_dir():
        raise InputError("--data needs chat/ and text/: see docs/how-to/transformers.md.")
    datasets.disable_progress_bars()
    return runpy.run_path(str(EXAMPLE))["read_sources"](data / "chat")


def small_tokenizer(data: Path) -> PreTrainedTokenizerFast:
    bpe = ByteLevelBPETokenizer()
    special_tokens = ["<pad>", "<end>", "<user>", "<assistant>"]
    bpe.train_from_iterator(_texts(data).values(), VOCABULARY, 2, False, special_tokens)
    return PreTrainedTokenizerFast(
        tokenizer_object=bpe._tokenizer,
        pad_token="<pad>",
        eos_token="<end>",
        chat_template=TEMPLATE,
    )


def small_model(width: int = 64, layers: int = 2) -> LlamaForCausalLM:
    torch.manual_seed(0)
    config = LlamaConfig(
        vocab_size=VOCABULARY,
        hidden_size=width,
        intermediate_size=3 * width,
        num_hidden_layers=layers,
        num_attention_heads=2,
        tie_word_embeddings=True,
        bos_token_id=None,
        eos_token_id=1,
        pad_token_id=0,
    )
    return LlamaForCausalLM(config)


def pretrain(data: Path, folder: Path) -> None:
    """Pretrain and save a small model on plain text that does not overlap the chat sources."""
    tokenizer, rows = small_tokenizer(data), {}
    for name, text in _texts(data).items():
        tokens = torch.tensor(tokenizer(text)["input_ids"])
        windows = tokens[: len(tokens) // 256 * 256].view(-1, 256)
        rows[name] = [{"input_ids": window, "labels": window} for window in windows]
    settings = {"max_steps": 600, "learning_rate": 5e-3, "warmup_steps": 30}
    args = TrainingArguments(str(folder), **QUIET, **settings)
    trainer = MixMaxTrainer(small_model(), args, train_dataset=rows, adapt=False)
    trainer.train()
    trainer.save_model()
    tokenizer.save_pretrained(folder)


def _texts(data: Path) -> dict[str, str]:
    texts = {}
    for name in ("english_novels", "python_code", "wikipedia"):
        with (data / "text" / f"{name}.jsonl").open(encoding="utf-8") as lines:
            texts[name] = "\n".join(json.loads(line)["text"] for line in lines)[:1_000_000]
    return texts
