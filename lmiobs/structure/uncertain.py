"""An uncertain plant with an invertible `E`, solved for its next state."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..model.system import System
from ..model.uncertainty import Factors
from .scaling import plant_scales


class UncertainPlant(NamedTuple):
    """With `ω = (e, p)`, where `e` is white noise of unit variance and `p = diag(Δ, Δ') q`:

        x[k+1] = A x + B ω,        y = C x + D ω,        q = N x + J ω.

    `columns` and `rows` say which `Δ` each entry of `p` and of `q` belongs to, counting those that exist from 0.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    N: Array
    J: Array
    columns: Indices
    rows: Indices

    @property
    def noises(self) -> int:
        """The size of `e`."""
        return self.B.shape[1] - len(self.columns)

    @property
    def blocks(self) -> int:
        """How many of `Δ` and `Δ'` exist."""
        return int(self.rows.max(initial=-1)) + 1

    def weighted(self, mu: Array) -> "UncertainPlant":
        """The same plant for `p / √μ` and `q / √μ`, with a multiplier `μ` for each `Δ`."""
        columns, rows = np.sqrt(np.r_[np.ones(self.noises), mu[self.columns]]), np.sqrt(mu[self.rows])[:, None]
        return self._replace(B=self.B * columns, D=self.D * columns, N=self.N / rows, J=self.J * columns / rows)

    def in_units(self, states: Array, outputs: Array) -> "UncertainPlant":
        """The same plant for `x / states` and `y / outputs`."""
        x, y = states[:, None], outputs[:, None]
        return self._replace(
            A=self.A * states / x, B=self.B / x, C=self.C * states / y, D=self.D / y, N=self.N * states
        )


def uncertain_plant(system: System, root: Array, factors: Factors) -> UncertainPlant:
    """`system` at rest in its inputs, for the noise `(w, v) = root e`. Through `NE`, `q` depends on `p`."""
    (Mx, NA, NE, My, NC), ((a, b), (c, d)), n = factors, factors.shapes, len(system.states)
    drive = np.hstack([system.lagged.A[0], np.hstack([system.Bw, system.Bv]) @ root, Mx, np.zeros((n, c))])
    A, B = np.hsplit(solved_for_next(system, drive), [n])
    D = np.hstack([np.hstack([system.Dw, system.Dv]) @ root, np.zeros((len(My), a)), My])
    N, J = np.vstack([NA - NE @ A, NC]), np.pad(-NE @ B, ((0, d), (0, 0)))
    blocks = [0, int(a > 0)]
    return UncertainPlant(A, B, system.lagged.C[0], D, N, J, np.repeat(blocks, [a, c]), np.repeat(blocks, [b, d]))


def solved_for_next(system: System, terms: Array) -> Array:
    """`E⁻¹ terms`, in the units in which `E` is well scaled."""
    states, equations, _, _ = (units[:, None] for units in plant_scales(system))
    return states * np.linalg.solve(system.E * states.T / equations, terms / equations)
