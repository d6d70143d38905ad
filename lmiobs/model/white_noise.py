"""What a continuous plant gathers from white noise over a step."""

from functools import cache

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..errors import InputError
from ..linalg.balancing import matrix_scales, pencil_scales
from .covariance import square_root
from .noise import Noise
from .plant import Plant

_DUST = 1e-9  # of a noise's effect: a smaller share in the algebraic states is rounding
_gauss_rule = cache(np.polynomial.legendre.leggauss)


def density_root(system: Plant, noise: Noise) -> Array:
    """`G` such that `Bw w = G e`, for a white `e` of unit density. Refuses noise that a reading cannot carry."""
    if not noise.density:
        raise InputError(
            "The noise is per sample, but a density is needed here: Noise(Q, R, density=True). "
            "For noise per sample, discretise the plant alone, with system.discretize(dt)."
        )
    covariance, nw = noise.covariance(system), system.Bw.shape[1]
    root = square_root(covariance[:nw, :nw])
    if np.count_nonzero(system.Dw @ root) or np.count_nonzero(covariance[:nw, nw:]):
        raise InputError(
            "White noise has no value at an instant, so it cannot enter a reading by Dw or be correlated with one "
            "by S. Give it a state of its own, such as a first-order filter."
        )
    return system.Bw @ root


def separated(system: Plant, slow: Array, dt: float, drive: Array) -> tuple[Array, Array, Array]:
    """For `E x' = A x + drive g`: `F`, `G` and `H`, such that `x' = F x + G g` on the part on which `slow` projects.

    The fast part is `H g`, while `g` is held. `dt` is a time that suits the plant.
    """
    n, E, A = len(slow), system.E, system.lagged.A[0] * dt
    is_ordinary = not np.count_nonzero(slow - (identity := np.eye(n)))
    if is_ordinary and not np.count_nonzero(E - identity):
        return system.lagged.A[0], drive, np.zeros(drive.shape)
    rows, columns = matrix_scales(E) if is_ordinary else pencil_scales(E, E + A, n, n)
    E, A, P = E / rows[:, None] * columns, A / rows[:, None] * columns, slow / columns[:, None] * columns
    fast = identity - P
    # E is invertible on the slow part, and A on the fast.
    both = np.linalg.solve(E @ P + A @ fast, np.hstack([A, drive / rows[:, None]]))
    F, G, H = both[:, :n], both[:, n:], -fast @ both[:, n:]
    H[np.abs(H) <= _DUST * np.abs(P).max(initial=1.0) * np.abs(G).max(axis=0)] = 0.0
    return columns[:, None] * (P @ F @ P) / columns / dt, columns[:, None] * (P @ G), columns[:, None] * H * dt


def slow_dynamics(system: Plant, noise: Noise, slow: Array, dt: float) -> tuple[Array, Array]:
    """`A` and `G` of `x' = A x + G e`, for the part of the state on which `slow` projects."""
    A, G, reached = separated(system, slow, dt, density_root(system, noise))
    if reached.any():
        raise InputError(
            f"White noise reaches the algebraic state {system.states[reached.any(axis=1).argmax()]!r}, whose variance "
            "would be infinite. Keep w out of the equations that have no derivative, by Bw or by zeros in Q."
        )
    return A, G


def gathered_root(A: Array, G: Array, step: float) -> Array:
    """`L` with `L L' = ∫ exp(A t) G G' exp(A' t) dt` from 0 to `step`.

    Gauss's rule over a step with `‖A‖ h ≤ 1`, which is then doubled. That keeps its digits on a stiff plant.
    """
    n = len(A)
    units = scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0][:, None]
    A, G = A / units * units.T * step, G / units
    doublings = int(np.ceil(np.log2(max(np.abs(A).sum(axis=0).max(), 1.0))))
    A, order = A / 2.0**doublings, 20 + min(n, 20)
    nodes, weights = _gauss_rule(order - 10)
    power, change, responses = np.eye(n), np.zeros((n, n)), np.tile(G, (len(nodes), 1, 1))
    for k in range(1, order):
        power = power @ A / k
        change += power  # exp(A) - I, in which slow modes keep their digits
        responses += ((nodes + 1) / 2)[:, None, None] ** k * (power @ G)
    root = np.hstack(list(responses * np.sqrt(weights / 2 * step / 2.0**doublings)[:, None, None]))
    for _ in range(doublings):
        root = np.transpose(np.linalg.qr(np.hstack([root, root + change @ root]).T, mode="r"))
        change = 2 * change + change @ change
    return units * root
