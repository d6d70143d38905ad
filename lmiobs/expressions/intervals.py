"""Interval arithmetic that rounds outwards: each operation gives an interval that holds its exact result, for any
numbers from the intervals of its operands (R. E. Moore, "Interval Analysis", 1966).

The ends are arrays, so that many boxes are evaluated at once. An end may be infinite. Both are NaN where the operation
has no value for some of those numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from .graph import Graph, Node, Table

_EPS, _TINY = float(np.finfo(float).eps), float(np.finfo(float).tiny)
# An arithmetic operation is off by half a unit in the last place, and a unit is at most _EPS of the result. The
# widening itself may round back by another half, so two whole units are taken.
_ARITHMETIC = 2 * _EPS
_LIBRARY = 16 * _EPS  # NumPy's vectorised functions are within 4 units, and those of common C libraries within 2


class Interval(NamedTuple):
    """The numbers from `low` to `high`."""

    low: Any
    high: Any

    def holds_zero(self) -> Any:
        """Whether it does."""
        return (self.low <= 0) & (self.high >= 0)

    def where(self, is_defined: Any) -> "Interval":
        """The interval, with NaN where an operation is not defined."""
        return Interval(np.where(is_defined, self.low, np.nan), np.where(is_defined, self.high, np.nan))


def enclosures(graph: Graph, expressions: Sequence[int], box: Mapping[Any, Interval]) -> list[Interval]:
    """For each expression, an interval that holds all its values on the `box` of its variables."""
    found: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for each in graph.needed(expressions):
            node = graph.nodes[each]
            if node.operation == "number":
                found[each] = Interval(np.float64(node.data), np.float64(node.data))
            elif node.operation == "variable":
                found[each] = box[node.data]
            else:
                operands = [found[operand] for operand in node.operands]
                result = _applied(graph, node, operands)
                found[each] = result.where(~np.isnan(sum(np.sign(end) for x in (*operands, result) for end in x)))
    return [found[each] for each in expressions]


def _applied(graph: Graph, node: Node, operands: list[Interval]) -> Interval:
    operation, x, y = node.operation, operands[0], operands[-1]
    if operation in _MONOTONE:
        function, least, most = _MONOTONE[operation]
        return _hull(_LIBRARY, function(x.low), function(x.high)).where((x.low >= least) & (x.high <= most))
    if operation in ("table", "table_slope"):
        return _table(node.data, x) if operation == "table" else _table_slope(node.data, x)
    if operation == "power":
        return _power(x, y, graph.value_of(node.operands[1]))
    below = graph.nodes[node.operands[-1]]
    if operation == "ratio" and below.operation == "hypot" and node.operands[0] in below.operands:
        low, high = _divide(x, y)  # a cosine, even at the origin
        return Interval(np.fmax(low, -1.0), np.fmin(high, 1.0))
    return _OTHERS[operation](*operands)


def _hull(share: float, *values: Array) -> Interval:
    """The interval about some computed `values`, each within that `share` of the truth.

    A result that has underflowed is within the least normal number of the truth, and still has its sign. One that has
    overflowed is beyond the largest.
    """
    stack = np.array(np.broadcast_arrays(*values), dtype=float)
    below, above = stack * (1 - share * np.sign(stack)), stack * (1 + share * np.sign(stack))
    has_underflowed, is_negative = np.abs(stack) < _TINY, np.signbit(stack)
    below = np.where(has_underflowed, np.where(is_negative, -2 * _TINY, 0.0), np.minimum(below, 1 / _TINY))
    above = np.where(has_underflowed, np.where(is_negative, 0.0, 2 * _TINY), np.maximum(above, -1 / _TINY))
    return Interval(below.min(axis=0), above.max(axis=0))


def _add(x: Interval, y: Interval) -> Interval:
    return _hull(_ARITHMETIC, x.low + y.low, x.high + y.high)


def _negative(x: Interval) -> Interval:
    return Interval(0.0 - x.high, 0.0 - x.low)


def _multiply(x: Interval, y: Interval) -> Interval:
    """An infinite end is no number, but stands for ever larger ones. Zero times those is zero."""
    return _hull(_ARITHMETIC, *(np.where((a == 0) | (b == 0), 0.0, a * b) for a in x for b in y))


def _divide(x: Interval, y: Interval) -> Interval:
    return _multiply(x, _hull(_ARITHMETIC, 1 / y.low, 1 / y.high)).where(~y.holds_zero())


def _abs(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0) + 0.0, np.maximum(x.high, -x.low))


def _power(x: Interval, y: Interval, exponent: float | None) -> Interval:
    """On a base that keeps its sign, a power is monotone in each operand, so its extremes are at the corners."""
    if exponent is None or not exponent.is_integer():
        is_defined = (x.low > 0) | ((x.low == 0) & (y.low > 0))
        return _hull(_LIBRARY, *(np.power(np.abs(a), b) for a in x for b in y)).where(is_defined)
    base = _abs(x) if exponent % 2 == 0 else x
    return _hull(_LIBRARY, base.low**exponent, base.high**exponent).where((exponent > 0) | ~x.holds_zero())


def _passes(x: Interval, phase: float, period: float) -> Any:
    """Whether `x` may hold `phase + k period` for a whole `k`. π and the quotient are each rounded, so ends that are
    near such a point count as past it.
    """
    low, high = (x.low - phase) / period, (x.high - phase) / period
    slack = 4 * _EPS * (1 + np.maximum(np.abs(low), np.abs(high)))
    return ~(np.floor(high + slack) < np.ceil(low - slack))


def _wave(function: Callable[[Array], Array], crest: float) -> Callable[[Interval], Interval]:
    def enclosed(x: Interval) -> Interval:
        low, high = _hull(_LIBRARY, function(x.low), function(x.high))
        low = np.where(_passes(x, crest + np.pi, 2 * np.pi), -1.0, np.maximum(low, -1.0))
        return Interval(low, np.where(_passes(x, crest, 2 * np.pi), 1.0, np.minimum(high, 1.0)))

    return enclosed


def _tan(x: Interval) -> Interval:
    return _hull(_LIBRARY, np.tan(x.low), np.tan(x.high)).where(~_passes(x, np.pi / 2, np.pi))


def _atan2(y: Interval, x: Interval) -> Interval:
    """Off the cut along the negative x axis, the extreme angles of a box are at its corners."""
    low, high = _hull(_LIBRARY, *(np.arctan2(a, b) for a in y for b in x))
    is_cut, half_turn = y.holds_zero() & (x.low <= 0), np.pi * (1 + _LIBRARY)
    return Interval(np.where(is_cut, -half_turn, low), np.where(is_cut, half_turn, high))


def _table_slope(table: Table, x: Interval) -> Interval:
    """A slope takes two subtractions and a division."""
    slopes, inner = np.diff(table.y) / np.diff(table.x), table.x[1:-1]
    first, last = (np.searchsorted(inner, end, side)[..., None] for end, side in ((x.low, "left"), (x.high, "right")))  # type: ignore[call-overload]
    is_met = (first <= np.arange(len(slopes))) & (np.arange(len(slopes)) <= last)
    least, most = np.where(is_met, slopes, np.inf).min(axis=-1), np.where(is_met, slopes, -np.inf).max(axis=-1)
    return _hull(2 * _ARITHMETIC, least, most)


def _table(table: Table, x: Interval) -> Interval:
    """The extremes are at the ends of `x`, or at the table's points between them."""
    xs, ys = np.array(table.x), np.array(table.y)
    is_inside = (np.asarray(x.low)[..., None] <= xs) & (xs <= np.asarray(x.high)[..., None])
    low, high = np.where(is_inside, ys, np.inf).min(axis=-1), np.where(is_inside, ys, -np.inf).max(axis=-1)
    for end in x:
        piece = np.searchsorted(xs[1:-1], end, side="right")
        slope = (np.diff(ys) / np.diff(xs))[piece]
        rise = _multiply(_hull(2 * _ARITHMETIC, slope), _hull(_ARITHMETIC, end - xs[piece]))
        value = _add(Interval(ys[piece], ys[piece]), rise)
        low, high = np.minimum(low, value.low), np.maximum(high, value.high)
    return Interval(low, high)


