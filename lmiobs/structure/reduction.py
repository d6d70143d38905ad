"""Scales a plant, and takes its equations down the staircase."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, Indices, Mask
from ..linalg.rank import TOLERANCE, Ranks, magnitude
from ..linalg.stacking import stack_delays
from ..linalg.staircase import Staircase, staircase
from ..model.joint import JointEquations
from ..model.system import Lagged, System
from .scaling import Scales, plant_scales, scaled_equations, time_unit


@dataclass(frozen=True)
class Reduction:
    """The staircase of a scaled plant. Its drive has an entry per equation and output, and its `ξ` is `(x, f)`.

    For a `continuous` plant the shift is the derivative, with time counted in units of `time_unit` seconds.
    """

    scales: Scales
    joint: JointEquations  # scaled
    stairs: Staircase
    state: Lagged  # s[k] = Σ state[i] x[k-i], for the scaled x
    alike: Array  # its columns are combinations of the unknown inputs that have no effect
    known: Mask  # the entries of f that are in no such combination
    ranks: Ranks
    continuous: bool
    time_unit: float

    def lags(self, use_algebraic: bool = True) -> tuple[int, int]:
        """The least lags of `x` and of `f`."""
        n = len(self.scales.states)
        x, f = np.arange(n), n + np.flatnonzero(self.known)
        return self._lag(x, use_algebraic), self._lag(f, use_algebraic)

    def without_state_equation(self, rows: Array) -> tuple[Array, Array]:
        """`M` and `N` such that `rows + M D` has as little as can be of the state equation, and `N D` has none."""
        m = len(self.scales.equations)
        D = self.stairs.D[:, :m]
        U, V, rank = self.ranks.split(D, "which innovations come from the outputs alone")
        M = -rows[:, :m] @ V[:, :rank] @ np.linalg.solve(U[:, :rank].T @ D @ V[:, :rank], U[:, :rank].T)
        return M, U[:, rank:].T

    def _lag(self, entries: Indices, use_algebraic: bool) -> int:
        lag = int(self.stairs.leads[entries].max(initial=-1))
        if use_algebraic or lag < 0:
            return max(lag, 0)
        last = self.stairs.S[lag][entries]
        left = (last + self.without_state_equation(last)[0] @ self.stairs.D)[:, : len(self.scales.equations)]
        return lag + bool((np.linalg.norm(left, axis=1) > self.ranks.tolerance * np.linalg.norm(last, axis=1)).any())


def reduce_plant(system: System, *, stacked: bool = True, tolerance: float = TOLERANCE) -> Reduction:
    """The reduction of `system`. Unless `stacked`, the delayed terms are left in its drive."""
    n, scales, ranks = len(system.states), plant_scales(system), Ranks(tolerance)
    joint, unit = scaled_equations(system, scales), time_unit(system)
    if system.dt == 0:
        per_unit = np.r_[np.full(len(system.E), 1 / unit), np.ones(len(system.outputs))]
        joint = joint.scaled(per_unit, np.ones(joint.A.shape[1]))._replace(E=joint.E)
    independent, alike = independent_columns(joint.A[:, n:], ranks)
    kept = np.concatenate([np.arange(n), n + independent])
    pencil = stack_delays(joint.E[:, kept], joint.A[:, kept], joint.delayed if stacked else {}, n)
    stairs = staircase(pencil.E, pencil.A, ranks, pencil.rows)
    known = np.linalg.norm(alike, axis=1) <= tolerance
    shown = np.concatenate([np.ones(n, dtype=bool), known])

    def of_plant(rows: Any) -> Any:
        result = np.zeros((len(shown), *rows.shape[1:]), dtype=rows.dtype)
        result[kept[shown[kept]]] = rows[pencil.columns[shown[kept]]]
        return result

    stairs_of_plant = replace(
        stairs,
        S=[of_plant(term) for term in stairs.S],
        T=of_plant(stairs.T),
        Z=of_plant(stairs.Z),
        leads=of_plant(stairs.leads),
        free=of_plant(stairs.free),
    )
    state = {i: stairs.Z[pencil.lags == i].T @ pencil.reads[pencil.lags == i] for i in range(pencil.lags.max() + 1)}
    return Reduction(scales, joint, stairs_of_plant, state, alike, known, ranks, system.dt == 0, unit)


def independent_columns(matrix: Array, ranks: Ranks) -> tuple[Indices, Array]:
    """A largest set of independent columns, and a basis for the null space."""
    _, V, rank = ranks.split(matrix, "whether the unknown inputs act alike", magnitude(matrix))
    chosen = scipy.linalg.qr(V[:, :rank].T, pivoting=True)[2][:rank] if rank else []
    return np.sort(np.array(chosen, dtype=np.int64)), V[:, rank:]
