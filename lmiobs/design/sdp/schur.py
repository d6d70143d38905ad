"""The matrix of an interior-point step, `H[i, j] = Σ trace(A[i] A[j])`: built from Kronecker products, and factored
by blocks.

For two terms `L V R` and `L' V' R'` of one inequality, the coefficient of `V[a, b] V'[c, d]` is

    ((Lᵀ L')[a, c] (R R'ᵀ)[b, d] + (R L')[b, c] (R' L)[d, a]) / 2.

So a block of `H` is a sum of Kronecker products of small matrices, and its sum over all edges is one matrix product.
Its cost does not grow with the size of the inequalities (P. Gahinet and A. Nemirovski use the same structure).

Two unknown matrices meet in `H` only if some edge has both. A few meet nearly all others, as a common `P` does; they
go last. The rest lie along the grid, so in a suitable order `H` is block tridiagonal, with a border.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...arrays import Array, Indices
from .stacks import Part, Programme, Stack

_LEAST_PANEL = 64  # columns; with fewer, a call of LAPACK costs more than its arithmetic
_BORDERS = 8  # sizes of the border that are tried
# Shares of the diagonal that are added to it, in turn, until H can be factored. Near the optimum it is nearly singular.
_SHIFTS = (1e-14, 1e-11, 1e-8)


class _Meetings(NamedTuple):
    """Pairs of unknown matrices that meet equally often, each as `[pair, meeting]`."""

    edges: Indices
    first: Indices  # which term of the one part
    second: Indices  # and of the other


class _Pair(NamedTuple):
    """Two parts of a stack, by their numbers, and where their terms meet."""

    stack: int
    first: int
    second: int
    meetings: list[_Meetings]


class _Panel(NamedTuple):
    """Some columns of the lower triangle of `H`: their rows from `start` to `reach`, and then the border's."""

    start: int
    stop: int
    reach: int


class SchurMatrix:
    """Knows where everything goes. `factor` fills it for one iteration, and `solve` then uses that."""

    def __init__(self, programme: Programme) -> None:
        self._pairs = [
            _Pair(number, i, j, _meetings(stack.parts[i], stack.parts[j]))
            for number, stack in enumerate(programme.stacks)
            for i, j in combinations_with_replacement(range(len(stack.parts)), 2)
        ]
        blocks = []  # where the rows and the columns of each block start in x, and how many there are
        for pair in self._pairs:
            first, second = (programme.stacks[pair.stack].parts[i] for i in (pair.first, pair.second))
            for edges, one, other in pair.meetings:
                starts = zip(first.starts[edges[:, 0], one[:, 0]], second.starts[edges[:, 0], other[:, 0]], strict=True)
                blocks += [(row, column, first.shape.size, second.shape.size) for row, column in starts]
        self._order, self._panels = _ordering(programme, np.array(blocks)[:, :2])
        self._rank, self._border = np.argsort(self._order), self._panels[-1].start
        # Each panel is a square on the diagonal and the rows below it, which LAPACK overwrites with its factors.
        self._squares, self._below = [], []
        for start, stop, reach in self._panels:
            height = reach - stop + programme.size - self._border if start < self._border else 0
            self._squares.append(np.zeros((stop - start, stop - start), order="F"))
            self._below.append(np.zeros((height, stop - start), order="F"))
        self._stops = [panel.stop for panel in self._panels]
        self._views = [self._view(*block) for block in blocks]

    def factor(self, stacks: list[Stack]) -> None:
        """Build `H` for these scaled stacks, and take its Cholesky factor; `LinAlgError` if there is none."""
        for shift in _SHIFTS:
            for array in (*self._squares, *self._below):
                array.fill(0)
            views = iter(self._views)
            for pair in self._pairs:
                parts = stacks[pair.stack].parts
                for block in _blocks(parts[pair.first], parts[pair.second], pair.meetings):
                    next(views)[...] += block
            for square in self._squares:  # an unknown that no inequality has gets a 1, and so stays 0
                np.fill_diagonal(square, np.where(square.diagonal() > 0, square.diagonal() * (1 + shift), 1.0))
            if self._cholesky():
                return
        raise np.linalg.LinAlgError

    def solve(self, right: Array) -> Array:
        """`inv(H) right`."""
        x, border = right[self._order], self._border
        factors = list(zip(self._panels, self._squares, self._below, strict=True))
        for (start, stop, reach), L, below in factors:
            x[start:stop] = dtrsv(L, x[start:stop], lower=True)
            if len(below):
                change = below @ x[start:stop]
                x[stop:reach] -= change[: reach - stop]
                x[border:] -= change[reach - stop :]
        for (start, stop, reach), L, below in reversed(factors):
            if len(below):
                x[start:stop] -= np.concatenate([x[stop:reach], x[border:]]) @ below
            x[start:stop] = dtrsv(L, x[start:stop], lower=True, trans=1)
        return x[self._rank]

    def _cholesky(self) -> bool:
        """Panel by panel, in place. Each changes only the next panel and the border's square."""
        border = len(self._squares[-1])
        for i, (panel, square, below) in enumerate(zip(self._panels, self._squares, self._below, strict=True)):
            if dpotrf(square, lower=True, overwrite_a=True)[1]:
                return False
            if len(below):
                dtrsm(1.0, square, below, side=1, lower=True, trans_a=1, overwrite_b=True)
                update, near = dsyrk(1.0, below, lower=True), panel.reach - panel.stop
                self._squares[-1] -= update[near:, near:]
                if near:
                    self._squares[i + 1][:near, :near] -= update[:near, :near]
                    self._below[i + 1][-border:, :near] -= update[near:, :near]
        return True

    def _view(self, row: int, column: int, rows: int, columns: int) -> Array:
        """Where a block is stored. For one above the diagonal, that is the transpose of its mirror."""
        top, left = int(self._rank[row]), int(self._rank[column])
        if top < left:
            return self._view(column, row, columns, rows).T
        i = bisect_right(self._stops, left)
        start, stop, reach = self._panels[i]
        if top < stop:
            array, top = self._squares[i], top - start
        else:
            array, top = self._below[i], top - stop if top < self._border else top - self._border + reach - stop
        return array[top : top + rows, left - start : left - start + columns]


