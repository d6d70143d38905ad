"""The fixed-interval smoother."""

from math import isqrt
from typing import Any

import numpy as np

from ...arrays import Numbers
from ...core.binding import Data, Program
from ...errors import warn
from ...limits import require_memory
from ...model.noise import Prior
from ...model.signals import as_signal, index_of
from ..compiled import Online
from ..estimate import Estimate, Status
from ..estimator import Samples
from ..recursion.changes import bad_matrix
from ..recursion.equations import Equations
from ..recursion.estimator import data_fields, read_samples, warn_if_implausible
from ..recursion.layout import Layout
from ..recursion.model import Model

_BLOCK_NUMBERS = 2**20  # the records of one block take about this many numbers


def smooth_log(equations: Equations, prior: Prior, y: Numbers, u: Numbers, **given: Any) -> Estimate:
    """Every `x[j]` and `f[j]` of one log, from all of its samples. `given` has the other arguments of `smooth`."""
    model, system = Model(equations, Layout(equations)), equations.system
    count = len(as_signal(y, "y", system.outputs, missing=True, beside=system.inputs))
    state = Online(_program(model, prior, count))
    samples = read_samples(model, state, y, u, **given)
    rows = _smoothed(model, state, samples)
    warn_if_implausible(system, rows["innovation"], 0, prior.assumed, True)
    if rows["spoiled"].size:
        rows["status"] |= Status.NOT_CONVERGED
        warn(
            f"At sample {rows['spoiled'][0]}, rounding errors may have passed for information, so the whole trajectory "
            "is flagged NOT_CONVERGED. If an unstable plant grew over a gap there, smooth the log before the gap and "
            "the log after it apart. If an equation has no noise, give it a little."
        )
    estimate = Estimate(system, rows["x"], rows["f"], rows["cov"], rows["status"].astype(np.int64))
    estimate.index = index_of(y)
    return estimate


def _program(model: Model, prior: Prior, count: int) -> Program:
    layout, n, p = model.layout, model.layout.n, len(model.system.outputs)
    record = (3 * layout.size + layout.signals + p) * (2 * layout.size + layout.signals + p)
    balanced = isqrt(count * layout.size**2 // record)  # the cuts between such blocks take as much room as one
    block = max(min(count, _BLOCK_NUMBERS // record), balanced, 1)
    require_memory(2 * block * record + count * n * n, "Smoothing this log", "Smooth it in shorter pieces.")
    fields = {
        "model": model.fields(layout.select(layout.x(), layout.f()), prior, smoothing=True),
        **{"states": n, "unknowns": layout.nf, "block": block, "offsets": model.offsets},
    }
    return Program("smoother", fields, model.signals, {"x": (n,), "f": (layout.nf,), "cov": (n, n), "innovation": (p,)})


def _smoothed(model: Model, state: Online, samples: Samples) -> dict[str, Any]:
    """The forward pass keeps only what is known at each cut, and the backward pass makes each block's records again."""
    count, block, clock = len(samples.y), state.program.fields["block"], state.c.clock
    fields = {"y": samples.y, "u": samples.u, "p": samples.p} | dict(data_fields(model, state, samples))
    data, mean = Data(state.program, count, fields), state.view(state.c.mean, model.layout.size)
    last_p = state.view(state.c.recursion.cell.last, samples.p.shape[1])

    def filter_block(start: int, known: Any) -> int:
        model.unpack(state, mean, known)
        clock.seen = clock.start = start
        clock.input, last_p[:] = start % len(known["history"]), samples.p[start - 1]
        stop = min(start + block, count)
        if (refused := state.run(data, start, stop)) < stop:
            raise bad_matrix(samples.changes, refused, refused)
        return stop

    cuts, stop = {}, 0
    for start in range(0, count, block):
        cuts[start] = model.pack(state, mean, stop - clock.start)
        stop = filter_block(start, cuts[start])
    spoiled = np.flatnonzero(data.results["status"] & Status.NOT_CONVERGED)  # the way back flags only single samples
    state.call("turn")
    for start, known in reversed(cuts.items()):
        state.call("return", data.c, start, stop if start == clock.start else filter_block(start, known))
    return data.results | {"spoiled": spoiled}
