"""The arrays in which a moving-horizon estimator keeps its window and solves it.

The window's unconstrained solution is the Kalman smoother's. Its *vector* lists the bounded quantities, and then what a
step needs: `x[k - lag]`, `f[k - f_lag]` and the next `z`. With `c` the smoother's vector and `M` its posterior
covariance with the bounded quantities, the constrained vector is `c - M λ`, for the active bounds' multipliers `λ`.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from ..limits import require_memory
from .bound_rows import BoundRows
from .recursion import Recursion
from .stage import Records, Scratch, Stage, aligned_zeros

# The columns of `clock`. Its row OPEN describes the window being solved, and is copied to DONE when that succeeds.
TIME, COUNT, HEAD, STREAK, CALM = range(5)
DONE, OPEN = range(2)
# The entries of `ActiveSet.counts`.
ACTIVE, BOUNDS, KEPT, ITERATIONS, CLASH, FLAGS = range(6)
# What a kernel may return in place of a status.
BAD_DATA, CLASHED, RENEW = -1, -2, -3
Outcome = tuple[int, float, int, int]  # status, violation, active bounds, iterations
_COLUMN_NUMBERS = 2**26  # no more of `M` than this is kept


class Shape(NamedTuple):
    """The sizes of a window."""

    horizon: int
    lag: int
    f_lag: int
    n: int
    nf: int
    each: int  # bounds for each sample
    earlier: int  # bounds on the states before the window
    bounds: int  # bounds in a full window


class Chain(NamedTuple):
    """The window's records, in a ring after the slot HEAD, and the columns of `M` that have been asked for."""

    shape: Shape
    stage: Stage  # the design's
    clock: Indices
    records: Records
    values: Array  # for each sample, the columns of its stage during a pass
    weights: Array  # working space for a pass
    columns: Array
    column_of: Indices  # for each bound, its row in `columns`, or -1
    owners: Indices  # for each row of `columns`, its bound; the last entry counts the rows in use


class Samples(NamedTuple):
    """What the window's samples brought: rings indexed by time, and what belongs to a slot of the records."""

    y: Array
    history: Array
    drives: Array
    arrivals: Array  # for each time, the z that the window before it predicted
    varies: Mask  # by slot: the sample had a plant of its own, which the next two hold
    transitions: Array
    spans: Indices
    sizes: Array  # by slot: the size of each bounded quantity
    variances: Array  # by slot: those of v, for a Huber loss
    scratch: Scratch
    probe: Array


class Limits(NamedTuple):
    """The rows of `BoundRows`, and the settings that go with them."""

    low: Array
    high: Array
    softness: Array
    needs: Indices
    huber: float
    offsets: Array  # the operating point of (x, f)
    box: Array  # the hard limits of (x, f)


class Problem(NamedTuple):
    """The open window's bounds, an entry for each. A Huber row has minus its variance for softness."""

    low: Array
    high: Array
    softness: Array
    price: Array  # 1 / size, for comparing violations; 0 for rows that cannot be violated
    offsets: Array  # added to (x, f): the operating point, or NaN where undetermined
    free: Array  # the vector `c`
    value: Array  # the vector `c - M λ`
    slack: Array  # a violation up to this is rounding
    shift: Array  # moves the hard bounds while they are relaxed
    previous: Array  # the values before a round of relaxing
    level: Array  # for a Huber row that is not active, its v at the current multipliers


class ActiveSet(NamedTuple):
    """The active bounds, then the outliers, with `L D L'` of their block of `M`."""

    counts: Indices
    rows: Indices
    sides: Array  # +1 high, -1 low
    multipliers: Array
    target: Array
    work: Array
    L: Array
    D: Array
    kept: Array  # the last solved window's rows, sides and multipliers


class Window(NamedTuple):
    """All of an estimator's online arrays."""

    chain: Chain
    samples: Samples
    limits: Limits
    problem: Problem
    active: ActiveSet
    y: Array  # the sample that is handed in
    u: Array
    result: Array  # (x, f)


def new_window(recursion: Recursion, rows: BoundRows, shape: Shape, huber: float) -> Window:
    """An empty window. Its rings have a spare slot each, so that a step that fails has overwritten nothing."""
    system, size, width = recursion.system, recursion.layout.size, recursion.width
    slots, read = shape.horizon + 3, shape.n + shape.nf
    length = shape.bounds + read + size
    capacity = min(shape.bounds, _COLUMN_NUMBERS // length) + 1
    require_memory(
        slots * (recursion.record_size() + (size + 2) * width) + capacity * (length + capacity),
        "This window",
        "Shorten the horizon: the arrival cost keeps what the earlier samples said.",
    )
    chain = Chain(
        shape,
        recursion.stage,
        np.zeros((2, 5), np.int64),
        recursion.records(slots),
        aligned_zeros(shape.horizon + 1, width),
        np.zeros((3, max(width, length))),
        np.zeros((capacity, length)),
        np.full(shape.bounds, -1),
        np.zeros(capacity + 1, np.int64),
    )
    samples = Samples(
        np.zeros((slots, len(system.outputs))),
        recursion.history(slots),
        aligned_zeros(slots, width),
        np.zeros((slots, size)),
        np.zeros(slots, bool),
        np.zeros((slots, size, width)),
        np.zeros((slots, size, 2), np.int64),
        np.zeros((slots, len(rows.low))),
        np.zeros((slots, rows.huber)),
        recursion.scratch(),
        np.zeros((3, width)),
    )
    offsets = np.concatenate([system.operating_point["x"], np.zeros(shape.nf)])
    limits = Limits(rows.low, rows.high, rows.softness, rows.needs, huber, offsets, np.array(rows.hard_box()))
    problem = Problem(*(np.zeros(length) for _ in Problem._fields))
    active = ActiveSet(
        np.zeros(6, np.int64),
        np.zeros(capacity, np.int64),
        *(np.zeros(capacity) for _ in range(4)),
        L=np.zeros((capacity, capacity)),
        D=np.zeros(capacity),
        kept=np.zeros((capacity, 3)),
    )  # type: ignore[misc]
    y, u = np.zeros(len(system.outputs)), np.zeros(len(system.inputs))
    return Window(chain, samples, limits, problem, active, y, u, np.zeros(read))
