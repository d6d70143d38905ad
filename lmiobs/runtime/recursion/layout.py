"""Where each signal of a plant sits in the stacked state."""

import numpy as np

from ...arrays import Array, Indices
from ...limits import MAX_STACKED, require_within
from .equations import EquationTables


class Layout:
    """Places the signals of a plant: in `z`, and in the vector `(z, f[k], ξ[k+1], w[k], v[k])` that is read out.

    `z` holds `ξ[k-depth], ..., ξ[k]`, then `f[k-f_depth], ..., f[k-1]`: enough for the delays, and for these lags.
    """

    def __init__(self, equations: EquationTables, lag: int = 0, f_lag: int = 0) -> None:
        system, self._is_continuous = equations.system, bool(equations.flow)
        if self._is_continuous:
            lag, f_lag = max(lag, f_lag) - 1, 0
        self.depth, self.f_depth = max(lag, *equations.states), f_lag
        self.n, self.nf = len(system.states), len(system.unknowns)
        self.order, self.free = equations.E.shape[2], equations.unknowns.shape[2]  # with what is hidden
        self.stacked = self.order * (self.depth + 1)
        self.size = self.stacked + self.free * self.f_depth
        require_within(
            self.size,
            MAX_STACKED,
            "The number of states, with their delayed copies,",
            "Sample more slowly, ask for a shorter lag, or use design_observer, which needs no copies.",
        )
        self.next = self.size + self.free
        self.noises = self.next + self.order
        self.signals = self.noises + len(equations.covariance)
        first_v = self.signals - system.Dv.shape[1]
        self.w = np.arange(self.noises, self.noises + self.n if self._is_continuous else first_v)
        self.v = np.arange(first_v, self.signals)

    def state(self, lag: int) -> Indices:
        """Where `ξ[k - lag]` is; the lag may be -1."""
        return (self.next if lag < 0 else self.order * (self.depth - lag)) + np.arange(self.order)

    def x(self, lag: int = 0) -> Indices:
        """Where `x[k - lag]` is."""
        return self.state(lag - self._is_continuous)[: self.n]

    def f(self, lag: int = 0) -> Indices:
        """Where `f[k - lag]` is."""
        if self._is_continuous:
            return self.state(lag - 1)[self.n :]
        return self.stacked + self.nf * (self.f_depth - lag) + np.arange(self.nf)

    def select(self, *groups: Indices) -> Array:
        """The rows that read out these groups of signals."""
        chosen = np.concatenate(groups)
        rows = np.zeros((len(chosen), self.signals))
        rows[np.arange(len(chosen)), chosen] = 1
        return rows