def _meetings(first: Part, second: Part) -> list[_Meetings]:
    meet = first.used[:, :, None] & second.used[:, None, :]
    if first is second:  # H is symmetric
        meet &= first.starts[:, :, None] >= second.starts[:, None, :]
    edges, one, other = np.nonzero(meet)
    keys = first.starts[edges, one] * (second.starts.max() + 1) + second.starts[edges, other]
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    groups = (order[starts[counts == count, None] + np.arange(count)] for count in np.unique(counts))
    return [_Meetings(edges[group], one[group], other[group]) for group in groups]


def _blocks(first: Part, second: Part, meetings: list[_Meetings]) -> Iterator[Array]:
    """The blocks of `H` between the unknowns of two parts."""
    (count, terms), others = first.starts.shape, second.starts.shape[1]
    a, b, c, d = first.shape.rows, first.shape.columns, second.shape.rows, second.shape.columns

    def met(products: Array, rows: int, columns: int, at: _Meetings) -> Array:
        """`[pair, meeting, entry]`: the block of each meeting, from the products of all terms with all others."""
        by_term = products.reshape(count, terms, rows, others, columns)
        return by_term[at.edges, at.first, :, at.second].reshape(*at.edges.shape, rows * columns)

    LR, RL = first.left.mT @ second.right.mT, first.right @ second.left
    if first.left.shape[1] == b == d == 1:  # an inequality on numbers, for which the two products are the same
        for at in meetings:
            yield from met(LR, a, d, at).mT @ met(RL, b, c, at)
        return
    LL, RR, LR = first.left.mT @ second.left / 2, first.right @ second.right.mT, LR / 2
    for at in meetings:
        ac, bd, ad, bc = met(LL, a, c, at), met(RR, b, d, at), met(LR, a, d, at), met(RL, b, c, at)
        if first.shape.symmetric:  # a and b can change places, so one matrix product gives both sums
            blocks = (np.hstack([ac, bc]).mT @ np.hstack([bd, ad])).reshape(-1, a, c, b, d).swapaxes(2, 3)
        else:
            blocks = (ac.mT @ bd).reshape(-1, a, c, b, d).swapaxes(2, 3)
            blocks = blocks + (ad.mT @ bc).reshape(-1, a, d, b, c).transpose(0, 1, 3, 4, 2)
        yield from second.shape.gradients(first.shape.gradients(blocks.reshape(-1, a * b, c * d), axis=1))


def _ordering(programme: Programme, blocks: Indices) -> tuple[Indices, list[_Panel]]:
    """An order of `x`, and its panels, for `blocks` that start at these pairs of places. The last panel is the border.

    The border takes the unknown matrices that meet the most others: as many of them as makes the work least.
    """
    sizes = np.concatenate([np.full(each.count, shape.size) for each, shape in programme.shapes.items() if shape.size])
    starts = np.cumsum(sizes) - sizes
    one, other = np.searchsorted(starts, blocks.T)
    meets = coo_array((np.ones(2 * len(one), bool), (np.r_[one, other], np.r_[other, one])), (len(sizes),) * 2).tocsr()
    busiest = np.argsort(-np.diff(meets.indptr), kind="stable")
    counts = np.unique(np.geomspace(1, len(sizes), _BORDERS).round()) if programme.size > _LEAST_PANEL else [len(sizes)]
    plans = [_panels(meets, sizes, busiest[int(count) :]) for count in counts]
    inner, panels = min(plans, key=lambda plan: _work(plan[1]))
    order = np.concatenate([starts[i] + np.arange(sizes[i]) for i in (*inner, *np.setdiff1d(busiest, inner))])
    return order, panels


def _panels(meets: csr_array, sizes: Indices, inner: Indices) -> tuple[Indices, list[_Panel]]:
    """The `inner` matrices in an order that keeps those which meet together, and the panels for that order."""
    if len(inner):
        inner = inner[reverse_cuthill_mckee(meets[inner][:, inner], symmetric_mode=True)]
    ends, links = np.cumsum(sizes[inner]), meets[inner][:, inner].tocoo()
    reaches = ends.copy()
    np.maximum.at(reaches, links.row, ends[links.col])
    reaches, border, size = np.maximum.accumulate(reaches), int(sizes[inner].sum()), int(sizes.sum())
    panels, start, reach = [], 0, 0
    while start < border:  # a panel takes in all the rows that the one before it reaches
        last = np.searchsorted(ends, min(max(reach, start + _LEAST_PANEL), border))
        panels.append(_Panel(start, int(ends[last]), int(reaches[last])))
        _, start, reach = panels[-1]
    return inner, [*panels, _Panel(border, size, size)]


def _work(panels: list[_Panel]) -> float:
    """In proportion to the operations of Cholesky's method: the cube of each panel's height, less that of its rest."""
    border = panels[-1].stop - panels[-1].start
    return border**3 + sum(
        (reach - start + border) ** 3 - (reach - stop + border) ** 3 for start, stop, reach in panels[:-1]
    )
