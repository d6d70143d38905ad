"""Moves a window on by one sample: its records, its data, and the layout of its bounds."""

import numpy as np

from ...arrays import Array, Indices
from ..stage import Stage
from ..window import CALM, COUNT, DONE, HEAD, OPEN, STREAK, TIME, Chain, Limits, Problem, Samples
from .compiler import ZERO, inline, subroutine
from .means import drive
from .passes import collect, slot_of
from .recursion import measure, slot
from .settling import same_outputs, settled
from .smoothing import make_record, move_probe, start_probe
from .vectors import copy, fill


@inline
def set_clock(clock: Indices, target: int, source: int) -> None:
    for i in range(clock.shape[1]):
        clock[target, i] = clock[source, i]


@inline
def is_steady(chain: Chain, y: Array) -> bool:
    """Once all of a window's records have settled, the next window has the same ones, and the same `M`."""
    last = slot(chain.records, slot_of(chain, chain.clock[OPEN, COUNT] - 1))
    return chain.clock[OPEN, CALM] > chain.shape.horizon and same_outputs(last, y)


@inline
def take_data(clock: Indices, samples: Samples, stage: Stage, y: Array, u: Array) -> None:
    """Open the next window with this sample."""
    time = clock[DONE, TIME]
    clock[OPEN, TIME], at = time + 1, time % len(samples.y)
    copy(samples.y[at], y, 0, len(y))
    drive(stage, samples.history, time, y, u, samples.drives[at])


@subroutine
def extend(chain: Chain, samples: Samples, stage: Stage, varies: bool, variances: Array, y: Array) -> None:
    """Add a record for the new sample, dropping the oldest if the window is full."""
    clock, (size, quantities, _, _), width = chain.clock[OPEN], stage.columns, stage.transition.shape[1]
    if clock[COUNT] > chain.shape.horizon:
        clock[HEAD] = slot_of(chain, ZERO)
    else:
        clock[COUNT] += 1
    at = slot_of(chain, clock[COUNT] - 1)
    before, record = slot(chain.records, slot_of(chain, clock[COUNT] - 2)), slot(chain.records, at)
    make_record(stage, before, record, samples.scratch, y)
    measure(stage, before, samples.scratch.sizes)
    for i in range(samples.sizes.shape[1]):
        samples.sizes[at, i] = samples.scratch.sizes[quantities + i] or stage.reach[quantities + i] or 1.0
    copy(samples.variances[at], variances, 0, len(variances))
    samples.varies[at] = varies
    for j in range(size if varies else 0):
        copy(samples.transitions[at, j], stage.transition[j], 0, width)
        samples.spans[at, j, 0], samples.spans[at, j, 1] = stage.spans[j, 0], stage.spans[j, 1]
    clock[STREAK] = clock[STREAK] + 1 if same_outputs(before, y) and not varies else 0
    clock[CALM] = clock[CALM] + 1 if clock[STREAK] and settled(stage, before, record, clock[STREAK]) else 0


@subroutine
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
