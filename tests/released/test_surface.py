"""Programs keep working: no name, argument, flag or setting that was released may go."""

import json
from importlib import import_module
from pathlib import Path

import pytest

import mixmix
from mixmix.config.describe import list_settings
from mixmix.experiments.run_config import load_config, schema_of
from mixmix.export.formats import FORMATS
from released import scenarios, surface

RECORDS = sorted(Path(__file__).parent.glob("*/surface.jsonl"))
DELETED = {"_OldAddress", "_Reading", "FieldsOrPrompt", "Trunk"}
"""Internal classes of 0.3 that no public call took or returned, and that no file holds pickled."""

pytestmark = pytest.mark.filterwarnings("ignore")


def recorded(kind):
    """(name, what a release had under it), of every release."""
    rows = (json.loads(line) for path in RECORDS for line in path.read_text().splitlines())
    found = [(name, released) for its_kind, name, released in rows if its_kind == kind]
    assert found
    return found


def test_released_names_are_still_exported():
    for module, names in recorded("exported"):
        assert set(names) <= set(import_module(module).__all__)


def test_every_released_module_and_class_is_found_at_its_old_address():
    for module, classes in recorded("modules"):
        for name in set(classes) - DELETED:
            assert isinstance(getattr(import_module(module), name), type), (module, name)
        assert import_module(module).__name__ == module


def test_released_calls_still_bind():
    for name, released in recorded("callables"):
        now = surface.parameters(surface.find(name))
        was_optional = {parameter: optional for parameter, _, optional in released}
        assert was_optional.keys() <= {parameter for parameter, _, _ in now}, name
        for parameter, kind, optional in now:
            may_be_required = kind.startswith("VAR") or was_optional.get(parameter) is False
            assert optional or may_be_required, (name, parameter)
        positional = [p for p, kind, _ in released if kind.startswith("POSITIONAL")]
        assert [p for p, kind, _ in now if kind.startswith("POS")][: len(positional)] == positional


def test_a_fitted_estimator_has_its_released_attributes():
    rows = scenarios.table()
    X, y = rows[["price"]], rows["sold"] == "yes"
    for name, attributes in recorded("attributes"):
        model = getattr(mixmix, name)(n_estimators=2).fit(X, y, rows["shop"])
        assert [one for one in attributes if not hasattr(model, one)] == []


def test_released_flags_and_their_choices_still_exist():
    now = surface.flags()
    for command, flags in recorded("flags"):
        assert set(flags) - {"--out" if command == "train" else None} <= set(now[command])
    for command, flags in recorded("choices"):
        for flag, choices in flags.items():
            allowed = now[command][flag]
            assert allowed is None or (choices and set(choices) <= set(allowed)), (command, flag)


def test_released_settings_their_choices_and_methods_are_still_accepted():
    for track, keys in recorded("keys"):
        assert set(keys) <= {setting.key for setting in list_settings(schema_of(track))}
    for track, keys in recorded("settings"):
        for key, values in keys.items():
            for value in values:
                surface.try_setting(track, key, value)


def test_released_export_formats_and_shipped_configs_still_exist():
    for _, names in recorded("formats"):
        assert set(names) <= set(FORMATS)
    for _, names in recorded("configs"):
        for name in names:
            load_config(name)
