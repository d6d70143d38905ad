"""The square-root recursion, in the terms of `runtime.stage`.

A sample's loadings sit in two pools of rows, one for white sources and one for free ones. Each constraint uses up one
source: a free one if any loads on it, else a white one, whose value is then the whitened innovation. Each entry of the
next `z` takes one more, which makes the next `F` triangular. Rows are only rotated within their pool, and free rows
subtracted from white ones, so covariances stay positive semidefinite and no noise is ever inverted.
"""

import numpy as np

from ...arrays import Array
from ...linalg.rank import TOLERANCE
from ..stage import LANES, Records, Scratch, Stage
from .compiler import ZERO, inline, subroutine, view
from .dense import clear_column, column_norm, gather, largest
from .vectors import add, add_rows, copy, dot, fill, scaled

_ROUNDING = 2e-13  # what an exact constraint leaves of a deviation that it has removed
_OVERFLOW = 1e120  # a deviation that has grown past this, in a long gap, is as good as infinite
_PENDING = -1.0  # in `spreads`


@view
def slot(records: Records, i: int) -> Records:
    """The record in slot `i`."""
    return Records(
        records.factor[i],
        records.is_free[i],
        records.gains[i],
        records.pivots[i],
        records.spreads[i],
        records.rest[i],
        records.lost[i],
        records.counts[i],
        records.seen[i],
    )


@inline
def load(stage: Stage, before: Records, record: Records, scratch: Scratch, y: Array) -> int:
    """Fill the pools from what was known `before`. Returns the number of free rows."""
    size, width = stage.transition.shape
    free = 0
    for i in range(size):
        F, row, share = before.factor[i], record.rest[i], 1.0
        fill(row, 0.0, 0, width)
        if dot(F, F, 0, size) > _OVERFLOW**2:
            share = 1 / largest(F, size)
        if before.is_free[i] or share != 1.0:
            row, free = scratch.free[free], free + 1
            fill(row, 0.0, 0, width)
        for j in range(stage.copies):
            if F[j] != 0.0:
                add(row, F[j], stage.transition[j], stage.spans[j, 0], stage.spans[j, 1])
        first = stage.copies
        while first < size and F[first] == 0.0:
            first += 1
        add_rows(row, F, stage.transition, first, size, 0, width)
        if stage.columns.quantities > size:
            row[size + i] = 1.0
        if share != 1.0:
            scaled(row, share, row, 0, width)
    for i in range(len(stage.white)):
        copy(record.rest[size + i], stage.white[i], 0, width)
    for i in range(len(stage.free)):
        copy(scratch.free[free + i], stage.free[i], 0, width)
    record.counts[0], record.counts[1] = 0, size + len(stage.white)
    fill(record.spreads, _PENDING, 0, len(record.spreads))
    for i in range(len(y)):
        record.seen[i] = not np.isnan(y[i])
        if not record.seen[i]:
            record.spreads[i] = 0.0
    fill(scratch.sizes, 0.0, 0, width)
    if stage.any_exact:
        measure(stage, before, scratch.sizes)
        copy(scratch.loaded, scratch.sizes, 0, width)
    return free + len(stage.free)


@subroutine
def measure(stage: Stage, before: Records, sizes: Array) -> None:
    """The size that each column would have if nothing in it cancelled: the yardstick for calling it zero."""
    size, width = stage.transition.shape
    fill(sizes, 0.0, 0, width)
    for j in range(size):
        variance = 0.0
        for i in range(size):
            variance += 0.0 if before.is_free[i] else before.factor[i, j] ** 2
        for column in range(stage.spans[j, 0], stage.spans[j, 1]):
            sizes[column] += variance * stage.transition[j, column] ** 2
    for column in range(width):
        sizes[column] = np.sqrt(sizes[column]) + column_norm(stage.white, len(stage.white), column)


