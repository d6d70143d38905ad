"""The dual active-set method for a window's bounds and Huber loss.

The multipliers stay feasible throughout, and each move raises the dual objective, so no set of rows comes back. A
violated bound enters; a bound whose multiplier reaches zero leaves. A bound that depends on the active ones takes the
place of one of them, and if it cannot, they clash.

A Huber loss limits the multiplier `v / variance` of each measurement. One that reaches its limit is an outlier, and
enters like a soft bound whose softness is minus that variance, which takes the measurement's weight away.
"""

import numpy as np

from ...arrays import Array, Indices
from ..window import ACTIVE, BOUNDS, CLASH, COUNT, ITERATIONS, OPEN, ActiveSet, Chain, Problem
from .compiler import ZERO, inline, subroutine
from .dense import largest
from .factor import combination, factor_row, is_dependent, move, refactor, softness, solve
from .passes import make_column
from .vectors import add, copy, fill

SOLVED, INFEASIBLE, UNSOLVED = range(3)
_FIXED = 1e-13  # a quantity whose deviation is below this, beside its size, is fixed by exact equations


@inline
def _limit(problem: Problem, row: int, side: float) -> float:
    return (problem.high[row] if side > 0 else problem.low[row]) - problem.shift[row]


@inline
def rows_in_use(chain: Chain) -> int:
    """How many bounds the open window has."""
    return chain.shape.earlier + chain.clock[OPEN, COUNT] * chain.shape.each


@inline
def is_fixed(problem: Problem, row: int, variance: float) -> bool:
    """Whether no noise can move a bounded quantity that has this posterior `variance`."""
    return variance * problem.price[row] ** 2 <= _FIXED**2


@subroutine
def minimise(chain: Chain, problem: Problem, active: ActiveSet, huber: bool, give: float) -> int:
    """Solve the window, starting from the rows in `active`, whose columns of `M` must be at hand."""
    counts, columns, column_of, rows = active.counts, chain.columns, chain.column_of, rows_in_use(chain)
    fill(problem.slack, 0.0, 0, rows)
    fill(active.multipliers, 0.0, 0, counts[ACTIVE])
    if huber:
        fill(problem.level, 0.0, 0, rows)
        counts[ACTIVE] = counts[BOUNDS]
    refactor(active, problem, columns, column_of, ZERO, give)
    entered = -1
    for _ in range(10 * rows + 50):
        for i in range(counts[ACTIVE]):
            active.target[i] = problem.free[active.rows[i]] - _limit(problem, active.rows[i], active.sides[i])
        solve(active, active.target)
        step = _first_to_leave(problem, active)
        outlier = -1
        if huber or step == 1.0:
            copy(problem.value, problem.free, 0, len(problem.free))
            for i in range(counts[ACTIVE]):
                add(problem.value, -active.target[i], columns[column_of[active.rows[i]]], 0, len(problem.free))
        if huber:
            step, outlier = _move_levels(problem, rows, step)
        first = _move_multipliers(problem, active, step)
        if outlier >= 0:
            if counts[ACTIVE] + 1 >= len(columns):
                return UNSOLVED
            if column_of[outlier] < 0:
                make_column(chain, outlier, active.rows[: counts[ACTIVE]])
            active.rows[counts[ACTIVE]], active.sides[counts[ACTIVE]] = outlier, np.sign(problem.level[outlier])
            problem.slack[outlier] = np.inf
            counts[ACTIVE] += 1
        elif step == 1.0 and huber:
            first = _release_outlier(problem, active, columns, column_of)
        if first < counts[ACTIVE]:
            at_once = step == 0.0 and first < counts[BOUNDS] and active.rows[first] == entered
            refactor(active, problem, columns, column_of, first, give)
            if at_once:  # it entered on a rounding error, and would again
                problem.slack[entered] = 1e3 * _rounding(problem, entered, columns[column_of[entered], entered])
            entered = -1
        else:
            entered = _most_violated(problem, rows)
            if entered < 0:
                return SOLVED if _is_optimal(problem, active, columns, column_of, give) else UNSOLVED
            if counts[ACTIVE] + 1 >= len(columns):
                return UNSOLVED
            if column_of[entered] < 0:
                make_column(chain, entered, active.rows[: counts[ACTIVE]])
            if not _enter(problem, active, columns, column_of, entered, give):
                return INFEASIBLE
        counts[ITERATIONS] += 1
    return UNSOLVED


@inline
def _violation(problem: Problem, row: int) -> float:
    value = problem.value[row] + problem.shift[row]
    return max(value - problem.high[row], problem.low[row] - value)


@inline
def _rounding(problem: Problem, row: int, variance: float) -> float:
    return 1e-13 * (np.sqrt(variance) + abs(problem.free[row]) + abs(problem.value[row]))


@inline
def _most_violated(problem: Problem, rows: int) -> int:
    worst, most = -1, 0.0
    for row in range(rows):
        excess = _violation(problem, row) - problem.slack[row]
        if excess > 0.0 and excess * problem.price[row] > most:
            worst, most = row, excess * problem.price[row]
    return worst


@inline
def _reach(problem: Problem, active: ActiveSet, i: int) -> float:
    """The share of the way to its target at which a bound's multiplier is zero; 1 if it keeps its sign."""
    row, now, target = active.rows[i], active.multipliers[i], active.target[i]
    if active.sides[i] * target >= 0.0 or problem.low[row] == problem.high[row]:
        return 1.0
    return min(max(now / (now - target), 0.0), 1 - 1e-16)


@inline
def _first_to_leave(problem: Problem, active: ActiveSet) -> float:
    step = 1.0
    for i in range(active.counts[BOUNDS]):
        step = min(step, _reach(problem, active, i))
    return step


