"""One step of a moving-horizon estimator: open the window, solve it, commit it."""

import numpy as np

from ...arrays import Array, Indices
from ..estimate import Status
from ..stage import Stage
from ..window import (
    ACTIVE,
    BOUNDS,
    CALM,
    COUNT,
    DONE,
    HEAD,
    ITERATIONS,
    KEPT,
    OPEN,
    STREAK,
    TIME,
    Chain,
    Limits,
    Problem,
    Samples,
    Window,
)
from .active_set import INFEASIBLE, SOLVED, is_fixed, minimise, relax
from .compiler import inline, kernel
from .dense import copy, fill
from .passes import collect, make_column, respond, slot_of, unconstrained
from .recursion import contradicts, drive, measure, same_outputs, settled, slot
from .smoothing import make_record, move_probe, start_probe

BAD_DATA, CLASHED = -1, -2  # returned in place of a status
_MISSING, _UNDETERMINED, _RELAXED, _NOT_CONVERGED, _INCONSISTENT = (int(flag) for flag in Status if flag)


@kernel
def extend(chain: Chain, samples: Samples, stage: Stage, varies: bool, variances: Array, y: Array) -> None:
    """Add a record for the new sample, dropping the oldest if the window is full."""
    clock, (size, quantities, _, _) = chain.clock[OPEN], stage.columns
    if clock[COUNT] > chain.shape.horizon:
        clock[HEAD] = slot_of(chain, 0)
    else:
        clock[COUNT] += 1
    at = slot_of(chain, clock[COUNT] - 1)
    before, record = slot(chain.records, slot_of(chain, clock[COUNT] - 2)), slot(chain.records, at)
    make_record(stage, before, record, samples.scratch, y)
    fill(samples.scratch.sizes, 0.0, 0, stage.transition.shape[1])
    measure(stage, before, samples.scratch.sizes)
    for i in range(samples.sizes.shape[1]):
        samples.sizes[at, i] = samples.scratch.sizes[quantities + i] or stage.reach[quantities + i] or 1.0
    copy(samples.variances[at], variances, 0, len(variances))
    samples.varies[at] = varies
    for j in range(size if varies else 0):
        copy(samples.transitions[at, j], stage.transition[j], 0, stage.transition.shape[1])
        copy(samples.spans[at, j], stage.spans[j], 0, 2)
    clock[STREAK] = clock[STREAK] + 1 if same_outputs(before, y) and not varies else 0
    clock[CALM] = clock[CALM] + 1 if clock[STREAK] and settled(stage, before, record, clock[STREAK]) else 0


@kernel
def prepare(chain: Chain, samples: Samples, limits: Limits, problem: Problem) -> None:
    """Lay out the bounds for a new chain of records, and forget the columns of `M`."""
    shape, count, moves = chain.shape, chain.clock[OPEN, COUNT], problem.value
    for i in range(chain.owners[-1]):
        chain.column_of[chain.owners[i]] = -1
    chain.owners[-1] = 0
    fill(moves, 1.0, 0, len(moves))
    start_probe(chain.records.is_free[slot_of(chain, count - 1)], samples.probe)
    for sample in range(count - 1, -1, -1):
        move_probe(chain.stage, slot(chain.records, slot_of(chain, sample)), sample, samples.probe)
        collect(chain, sample, samples.probe[0], moves)
    for i in range(shape.n + shape.nf):
        problem.offsets[i] = np.nan if moves[shape.bounds + i] else limits.offsets[i]
    first_huber = shape.each - samples.variances.shape[1]
    for sample in range(count):
        at = slot_of(chain, sample)
        for i in range(shape.each + (0 if sample else shape.earlier)):
            row = shape.earlier + sample * shape.each + i if i < shape.each else i - shape.each
            low, high, softness, price = limits.low[i], limits.high[i], limits.softness[i], 1 / samples.sizes[at, i]
            if first_huber <= i < shape.each:
                variance = samples.variances[at, i - first_huber]
                high, softness, price = limits.huber * np.sqrt(variance), -variance, 0.0
                low = -high
            elif moves[row] or count < limits.needs[i]:
                price = 0.0
            problem.low[row], problem.high[row], problem.softness[row], problem.price[row] = low, high, softness, price


