"""The edges that a family's parameters give its graph.

Within a cell of the grid, the gain, the plant and `P` are each linear in a parameter, so `F` is a polynomial in it.
A polynomial stays within the convex hull of its Bernstein coefficients, and the inequalities are convex. So there is
an edge for each coefficient, and for each place that the parameter can go next. The edges of several parameters are
all combinations of their own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..model.grid import ROUNDING, Parameter

_Weights = dict[int, float]  # of the grid's points


class Mixture(NamedTuple):
    """For each edge, a weighted sum of a few entries of a stack."""

    which: Indices
    weights: Array

    @staticmethod
    def of_one(index: Indices) -> "Mixture":
        """Each edge takes one entry."""
        return Mixture(index[:, None], np.ones((len(index), 1)))

    def of(self, stack: Array) -> Array:
        """Those sums."""
        return np.einsum("ek,ek...->e...", self.weights, stack[self.which])


class GridEdges(NamedTuple):
    """An edge's `F` is a mean of terms. Each takes the gain, the innovation and the arguments from some member."""

    cells: Indices
    gains: Indices  # [edge, block]: the members whose gains take part
    shares: Array  # [edge, block, term]: a term's weight, in the block of its gain
    gain_members: Indices  # [edge, term]; these also give the rows of the state equation
    innovation_members: Indices
    argument_members: Indices
    before: Mixture
    after: Mixture


@dataclass(frozen=True)
class Axis:
    """One parameter, and what depends on it."""

    parameter: Parameter
    p_varies: bool
    innovation_varies: bool
    arguments_vary: bool
    cells_differ: bool  # in their slack or their slopes, so that two cells cannot share the edge at their common end

    @property
    def degree(self) -> int:
        """That of `F = A + Bc Σ Cq - K (C + Dc Σ Cq)` in this parameter.

        Its longest product is `K Dc Σ Cq`. The gain always varies. The innovation's rows and the arguments' rows each
        add a degree if they vary too. Too low a degree would leave points of the cell unproved.
        """
        if not self.parameter.interpolated:
            return 1
        return 1 + int(self.innovation_varies) + int(self.arguments_vary)

    @property
    def size(self) -> int:
        """The number of its edges."""
        return sum(len(self._coefficients(cell)) * len(self._moves(cell)) for cell in range(self._cells))

    def edges(self) -> GridEdges:
        """Those of this parameter alone."""
        blocks = min(self.degree, 2)  # a coefficient of degree 1 is an end of the cell, with one gain
        cells, gains, shares, members, before, after = (list[Any]() for _ in range(6))
        for cell in range(self._cells):
            for coefficient in self._coefficients(cell):
                ends = self._ends(coefficient)
                weights = (np.arange(self.degree) < len(ends)) / len(ends)
                ends = np.resize(ends, (self.degree, 3))
                first = ends[0, 0] if blocks == 1 else 0
                upper = coefficient / self.degree
                here = {cell: 1 - upper, cell + 1: upper} if self.parameter.interpolated else {cell: 1.0}
                for there in self._next(cell, here):
                    cells.append(cell)
                    gains.append(cell + first + np.arange(blocks))
                    shares.append(np.where(first + np.arange(blocks)[:, None] == ends[:, 0], weights, 0.0))
                    members.append(cell + ends)
                    before.append(here if self.p_varies else {0: 1.0})
                    after.append(there)
        factors = np.moveaxis(np.array(members), 2, 0)
        return GridEdges(np.array(cells), np.array(gains), np.array(shares), *factors, *map(_mixture, (before, after)))

    @property
    def _cells(self) -> int:
        return len(self.parameter.points) - 1 if self.parameter.interpolated else len(self.parameter.points)

    def _coefficients(self, cell: int) -> range:
        """The last coefficient of a cell is the first of the next, unless the cells differ."""
        if not self.parameter.interpolated:
            return range(1)
        return range(self.degree + 1 if self.cells_differ or cell == self._cells - 1 else self.degree)

    def _ends(self, coefficient: int) -> Indices:
        """A Bernstein coefficient of a product of linear factors is the mean, over the ways of putting that many of
        them at the cell's upper end. For each way: the end of the gain, of the innovation and of the arguments.
        """
        innovation = 1 if self.innovation_varies and self.degree > 1 else 0  # what is constant may share the gain's
        arguments = self.degree - 1 if self.arguments_vary else 0
        ways = [ends for ends in product((0, 1), repeat=self.degree) if sum(ends) == coefficient]
        return np.array(ways)[:, [0, innovation, arguments]]

    def _next(self, cell: int, here: _Weights) -> Iterator[_Weights]:
        """Weights of the points' matrices, in whose convex hull `P_next` lies."""
        for move in self._moves(cell):
            if isinstance(move, int):
                yield {move: 1.0}
            else:
                yield {point: here.get(point, 0.0) + move.get(point, 0.0) for point in here | move}

    def _moves(self, cell: int) -> Sequence[int | _Weights]:
        """Points that the parameter can reach from a cell or, at a small rate, the changes of its weights."""
        if not self.p_varies:
            return range(1)
        points, rate = self.parameter.points, np.inf if self.parameter.rate is None else self.parameter.rate
        # The core lets a step exceed the rate, and each of its two ends leave the grid, by ROUNDING of the grid's span.
        reach = rate + 4 * ROUNDING * (points[-1] - points[0])
        if not self.parameter.interpolated:
            within = np.flatnonzero(np.abs(points - points[cell]) <= reach)
            return range(within[0], within[-1] + 1)
        widths = np.diff(points)
        if rate <= widths[max(cell - 1, 0) : cell + 2].min() / 2:  # at the slope of this cell, or of the one beyond
            ways = [(cell, reach), (cell, -reach), (cell + 1, reach), (cell - 1, -reach)]
            return [{i: -step / widths[i], i + 1: step / widths[i]} for i, step in ways if 0 <= i < len(widths)]
        within = np.flatnonzero((points[1:] >= points[cell] - rate) & (points[:-1] <= points[cell + 1] + rate))
        return range(within[0], within[-1] + 2)


