"""What Python calls of a moving-horizon estimator's compiled code.

Each takes a window's handle. Rare work has entry points of its own, which keeps the time to compile them short.
"""

from typing import Any

import numpy as np

from ...arrays import Array
from ..estimate import Status
from ..stage import Stage
from ..window import (
    ACTIVE,
    BAD_DATA,
    BOUNDS,
    CLASHED,
    COUNT,
    DONE,
    FLAGS,
    ITERATIONS,
    KEPT,
    OPEN,
    RENEW,
    TIME,
    ActiveSet,
    Chain,
    Outcome,
    Problem,
    Window,
)
from .active_set import INFEASIBLE, SOLVED, is_fixed, minimise, rows_in_use
from .compiler import NO, YES, ZERO, compiled, inline
from .means import contradicts
from .passes import make_column, respond, slot_of, unconstrained
from .recursion import slot
from .relaxation import relax
from .sliding import extend, is_steady, prepare, set_clock, take_data
from .smoothing import move_probe, start_probe
from .vectors import copy, fill

_MISSING, _UNDETERMINED, _RELAXED, _NOT_CONVERGED, _INCONSISTENT = (int(flag) for flag in Status if flag)


@compiled
def advance(handle: Any, renewed: bool, solving: bool) -> Outcome:
    """Take in the sample in `window.y` and `window.u`, smooth the new window and, if `solving`, solve and commit it.

    In place of a status it may return BAD_DATA or CLASHED, or RENEW to ask for `renew` and then a `renewed` call.
    """
    window = handle.window
    chain, problem, active, flags = window.chain, window.problem, window.active, 0
    for value in window.y:
        flags |= BAD_DATA if np.isinf(value) else _MISSING if np.isnan(value) else 0
    for value in window.u:
        flags |= 0 if np.isfinite(value) else BAD_DATA
    if flags < 0:
        return BAD_DATA, 0.0, 0, 0
    if not renewed:
        if chain.clock[OPEN, TIME] != chain.clock[DONE, TIME] or not is_steady(chain, window.y):
            return RENEW, 0.0, 0, 0
        take_data(chain.clock, window.samples, chain.stage, window.y, window.u)
    unconstrained(chain, window.samples, problem.free, NO)
    last = chain.clock[OPEN, COUNT] - 1
    record, values = slot(chain.records, slot_of(chain, last)), chain.values[last]
    broken = contradicts(record, chain.stage.columns.outputs, values, values, window.samples.scratch.errors)
    active.counts[FLAGS] = flags | (_INCONSISTENT if broken else 0)
    if not solving:
        return 0, 0.0, 0, 0
    _warm_start(chain, problem, active)
    outcome = minimise(chain, problem, active, window.limits.huber > 0.0, 0.0)
    if outcome == INFEASIBLE:
        return CLASHED, 0.0, 0, 0
    return _commit(window, 0 if outcome == SOLVED else _NOT_CONVERGED)


@compiled
def renew(handle: Any, stage: Stage, varies: bool, variances: Array) -> None:
    """Open the next window where its records differ from those at hand."""
    window = handle.window
    set_clock(window.chain.clock, OPEN, DONE)
    if varies or not is_steady(window.chain, window.y):
        extend(window.chain, window.samples, stage, varies, variances, window.y)
    take_data(window.chain.clock, window.samples, stage, window.y, window.u)
    prepare(window.chain, window.samples, window.limits, window.problem)


@compiled
def solve_relaxed(handle: Any) -> Outcome:
    """Solve and commit an open window whose hard bounds clash."""
    window = handle.window
    outcome = relax(window.chain, window.problem, window.active, window.limits.huber > 0.0)
    return _commit(window, _RELAXED if outcome == SOLVED else _RELAXED | _NOT_CONVERGED)


@compiled
def commit(handle: Any, status: int) -> Outcome:
    """Commit an open window that another solver has solved."""
    return _commit(handle.window, status)


