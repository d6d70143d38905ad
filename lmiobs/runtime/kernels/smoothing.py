"""Passes over a chain of records, forward and back.

A record says how its sample's quantities, and the sources `b` that it started from, load on the next `b` and on the
sources that were set aside. So a backward pass is a chain of products, with nothing to invert.
"""

import numpy as np

from ...arrays import Array, Indices, Mask
from ...linalg.rank import TOLERANCE
from ..estimate import Status
from ..stage import Records, Scratch, Stage
from .compiler import inline, kernel, subroutine
from .dense import blank, gather, gram, largest
from .means import contradicts, correct, drive
from .recursion import constrain, load, predict, slot
from .vectors import add, add_rows, copy, dot, fill, scaled

_MISSING, _INCONSISTENT = int(Status.MISSING), int(Status.INCONSISTENT)


@inline
def _arbitrary(i: int) -> float:
    """Weights with no pattern that a plant could share."""
    return 1.0 + 0.5 * np.sin(1.0 + 2.399963 * i * i)


@subroutine
def make_record(stage: Stage, before: Records, record: Records, scratch: Scratch, y: Array) -> None:
    """Make the record of a sample with the outputs that `y` has, with all that a backward pass needs."""
    size, _, outputs, algebraic = stage.columns
    free = load(stage, before, record, scratch, y)
    constrain(stage, record, scratch, free, algebraic, outputs + len(stage.exact))
    constrain(stage, record, scratch, free, outputs, algebraic)
    predict(stage, record, scratch, free, outputs)
    kept = 0
    for i in range(record.counts[1]):
        if dot(record.rest[i], record.rest[i], size, outputs) > 0.0:
            copy(record.rest[kept], record.rest[i], size, outputs)
            kept += 1
    record.counts[1] = kept
    fill(record.lost, 0.0, size, outputs)
    for i in range(free):
        add(record.lost, _arbitrary(i), scratch.free[i], size, outputs)


@inline
def pull_back(record: Records, sources: Array, values: Array, stop: int) -> None:
    """Add to `values` what the next sample's `sources` contribute, up to the column `stop`."""
    size = len(record.is_free)
    add_rows(values, sources, record.factor, 0, size, size, stop)


@kernel
def start_probe(is_free: Mask, probe: Array) -> None:
    """Start, after the last sample, an arbitrary motion that the data cannot see. What it moves is undetermined."""
    size = len(is_free)
    for j in range(size):
        probe[0, size + j] = _arbitrary(j + 100) if is_free[j] else 0.0


@subroutine
def move_probe(stage: Stage, record: Records, index: int, probe: Array) -> None:
    """Take the probe back over a sample. `probe[0]` then holds its columns, with exact zeros where it does not move."""
    size, _, stop, _ = stage.columns
    moved, sources, terms = probe[0], probe[1], probe[2]
    copy(sources, moved[size:], 0, size)
    scaled(sources, 1 / max(largest(sources, size), 1e-300), sources, 0, size)
    fill(moved, 0.0, size, stop)
    fill(terms, 0.0, size, stop)
    for j in range(size + 1):
        row, weight = (record.factor[j], sources[j]) if j < size else (record.lost, _arbitrary(index + 200))
        if weight != 0.0:
            for column in range(size, stop):
                if abs(row[column]) > TOLERANCE * stage.reach[column]:
                    moved[column] += weight * row[column]
                    terms[column] += abs(weight * row[column])
    for column in range(size, stop):
        if abs(moved[column]) <= 10 * TOLERANCE * terms[column]:
            moved[column] = 0.0


@kernel
def forward(
    stage: Stage, records: Records, scratch: Scratch, history: Array, mean: Array, time: int, first: int,
    y: Array, u: Array, values: Array, status: Indices,
) -> None:  # fmt: skip
    """Filter the samples into the slots after `first`, keeping each one's columns in `values`."""
    for k in range(len(y)):
        record, errors = slot(records, first + k + 1), scratch.errors
        make_record(stage, slot(records, first + k), record, scratch, y[k])
        drive(stage, history, time + k, y[k], u[k], values[k])
        correct(stage, stage.transition, stage.spans, record, mean, values[k], errors, stage.columns.outputs)
        broken = contradicts(record, stage.columns.outputs, mean, values[k], errors)
        status[k] = (_INCONSISTENT if broken else 0) | (_MISSING if np.isnan(dot(y[k], y[k], 0, y.shape[1])) else 0)
        copy(mean, values[k], 0, len(mean))


@kernel
def backward(
    stage: Stage, records: Records, time: int, sources: Array, root: Array, probe: Array, pool: Array,
    values: Array, cov: Array,
) -> None:  # fmt: skip
    """Turn the filtered `values` into smoothed ones, with NaN where undetermined.

    `sources` is the estimate of the `b` after the last of them, and `root` a square root of its covariance.
    """
    size, quantities, stop, _ = stage.columns
    for k in range(len(cov) - 1, -1, -1):
        record = slot(records, k + 1)
        pull_back(record, sources, values[k], stop)
        copy(sources, values[k, size:], 0, size)
        rows = size + record.counts[1]
        for i in range(size):
            fill(pool[i], 0.0, size, stop)
            pull_back(record, root[i, size:], pool[i], stop)
        for i in range(size, rows):
            copy(pool[i], record.rest[i - size], size, stop)
        gram(pool, rows, quantities, cov[k])
        for i in range(size):
            fill(root[i], 0.0, size, size + i)
            gather(pool, rows, size + i, root[i], size + i, quantities)
        move_probe(stage, record, time + k, probe)
        for i in range(stop - quantities):
            if probe[0, quantities + i] != 0.0:
                values[k, quantities + i] = np.nan
                if i < cov.shape[1]:
                    blank(cov[k], i)
