"""The matrix of an interior-point step, `H[i, j] = Σ trace(A[i] A[j])`: built from Kronecker products, and factored
by blocks.

For two terms `L V R` and `L' V' R'` of one inequality, the coefficient of `V[a, b] V'[c, d]` is

    ((Lᵀ L')[a, c] (R R'ᵀ)[b, d] + (R L')[b, c] (R' L)[d, a]) / 2.

So a block of `H` is a sum of Kronecker products of small matrices, and its sum over all edges is one matrix product.
Its cost does not grow with the size of the inequalities (P. Gahinet and A. Nemirovski use the same structure).

Two unknown matrices meet in `H` only if some edge has both. A few meet nearly all others, as a common `P` does; they
go last. The rest lie along the grid, so in a suitable order `H` is block tridiagonal, with a border.
"""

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
        blocks = []  # the places in x of the rows and the columns of each block, and whether its mirror is listed too
        for pair in self._pairs:
            first, second = (programme.stacks[pair.stack].parts[i] for i in (pair.first, pair.second))
            for edges, one, other in pair.meetings:
                rows, columns = first.places[edges[:, 0], one[:, 0]], second.places[edges[:, 0], other[:, 0]]
                blocks.append((rows, columns, first is second))
        self._order, self._panels, self._border = _ordering(programme, [block[:2] for block in blocks])
        self._heights = [panel.reach - panel.start + programme.size - self._border for panel in self._panels]
        self._heights[-1] = programme.size - self._border
        widths = [panel.stop - panel.start for panel in self._panels]
        self._offsets = np.cumsum([0, *np.multiply(self._heights, widths)])
        self._rank = np.argsort(self._order)
        self._positions = np.concatenate([self._located(*block).ravel() for block in blocks])
        self._diagonal = self._located(self._order[:, None], self._order[:, None], False).ravel()
        self._factors: list[tuple[Array, Array]] = []

    def factor(self, stacks: list[Stack]) -> None:
        """Build `H` for these scaled stacks, and take its Cholesky factor; `LinAlgError` if there is none."""
        blocks = [
            block.ravel()
            for pair in self._pairs
            for block in _blocks(stacks[pair.stack].parts[pair.first], stacks[pair.stack].parts[pair.second], pair)
        ]
        entries = np.bincount(self._positions, np.concatenate(blocks), self._offsets[-1] + 1)
        diagonal = entries[self._diagonal]
        for shift in _SHIFTS:
            # An unknown that no inequality has gets a 1, and so stays 0.
            entries[self._diagonal] = np.where(diagonal > 0, diagonal * (1 + shift), 1.0)
            if self._cholesky(entries.astype(float)):
                return
        raise np.linalg.LinAlgError

    def solve(self, right: Array) -> Array:
        """`inv(H) right`."""
        x, border = right[self._order], self._border
        for (start, stop, reach), (L, below) in zip(self._panels, self._factors, strict=True):
            x[start:stop] = dtrsv(L, x[start:stop], lower=True)
            if len(below):
                change = below @ x[start:stop]
                x[stop:reach] -= change[: reach - stop]
                x[border:] -= change[reach - stop :]
        for (start, stop, reach), (L, below) in zip(self._panels[::-1], self._factors[::-1], strict=True):
            if len(below):
                x[start:stop] -= np.concatenate([x[stop:reach], x[border:]]) @ below
            x[start:stop] = dtrsv(L, x[start:stop], lower=True, trans=1)
        return x[self._rank]

    def _cholesky(self, entries: Array) -> bool:
        """Panel by panel. Each changes only the next panel and the border's corner."""
        panels = [
            entries[offset : offset + height * (panel.stop - panel.start)].reshape(panel.stop - panel.start, height).T
            for panel, offset, height in zip(self._panels, self._offsets, self._heights, strict=False)
        ]
        self._factors, border = [], self._heights[-1]
        for i, (start, stop, reach) in enumerate(self._panels):
            L, failure = dpotrf(panels[i][: stop - start], lower=True)
            if failure:
                return False
            below, near = panels[i][stop - start :], reach - stop
            if len(below):
                below = dtrsm(1.0, L, below, side=1, lower=True, trans_a=1)
                update, following = dsyrk(1.0, below, lower=True), panels[i + 1]
                following[:near, :near] -= update[:near, :near]
                following[len(following) - border :, :near] -= update[near:, :near]
                panels[-1] -= update[near:, near:]
            self._factors.append((L, below))
        return True

    def _located(self, rows: Indices, columns: Indices, has_mirror: bool) -> Indices:
        """Where the entries of some blocks are stored. Those above the diagonal go to their mirror, or to a bin."""
        i, j = self._rank[rows][:, :, None], self._rank[columns][:, None, :]
        starts, stops, reaches = np.transpose(self._panels)
        # A block lies within one panel, so its first entry tells which.
        panel = np.searchsorted(stops, np.minimum(i[:, :1], j[:, :, :1]), side="right")
        is_in_border = np.maximum(i[:, :1], j[:, :, :1]) >= self._border
        skipped = np.where(is_in_border & (panel < len(stops) - 1), self._border - reaches[panel], 0)
        height = np.array(self._heights)[panel]
        first = self._offsets[panel] - starts[panel] * (height + 1) - skipped
        positions = first + np.minimum(i, j) * height + np.maximum(i, j)
        if has_mirror:
            return np.where(i >= j, positions, self._offsets[-1])
        return positions


