"""What the mixin needs of the Trainer class that it is put over."""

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
"""Those that we override or call, each with its first parameters."""
REFUSED = {
    "AsyncGRPOTrainer": "its rollout worker reads the dataset by itself",
    "AsyncDistillationTrainer": "its rollout worker reads the dataset by itself",
    "IWOPDTrainer": "its loader repeats batches in a way of its own",
    "ServerDistillationTrainer": "it needs a server, and has not been compared with the mixin",
}


def check_private_methods(kind: type) -> None:
    """Raise an ImportError if a library has changed a private method of one of a class's bases."""
    for base in kind.__mro__:
        library = base.__module__.partition(".")[0]
        for name, wanted in PRIVATE_METHODS.get(f"{library}.{base.__name__}", {}).items():
            method = getattr(base, name, None)
            if (
                not method
                or tuple(inspect.signature(method).parameters)[1:][: len(wanted)] != wanted
            ):
                raise ImportError(
                    f"mixmix.hf needs {base.__name__}.{name}({', '.join(wanted)}), which "
                    f"{library} {import_module(library).__version__} does not have. Upgrade "
                    f"mixmix, or install the {library} that its constraints.txt names."
                )


def refuse_if_unsupported(trainer: Any) -> None:
    for base in type(trainer).__mro__:
        if reason := REFUSED.get(base.__name__):
            raise InputError(f"{base.__name__} cannot be trained by weight: {reason}.")


def is_from(trainer: Any, library: str, name: str | None = None) -> bool:
    """Whether a trainer derives from a class of a library, which need not be installed."""
    return any(
        base.__module__.partition(".")[0] == library and name in (None, base.__name__)
        for base in type(trainer).__mro__
    )


def arguments_by_name(
    function: Any, arguments: tuple[Any, ...], named: Mapping[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The same call, with its arguments given by name if the function names them all."""
    parameters = inspect.signature(function).parameters.values()
    names = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    if len(arguments) > len(names):
        return arguments, dict(named)
    return (), dict(**dict(zip(names, arguments, strict=False)), **named)


@contextmanager
def borrowed(owner: Any, **values: Any) -> Iterator[None]:
    """Give an object other attributes or methods for a while."""
    own = vars(owner)
    before = {name: own[name] for name in values if name in own}
    own.update(values)
    try:
        yield
    finally:
        for name in values:
            own.pop(name, None)
        own.update(before)
