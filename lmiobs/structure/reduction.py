"""Takes scaled equations down the staircase: those of one plant, or those of a family's mean member."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, Indices, Mask
from ..linalg.rank import TOLERANCE, Ranks, magnitude
from ..linalg.stacking import stack_delays
from ..linalg.staircase import Staircase, staircase
from ..model.joint import JointEquations
from ..model.system import Lagged, System
from .formula import Formula
from .scaling import Scales, plant_scales, scaled_equations, time_unit


@dataclass(frozen=True)
class Reduction:
    """The staircase of a scaled plant. Its drive has an entry per equation and output, and its `ξ` is `(x, f)`.

    For a `continuous` plant the shift is the derivative, with time counted in units of `time_unit` seconds.
    """

    scales: Scales
    joint: JointEquations  # scaled
    stairs: Staircase
    state: Lagged  # s[k] = Σ state[i] x[k-i], in the user's units
    earlier: Lagged  # the delayed terms that were not stacked, on s[k-i]
    alike: Array  # its columns are combinations of the unknown inputs that have no effect
    ranks: Ranks
    ordinary: bool  # E is the identity, and there is no unknown input; for one plant, no state or output delay either
    continuous: bool
    time_unit: float

    @property
    def known(self) -> Mask:
        """The entries of `f` that the equations determine."""
        return _determined(self.alike, self.ranks)

    @property
    def units(self) -> tuple[Array, Array]:
        """For an ordinary plant, those of `s` and of the innovation."""
        return self.scales.states, self.scales.outputs

    def drive(self) -> Formula:
        """The staircase's `g`: all that the equations hold beside `E ξ[k+1]` and `A ξ[k]`."""
        return Formula(self.earlier, self.joint.data, {0: self.joint.noise})

    def lags(self, use_algebraic: bool = True) -> tuple[int, int]:
        """The least lags of `x` and of `f`."""
        x, f = np.arange(len(self.scales.states)), len(self.stairs.T) - len(self.known) + np.flatnonzero(self.known)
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


class Descent(NamedTuple):
    """A staircase in terms of the `ξ` of some equations. Of unknown inputs that act `alike`, only some are `kept`."""

    stairs: Staircase
    state: Lagged  # s[k] = Σ state[i] x[k-i], for the scaled x
    kept: Indices
    alike: Array


def descend(E: Array, A: Array, delayed: Lagged, states: int, ranks: Ranks) -> Descent:
    """Stack the `delayed` terms of scaled equations, and solve them. `ξ` has so many `states`, and then `f`."""
    independent, alike = independent_columns(A[:, states:], ranks)
    kept = np.concatenate([np.arange(states), states + independent])
    if not delayed:
        stairs = staircase(E[:, kept], A[:, kept], ranks)
        return Descent(stairs.placed(kept, A.shape[1]), {0: stairs.Z[:states].T}, kept, alike)
    pencil = stack_delays(E[:, kept], A[:, kept], delayed, states)
    stairs = staircase(pencil.E, pencil.A, ranks, pencil.rows)
    state = {i: stairs.Z[pencil.lags == i].T @ pencil.reads[pencil.lags == i] for i in range(pencil.lags.max() + 1)}
    return Descent(stairs.with_entries(lambda rows: rows[pencil.columns]).placed(kept, A.shape[1]), state, kept, alike)


def reduce_plant(system: System, *, stacked: bool = True, tolerance: float = TOLERANCE) -> Reduction:
    """The reduction of `system`. Unless `stacked`, the delayed terms are left out, for `delay_form` to put in."""
    n, scales, ranks = len(system.states), plant_scales(system), Ranks(tolerance)
    joint, unit = scaled_equations(system, scales), time_unit(system)
    if system.dt == 0:
        per_unit = np.r_[np.full(len(system.E), 1 / unit), np.ones(len(system.outputs))]
        joint = joint.scaled(per_unit, np.ones(joint.A.shape[1]))._replace(E=joint.E)
    stairs, state, _, alike = descend(joint.E, joint.A, joint.delayed if stacked else {}, n, ranks)
    # An unknown input that stands in for others is no estimate of itself, so it gets zero rows too.
    shown = np.r_[:n, n + np.flatnonzero(_determined(alike, ranks))]
    return Reduction(
        scales,
        joint,
        stairs.with_entries(lambda rows: rows[shown]).placed(shown, len(stairs.T)),
        state={lag: matrix / scales.states for lag, matrix in state.items()},
        earlier={},
        alike=alike,
        ranks=ranks,
        ordinary=not (system.unknowns or joint.delayed) and np.array_equal(system.E, np.eye(n)),
        continuous=system.dt == 0,
        time_unit=unit,
    )


def _determined(alike: Array, ranks: Ranks) -> Mask:
    """The unknown inputs that are in none of the combinations without effect."""
    return np.asarray(np.linalg.norm(alike, axis=1) <= ranks.tolerance)


def independent_columns(matrix: Array, ranks: Ranks) -> tuple[Indices, Array]:
    """A largest set of independent columns, and a basis for the null space."""
    if not matrix.shape[1]:
        return np.zeros(0, np.int64), np.zeros((0, 0))
    _, V, rank = ranks.split(matrix, "whether the unknown inputs act alike", magnitude(matrix))
    chosen = scipy.linalg.qr(V[:, :rank].T, pivoting=True)[2][:rank] if rank else []
    return np.sort(np.array(chosen, dtype=np.int64)), V[:, rank:]
