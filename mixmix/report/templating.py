"""Set up the reports' Jinja templates and number formatting."""

from __future__ import annotations

import jinja2


def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": percent, "figure": figure, "count": count}
    return environment


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def figure(value: float | None, decimals: int = 4) -> str:
    """Format a number with fixed decimals, or in scientific notation if it is tiny or huge."""
    if value is None:
        return "–"
    if value and not 10.0**-decimals <= abs(value) < 1e9:
        return f"{value:.1e}".replace("-", "−")
    return f"{value:,.{decimals if abs(value) < 1000 else 0}f}".replace("-", "−")


def count(value: float) -> str:
    """Abbreviate a count with k, M, B or T, such as 1.5B."""
    for size, letter in ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:.4g}{letter}"
    return f"{value:.4g}"
