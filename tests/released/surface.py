"""Inspect the current public interface: names, parameters, flags and settings."""

import argparse
import inspect
import pkgutil

from mixmix.tracks.config import load_config

from mixmix import cli

ADDRESSES = {
    "CorpusConfig": "mixmix.data.corpus.CorpusConfig",
    "prepare": "mixmix.data.corpus.prepare",
    "export": "mixmix.runs.export.export",
}
"""Full import paths for the short names in release 0.1's record."""
COMPANIONS = {
    ("methods", "fixed"): ["--weights", "weights.json"],
    ("mixmax.objective", "target"): ["--mixmax.target", "target.txt"],
    ("mixmax.search", "scores"): ["--mixmax.objective", "target", "--mixmax.target", "target.txt"],
    ("mixmax.search", "experts"): ["--mixmax.objective", "mean"],
}
"""Values that are refused unless another setting comes with them."""


def find(name):
    return pkgutil.resolve_name(
        name if name.startswith("mixmix.") else ADDRESSES.get(name, f"mixmix.{name}")
    )


def parameters(function):
    """Return each parameter's name and kind, and whether it is optional."""
    if hasattr(function, "model_rebuild"):
        function.model_rebuild()  # settings have no signature until they are first used
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a property, a constant or an exception
        return []
    return [[p.name, p.kind.name, p.default is not p.empty] for p in listed]


def flags():
    """Return each command's flags, including hidden ones, with their choices if any."""
    top = cli._parser()
    (commands,) = (a.choices for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {flag: a.choices for a in parser._actions for flag in a.option_strings}
        for command, parser in {"mixmix": top, **commands}.items()
    }


def try_setting(track, key, value):
    """Raise InputError unless the setting is accepted. It may be an undocumented old name."""
    load_config(f"{track}.yaml", [f"--{key}", value, *COMPANIONS.get((key, value), [])])