def _rising(function: Callable[..., Array]) -> Callable[..., Interval]:
    """For an operation that commits no rounding, and never falls as an operand rises."""
    return lambda *operands: Interval(function(*(x.low for x in operands)), function(*(x.high for x in operands)))


# Each function that only rises or only falls, and the ends of its domain.
_MONOTONE: dict[str, tuple[Callable[[Array], Array], float, float]] = {
    **{name: (getattr(np, name), -np.inf, np.inf) for name in ("exp", "sinh", "tanh")},
    **{name: (getattr(np, name), _TINY, np.inf) for name in ("log", "log2", "log10")},
    "sqrt": (np.sqrt, 0.0, np.inf),
    "asin": (np.arcsin, -1.0, 1.0),
    "acos": (np.arccos, -1.0, 1.0),
    "atan": (np.arctan, -np.inf, np.inf),
    "asinh": (np.arcsinh, -np.inf, np.inf),
    "acosh": (np.arccosh, 1.0, np.inf),
    "atanh": (np.arctanh, _EPS / 2 - 1, 1 - _EPS / 2),
}
_OTHERS: dict[str, Callable[..., Interval]] = {
    "add": _add,
    "subtract": lambda x, y: _add(x, _negative(y)),
    "multiply": _multiply,
    "divide": _divide,
    "ratio": _divide,
    "negative": _negative,
    "abs": _abs,
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
    "tan": _tan,
    "atan2": _atan2,
    "cosh": lambda x: _hull(_LIBRARY, *map(np.cosh, _abs(x))),
    "hypot": lambda x, y: _hull(_LIBRARY, *map(np.hypot, _abs(x), _abs(y))),
    "above": lambda x, y: Interval(np.where(x.low > y.high, 1.0, 0.0), np.where(x.high > y.low, 1.0, 0.0)),
    "min": _rising(np.minimum),
    "max": _rising(np.maximum),
    **{name: _rising(getattr(np, name)) for name in ("sign", "floor", "ceil")},
}