def _meetings(first: Part, second: Part) -> list[_Meetings]:
    edges, one, other = np.nonzero(first.used[:, :, None] & second.used[:, None, :])
    keys = first.starts[edges, one] * (second.starts.max() + 1) + second.starts[edges, other]
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    groups = (order[starts[counts == count, None] + np.arange(count)] for count in np.unique(counts))
    return [_Meetings(edges[group], one[group], other[group]) for group in groups]


def _blocks(first: Part, second: Part, pair: _Pair) -> list[Array]:
    """The blocks of `H` between the unknowns of two parts."""
    (count, terms), others = first.starts.shape, second.starts.shape[1]
    a, b, c, d = first.shape.rows, first.shape.columns, second.shape.rows, second.shape.columns
    LL = (first.left.mT @ second.left / 2).reshape(count, terms, a, others, c)
    RR = (first.right @ second.right.mT).reshape(count, terms, b, others, d)
    LR = (first.left.mT @ second.right.mT / 2).reshape(count, terms, a, others, d)
    RL = (first.right @ second.left).reshape(count, terms, b, others, c)

    def summed(one: Array, other: Array, at: _Meetings) -> Array:
        """`Σ one ⊗ other` over each pair's meetings."""
        one, other = (M[at.edges, at.first, :, at.second].reshape(*at.edges.shape, -1) for M in (one, other))
        return one.mT @ other

    blocks = []
    for at in pair.meetings:
        block = summed(LL, RR, at).reshape(-1, a, c, b, d).transpose(0, 1, 3, 2, 4).copy()
        block += summed(LR, RL, at).reshape(-1, a, d, b, c).transpose(0, 1, 3, 4, 2)
        blocks.append(second.shape.gradients(first.shape.gradients(block.reshape(-1, a * b, c * d), axis=1)))
    return blocks


def _ordering(programme: Programme, blocks: list[tuple[Indices, Indices]]) -> tuple[Indices, list[_Panel], int]:
    """An order of `x`, its panels, and where the border starts. The last panel is the border.

    The border takes the unknown matrices that meet the most others: as many of them as makes the work least.
    """
    sizes = np.concatenate([np.full(each.count, shape.size) for each, shape in programme.shapes.items() if shape.size])
    starts = np.cumsum(sizes) - sizes
    one, other = (np.searchsorted(starts, np.concatenate([block[i][:, 0] for block in blocks])) for i in (0, 1))
    meets = coo_array((np.ones(2 * len(one), bool), (np.r_[one, other], np.r_[other, one])), (len(sizes),) * 2).tocsr()
    busiest = np.argsort(-np.diff(meets.indptr), kind="stable")
    counts = np.unique(np.geomspace(1, len(sizes), _BORDERS).round()) if programme.size > _LEAST_PANEL else [len(sizes)]
    plans = [_panels(meets, sizes, busiest[int(count) :]) for count in counts]
    inner, panels = min(plans, key=lambda plan: _work(plan[1]))
    order = np.concatenate([starts[i] + np.arange(sizes[i]) for i in (*inner, *np.setdiff1d(busiest, inner))])
    return order, panels, panels[-1].start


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
