"""The fixed-interval smoother."""

from math import isqrt
from typing import Any

import numpy as np

from ..arrays import Array
from ..limits import require_memory
from ..model.noise import Noise, Prior
from ..model.system import System
from .estimate import Estimate, Status
from .layout import Layout
from .recursion import Recursion
from .varying import spans

_BLOCK_NUMBERS = 2**22  # the records of one block take about this many numbers


class Smoother:
    """Estimates every `x[j]` and `f[j]` of one log from all of its samples.

    A record is far larger than a row of results. So a long log is cut into blocks: the forward pass keeps only the
    state at each cut, and the backward pass makes each block's records again.
    """

    def __init__(self, system: System, noise: Noise, y: Array, u: Array, systems: list[Any], noises: list[Any]) -> None:
        layout, count = Layout(system), len(y)
        self._recursion = recursion = Recursion(system, noise, layout, layout.select(layout.x(), layout.f()), True)
        self._y, self._u = y, u
        self._systems, self._noises = systems, noises
        self._block = max(min(count, _BLOCK_NUMBERS // recursion.record_size()), isqrt(count), 1)
        numbers = self._block * recursion.record_size() + count * layout.n**2
        require_memory(numbers, "Smoothing this log", "Smooth it in shorter pieces.")
        self._records, self._scratch = recursion.records(self._block + 1), recursion.scratch()
        self._values = np.zeros((self._block, recursion.width))
        self._status = np.zeros(count, np.int64)

    def run(self, prior: Prior) -> Estimate:
        """The smoothed log."""
        from .kernels.smoothing import backward, start_probe

        recursion, records, count = self._recursion, self._records, len(self._y)
        system, n, (size, first, stop, _) = recursion.system, recursion.layout.n, recursion.columns
        mean, history, cuts, last = recursion.start(prior, records, 0), recursion.history(), [], 0
        for start in range(0, count, self._block):
            cuts.append((start, recursion.pack(mean, records, last), history.copy()))
            last = self._filter_block(*cuts[-1][:2], history, mean)

        sources, root, probe = np.zeros(size), np.zeros((size, first)), np.zeros((3, stop))
        root[:, size:] = np.diag(~records.is_free[last])
        start_probe(records.is_free[last], probe)
        pool = np.zeros((size + records.rest.shape[1], stop))
        x, f, cov = np.empty((count, n)), np.empty((count, stop - first - n)), np.empty((count, n, n))
        for cut, (start, known, history) in enumerate(reversed(cuts)):
            if cut:
                last = self._filter_block(start, known, history, mean)
            at = slice(start, start + last)
            backward(recursion.stage, records, start, sources, root, probe, pool, self._values, cov[at])
            x[at] = self._values[:last, first : first + n] + system.operating_point["x"]
            f[at] = self._values[:last, first + n : stop]
        self._status[np.isnan(x).any(axis=1) | np.isnan(f).any(axis=1)] |= Status.UNDETERMINED
        return Estimate(system, x, f, cov, self._status)

    def _filter_block(self, start: int, known: dict[str, Array], history: Array, mean: Array) -> int:
        """Fill the records with the block from `start`, moving `history` and `mean` past it. Returns its length."""
        from .kernels.smoothing import forward

        block = slice(start, start + self._block)
        y, u, status = self._y[block], self._u[block], self._status[block]
        mean[:] = self._recursion.unpack(known, self._records, 0)
        for at, system, noise in spans(len(y), self._systems[block], self._noises[block]):
            stage = self._recursion.stage_for(system, noise)
            state = self._records, self._scratch, history, mean
            forward(stage, *state, start + at.start, at.start, y[at], u[at], self._values[at], status[at])
        return len(y)
