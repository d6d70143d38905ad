"""The part of a sample that depends on the data: the mean of each column, from a record's gains."""

import numpy as np

from ...arrays import Array, Indices
from ..stage import Records, Stage
from .compiler import inline, subroutine
from .dense import largest
from .vectors import add, add_rows, fill

_CONTRADICTION = 1e-6  # the relative residual at which a noise-free equation counts as broken


@subroutine
def drive(stage: Stage, history: Array, time: int, y: Array, u: Array, values: Array) -> None:
    """Keep `u` in the ring `history`, and set `values` to what the data add to each column."""
    width, inputs = stage.transition.shape[1], len(u)
    fill(values, 0.0, 0, width)
    if inputs:
        now = history[time % len(history)]
        for j in range(inputs):
            now[j] = u[j] - stage.u_op[j]
        for i, lag in enumerate(stage.lags):
            past = history[(time - lag) % len(history)] if lag else now
            for j in range(inputs):
                add(values, past[j], stage.inputs[i * inputs + j], 0, width)
    for j in range(len(y)):
        if not np.isnan(y[j]):
            values[stage.columns.outputs + j] -= (y[j] - stage.y_op[j]) / stage.output_scales[j]


@inline
def correct(
    stage: Stage,
    transition: Array,
    spans: Indices,
    record: Records,
    mean: Array,
    values: Array,
    errors: Array,
    stop: int,
) -> None:
    """Add `mean` to the driven `values`, and use the record's gains. `errors` gets what each gain corrected.

    Of the quantities, only those before the column `stop` are computed.
    """
    (size, quantities, outputs, _), width, gains = stage.columns, transition.shape[1], record.gains
    for j in range(stage.copies):
        add(values, mean[j], transition[j], spans[j, 0], spans[j, 1])
    if quantities == size:
        add_rows(values, mean, transition, stage.copies, size, 0, width)
    else:
        for start, end in ((0, size), (quantities, stop), (outputs, width)):
            add_rows(values, mean, transition, stage.copies, size, start, end)
    used = 0
    while used < record.counts[0] and record.pivots[used] >= outputs:
        errors[used] = error = -values[record.pivots[used]]
        add(values, error, gains[used], outputs, width)
        used += 1
    add_rows(values, errors, gains, 0, used, 0, stop)
    for i in range(used, record.counts[0]):
        errors[i] = error = -values[record.pivots[i]]
        add(values, error, gains[i], 0, stop)


@inline
def contradicts(record: Records, first: int, mean: Array, values: Array, errors: Array) -> bool:
    """Whether the corrected `values` break a noise-free constraint that had nothing left to fix."""
    for i in range(len(record.spreads)):
        if record.spreads[i] == 0.0 and (i >= len(record.seen) or record.seen[i]):
            size = len(record.is_free)
            scale = max(largest(mean, size), largest(values, size), largest(errors, record.counts[0]))
            if abs(values[first + i]) > _CONTRADICTION * scale + 1e-12:
                return True
    return False
