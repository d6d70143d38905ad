"""The loop of a fixed-gain observer."""

import numpy as np

from ...arrays import Array, Indices
from .compiler import inline, kernel

MISSING = 1  # Status.MISSING
_RUNAWAY = 1e150  # a prediction gets this large only in a very long gap, on an unstable plant


@inline
def _combine(weights: Array, back: Indices, ring: Array, now: int, total: Array) -> None:
    """`total = Σ weights[j] ring[now - back[j]]`, four terms at a time. A negative index wraps round the ring."""
    for i in range(np.uint64(len(total))):
        total[i] = 0.0
    for j in range(0, len(back), 4):
        a, b, c, d = ring[now - back[j]], ring[now - back[j + 1]], ring[now - back[j + 2]], ring[now - back[j + 3]]
        wa, wb, wc, wd = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(np.uint64(len(total))):
            total[i] += a * wa[i] + b * wb[i] + c * wc[i] + d * wd[i]


@inline
def _shift(target: Array, at: int, source: Array, start: int, offset: Array, sign: float) -> None:
    """Copy as many entries as `offset` has, adding it with the `sign`."""
    for i in range(np.uint64(len(offset))):
        target[np.uint64(at) + i] = source[np.uint64(start) + i] + sign * offset[i]


@kernel
def observe(
    update: tuple[Array, Indices],
    prediction: tuple[Array, Indices],
    operating_point: tuple[Array, Array, Array, Array],
    order: int,
    ring: Array,
    now: int,
    scratch: tuple[Array, Array],
    y: Array,
    u: Array,
    x: Array,
    f: Array,
    status: Indices,
) -> int:
    """Fill `x`, `f` and `status` for each sample. `ring` holds the recent rows `(z, u, y)`; the newest is at `now`."""
    u_op, y_op, x_op, f_op = operating_point
    total, predicted = scratch
    first_y = order + len(u_op)
    for k in range(len(y)):
        _shift(ring, now + order, u[k], 0, u_op, -1.0)
        status[k] = 0
        for i in range(len(y_op)):
            missing = np.isnan(y[k, i])
            ring[now + first_y + i] = 0.0 if missing else y[k, i] - y_op[i]
            status[k] |= MISSING * missing
        if status[k]:
            _combine(prediction[0], prediction[1], ring, now, predicted)
            for i in range(len(y_op)):
                if np.isnan(y[k, i]) and abs(predicted[i]) < _RUNAWAY:
                    ring[now + first_y + i] = predicted[i]
        _combine(update[0], update[1], ring, now, total)
        _shift(x[k], 0, total, order, x_op, 1.0)
        _shift(f[k], 0, total, order + len(x_op), f_op, 1.0)
        now += first_y + len(y_op)
        if now == len(ring):
            now = 0
        for i in range(np.uint64(order)):
            ring[np.uint64(now) + i] = total[i] if abs(total[i]) < np.inf else 0.0
    return now
