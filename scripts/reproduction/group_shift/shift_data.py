"""Build the group-shift cases. Each class has a large group and a rare one, told apart by a cue."""

from __future__ import annotations

import gzip
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixmix.errors import InputError
from mixmix.files import atomic, default_cache

TINTS = torch.tensor([[1, 0.3, 0.3], [0.3, 0.3, 1], [0.3, 1, 0.3], [1, 1, 0.3]])
OPENINGS = ("Honestly, ", "Anyway, ")
"""Words put before a text as its cue."""
TEXT_ENCODER, IMAGE_ENCODER = "sentence-transformers/all-MiniLM-L6-v2", "microsoft/resnet-50"


@dataclass(frozen=True)
class Case:
    inputs: Literal["pixels", "image features", "text features"]
    classes: tuple[int, ...] | str
    """Classes of Fashion-MNIST, or the name of a text task."""
    rare: int
    """Training rows in each rare group."""
    is_spurious: bool = True
    """If False, the cue marks the rare groups but says nothing about the label."""
    noise: float = 0.0
    """Share of wrong labels in the first rare group."""
    clean_test: bool = False
    """If True, only the training and validation labels are noisy."""


SIZES = {
    "pixels": (2000, 100, 1000),
    "image features": (700, 100, 400),
    "text features": (260, 50, 200),
}
"""Rows of a large group for training, and of every group for validation and for testing."""


class Split(NamedTuple):
    inputs: Tensor
    labels: Tensor
    groups: Tensor


def splits(case: Case, data: Path, seed: int) -> tuple[Split, Split, Split]:
    """Draw the training, validation and test rows. No image or text is in two of them."""
    large, validation, test = SIZES[case.inputs]
    rng = np.random.default_rng(seed)
    pools = _pools(case.inputs, case.classes, case.is_spurious, data)
    parts: tuple[list[Split], ...] = ([], [], [])
    for label, pool in enumerate(pools):
        counts = [test, validation, validation, large, case.rare]
        drawn = np.split(rng.permutation(pool.shape[1]), np.cumsum(counts))
        for is_rare in (0, 1):
            group = 2 * label + is_rare
            rows_by_split = drawn[3 + is_rare], drawn[1 + is_rare], drawn[0]
            for part, rows in zip(parts, rows_by_split, strict=True):
                labels = np.full(len(rows), label)
                if group == 1:
                    is_wrong = rng.random(len(rows)) < case.noise
                    labels[is_wrong] = 0 if case.clean_test and part is parts[-1] else 1
                groups = torch.full((len(rows),), group)
                part.append(Split(pool[is_rare, rows], torch.tensor(labels), groups))
    train, held_out, tested = (Split(*map(torch.cat, zip(*p, strict=True))) for p in parts)
    return train, held_out, tested


@cache
def _pools(
    inputs: str, classes: tuple[int, ...] | str, is_spurious: bool, data: Path
) -> list[Tensor]:
    """Return (2, rows, ...) for each class: its rows with the usual cue, and with the rare one."""
    count = 2 if isinstance(classes, str) else len(classes)
    cues = [(label, (label + 1) % count) if is_spurious else (0, 1) for label in range(count)]
    if inputs == "pixels":
        assert not isinstance(classes, str)
        return [_tinted(data, *pair, 4200, 14) for pair in zip(classes, cues, strict=True)]
    path = default_cache() / "group-shift" / f"{inputs} {classes} {is_spurious}.pt"
    if not path.exists():
        if isinstance(classes, str):
            texts = _texts_by_class(data, classes)
            pools = [_text_features(*pair) for pair in zip(texts, cues, strict=True)]
        else:
            images = (_tinted(data, *pair, 1400, 64) for pair in zip(classes, cues, strict=True))
            pools = [_image_features(each) for each in images]
        everything = torch.cat(pools, 1)
        mean, scale = everything.mean((0, 1)), everything.std((0, 1)).mean()
        with atomic(path) as draft:
            torch.save([(pool - mean) / scale for pool in pools], draft)
    return torch.load(path)


def _tinted(data: Path, kind: int, cues: tuple[int, int], count: int, side: int) -> Tensor:
    """Return (2, count, 3, side, side): images of one class, on each of two tinted backgrounds."""
    files = [data / "fashion-mnist" / f"train-{name}-ubyte.gz" for name in _FASHION_FILES]
    if not all(file.exists() for file in files):
        raise InputError(f"{data} lacks fashion-mnist/. See docs/evidence/rare-groups.md.")
    pixels, kinds = (np.frombuffer(gzip.decompress(file.read_bytes()), np.uint8) for file in files)
    chosen = pixels[16:].reshape(-1, 1, 28, 28)[kinds[8:] == kind][:count]
    grey = torch.nn.functional.interpolate(
        torch.tensor(chosen) / 255, side, mode="bilinear", antialias=True
    )
    return torch.stack([grey + (1 - grey) * 0.5 * TINTS[cue].view(3, 1, 1) for cue in cues])


_FASHION_FILES = ("images-idx3", "labels-idx1")


def _texts_by_class(data: Path, task: str) -> list[list[str]]:
    with gzip.open(data / "tasks" / "examples.jsonl.gz") as lines:
        rows = [row for row in map(json.loads, lines) if row["task"] == task]
    answers = sorted({row["output"] for row in rows})
    return [[row["input"] for row in rows if row["output"] == answer] for answer in answers]


@torch.no_grad()
def _text_features(texts: list[str], cues: tuple[int, int]) -> Tensor:
    from sentence_transformers import SentenceTransformer

    encoder = SentenceTransformer(TEXT_ENCODER, device="cpu")
    versions = ([OPENINGS[cue] + text for text in texts] for cue in cues)
    return torch.stack([torch.tensor(encoder.encode(version)) for version in versions])


@torch.no_grad()
def _image_features(images: Tensor) -> Tensor:
    from transformers import AutoModel

    encoder = AutoModel.from_pretrained(IMAGE_ENCODER).eval()
    batches = ((images.flatten(0, 1) - 0.45) / 0.225).split(100)
    features = torch.cat([encoder(batch).pooler_output.flatten(1) for batch in batches])
    return features.unflatten(0, images.shape[:2])
