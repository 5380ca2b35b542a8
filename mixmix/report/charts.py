"""Compute coordinates for the report's charts. The browser draws them, so any alphabet works."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

COLOURS = 8
"""Number of lines that get their own colour and legend entry. The colours are in report.css."""
_MAX_POINTS = 200
_MAX_MATRIX_GROUPS = 100


class Line(NamedTuple):
    name: str
    points: str
    """Value for the `points` attribute of an SVG polyline, in a 100 by 100 box."""


class Tick(NamedTuple):
    value: float
    position: float
    """Position along the axis from 0 to 100, measured from the left or from the top."""


class LineChart(NamedTuple):
    lines: list[Line]
    x_ticks: list[Tick]
    y_ticks: list[Tick]


def line_chart(series: Mapping[str, Sequence[tuple[float, float]]], from_zero: bool) -> LineChart:
    """Lay out one line per series of (x, y) points. x is a count, so its ticks are integers."""
    arrays = {name: np.array(points, dtype=float) for name, points in series.items()}
    everything = np.concatenate(list(arrays.values()))
    (left, low), (right, high) = everything.min(axis=0), everything.max(axis=0)
    right = max(right, left + 1)
    x_values = [x for x in _tick_values(left, right) if left <= x <= right and x == int(x)]
    y_values = _tick_values(0 if from_zero else low, high)
    bottom, top = y_values[0], y_values[-1]
    origin, extent = np.array([left, top]), np.array([right - left, bottom - top]) / 100

    lines = []
    for name, points in arrays.items():
        kept = np.linspace(0, len(points) - 1, min(len(points), _MAX_POINTS)).round().astype(int)
        placed = (points[kept] - origin) / extent
        lines.append(Line(name, " ".join(f"{x:.2f},{y:z.2f}" for x, y in placed.tolist())))
    return LineChart(
        lines,
        x_ticks=[Tick(x, (x - left) / extent[0]) for x in x_values],
        y_ticks=[Tick(y, (y - top) / extent[1]) for y in y_values],
    )


def _tick_values(low: float, high: float) -> list[float]:
    """Return a few evenly spaced, round tick values that cover `low` to `high`."""
    span = max(high - low, abs(high) * 1e-3) or 1
    power = 10.0 ** math.floor(math.log10(span / 5))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= span / 6)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    return [round(count * step, 12) for count in range(first, last + 1)]


class Cell(NamedTuple):
    loss: float | None
    shade: int
    """Shading level, from 0 for the column's lowest loss to 9 for its highest."""


class Matrix(NamedTuple):
    groups: list[str]
    rows: dict[str, list[Cell]]
    """Cells for each proxy model, in the order of `groups`."""


def loss_matrix(proxy_loss: Mapping[str, Mapping[str, float]], groups: Sequence[str]) -> Matrix:
    """Build the heat map of each proxy's loss on each group.

    Each group's column is shaded separately, since losses differ more by group than by proxy.
    """
    shown = list(groups[:_MAX_MATRIX_GROUPS])
    proxies = [name for name in shown if name in proxy_loss] or list(proxy_loss)
    rows: dict[str, list[Cell]] = {proxy: [] for proxy in proxies}
    for group in shown:
        column = [proxy_loss[proxy].get(group) for proxy in proxies]
        known = [loss for loss in column if loss is not None and math.isfinite(loss)] or [0]
        low = min(known)
        span = max(known) - low or 1
        for proxy, loss in zip(proxies, column, strict=True):
            shade = round(9 * min(1, (loss - low) / span)) if loss else 0
            rows[proxy].append(Cell(loss, shade))
    return Matrix(shown, rows)
