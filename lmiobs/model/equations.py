"""A plant's two equations, written as one."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .system import Lagged, System


class JointEquations(NamedTuple):
    """The state equation above the output equation, with `ξ = (x, f)`:

    E ξ[k+1] = A ξ[k] + Σ delayed[i] x[k-i] + Σ data[j] (u, y)[k-j] + noise (w, v)[k]
    """

    E: Array
    A: Array
    delayed: Lagged  # without lag 0, and without lags whose matrices are zero
    data: Lagged
    noise: Array

    def delayed_sizes(self) -> Array:
        """The largest delayed entry in each place of `A`."""
        sizes = np.zeros_like(self.A)
        for matrix in self.delayed.values():
            n = matrix.shape[1]
            sizes[:, :n] = np.maximum(sizes[:, :n], np.abs(matrix))
        return sizes

    def scaled(self, rows: Array, columns: Array) -> "JointEquations":
        """The same equations, divided by `rows`, for `ξ / columns`."""
        by = rows[:, None]
        return JointEquations(
            self.E / by * columns,
            self.A / by * columns,
            {lag: matrix / by * columns[: matrix.shape[1]] for lag, matrix in self.delayed.items()},
            {lag: matrix / by for lag, matrix in self.data.items()},
            self.noise / by,
        )


def joint_equations(system: System) -> JointEquations:
    """The equations of `system`, about its operating point."""
    (m, n), p = system.E.shape, len(system.outputs)
    A, B, C, D = system.lagged
    delayed = _one_above_other(A, C)
    now = np.hstack([delayed.pop(0), np.vstack([system.Bf, system.Df])])
    E = np.zeros_like(now)
    E[:m, :n] = system.E
    minus_y = -np.eye(m + p, p, -m)
    data = {lag: np.hstack([matrix, minus_y * (lag == 0)]) for lag, matrix in _one_above_other(B, D).items()}
    return JointEquations(E, now, delayed, data, np.block([[system.Bw, system.Bv], [system.Dw, system.Dv]]))


def _one_above_other(upper: Lagged, lower: Lagged) -> Lagged:
    terms = {
        lag: np.vstack([upper.get(lag, 0 * upper[0]), lower.get(lag, 0 * lower[0])]) for lag in sorted(upper | lower)
    }
    return {lag: matrix for lag, matrix in terms.items() if lag == 0 or matrix.any()}
