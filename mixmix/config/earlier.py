"""Reading settings as earlier releases did, so that their runs keep the behaviour they began with.

Two rules keep that true:

- A new setting is declared with `Added(before=...)`, the value that gives the old behaviour.
- A shipped config whose values change leaves its released text in configs/RELEASE/.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mixmix.config.section import Section, added, section_type

RELEASES = ("0.2", "0.1")
_GPTNEO_FIELDS = {
    *("activation_function", "attention_types", "embed_dropout", "layer_norm_epsilon"),
    *("num_heads", "num_layers", "resid_dropout", "window_size"),
}


def is_saved(values: Mapping[str, Any]) -> bool:
    """Whether a run wrote these settings. A run spells out every one, even the unset ones."""
    wandb = values.get("wandb")
    return "out" in values and isinstance(wandb, dict) and {"entity", "mode"} <= wandb.keys()


def with_earlier_defaults(
    schema: type[Section], values: Mapping[str, Any], release: str = "0.1"
) -> dict[str, Any]:
    """`values`, with each newer setting that they lack set as that release behaved."""
    filled = dict(values)
    for key, field in schema.model_fields.items():
        given, section = values.get(key), section_type(field)
        if (marker := added(field)) and key not in values:
            if (value := marker.before if release == "0.1" else marker.in_0_2) is not ...:
                filled[key] = value
        elif section and (isinstance(given, dict) or (given is None and field.default is not None)):
            filled[key] = with_earlier_defaults(section, given or {}, release)
    return filled


def without_unused_additions(settings: Section) -> dict[str, Any]:
    """The settings as the earlier release spelt them, where it could. This keeps cache keys."""
    fields = type(settings).model_fields
    return {
        key: value
        for key, value in settings.model_dump().items()
        if not ((marker := added(fields[key])) and value == marker.before)
    }


def keep_flags_working(shipped: dict[str, Any], overrides: Mapping[str, Any]) -> None:
    """Drop a shipped config's newer choices where a flag counts on the earlier ones."""
    if overrides.keys() & {"trainer.max_epochs", "trainer.max_steps"}:
        for key in ("max_epochs", "max_steps"):  # the other would cut the run short
            (shipped.get("trainer") or {}).pop(key, None)
    fields = {key.removeprefix("model.config.") for key in overrides}
    if isinstance(overrides.get("model.config"), dict):
        fields |= overrides["model.config"].keys()
    if fields & _GPTNEO_FIELDS:
        (shipped.get("model") or {}).pop("type", None)
