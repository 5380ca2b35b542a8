"""The registry of methods. A built-in one is a module here that defines `METHODS`."""

from __future__ import annotations

from importlib import import_module

from mixmix.errors import InputError, suggest
from mixmix.experiments.methods.method import Method
from mixmix.experiments.methods.user_rule import is_user_rule, user_method

MODULES = (
    "mixmax_markov",
    "mixmax_text",
    "mixmax_tabular",
    "paper",
    "baselines",
    "groupdro_method",
    "doremi_method",
    "regression",
    "fixed",
)


def built_in(track: str) -> dict[str, Method]:
    """The track's methods, by name."""
    modules = (import_module(f"{__name__}.{name}") for name in MODULES)
    return {m.name: m for module in modules for m in module.METHODS if track in m.tracks}


def find_method(track: str, name: str) -> Method:
    """A built-in method, or a user's rule given as MODULE:CLASS. Nothing of theirs is run yet."""
    if is_user_rule(name):
        return user_method(track, name)
    known = built_in(track)
    if name not in known:
        own = " A rule of your own is written MODULE:CLASS." if {".", ":"} & set(name) else ""
        raise InputError(f"this track has no method {name!r}. {suggest(name, known)}{own}")
    return known[name]
