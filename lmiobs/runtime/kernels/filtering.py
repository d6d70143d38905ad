"""The Kalman filter's loop over samples."""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...linalg.rank import TOLERANCE
from ..estimate import Status
from ..stage import Records, Scratch, Stage
from .compiler import inline, kernel
from .dense import blank, clear_column, column_norm, gram
from .means import contradicts, correct, drive
from .recursion import constrain, load, predict, slot
from .settling import may_have_settled, same_outputs, settled
from .vectors import copy

TIME, HEAD, STREAK, STEADY = range(4)  # the entries of `clock`
_MISSING, _UNDETERMINED, _INCONSISTENT = int(Status.MISSING), int(Status.UNDETERMINED), int(Status.INCONSISTENT)


class Memory(NamedTuple):
    """A filter's online state."""

    clock: Indices
    mean: Array
    history: Array
    records: Records  # two slots: the latest sample's, at HEAD, and the one before
    scratch: Scratch
    # These follow from the latest record:
    offsets: Array  # added to each quantity: its operating point, or NaN if it is undetermined
    cov: Array
    constant: Array  # one number: the part of the log-likelihood that does not depend on the data


class Rows(NamedTuple):
    """The results, a row per sample."""

    x: Array
    f: Array
    cov: Array
    status: Indices
    innovation: Array
    log_density: Array


@inline
def _update(stage: Stage, memory: Memory, x_op: Array, use_algebraic: bool, y: Array) -> None:
    """Make the record of a sample with the outputs that `y` has."""
    clock, scratch, (size, quantities, outputs, algebraic) = memory.clock, memory.scratch, stage.columns
    before, record = slot(memory.records, clock[HEAD]), slot(memory.records, 1 - clock[HEAD])
    end = outputs + len(stage.exact)
    free = load(stage, before, record, scratch, y)
    if use_algebraic and end > algebraic:
        constrain(stage, record, scratch, free, algebraic, end)
    constrain(stage, record, scratch, free, outputs, algebraic)
    _read(stage, record, memory, x_op, free)
    if not use_algebraic:
        for column in range(quantities, outputs):  # they have been read, and must not be corrected again
            clear_column(record.rest, record.counts[1], column)
            clear_column(scratch.free, free, column)
        constrain(stage, record, scratch, free, algebraic, end)
    predict(stage, record, scratch, free, size)
    clock[STREAK] = clock[STREAK] + 1 if same_outputs(before, y) else 0
    clock[STEADY] = (
        clock[STREAK] > 0 and may_have_settled(before, record) and settled(stage, before, record, clock[STREAK])
    )
    clock[HEAD] = 1 - clock[HEAD]


@inline
def _read(stage: Stage, record: Records, memory: Memory, x_op: Array, free: int) -> None:
    first, n = stage.columns.quantities, len(x_op)
    gram(record.rest, record.counts[1], first, memory.cov)
    for i in range(len(memory.offsets)):
        memory.offsets[i] = x_op[i] if i < n else 0.0
        if free and column_norm(memory.scratch.free, free, first + i) > TOLERANCE * stage.reach[first + i]:
            memory.offsets[i] = np.nan
            if i < n:
                blank(memory.cov, i)
    memory.constant[0] = 0.0
    for i, scale in enumerate(stage.output_scales):
        if 0.0 < record.spreads[i] < np.inf:
            memory.constant[0] -= np.log(np.sqrt(2 * np.pi) * record.spreads[i] * scale)


@kernel
def filter_samples(
    stage: Stage, memory: Memory, x_op: Array, use_algebraic: bool, y: Array, u: Array, rows: Rows
) -> None:
    """Move `memory` over the samples, and fill `rows`."""
    clock, values, errors, mean = memory.clock, memory.scratch.values, memory.scratch.errors, memory.mean
    size, quantities, outputs, algebraic = stage.columns
    n, cov = len(x_op), memory.cov
    record = slot(memory.records, clock[HEAD])
    for k in range(len(y)):
        if not (clock[STEADY] and same_outputs(record, y[k])):
            _update(stage, memory, x_op, use_algebraic, y[k])
            record = slot(memory.records, clock[HEAD])
        drive(stage, memory.history, clock[TIME], y[k], u[k], values)
        correct(stage, stage.transition, stage.spans, record, mean, values, errors, outputs)
        status = _INCONSISTENT if stage.any_exact and contradicts(record, outputs, mean, values, errors) else 0
        copy(mean, values, 0, size)
        clock[TIME] += 1

        copy(rows.cov[k, 0], cov[0], 0, n * n)  # all rows at once: they lie end to end
        total = 0.0
        for i in range(n):
            rows.x[k, i] = values[quantities + i] + memory.offsets[i]
            total += memory.offsets[i]
        for i in range(n, outputs - quantities):
            rows.f[k, i - n] = values[quantities + i] + memory.offsets[i]
            total += memory.offsets[i]
        for i in range(algebraic - outputs):
            rows.innovation[k, i] = np.nan
            status |= 0 if record.seen[i] else _MISSING
        rows.status[k] = status | (_UNDETERMINED if np.isnan(total) else 0)
        rows.log_density[k] = memory.constant[0]
        for i in range(record.counts[0]):
            output = record.pivots[i] - outputs
            if 0 <= output < algebraic - outputs and record.spreads[output] < np.inf:
                rows.innovation[k, output] = whitened = errors[i] / record.spreads[output]
                rows.log_density[k] -= 0.5 * whitened**2


@kernel
def remake_record(stage: Stage, memory: Memory, x_op: Array, use_algebraic: bool, y: Array) -> None:
    """Make the record of a steady filter that is being resumed."""
    _update(stage, memory, x_op, use_algebraic, y)
