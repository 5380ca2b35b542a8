"""Store NumPy arrays in pydantic models that are saved as JSON."""

from __future__ import annotations

import base64
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator


def _encode(array: NDArray[Any]) -> dict[str, Any]:
    kind = "<f4" if array.dtype == np.float32 else "<f8"
    data = base64.b64encode(array.astype(kind).tobytes()).decode()
    return {"type": kind, "shape": list(array.shape), "base64": data}


def _decode(value: Any) -> NDArray[Any]:
    if isinstance(value, np.ndarray):
        return value
    try:
        data = base64.b64decode(value["base64"])
        return np.frombuffer(data, value["type"]).reshape(value["shape"])
    except (KeyError, TypeError) as error:
        raise ValueError("not a stored array") from error


Array = Annotated[NDArray[Any], PlainValidator(_decode), PlainSerializer(_encode)]


class Record(BaseModel):
    """Immutable base model for the parts of a fitted law."""

    model_config = ConfigDict(frozen=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Unpickle a record, giving default values to fields that the pickle lacks."""
        fields = type(self).model_fields.items()
        defaults = {name: field.default for name, field in fields if not field.is_required()}
        super().__setstate__({**state, "__dict__": defaults | state["__dict__"]})
