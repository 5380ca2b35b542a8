"""Read settings as earlier releases did, so that their runs keep the behaviour they began with.

Two rules keep that true:

- A new setting is declared with `Added(before=...)`, the value that gives the old behaviour.
- When a shipped config's values change, its released version is kept in configs/RELEASE/.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mixmix.config.section import Section, added_marker, section_type

RELEASES = ("0.3", "0.2", "0.1")
_GPTNEO_FIELDS = {
    *("activation_function", "attention_types", "embed_dropout", "layer_norm_epsilon"),
    *("num_heads", "num_layers", "resid_dropout", "window_size"),
}


def is_saved(values: Mapping[str, Any]) -> bool:
    """Return True if `values` is a config that a run saved, not one that a user wrote.

    A saved config lists every setting, even the unset ones.
    """
    wandb = values.get("wandb")
    return "out" in values and isinstance(wandb, dict) and {"entity", "mode"} <= wandb.keys()


def with_earlier_defaults(
    schema: type[Section], values: Mapping[str, Any], release: str = "0.1"
) -> dict[str, Any]:
    """Return a copy of `values` with missing newer settings set to behave as `release` did."""
    filled = dict(values)
    for key, field in schema.model_fields.items():
        given, section = values.get(key), section_type(field)
        if (marker := added_marker(field)) and key not in values:
            value = marker.value_in(release)
            if value is not ...:
                filled[key] = value
        elif section and (isinstance(given, dict) or (given is None and field.default is not None)):
            filled[key] = with_earlier_defaults(section, given or {}, release)
    return filled


def without_unused_additions(settings: Section) -> dict[str, Any]:
    """Dump `settings`, omitting newer settings that have their release 0.1 value.

    This keeps cache keys the same when a release adds a setting.
    """
    fields = type(settings).model_fields
    kept = {}
    for key, value in settings.model_dump().items():
        marker = added_marker(fields[key])
        if not (marker and value == marker.before):
            kept[key] = value
    return kept


def drop_values_that_conflict_with_flags(
    shipped: dict[str, Any], overrides: Mapping[str, Any]
) -> None:
    """Remove the values in a shipped config that would conflict with the user's flags, in place.

    A flag for either training limit removes both limits. A flag for a GPT-Neo field removes
    `model.type`, and a target removes the objective. Command lines written for earlier releases
    then still work.
    """
    if overrides.keys() & {"trainer.max_epochs", "trainer.max_steps"}:
        for key in ("max_epochs", "max_steps"):  # the config's other limit could end the run early
            (shipped.get("trainer") or {}).pop(key, None)
    if any(key.split(".")[:2] == ["mixmax", "target"] for key in overrides):
        (shipped.get("mixmax") or {}).pop("objective", None)
    fields = {key.removeprefix("model.config.") for key in overrides}
    if isinstance(overrides.get("model.config"), dict):
        fields |= overrides["model.config"].keys()
    if fields & _GPTNEO_FIELDS:
        (shipped.get("model") or {}).pop("type", None)
