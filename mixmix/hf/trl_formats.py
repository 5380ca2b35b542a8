"""Recognise the forms of dataset that TRL reads, and adapt datasets to what it expects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import datasets
from torch.utils.data import Subset

from mixmix.hf.named_datasets import first_row

FORMAT_COLUMNS = (
    *("text", "messages", "conversations", "prompt", "completion", "chosen", "rejected"),
    *("input_ids", "labels", "chat_template_kwargs"),
)
"""Columns whose presence, even when empty, tells TRL the format of a dataset."""
IMAGES = ("image", "images")


def as_table(dataset: Any) -> Any:
    """Convert a list of rows to a `datasets.Dataset`, as TRL and sentence-transformers require."""
    if isinstance(dataset, list | tuple | Subset) and first_row(dataset):
        rows = [dataset[row] for row in range(len(dataset))]
        return datasets.Dataset.from_list(rows, on_mixed_types="use_json")
    return dataset


def without_empty_columns(dataset: Any) -> Any:
    """Remove the format columns that are None in the first row.

    A source split from a combined table also has the other sources' columns, which would mislead
    TRL.
    """
    row = first_row(dataset)
    empty = [name for name in FORMAT_COLUMNS if name in row and row[name] is None]
    return dataset.remove_columns(empty) if empty else dataset


def trl_form(row: Mapping[str, Any], text_field: str) -> str | None:
    """Name the form in which SFTTrainer reads a row, or return None if it would misread it.

    ShareGPT rows do not qualify: TRL accepts them, but leaves their roles as "human" and "gpt".
    """
    if "input_ids" in row:
        return "token ids"
    if "prompt" in row:
        is_text = isinstance(row["prompt"], str)
        is_pair = "completion" in row and (is_text or _are_turns(row["prompt"]))
        return ("text pairs" if is_text else "pairs") if is_pair else None
    if _are_turns(row.get("messages")):
        return "messages"
    return "text" if text_field in row and "conversations" not in row else None


def without_turns(dataset: Any) -> Any:
    """Convert chat-style prompts and completions to plain text, for use without a chat template."""
    if not isinstance(first_row(dataset).get("prompt"), list):
        return dataset
    plain = {key: datasets.Value("string") for key in ("prompt", "completion")}
    features = dataset.features and datasets.Features(dataset.features | plain)
    return dataset.map(_as_plain_text, features=features)


def with_images(dataset: Any) -> Any:
    """Give every row an `images` list, which may be empty.

    If any source has images, TRL uses its image collator for all of them.
    """
    row = first_row(dataset)
    if not row or (row.get("images") is not None and "image" not in row):
        return dataset
    kept = dataset.features and {k: v for k, v in dataset.features.items() if k != "image"}
    features = kept and datasets.Features(kept | {"images": datasets.List(datasets.Image())})
    removed = ["image"] if "image" in row else None
    return dataset.map(_images_listed, remove_columns=removed, features=features)


def has_images(dataset: Any) -> bool:
    return any(column in first_row(dataset) for column in IMAGES)


def has_turns(dataset: Any) -> bool:
    """Return True if the dataset is conversational: it holds lists of chat messages."""
    row = first_row(dataset)
    return any(isinstance(row.get(key), list) for key in ("messages", "prompt", "chosen"))


def has_completions(dataset: Any) -> bool:
    return {"prompt", "completion"} <= first_row(dataset).keys()


@dataclass
class EitherFormat:
    """Wraps TRL's image collator to set `completion_only_loss` from each batch's format.

    The collator itself supports only one format per run.
    """

    collator: Any

    def __call__(self, examples: list[Any]) -> Any:
        return replace(self.collator, completion_only_loss="completion" in examples[0])(examples)


def _are_turns(value: Any) -> bool:
    if not (isinstance(value, list) and value and isinstance(value[0], Mapping)):
        return False
    return all(turn.get("role") not in (None, "human", "gpt") for turn in value)


def _as_plain_text(row: Mapping[str, Any]) -> dict[str, str]:
    prompt, completion = ([turn["content"] for turn in row[k]] for k in ("prompt", "completion"))
    return {"prompt": "\n\n".join([*prompt, ""]), "completion": "\n\n".join(completion)}


def _images_listed(row: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {"images": row.get("images") or ([] if row.get("image") is None else [row["image"]])}
