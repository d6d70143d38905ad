"""Keeps `L D L'` of the active rows' block of `M`, with their softness added to its diagonal.

Bounds come first and have positive pivots; outliers follow and have negative ones. In that order the block can be
factored without exchanging rows.
"""

import numpy as np

from ...arrays import Array, Indices
from ..window import ACTIVE, BOUNDS, ActiveSet, Problem
from .compiler import inline, subroutine
from .vectors import add, copy, dot

_DEPENDENT = 2e-13  # a pivot below this, beside the terms that cancelled in it, is zero


@inline
def softness(problem: Problem, row: int, variance: float, give: float) -> float:
    """What a row adds to the diagonal. While bounds are relaxed, a hard one yields by `give` times its variance."""
    return problem.softness[row] if problem.softness[row] != 0.0 else give * variance


@inline
def back_substitute(L: Array, count: int, vector: Array) -> None:
    """`vector = L'⁻¹ vector`."""
    for i in range(count - 1, 0, -1):
        add(vector, -vector[i], L[i], 0, i)


@inline
def solve(active: ActiveSet, vector: Array) -> None:
    """`vector = (L D L')⁻¹ vector`."""
    count = active.counts[ACTIVE]
    for i in range(count):
        vector[i] -= dot(active.L[i], vector, 0, i)
    for i in range(count):
        vector[i] /= active.D[i]
    back_substitute(active.L, count, vector)


@inline
def factor_row(active: ActiveSet, at: int, column: Array, diagonal: float) -> float:
    """Fill row `at` of `L` for the bound with this `column` of `M`, and return its pivot."""
    row = active.L[at]
    for i in range(at):
        row[i] = column[active.rows[i]] - dot(active.L[i], row, 0, i)
    for i in range(at):
        scaled = row[i] / active.D[i]
        diagonal -= scaled * row[i]
        row[i] = scaled
    return diagonal


@subroutine
def combination(active: ActiveSet, columns: Array, column_of: Indices, at: int, variance: float) -> float:
    """Set `work` to the combination of the rows before `at` that comes nearest to the one factored there.

    Returns the sum of the deviations of all its terms, the row's own included.
    """
    copy(active.work, active.L[at], 0, at)
    back_substitute(active.L, at, active.work)
    total = np.sqrt(variance)
    for i in range(at):
        row = active.rows[i]
        total += abs(active.work[i]) * np.sqrt(columns[column_of[row], row])
    return total


@inline
def is_dependent(active: ActiveSet, columns: Array, column_of: Indices, at: int, variance: float, pivot: float) -> bool:
    """Whether the bound just factored at `at` is a combination of those before it."""
    return pivot < 1e-4 * variance and pivot <= _DEPENDENT * combination(active, columns, column_of, at, variance) ** 2


@inline
def move(active: ActiveSet, source: int, target: int) -> None:
    active.rows[target], active.sides[target] = active.rows[source], active.sides[source]
    active.multipliers[target] = active.multipliers[source]


@subroutine
def refactor(active: ActiveSet, problem: Problem, columns: Array, column_of: Indices, first: int, give: float) -> None:
    """Factor the rows from `first` on. Those whose side is 0 leave, as do dependent bounds with no multiplier."""
    at, bounds = first, min(first, active.counts[BOUNDS])
    for i in range(first, active.counts[ACTIVE]):
        move(active, i, at)
        row = active.rows[at]
        if active.sides[at] != 0.0:
            column = columns[column_of[row]]
            extra = softness(problem, row, column[row], give)
            pivot = factor_row(active, at, column, column[row] + extra)
            if extra < 0.0:
                active.D[at], at = min(pivot, 1e-15 * extra), at + 1
                continue
            if active.multipliers[at] != 0.0 or not is_dependent(active, columns, column_of, at, column[row], pivot):
                active.D[at], at, bounds = max(pivot, 1e-16 * column[row]), at + 1, bounds + 1
                problem.slack[row] = np.inf
                continue
        problem.slack[row] = 0.0
    active.counts[ACTIVE], active.counts[BOUNDS] = at, bounds