@inline
def _warm_start(chain: Chain, problem: Problem, active: ActiveSet) -> None:
    """Start from the last window's active bounds, moved along by a sample."""
    slid = chain.shape.each if chain.clock[DONE, COUNT] > chain.shape.horizon else 0
    count = 0
    for i in range(active.counts[KEPT]):
        row = int(active.kept[i, 0]) - slid
        if row >= chain.shape.earlier and problem.price[row] > 0.0:
            if chain.column_of[row] < 0:
                make_column(chain, row, active.rows[:count])
            if not is_fixed(problem, row, chain.columns[chain.column_of[row], row]):
                active.rows[count], active.sides[count], count = row, active.kept[i, 1], count + 1
    active.counts[ACTIVE] = active.counts[BOUNDS] = count
    active.counts[ITERATIONS] = 0


@inline
def _commit(window: Window, status: int) -> Outcome:
    """Accept `problem.value` as the open window's solution, and fill `window.result`."""
    chain, problem, active, shape = window.chain, window.problem, window.active, window.chain.shape
    read, violation, broken = shape.n + shape.nf, 0.0, status & (_RELAXED | _NOT_CONVERGED)
    for row in range(rows_in_use(chain) if broken else active.counts[BOUNDS]):
        at = row if broken else active.rows[row]
        if problem.price[at] > 0.0 and (broken or problem.softness[at] > 0.0):
            violation = max(violation, problem.value[at] - problem.high[at], problem.low[at] - problem.value[at])
    flags = status | active.counts[FLAGS]
    for i in range(read):
        value = problem.value[shape.bounds + i] + problem.offsets[i]
        if np.isnan(value):
            flags |= _UNDETERMINED
        elif not broken:  # so that not even rounding crosses a hard bound
            value = min(max(value, window.limits.box[0, i]), window.limits.box[1, i])
        window.result[i] = value
    for i in range(active.counts[ACTIVE]):
        active.kept[i, 0], active.kept[i, 1], active.kept[i, 2] = active.rows[i], active.sides[i], active.multipliers[i]
    active.counts[KEPT] = active.counts[ACTIVE]
    arrivals = window.samples.arrivals
    solution = problem.free if status & _NOT_CONVERGED else problem.value  # a failed solve must not spoil later ones
    copy(arrivals[chain.clock[OPEN, TIME] % len(arrivals)], solution[shape.bounds + read :], 0, arrivals.shape[1])
    set_clock(chain.clock, DONE, OPEN)
    return flags, violation, active.counts[BOUNDS], active.counts[ITERATIONS]


@compiled
def trajectory(handle: Any, values: Array) -> None:
    """Fill `values` with the columns of each sample of the latest solved window; NaN where undetermined."""
    window = handle.window
    chain, samples, active, count = window.chain, window.samples, window.active, len(values)
    set_clock(chain.clock, OPEN, DONE)
    first, stop, multipliers = chain.stage.columns.quantities, values.shape[1], chain.weights[2]
    unconstrained(chain, samples, window.problem.free, YES)
    for sample in range(count):
        copy(values[sample], chain.values[sample], first, stop)
    for i in range(active.counts[KEPT]):
        multipliers[int(active.kept[i, 0])] = active.kept[i, 2]
    respond(chain, multipliers, ZERO, window.problem.value, YES)
    fill(multipliers, 0.0, 0, len(multipliers))
    start_probe(chain.records.is_free[slot_of(chain, count - 1)], samples.probe)
    for sample in range(count - 1, -1, -1):
        move_probe(chain.stage, slot(chain.records, slot_of(chain, sample)), sample, samples.probe)
        for i in range(first, stop):
            values[sample, i] = np.nan if samples.probe[0, i] else values[sample, i] - chain.values[sample, i]


@compiled
def deviations(handle: Any, spreads: Array) -> None:
    """Fill `spreads` with the posterior deviation of each bounded quantity of the open window; 0 if it is fixed."""
    window = handle.window
    for row in range(len(spreads)):
        if window.chain.column_of[row] < 0:
            make_column(window.chain, row, window.active.rows[:0])
        variance = window.chain.columns[window.chain.column_of[row], row]
        spreads[row] = 0.0 if is_fixed(window.problem, row, variance) else np.sqrt(variance)