@kernel
def open_window(window: Window, stage: Stage, varies: bool, variances: Array) -> int:
    """Take in the sample in `window.y` and `window.u`, and smooth the new window. Returns its status so far."""
    chain, samples, y, clock = window.chain, window.samples, window.y, window.chain.clock
    status, time, slots = 0, clock[DONE, TIME], len(samples.y)
    for value in y:
        if np.isinf(value):
            return BAD_DATA
        status |= _MISSING if np.isnan(value) else 0
    for value in window.u:
        if not np.isfinite(value):
            return BAD_DATA
    failed_before = clock[OPEN, TIME] != time
    copy(clock[OPEN], clock[DONE], 0, clock.shape[1])
    clock[OPEN, TIME] += 1
    # Once every record of the window has settled, the next window has the same ones, and the same M.
    last = slot(chain.records, slot_of(chain, clock[OPEN, COUNT] - 1))
    steady = clock[OPEN, CALM] > chain.shape.horizon and not varies and same_outputs(last, y)
    if not steady:
        extend(chain, samples, stage, varies, variances, y)
    if failed_before or not steady:
        prepare(chain, samples, window.limits, window.problem)
    copy(samples.y[time % slots], y, 0, len(y))
    drive(stage, samples.history, time, y, window.u, samples.drives[time % slots])
    unconstrained(chain, samples, window.problem.free, False)
    last, values = slot(chain.records, slot_of(chain, clock[OPEN, COUNT] - 1)), chain.values[clock[OPEN, COUNT] - 1]
    broken = contradicts(stage.exact, last, stage.columns.outputs, values, values, samples.scratch.errors)
    return status | (_INCONSISTENT if broken else 0)


@inline
def _warm_start(window: Window) -> None:
    """Start from the last window's active bounds, moved along by a sample."""
    chain, active, shape = window.chain, window.active, window.chain.shape
    slid = shape.each if chain.clock[DONE, COUNT] > shape.horizon else 0
    count = 0
    for i in range(active.counts[KEPT]):
        row = int(active.kept[i, 0]) - slid
        if row >= shape.earlier and window.problem.price[row] > 0.0:
            if chain.column_of[row] < 0:
                make_column(chain, row, active.rows[:count])
            if not is_fixed(window.problem, row, chain.columns[chain.column_of[row], row]):
                active.rows[count], active.sides[count], count = row, active.kept[i, 1], count + 1
    active.counts[ACTIVE] = active.counts[BOUNDS] = count
    active.counts[ITERATIONS] = 0


@kernel
def commit(window: Window, status: int) -> int:
    """Accept `problem.value` as the open window's solution, and fill `window.result`. Returns the full status."""
    chain, problem, active, shape = window.chain, window.problem, window.active, window.chain.shape
    read, violation = shape.n + shape.nf, 0.0
    for row in range(shape.earlier + chain.clock[OPEN, COUNT] * shape.each):
        if problem.price[row] > 0.0 and (problem.softness[row] > 0.0 or status & (_RELAXED | _NOT_CONVERGED)):
            violation = max(violation, problem.value[row] - problem.high[row], problem.low[row] - problem.value[row])
    for i in range(read):
        value = problem.value[shape.bounds + i] + problem.offsets[i]
        if np.isnan(value):
            status |= _UNDETERMINED
        elif not status & (_RELAXED | _NOT_CONVERGED):  # so that not even rounding crosses a hard bound
            value = min(max(value, window.limits.box[0, i]), window.limits.box[1, i])
        window.result[i] = value
    window.result[read] = violation
    for i in range(active.counts[ACTIVE]):
        active.kept[i, 0], active.kept[i, 1], active.kept[i, 2] = active.rows[i], active.sides[i], active.multipliers[i]
    active.counts[KEPT] = active.counts[ACTIVE]
    arrivals = window.samples.arrivals
    solution = problem.free if status & _NOT_CONVERGED else problem.value  # a failed solve must not spoil later ones
    copy(arrivals[chain.clock[OPEN, TIME] % len(arrivals)], solution[shape.bounds + read :], 0, arrivals.shape[1])
    copy(chain.clock[DONE], chain.clock[OPEN], 0, chain.clock.shape[1])
    return status


