"""Continues a plant's nonlinear terms linearly beyond the ranges of their signals.

With `c` the nearest point inside the ranges, `g(s)` becomes `g(c) + J(c) (s - c)`, and its slopes are taken as `J(c)`.
Inside the ranges nothing changes, and a linear term stays as it is everywhere.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.derivatives import Gradient, gradients
from ...expressions.graph import Graph
from .form import Signal

Ranges = Mapping[str, tuple[float, float]]
# Where a slope is infinite at the end of a range, as that of sqrt at 0, the term is continued from this share of the
# range further in. That changes a square root by a two-thousandth of its span at most, and only below that point.
_INSET = 1e-6


class Row(NamedTuple):
    """An expression with its slopes."""

    value: int
    slopes: Gradient


def continued_rows(
    graph: Graph, expressions: Sequence[int], wanted: Collection[Signal], ranges: Ranges, typical: Mapping[str, float]
) -> list[Row]:
    """The expressions, continued beyond the ranges, with their slopes in the `wanted` signals.

    `typical` has a value within the ranges for each name.
    """
    ranged = [signal for signal in graph.variables(expressions) if signal.name in ranges]
    slopes = gradients(graph, expressions, {*wanted, *ranged})
    # A row is clamped only in the signals that its slopes depend on. In any other it is linear already.
    curved = [{*graph.variables(row.values())}.intersection(ranged) for row in slopes]
    nearest = {}
    for signal in sorted(set().union(*curved)):
        low, high = _usable_range(graph, signal, [row[signal] for row in slopes if signal in row], ranges, typical)
        nearest[signal] = graph.variable(signal)
        if np.isfinite(low):
            nearest[signal] = graph.apply("max", nearest[signal], graph.number(low))
        if np.isfinite(high):
            nearest[signal] = graph.apply("min", nearest[signal], graph.number(high))

    rows = []
    for value, row, signals in zip(expressions, slopes, curved, strict=True):
        if signals:
            clamped = {signal: nearest[signal] for signal in sorted(signals)}
            value, *inside = graph.substituted([value, *row.values()], clamped.get)
            row = dict(zip(row, inside, strict=True))
            for signal in (signal for signal in clamped if signal in row):
                beyond = graph.subtract(graph.variable(signal), clamped[signal])
                value = graph.add(value, graph.multiply(row[signal], beyond))
        rows.append(Row(value, {signal: slope for signal, slope in row.items() if signal in wanted}))
    return rows


def _usable_range(
    graph: Graph, signal: Signal, slopes: list[int], ranges: Ranges, typical: Mapping[str, float]
) -> tuple[float, float]:
    """A signal's range, with each end moved in at which one of these `slopes` is not finite."""
    low, high = ranges[signal.name]
    width = high - low if np.isfinite(high - low) else max(abs(typical.get(signal.name, 0.0)), 1.0)
    ends = np.array([low, high])
    point = {each: np.float64(typical.get(each.name, 0.0)) for each in graph.variables(slopes)}
    with np.errstate(all="ignore"):
        fails = ~np.isfinite(sum(graph.evaluate(slopes, {**point, signal: ends}), np.zeros(2)))
    return (low + _INSET * width if fails[0] else low), (high - _INSET * width if fails[1] else high)
