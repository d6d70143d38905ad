"""Exact derivatives, as further expressions of the same graph.

The chain rule is applied from the variables upwards, and each node keeps only the derivatives that are not zero. So
the work follows the sparsity of the equations.
"""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

from .graph import Graph

Gradient = dict[Any, int]  # for the key of each variable, the derivative with respect to it
_PIECEWISE_CONSTANT = ("sign", "floor", "ceil", "above", "table_slope")


def gradients(graph: Graph, expressions: Sequence[int], keys: Collection[Hashable]) -> list[Gradient]:
    """The derivatives of each expression with respect to the variables with those keys. Zeros are left out."""
    found: dict[int, Gradient] = {}
    for each in graph.needed(expressions):
        operation, operands, data = graph.nodes[each]
        if operation == "variable":
            found[each] = {data: graph.one} if data in keys else {}
        elif operation in _PIECEWISE_CONSTANT or not any(found[operand] for operand in operands):
            found[each] = {}
        elif operation in ("add", "subtract"):
            found[each] = _summed(graph, operation, found[operands[0]], found[operands[1]])
        else:
            found[each] = _chained(graph, each, [found[operand] for operand in operands])
    return [{key: slope for key, slope in found[each].items() if slope != graph.zero} for each in expressions]


def _summed(graph: Graph, operation: str, left: Gradient, right: Gradient) -> Gradient:
    return left | {key: graph.apply(operation, left.get(key, graph.zero), slope) for key, slope in right.items()}


def _chained(graph: Graph, expression: int, inner: list[Gradient]) -> Gradient:
    """The gradient of an expression, from those of its operands."""
    factors, denominator = _partials(graph, expression)
    total: Gradient = {}
    for factor, gradient in zip(factors, inner, strict=True):
        total = _summed(graph, "add", total, {key: graph.multiply(factor, slope) for key, slope in gradient.items()})
    if denominator is None:
        return total
    # The denominator vanishes where the function has a corner or a vertical tangent. If the argument stands still
    # there, as in v * sqrt(v**2 + w**2) at rest, the slope 0 is a valid one, and `ratio` gives it.
    return {key: graph.apply("ratio", slope, denominator) for key, slope in total.items()}


def _partials(graph: Graph, result: int) -> tuple[list[int], int | None]:
    """The derivative of a node with respect to each operand, as numerators, and any denominator that they share."""
    operation, operands, table = graph.nodes[result]
    a, b, one = operands[0], operands[-1], graph.one
    if operation == "power":
        return _power_partials(graph, result, a, b)
    if operation in ("min", "max"):  # at a tie the second operand counts, which is the number if there is one
        takes_first = graph.apply("above", a, b) if operation == "max" else graph.apply("above", b, a)
        return [takes_first, graph.subtract(one, takes_first)], None
    if operation in ("divide", "ratio"):
        inverse = graph.divide(one, b)
        return [inverse, graph.apply("negative", graph.multiply(result, inverse))], None
    if operation == "multiply":
        return [b, a], None
    if operation == "sqrt":
        return [graph.number(0.5)], result
    if operation == "hypot":
        return [a, b], result
    if operation == "atan2":
        return [b, graph.apply("negative", a)], graph.add(_square(graph, a), _square(graph, b))
    if operation in ("asin", "acos"):
        root = graph.apply("sqrt", graph.subtract(one, _square(graph, a)))
        return [one if operation == "asin" else graph.number(-1)], root
    if operation == "acosh":
        return [one], graph.apply("sqrt", graph.subtract(_square(graph, a), one))
    if operation == "table":
        return [graph.apply("table_slope", a, table=table)], None
    return [_smooth_slope(graph, operation, a, result)], None


def _power_partials(graph: Graph, result: int, base: int, exponent: int) -> tuple[list[int], int | None]:
    fixed = graph.value_of(exponent)
    if fixed is not None and 0 < fixed < 1:  # a root, with a vertical tangent at 0
        return [exponent, graph.zero], graph.apply("power", base, graph.number(1 - fixed))
    by_base = graph.multiply(exponent, graph.apply("power", base, graph.subtract(exponent, graph.one)))
    by_exponent = graph.multiply(result, graph.apply("log", base)) if fixed is None else graph.zero
    return [by_base, by_exponent], None


def _smooth_slope(graph: Graph, operation: str, a: int, result: int) -> int:
    """The slope of a function of one argument `a`, whose value is `result`."""
    one = graph.one
    match operation:
        case "negative":
            return graph.number(-1)
        case "abs":
            return graph.apply("sign", a)
        case "exp":
            return result
        case "log":
            return graph.divide(one, a)
        case "log2":
            return graph.divide(graph.number(1 / math.log(2)), a)
        case "log10":
            return graph.divide(graph.number(1 / math.log(10)), a)
        case "sin":
            return graph.apply("cos", a)
        case "cos":
            return graph.apply("negative", graph.apply("sin", a))
        case "tan":
            return graph.add(one, _square(graph, result))
        case "atan":
            return graph.divide(one, graph.add(one, _square(graph, a)))
        case "sinh":
            return graph.apply("cosh", a)
        case "cosh":
            return graph.apply("sinh", a)
        case "tanh":
            return graph.subtract(one, _square(graph, result))
        case "asinh":
            return graph.divide(one, graph.apply("hypot", a, one))
        case "atanh":
            return graph.divide(one, graph.subtract(one, _square(graph, a)))
    raise NotImplementedError(f"The operation {operation} has no derivative.")


def _square(graph: Graph, expression: int) -> int:
    return graph.apply("power", expression, graph.number(2))