@subroutine
def constrain(stage: Stage, record: Records, scratch: Scratch, free: int, start: int, stop: int) -> None:
    """Impose the constraints in the columns `start:stop`."""
    first, width = stage.columns.outputs, stage.transition.shape[1]
    for column in range(start, stop):
        if record.spreads[column - first] != _PENDING:
            clear_column(scratch.free, free, column)
    for _ in range(free):
        column = _use_free(stage, record, scratch, free, start, stop)
        if column < 0:
            break
        record.spreads[column - first] = np.inf
    for column in range(start, stop):
        if record.spreads[column - first] == _PENDING:
            count, rows = record.counts[0], record.counts[1]
            floor = TOLERANCE * scratch.sizes[column] if stage.exact[column - first] else 0.0
            record.spreads[column - first] = 0.0
            if not stage.exact[column - first] or column_norm(record.rest, rows, column) > floor:
                gain = record.gains[count]
                gather(record.rest, rows, column, gain, 0, width)
                if gain[column] > 0.0:
                    record.spreads[column - first] = gain[column]
                    scaled(gain, 1 / gain[column], gain, 0, width)
                    record.pivots[count], record.counts[0] = column, count + 1


@subroutine
def _use_free(stage: Stage, record: Records, scratch: Scratch, free: int, start: int, stop: int) -> int:
    """Give a free source to the column of `start:stop` that it loads most. Returns that column, or -1."""
    width = stage.transition.shape[1]
    best, most = -1, 0.0
    for column in range(start, stop):
        loading = column_norm(scratch.free, free, column)
        if loading <= TOLERANCE * stage.reach[column]:
            clear_column(scratch.free, free, column)
        elif loading > 1.37 * most:  # near ties go to the first, so that the choice can settle
            best, most = column, loading
    if best < 0:
        return -1
    count, rows = record.counts[0], record.counts[1]
    gain = record.gains[count]
    gather(scratch.free, free, best, gain, 0, width)
    scaled(gain, 1 / gain[best], gain, 0, width)
    gain[best] = 1.0
    # Not from `sizes`, for estimates of estimates would grow exponentially with the number of free sources.
    size = max(scratch.loaded[best], column_norm(record.rest, rows, best)) if stage.any_exact else 0.0
    for i in range(rows):
        if record.rest[i, best] != 0.0:
            add(record.rest[i], -record.rest[i, best], gain, 0, width)
    for column in range(width if size else 0):
        if gain[column] != 0.0:  # it may be all that is left of loadings that cancelled
            brought = size * max(abs(gain[column]), stage.reach[column] / most)
            scratch.sizes[column] = max(scratch.sizes[column], brought)
    record.pivots[count], record.counts[0] = best, count + 1
    return best


@inline
def predict(stage: Stage, record: Records, scratch: Scratch, free: int, stop: int) -> None:
    """Give each entry of the next `z` a source, carrying the columns up to `stop` along."""
    size = len(record.is_free)
    for column in range(size):
        record.is_free[column] = False
    for _ in range(free):
        column = _use_free(stage, record, scratch, free, ZERO, size)
        if column < 0:
            break
        record.is_free[column] = True
        copy(record.factor[column], record.gains[record.counts[0] - 1], 0, stop)
    rows = record.counts[1]
    for column in range(size if stage.any_exact else 0):  # states that are known exactly
        _clear_rounding(record.rest, rows, column, scratch.sizes[column])
    for column in range(size):
        if not record.is_free[column]:
            _clear_rounding(record.rest, rows, column, scratch.sizes[column])  # and those that the earlier ones fix
            start = column // LANES * LANES  # whole registers are quickest, and the columns that they add do no harm
            fill(record.factor[column], 0.0, 0, start)
            gather(record.rest, rows, column, record.factor[column], start, -(-stop // LANES) * LANES)


@inline
def _clear_rounding(rows: Array, count: int, column: int, size: float) -> None:
    if size > 0.0 and column_norm(rows, count, column) <= _ROUNDING * size:
        clear_column(rows, count, column)
