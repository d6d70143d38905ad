"""Expressions as a graph in which equal subexpressions are one node."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..limits import MAX_OPERATIONS, require_within
from .operations import OPERATIONS

_COMMUTATIVE = ("add", "multiply", "min", "max", "hypot")


class Table(NamedTuple):
    """A function that is linear between its points, and goes straight on beyond them."""

    x: tuple[float, ...]  # rising
    y: tuple[float, ...]

    def slope(self, argument: Any) -> Any:
        """Its slope. At a point, that is the slope to the right."""
        return (np.diff(self.y) / np.diff(self.x))[self._piece(argument)]

    def value(self, argument: Any) -> Any:
        """Its value."""
        piece = self._piece(argument)
        return np.array(self.y)[piece] + self.slope(argument) * (argument - np.array(self.x)[piece])

    def _piece(self, argument: Any) -> Any:
        return np.searchsorted(self.x[1:-1], argument, side="right")


class Node(NamedTuple):
    """One operation on earlier nodes. `data` is a number's value, a variable's key, or a `Table`."""

    operation: str
    operands: tuple[int, ...] = ()
    data: Any = None


class Graph:
    """A list of nodes that only grows. An expression is the number of its node, and its operands have lower numbers.

    Operations on numbers are done at once, and so are sums with 0 and products with 0 or 1.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._places: dict[Node, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def copy(self) -> "Graph":
        """A graph in which every expression has the same number, and which can grow by itself."""
        other = Graph()
        other.nodes, other._places = self.nodes.copy(), self._places.copy()
        return other

    def number(self, value: float) -> int:
        """A constant."""
        return self._placed(Node("number", (), float(value)))

    def variable(self, key: Hashable) -> int:
        """The variable with that key."""
        return self._placed(Node("variable", (), key))

    def value_of(self, expression: int) -> float | None:
        """The value of an expression that is a number, and None for any other."""
        node = self.nodes[expression]
        return node.data if node.operation == "number" else None

    def apply(self, operation: str, *operands: int, table: Table | None = None) -> int:
        """One of the `OPERATIONS`; or "table" or "table_slope", with its `table`."""
        values = [self.value_of(operand) for operand in operands]
        if None not in values:
            with np.errstate(all="ignore"):
                value = float(_computed(Node(operation, operands, table), values))
            if math.isfinite(value):  # otherwise it stays, so that whoever evaluates it can say where it is
                return self.number(value)
        elif operation in _COMMUTATIVE:
            # One order for both ways of writing it, with a number last.
            is_swapped = values[0] is not None or (values[1] is None and operands[0] > operands[1])
            operands = operands[::-1] if is_swapped else operands
        simpler = self._simplified(operation, operands)
        return self._placed(Node(operation, operands, table)) if simpler is None else simpler

    def add(self, left: int, right: int) -> int:
        """`left + right`."""
        return self.apply("add", left, right)

    def subtract(self, left: int, right: int) -> int:
        """`left - right`."""
        return self.apply("subtract", left, right)

    def multiply(self, left: int, right: int) -> int:
        """`left * right`."""
        return self.apply("multiply", left, right)

    def divide(self, left: int, right: int) -> int:
        """`left / right`."""
        return self.apply("divide", left, right)

    def combination(self, weights: Iterable[float], expressions: Iterable[int]) -> int:
        """The weighted sum of some expressions."""
        total = self.zero
        for weight, expression in zip(weights, expressions, strict=True):
            if weight:
                total = self.add(total, self.multiply(self.number(weight), expression))
        return total

    def needed(self, expressions: Iterable[int]) -> list[int]:
        """These expressions and all that they are made of, operands first."""
        found = set(expressions)
        waiting = list(found)
        while waiting:
            for operand in self.nodes[waiting.pop()].operands:
                if operand not in found:
                    found.add(operand)
                    waiting.append(operand)
        return sorted(found)

    def variables(self, expressions: Iterable[int]) -> list[Any]:
        """The keys of the variables that these expressions read."""
        nodes = (self.nodes[each] for each in self.needed(expressions))
        return [node.data for node in nodes if node.operation == "variable"]

    def substituted(self, expressions: Sequence[int], replacement: Callable[[Any], int | None]) -> list[int]:
        """The expressions with each variable replaced by what `replacement` gives for its key; None keeps it."""
        new: dict[int, int] = {}
        for each in self.needed(expressions):
            operation, operands, data = self.nodes[each]
            if operands:
                new[each] = self.apply(operation, *(new[operand] for operand in operands), table=data)
            else:
                replaced = replacement(data) if operation == "variable" else None
                new[each] = each if replaced is None else replaced
        return [new[each] for each in expressions]

    def evaluate(self, expressions: Sequence[int], values: Mapping[Any, Any]) -> list[Any]:
        """The expressions' values, for a number or an array for each variable's key."""
        results: dict[int, Any] = {}
        for each in self.needed(expressions):
            node = self.nodes[each]
            if node.operands:
                results[each] = _computed(node, [results[operand] for operand in node.operands])
            else:
                results[each] = node.data if node.operation == "number" else values[node.data]
        return [results[each] for each in expressions]

    def are_affine(self, expressions: Sequence[int], keys: Collection[Hashable]) -> list[bool]:
        """Whether each expression is affine in the variables with those keys, while all others are held still."""
        degrees: dict[int, int] = {}  # 0 if it does not depend on them, 1 if it is affine, and more if it is not
        for each in self.needed(expressions):
            operation, operands, data = self.nodes[each]
            below = [degrees[operand] for operand in operands]
            if operation == "variable":
                degrees[each] = int(data in keys)
            elif operation in ("add", "subtract", "negative") or (operation == "divide" and below[1] == 0):
                degrees[each] = max(below)
            elif operation == "multiply":
                degrees[each] = min(sum(below), 2)
            else:
                degrees[each] = 2 if any(below) else 0
        return [degrees[each] <= 1 for each in expressions]

    def _simplified(self, operation: str, operands: tuple[int, ...]) -> int | None:
        """An expression that the operation is equal to, if there is a plainer one."""
        left, right = operands[0], self.value_of(operands[-1])
        if operation == "negative" and self.nodes[left].operation == "negative":
            return self.nodes[left].operands[0]
        if operation in ("add", "subtract") and right == 0:
            return left
        if operation == "subtract" and left == self.zero:
            return self.apply("negative", operands[1])
        if operation in ("multiply", "divide", "power") and right == 1:
            return left
        if operation in ("multiply", "divide") and right == -1:
            return self.apply("negative", left)
        if operation == "multiply" and right == 0:
            return self.zero
        if operation in ("divide", "ratio") and left == self.zero and right != 0:
            return self.zero
        if operation == "power" and right == 0:
            return self.one
        return None

    def _placed(self, node: Node) -> int:
        place = self._places.setdefault(node, len(self.nodes))
        if place == len(self.nodes):
            if place >= MAX_OPERATIONS:
                what = "The number of operations in the equations and their derivatives"
                require_within(place + 1, MAX_OPERATIONS, what, "Reduce the model first.")
            self.nodes.append(node)
        return place


def _computed(node: Node, operands: Sequence[Any]) -> Any:
    if node.operation == "table":
        return node.data.value(*operands)
    if node.operation == "table_slope":
        return node.data.slope(*operands)
    return OPERATIONS[node.operation](*operands)
