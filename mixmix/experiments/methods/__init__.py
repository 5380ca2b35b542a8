"""Define and look up the weighting methods that a run can compare: mixmax and its baselines.

To add a built-in method, write a module here that defines `METHODS`, and list it in `MODULES`.
"""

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
    """Return the built-in methods that support `track`, by name."""
    modules = (import_module(f"{__name__}.{name}") for name in MODULES)
    return {m.name: m for module in modules for m in module.METHODS if track in m.tracks}


def find_method(track: str, name: str) -> Method:
    """Look up a built-in method, or wrap a user's rule named as MODULE:CLASS.

    The user's module is not imported until the method is checked.
    """
    if is_user_rule(name):
        return user_method(track, name)
    known = built_in(track)
    if name not in known:
        looks_like_rule = {".", ":"} & set(name)
        hint = " To use a rule of your own, give it as MODULE:CLASS." if looks_like_rule else ""
        raise InputError(f"this track has no method {name!r}. {suggest(name, known)}{hint}")
    return known[name]
