"""Where each signal of a plant sits in the stacked state."""

from itertools import pairwise

import numpy as np

from ..arrays import Array, Indices
from ..limits import MAX_STACKED, require_within
from ..model.system import System


class Layout:
    """Places the signals of a plant: in `z`, and in the vector `(z, f[k], x[k+1], w[k], v[k])` that is read out.

    `z` holds `x[k-depth], ..., x[k]`, then `f[k-f_depth], ..., f[k-1]`.
    """

    def __init__(self, system: System, depth: int = 0, f_depth: int = 0) -> None:
        self.depth, self.f_depth = max(depth, system.state_delay), f_depth
        self.n, self.nf = len(system.states), len(system.unknowns)
        self.states = self.n * (self.depth + 1)
        self.size = self.states + self.nf * f_depth
        require_within(
            self.size,
            MAX_STACKED,
            "The number of states, with their delayed copies,",
            "Sample more slowly, ask for a shorter lag, or use design_observer, which needs no copies.",
        )
        ends = np.cumsum([self.size + self.nf, self.n, system.Bw.shape[1], system.Dv.shape[1]])
        self.x_next, self.w, self.v = (np.arange(start, stop) for start, stop in pairwise(ends))
        self.signals = int(ends[-1])

    def x(self, lag: int = 0) -> Indices:
        """Where `x[k - lag]` is; the lag may be -1."""
        return self.x_next if lag < 0 else self.n * (self.depth - lag) + np.arange(self.n)

    def f(self, lag: int = 0) -> Indices:
        """Where `f[k - lag]` is."""
        return self.states + self.nf * (self.f_depth - lag) + np.arange(self.nf)

    def select(self, *groups: Indices) -> Array:
        """The rows that read out these groups of signals."""
        chosen = np.concatenate(groups)
        rows = np.zeros((len(chosen), self.signals))
        rows[np.arange(len(chosen)), chosen] = 1
        return rows
