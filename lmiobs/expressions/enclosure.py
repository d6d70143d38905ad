"""Tight enclosures of an expression over a box, by cutting the box wherever interval arithmetic is still loose.

Values at points only say when to stop. The result is always the hull of intervals that together cover the whole box,
so however narrow a spike is, it is inside.
"""

from collections.abc import Collection, Mapping
from itertools import cycle, islice
from typing import Any

import numpy as np

from ..arrays import Array
from .graph import Graph
from .intervals import Interval, enclosures

_TIGHT = 1e-3  # of the spread of the values: an enclosure that is no further beyond them costs a decay about as little
_PIECES = 8  # that a box is cut into at once, since NumPy takes about as long for many boxes as for one
_CUTS = 14  # of each variable: 8¹⁴ is 4e12, and near the resolution of a double
_MOST_BOXES = 40_000  # past this, the enclosure stays as loose as it is
_STEPS = ("sign", "floor", "ceil", "above", "table_slope")


def enclose(graph: Graph, expression: int, box: Mapping[Any, tuple[float, float]]) -> tuple[float, float]:
    """The ends of an interval that holds all the expression's values. Both are NaN unless it is shown to have a value
    everywhere in the box.
    """
    keys = graph.variables([expression])
    boxes = np.array([box[key] for key in keys], dtype=float).reshape(1, len(keys), 2)
    moving = [i for i, key in enumerate(keys) if box[key][0] < box[key][1]]
    settled, seen = [np.inf, -np.inf], [np.inf, -np.inf]  # the hull of the boxes that are done, and of the points
    for axis in [*islice(cycle(moving), _CUTS * len(moving)), None]:
        low, high = _evaluated(graph, expression, keys, boxes)
        with np.errstate(all="ignore"):
            points = dict(zip(keys, _inside(boxes, np.array([0.0, 0.5, 1.0])).swapaxes(0, 1), strict=True))
            values = np.ravel(graph.evaluate([expression], points)[0])
        if (values := values[np.isfinite(values)]).size:
            seen = [min(seen[0], values.min()), max(seen[1], values.max())]
        allowance = _TIGHT * (seen[1] - seen[0]) + 1e-12 * max(map(abs, seen)) if seen[0] <= seen[1] else 0.0
        is_loose = ~((low >= seen[0] - allowance) & (high <= seen[1] + allowance))
        if axis is None or _PIECES * np.count_nonzero(is_loose) > _MOST_BOXES:
            is_loose[:] = False
        settled = [np.min(low[~is_loose], initial=settled[0]), np.max(high[~is_loose], initial=settled[1])]
        if axis is None or not is_loose.any():
            break
        boxes = _cut(boxes[is_loose], axis)
    return float(settled[0]), float(settled[1])


def may_jump(graph: Graph, expression: int, keys: Collection[Any], box: Mapping[Any, tuple[float, float]]) -> bool:
    """Whether the expression may be discontinuous in the variables with those keys. Its derivative would hide that."""
    for each in graph.needed([expression]):
        operation, operands, _ = graph.nodes[each]
        if operation not in (*_STEPS, "atan2") or not any(key in keys for key in graph.variables([each])):
            continue
        if operation == "atan2":
            (below, above), (left, _) = (enclose(graph, operand, box) for operand in operands)
            if not (below > 0 or above < 0 or left > 0):
                return True
        elif np.ptp(enclose(graph, each, box)) != 0 and not (
            operation == "sign" and _is_bridged(graph, expression, each)
        ):
            return True
    return False


def _is_bridged(graph: Graph, expression: int, sign: int) -> bool:
    """Whether the expression does not read `sign(a)` where `a` is zero, as in `a² sign(a)`."""
    new = {graph.nodes[sign].operands[0]: graph.zero, sign: graph.variable(jump := object())}
    for each in graph.needed([expression]):
        operation, operands, data = graph.nodes[each]
        if each not in new:
            new[each] = (
                graph.apply(operation, *(new[operand] for operand in operands), table=data) if operands else each
            )
    return jump not in graph.variables([new[expression]])


def _evaluated(graph: Graph, expression: int, keys: list[Any], boxes: Array) -> tuple[Array, Array]:
    low, high = enclosures(graph, [expression], {key: Interval(*boxes[:, i].T) for i, key in enumerate(keys)})[0]
    return np.broadcast_to(low, len(boxes)), np.broadcast_to(high, len(boxes))


def _inside(ends: Array, shares: Array) -> Array:
    """Points at some `shares` of the way between pairs of `ends`. An infinite end counts as sixteen times as far out
    as the other, or as 1, so that repeated cuts reach any scale.
    """
    low, high = ends[..., :1], ends[..., 1:]
    far = 16 * np.maximum(np.where(np.isfinite(ends), np.abs(ends), 0.0).max(axis=-1, keepdims=True, initial=0), 1.0)
    low, high = np.where(np.isfinite(low), low, -far), np.where(np.isfinite(high), high, far)
    return np.clip(low + shares * (high - low), low, high)


def _cut(boxes: Array, axis: int) -> Array:
    """Each box in pieces along one axis. Neighbours share their ends, and the outermost keep the box's own."""
    cuts = _inside(boxes[:, axis], np.linspace(0, 1, _PIECES + 1))
    cuts[:, [0, -1]] = boxes[:, axis]
    pieces = np.repeat(boxes, _PIECES, axis=0)
    pieces[:, axis] = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
    return pieces
