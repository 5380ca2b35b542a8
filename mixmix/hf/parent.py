"""Check and inspect the parent: the Trainer class that `MixMaxTrainerMixin` is combined with."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from mixmix.errors import InputError

PRIVATE_METHODS: dict[str, dict[str, tuple[str, ...]]] = {
    "transformers.Trainer": {
        "_get_num_items_in_batch": ("batch_samples", "device"),
        "_get_output_dir": ("trial",),
        "_prepare_context_parallel_inputs": ("model", "inputs"),
        "_prepare_inputs": ("inputs",),
        "_save_checkpoint": ("model", "trial"),
        "_save_rng_state": ("output_dir",),
        "_set_signature_columns_if_needed": (),
    },
    "trl.SFTTrainer": {
        "_prepare_dataset": ("dataset", "processing_class", "args", "packing", "formatting_func"),
    },
    "trl.DPOTrainer": {"_prepare_dataset": ("dataset",), "_precompute_ref_logps": ("dataset",)},
    "trl.KTOTrainer": {"_prepare_dataset": ("dataset",), "_precompute_ref_logps": ("dataset",)},
    "trl.RewardTrainer": {"_prepare_dataset": ("dataset",)},
}
"""Private Trainer methods that the mixin overrides or calls, with their leading parameters."""
UNSUPPORTED = {
    "AsyncGRPOTrainer": "its rollout worker reads the dataset directly",
    "AsyncDistillationTrainer": "its rollout worker reads the dataset directly",
    "IWOPDTrainer": "its loader has custom logic for repeating batches",
    "ServerDistillationTrainer": "it needs a server, and is untested with the mixin",
}
"""Trainer classes that do not support dataset mixing, each with the reason."""


def check_private_methods(kind: type) -> None:
    """Raise ImportError if a base of `kind` lacks or has changed a method in `PRIVATE_METHODS`."""
    for base in kind.__mro__:
        library = base.__module__.partition(".")[0]
        for name, wanted in PRIVATE_METHODS.get(f"{library}.{base.__name__}", {}).items():
            method = getattr(base, name, None)
            parameters = tuple(inspect.signature(method).parameters)[1:] if method else None
            if parameters is None or parameters[: len(wanted)] != wanted:
                raise ImportError(
                    f"mixmix.hf needs {base.__name__}.{name}({', '.join(wanted)}), which {library} "
                    f"{import_module(library).__version__} does not have. Upgrade mixmix, or "
                    f"install the {library} version in mixmix's constraints.txt."
                )


def refuse_if_unsupported(trainer: Any) -> None:
    for base in type(trainer).__mro__:
        if reason := UNSUPPORTED.get(base.__name__):
            raise InputError(f"{base.__name__} does not support dataset mixing: {reason}.")


def inherits_from(trainer: Any, library: str, name: str | None = None) -> bool:
    """Return True if `trainer` inherits from a class of `library` (called `name`, if given).

    The library is not imported, so it need not be installed.
    """
    return any(
        base.__module__.partition(".")[0] == library and name in (None, base.__name__)
        for base in type(trainer).__mro__
    )


def arguments_by_name(
    function: Any, arguments: tuple[Any, ...], named: Mapping[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Convert a call's positional arguments to keywords, and return the new (args, kwargs).

    The call is left unchanged if `function` does not name all its positional arguments.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    if len(arguments) > len(names):
        return arguments, dict(named)
    return (), dict(**dict(zip(names, arguments, strict=False)), **named)


@contextmanager
def override_attributes(owner: Any, **values: Any) -> Iterator[None]:
    """Set attributes on `owner` for the duration of a `with` block, then restore the old ones."""
    attributes = vars(owner)
    before = {name: attributes[name] for name in values if name in attributes}
    attributes.update(values)
    try:
        yield
    finally:
        for name in values:
            attributes.pop(name, None)
        attributes.update(before)