@kernel
def step(window: Window, stage: Stage, varies: bool, variances: Array) -> int:
    """Take in a sample, and solve its window. Returns its status, or BAD_DATA or CLASHED, having changed nothing."""
    status = open_window(window, stage, varies, variances)
    if status == BAD_DATA:
        return status
    _warm_start(window)
    huber = len(variances) > 0
    outcome = minimise(window.chain, window.problem, window.active, huber, 0.0)
    if outcome == INFEASIBLE:
        if not window.limits.relax:
            return CLASHED
        status, outcome = status | _RELAXED, relax(window.chain, window.problem, window.active, huber)
    return commit(window, status | (0 if outcome == SOLVED else _NOT_CONVERGED))


@kernel
def run(
    window: Window, stage: Stage, varies: bool, variances: Array, y: Array, u: Array, results: Array, counts: Indices
) -> int:
    """Step over the samples, keeping each result, and its status, active bounds and iterations in `counts`.

    Returns how many were done: fewer than all if the bounds clashed.
    """
    for k in range(len(y)):
        copy(window.y, y[k], 0, y.shape[1])
        copy(window.u, u[k], 0, u.shape[1])
        counts[k, 0] = step(window, stage, varies, variances)
        if counts[k, 0] < 0:
            return k
        copy(results[k], window.result, 0, len(window.result))
        counts[k, 1], counts[k, 2] = window.active.counts[BOUNDS], window.active.counts[ITERATIONS]
    return len(y)


@kernel
def trajectory(window: Window, values: Array) -> None:
    """Fill `values` with the columns of each sample of the latest solved window; NaN where undetermined."""
    chain, samples, active, count = window.chain, window.samples, window.active, len(values)
    if count == 0:
        return
    if chain.clock[OPEN, TIME] != chain.clock[DONE, TIME]:
        copy(chain.clock[OPEN], chain.clock[DONE], 0, chain.clock.shape[1])
        prepare(chain, samples, window.limits, window.problem)
    first, stop, multipliers = chain.stage.columns.quantities, values.shape[1], chain.weights[2]
    unconstrained(chain, samples, window.problem.free, True)
    for sample in range(count):
        copy(values[sample], chain.values[sample], first, stop)
    for i in range(active.counts[KEPT]):
        multipliers[int(active.kept[i, 0])] = active.kept[i, 2]
    respond(chain, multipliers, 0, window.problem.value, True)
    fill(multipliers, 0.0, 0, len(multipliers))
    start_probe(chain.records.is_free[slot_of(chain, count - 1)], samples.probe)
    for sample in range(count - 1, -1, -1):
        move_probe(chain.stage, slot(chain.records, slot_of(chain, sample)), sample, samples.probe)
        for i in range(first, stop):
            values[sample, i] = np.nan if samples.probe[0, i] else values[sample, i] - chain.values[sample, i]


@kernel
def deviations(window: Window, spreads: Array) -> None:
    """Fill `spreads` with the posterior deviation of each bounded quantity of the open window; 0 if it is fixed."""
    chain = window.chain
    for row in range(len(spreads)):
        if chain.column_of[row] < 0:
            make_column(chain, row, window.active.rows[:0])
        variance = chain.columns[chain.column_of[row], row]
        spreads[row] = 0.0 if is_fixed(window.problem, row, variance) else np.sqrt(variance)