def grid_edges(axes: Sequence[Axis]) -> GridEdges:
    """The edges of all the parameters together. The last parameter changes fastest."""

    def combined(first: GridEdges, axis: Axis) -> GridEdges:
        other, points = axis.edges(), len(axis.parameter.points)
        nodes = points if axis.p_varies else 1

        def mixture(one: Mixture, two: Mixture) -> Mixture:
            return Mixture(_joint_index(one.which, two.which, nodes), np.kron(one.weights, two.weights).astype(float))

        return GridEdges(
            _joint_index(first.cells[:, None], other.cells[:, None], other.cells.max() + 1).ravel(),
            _joint_index(first.gains, other.gains, points),
            np.kron(first.shares, other.shares).astype(float),
            _joint_index(first.gain_members, other.gain_members, points),
            _joint_index(first.innovation_members, other.innovation_members, points),
            _joint_index(first.argument_members, other.argument_members, points),
            mixture(first.before, other.before),
            mixture(first.after, other.after),
        )

    index, only = np.zeros((1, 1), np.int64), Mixture.of_one(np.zeros(1, np.int64))
    return reduce(combined, axes, GridEdges(index[0], index, np.ones((1, 1, 1)), index, index, index, only, only))


def _joint_index(first: Indices, second: Indices, count: int) -> Indices:
    """`first * count + second` for all pairs, laid out as a Kronecker product is."""
    return (first[:, None, :, None] * count + second[None, :, None, :]).reshape(len(first) * len(second), -1)


def _mixture(rows: list[_Weights]) -> Mixture:
    width = max(map(len, rows))
    index, weights = np.zeros((len(rows), width), np.int64), np.zeros((len(rows), width))
    for i, row in enumerate(rows):
        index[i, : len(row)], weights[i, : len(row)] = list(row), list(row.values())
    return Mixture(index, weights)
