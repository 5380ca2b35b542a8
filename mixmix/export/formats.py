"""Register the export formats. To add one, write its function and list it in FORMATS."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

from mixmix.export import axolotl, config_formats, python_formats
from mixmix.export.snippets import Blend


class Format(NamedTuple):
    write: Callable[[Blend], str]
    samples: Literal["documents", "packed"] | None = None
    """Default kind of sample. None if the trainer always packs and mixes tokens itself."""
    takes_zero: bool = False
    """True if the trainer accepts a weight of 0. Otherwise such domains are left out."""
    exhausts_all: bool = False
    """True if an epoch lasts until every domain has been read in full."""
    write_phases: Callable[[dict[int, Blend]], str] | None = None
    """Writer of a schedule's phases, by their first steps. None if the trainer has no phases."""


FORMATS = {
    "megatron": Format(config_formats.megatron),
    "megatron-bridge": Format(config_formats.megatron_bridge),
    "gpt-neox": Format(config_formats.gpt_neox),
    "levanter": Format(
        config_formats.levanter, takes_zero=True, write_phases=config_formats.levanter_phases
    ),
    "nanotron": Format(config_formats.nanotron, write_phases=config_formats.nanotron_phases),
    "olmo-core": Format(config_formats.olmo_core),
    "doremi": Format(config_formats.doremi, takes_zero=True),
    "mosaic": Format(config_formats.mosaic, samples="packed"),
    "litdata": Format(python_formats.litdata, samples="packed"),
    "hf": Format(python_formats.hf, samples="documents", exhausts_all=True),
    "torchtitan": Format(python_formats.torchtitan, samples="documents"),
    "torchtitan-0.4": Format(python_formats.torchtitan_0_4, samples="packed"),
    "llama-factory": Format(config_formats.llama_factory, samples="documents", exhausts_all=True),
    "axolotl": Format(axolotl.axolotl, samples="documents"),
    "ms-swift": Format(config_formats.ms_swift, samples="documents", exhausts_all=True),
}
