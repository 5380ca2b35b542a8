"""Turn a user's weight-update rule, named as MODULE:CLASS, into a method of any track."""

from __future__ import annotations

import inspect
import re
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mixmix.errors import InputError, suggest
from mixmix.experiments.language_models.outcome import Outcome
from mixmix.experiments.methods.method import LANGUAGE_TRACKS, Method
from mixmix.runs.folder import digest

if TYPE_CHECKING:
    from mixmix.experiments.language_models.language_experiment import Experiment
    from mixmix.tabular.table_experiment import TableExperiment, TableOutcome


def is_user_rule(name: str) -> bool:
    return bool(re.fullmatch(r"\w+(\.\w+)*:\w+", name))


def user_method(track: str, name: str) -> Method:
    train = _train_language if track in LANGUAGE_TRACKS else _train_tabular
    return Method(name, (track,), partial(train, name), check=partial(_check, name))


def _train_language(name: str, experiment: Experiment, config: Any) -> Outcome:
    from mixmix.training.callback import as_callback

    return Outcome(experiment.train(name, callback=as_callback(_new_rule(name))))


def _train_tabular(name: str, experiment: TableExperiment, config: Any) -> TableOutcome:
    return experiment.train(callback=_new_rule(name), select_by=None)


def _check(name: str, experiment: Any, config: Any) -> str | None:
    """Check that the rule can be created, and return a hash of its class's source code."""
    try:
        return digest(inspect.getsource(type(_new_rule(name))))
    except (OSError, TypeError):  # a class with no source file
        return None


def _new_rule(name: str) -> Any:
    """Import the class that `name` (MODULE:CLASS) refers to, and return an instance of it."""
    module_name, class_name = name.split(":")
    module = _import_from_here(module_name.removesuffix(".py"), name)
    rules = {k: v for k, v in vars(module).items() if inspect.isclass(v) and _is_rule(v)}
    if class_name not in rules:
        raise InputError(
            f"{name}: {module_name} has no class {class_name!r} with a method "
            f"on_stage_end(learner). {suggest(class_name, rules) if rules else ''}".rstrip()
        )
    try:
        inspect.signature(rules[class_name]).bind()
    except TypeError as error:
        raise InputError(
            f"mixmix creates {name} with no arguments, but that call fails: {error}. Give every "
            "argument of its constructor a default."
        ) from error
    return rules[class_name]()


def user_function(name: str) -> Any:
    """Import the function that `name` (MODULE:FUNCTION) refers to."""
    module_name, function_name = name.split(":")
    found = getattr(_import_from_here(module_name.removesuffix(".py"), name), function_name, None)
    if not callable(found):
        raise InputError(f"{name}: {module_name} has no function {function_name!r}.")
    return found


def _is_rule(kind: type) -> bool:
    return callable(getattr(kind, "on_stage_end", None))


def _import_from_here(module: str, name: str) -> Any:
    """Import `module`, looking in the current folder first. `name` is for the error message."""
    here = str(Path.cwd())
    sys.path.insert(0, here)  # an installed command does not look in the current folder
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # the user's file was found, and its own import failed
        raise InputError(f"{name}: there is no module {module!r} in {here}.") from error
    finally:
        sys.path.remove(here)
