"""Collect mixmix's warnings, so that a report can repeat them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mixmix.errors import MixmixWarning


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that collects each distinct MixmixWarning's text. Each is still shown once."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", MixmixWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *args: Any, **kw: Any) -> None:
            if issubclass(category, MixmixWarning):
                if str(message) in messages:
                    return
                messages.append(str(message))
            show(message, category, *args, **kw)

        warnings.showwarning = keep
        yield messages