@inline
def _move_multipliers(problem: Problem, active: ActiveSet, step: float) -> int:
    """Go `step` of the way to the target, and mark the bounds that leave. Returns the first of them."""
    first = active.counts[ACTIVE]
    for i in range(first - 1, -1, -1):
        if step == 1.0:
            active.multipliers[i] = active.target[i]
        elif i < active.counts[BOUNDS] and _reach(problem, active, i) <= step:
            active.sides[i], first = 0.0, i
        else:
            active.multipliers[i] += step * (active.target[i] - active.multipliers[i])
    return first


@subroutine
def _move_levels(problem: Problem, rows: int, step: float) -> tuple[float, int]:
    """Shorten the `step` to where a measurement first becomes an outlier. Returns the step, and that row or -1."""
    outlier = -1
    for row in range(rows):
        value, limit = problem.value[row], problem.high[row]
        if problem.softness[row] < 0.0 and problem.slack[row] == 0.0 and abs(value) > limit * (1 + 1e-9):
            reach = max((np.sign(value) * limit - problem.level[row]) / (value - problem.level[row]), 0.0)
            if reach < step:
                step, outlier = reach, row
    for row in range(rows):
        if problem.softness[row] < 0.0 and problem.slack[row] == 0.0:
            problem.level[row] += step * (problem.value[row] - problem.level[row])
    return step, outlier


@subroutine
def _release_outlier(problem: Problem, active: ActiveSet, columns: Array, column_of: Indices) -> int:
    """Mark the outlier that is furthest inside its limit, if one is, and return its place."""
    place, most = active.counts[ACTIVE], 1e-8
    for i in range(active.counts[BOUNDS], active.counts[ACTIVE]):
        inside = active.sides[i] * active.multipliers[i] * np.sqrt(-problem.softness[active.rows[i]])
        if inside > most:
            place, most = i, inside
    if place < active.counts[ACTIVE]:
        problem.level[active.rows[place]] = active.sides[place] * problem.high[active.rows[place]]
        active.sides[place] = 0.0
    return place


@subroutine
def _enter(problem: Problem, active: ActiveSet, columns: Array, column_of: Indices, row: int, give: float) -> bool:
    """Make the violated bound `row` active, or find that it is met but for rounding. False if it cannot be met."""
    counts, column = active.counts, columns[column_of[row]]
    variance, violation = column[row], _violation(problem, row)
    side = 1.0 if problem.value[row] > _limit(problem, row, 1.0) else -1.0
    counts[CLASH] = row
    if is_fixed(problem, row, variance):
        fill(active.work, 0.0, 0, counts[BOUNDS])
        problem.slack[row] = 2 * violation
        rounding = 1e-9 * (largest(problem.free, len(problem.free)) + 1 / problem.price[row])
        return give > 0.0 or problem.softness[row] > 0.0 or violation <= rounding
    if violation <= _rounding(problem, row, variance):
        problem.slack[row] = 2 * _rounding(problem, row, variance)
        return True
    diagonal, multiplier = variance + softness(problem, row, variance, give), 0.0
    while True:
        at = counts[BOUNDS]
        pivot = factor_row(active, at, column, diagonal)
        if not is_dependent(active, columns, column_of, at, variance, pivot):
            break
        deviations = combination(active, columns, column_of, at, variance)
        terms = abs(problem.free[row])
        leaving, step = -1, np.inf
        for i in range(at):
            other, rate = active.rows[i], side * active.sides[i] * active.work[i]
            terms += abs(rate * problem.free[other])
            if abs(rate) * np.sqrt(columns[column_of[other], other]) <= 1e-8 * deviations:
                active.work[i] = 0.0
            elif rate > 0.0 and problem.low[other] < problem.high[other] and abs(active.multipliers[i]) < step * rate:
                leaving, step = i, abs(active.multipliers[i]) / rate
        if multiplier == 0.0 and violation <= 1e-10 * (deviations + terms):
            problem.slack[row] = 2 * violation
            refactor(active, problem, columns, column_of, at, give)
            return True
        if leaving < 0:
            return False
        add(active.multipliers, -side * step, active.work, 0, at)
        multiplier, active.sides[leaving] = multiplier + side * step, 0.0
        refactor(active, problem, columns, column_of, leaving, give)
    for i in range(counts[ACTIVE], at, -1):
        move(active, i - 1, i)
    active.rows[at], active.sides[at], active.multipliers[at], active.D[at] = row, side, multiplier, pivot
    problem.slack[row] = np.inf
    counts[ACTIVE], counts[BOUNDS] = counts[ACTIVE] + 1, at + 1
    if counts[ACTIVE] > at + 1:
        refactor(active, problem, columns, column_of, at + 1, give)
    return True


@inline
def _is_optimal(problem: Problem, active: ActiveSet, columns: Array, column_of: Indices, give: float) -> bool:
    """Whether each active row is at its limit, by `M` itself and not its factors. The loop has checked the rest."""
    error = moved = 0.0  # both in deviations
    for i in range(active.counts[ACTIVE]):
        row = active.rows[i]
        variance, limit = columns[column_of[row], row], _limit(problem, row, active.sides[i])
        residual = problem.value[row] - softness(problem, row, variance, give) * active.multipliers[i] - limit
        deviation = np.sqrt(variance + abs(problem.softness[row]))
        error += max(abs(residual) - 1e-12 * abs(limit), 0.0) / deviation
        moved += abs(problem.free[row] - problem.value[row]) / deviation
    return error <= 1e-7 * (1 + moved) and np.isfinite(problem.value[-1])
