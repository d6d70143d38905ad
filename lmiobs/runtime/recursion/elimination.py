"""Eliminates a descriptor plant's algebraic states, once, so that the recursion carries only what has memory.

In scaled units, `E` splits the equations into dynamic and algebraic ones, and the states into `s`, which `E` sees, and
`a`, which it does not. If the algebraic equations fix `a`, what is left is an ordinary plant in `s`. The noise of the
algebraic equations then reaches its states and its outputs alike, so its noises are correlated.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...linalg.rank import TOLERANCE
from ...model.noise import Noise
from ...model.system import Lagged, System
from .equations import EquationTables

# Below this many algebraic states a whole step takes tens of microseconds, and reading x out would cost as much.
_WORTH_IT = 16
# Solving magnifies rounding by the condition number. Past this one, the recursion's rotations are the safer way.
_CONDITION = 1e7


class Elimination(NamedTuple):
    """An ordinary `plant` in `s`, whose noise `e` is white with unit variance, and the way back to `x`.

        x[k] = readout (s[k], e[k][:p]) + Σ inputs[j] u[k-j] + unseen (the rest of the noise)

    The outputs read only the first `p` entries of `e`, so the sample itself tells nothing of the rest.
    """

    plant: System
    readout: Array
    inputs: Lagged
    unseen: Array
    to_s: Array  # s = to_s x
    from_s: Array  # an x with that s
    free: Array  # rows that span the directions in which x can move while s stays

    @property
    def noise(self) -> Noise:
        """The plant's noise. Its `v` is part of its `w`."""
        return Noise(1, 0)


def eliminated(equations: EquationTables, noise: Noise) -> Elimination | None:
    """The elimination for one discrete plant, if it has one that pays. Otherwise the recursion takes it as it is."""
    system, (units, rows, outputs, _) = equations.system, equations.scales
    (m, n), p = system.E.shape, len(system.outputs)
    if (
        equations.plant is not system
        or not system.dt
        or system.unknowns
        or system.state_delay
        or m != n
        or n <= _WORTH_IT
    ):
        return None
    E = system.E * units / rows[:, None]
    if not np.count_nonzero(E - np.eye(n)):
        return None
    U, singular, Vt = scipy.linalg.svd(E)
    order = np.count_nonzero(singular > TOLERANCE * singular[0])
    if not 0 < order <= n - _WORTH_IT or singular[0] > _CONDITION * singular[order - 1]:
        return None

    # All that the right sides read, as columns: s, a, the white noise, and u at each lag.
    root, lags = noise.root(system), list(equations.inputs)
    right = np.hstack(
        [equations.states[0][0] * units @ Vt.T, equations.noises[0] @ root, *(B[0] for B in equations.inputs.values())]
    )
    dynamic, algebraic = np.split(U.T @ (right[:n] / rows[:, None]), [order])
    pivot, a = algebraic[:, order:n], np.arange(order, n)
    if scipy.linalg.svdvals(pivot)[-1] * _CONDITION <= np.abs(algebraic[:, :n]).max():  # the index is above 1
        return None
    solved = -scipy.linalg.solve(pivot, np.delete(algebraic, a, axis=1))

    def without_a(matrix: Array) -> list[Array]:
        """Its loadings on s, on the white noise, and on u at each lag."""
        ends = order + root.shape[1] + len(system.inputs) * np.arange(len(lags))
        return np.split(np.delete(matrix, a, axis=1) + matrix[:, a] @ solved, [order, *ends], axis=1)

    states = np.pad(units[:, None] * Vt.T, [(0, 0), (0, right.shape[1] - n)])
    (A, G, *B), (C, H, *D), (T, N, *S) = map(without_a, (dynamic / singular[:order, None], right[n:], states))

    # Turn the white noise so that the outputs read only its first p entries, and the next s only `order` more.
    turn, triangle = scipy.linalg.qr(np.vstack([H / outputs[:, None], G]).T)
    pivots = np.abs(triangle.diagonal()[:p])
    if len(pivots) < p or not (pivots * _CONDITION > np.linalg.norm(H / outputs[:, None], axis=1)).all():
        return None  # some output has no noise of its own, and the recursion must see that exactly
    loadings, point = triangle[: p + order].T, system.operating_point
    plant = System(
        A,
        dict(zip(lags, B, strict=True)),
        C,
        dict(zip(lags, D, strict=True)),
        Bw=loadings[p:],
        Dw=outputs[:, None] * loadings[:p],
        Dv=np.zeros((p, 0)),
        dt=system.dt,
        inputs=system.inputs,
        outputs=system.outputs,
        operating_point={"u": point["u"], "y": point["y"]},
    )
    N, directions = N @ turn, Vt * units
    return Elimination(
        plant,
        np.hstack([T, N[:, :p]]),
        dict(zip(lags, S, strict=True)),
        N[:, p:],
        Vt[:order] / units,
        directions[:order].T,
        directions[order:],
    )
