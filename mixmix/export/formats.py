"""The trainers' formats. A new one is a function that writes it, and a line here."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from mixmix.export import axolotl, configs, programs
from mixmix.export.snippets import Blend


class Format(NamedTuple):
    write: Callable[[Blend], str]
    samples: Literal["documents", "packed"] | None = None
    """What the samples usually are. None if the trainer always mixes packed tokens."""
    takes_zero: bool = False


FORMATS = {
    "megatron": Format(configs.megatron),
    "megatron-bridge": Format(configs.megatron_bridge),
    "gpt-neox": Format(configs.gpt_neox),
    "levanter": Format(configs.levanter, takes_zero=True),
    "nanotron": Format(configs.nanotron),
    "olmo-core": Format(configs.olmo_core),
    "doremi": Format(configs.doremi, takes_zero=True),
    "mosaic": Format(configs.mosaic, samples="packed"),
    "litdata": Format(programs.litdata, samples="packed"),
    "hf": Format(programs.hf, samples="documents"),
    "torchtitan": Format(programs.torchtitan, samples="documents"),
    "llama-factory": Format(configs.llama_factory, samples="documents"),
    "axolotl": Format(axolotl.axolotl, samples="documents"),
    "ms-swift": Format(configs.ms_swift, samples="documents"),
}
