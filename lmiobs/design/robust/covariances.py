"""The guaranteed-cost LMI's best solution for given multipliers, which two Riccati equations give exactly.

Each is a Kalman predictor's in which `p` is noise and `q` is an output whose noise has the variance -1. With `q` alone
it bounds the covariance of the state, and with `y` too that of the error.
"""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...runtime.robust.explicit import UncertainPlant

_FLOOR = 1e-12  # a variance that every scaled state and output is given, so that no covariance is singular
_RESIDUAL = 1e-7
_RAISES = 24
_MOVES = 300


class Covariances(NamedTuple):
    """For every `Δ`, the state's covariance is below `state`, and the error's of `x̂⁺ = F x̂ + K y` below `error`."""

    state: Array
    error: Array
    F: Array
    K: Array


def covariances_for(
    plant: UncertainPlant, mu: Array, spare: Covariances | None = None, share: float = 0.0
) -> Covariances | None:
    """The bounds for a scaled plant, or None if `mu` gives none. A `share` of `spare`, added as noise, leaves a margin."""
    A, B, C, D, N, J, _, _ = plant.weighted(mu)
    on_error, on_state, on_outputs = np.full(len(A), _FLOOR), np.full(len(A), _FLOOR), np.full(len(C), _FLOOR)
    if spare is not None:
        on_error, on_state = on_error + share * np.diag(spare.error), on_state + share * np.diag(spare.state)
    negative = -np.ones(len(N))
    state = _riccati(A, B, N, J, on_error + on_state, negative)
    if state is None or np.linalg.eigvalsh(N @ state[0] @ N.T + J @ J.T).max(initial=0) >= 1:
        return None
    H = np.vstack([C, N])
    error = _riccati(A, B, H, np.vstack([D, J]), on_error, np.r_[on_outputs, negative])
    return error and Covariances(state[0], error[0], A - error[1] @ H, error[1][:, : len(C)])


def best_multipliers(plant: UncertainPlant, weights: Array, finest: float) -> Array | None:
    """The multipliers of least weighted error variance, to a factor of `2 ** finest`, by a pattern search.

    Large ones drown the noise, so they are feasible for any robustly stable plant, the output's above the state's.
    """

    def cost(exponents: Array) -> float:
        bounds = covariances_for(plant, 2**exponents)
        return np.inf if bounds is None else float(weights @ np.diag(bounds.error))

    starts = (2.0 * raises * np.arange(1, plant.blocks + 1) for raises in range(_RAISES))
    best, least = next(((start, value) for start in starts if np.isfinite(value := cost(start))), (None, np.inf))
    if best is None:
        return None
    step, moves = 2.0, [np.array(move) for move in product((-1, 1, 0), repeat=plant.blocks) if any(move)]
    for _ in range(_MOVES):
        if step < finest:
            break
        trials = ((move, cost(best + step * move)) for move in moves)
        if found := next(((move, value) for move, value in trials if value < least * (1 - 1e-6)), None):
            best, least = best + step * found[0], found[1]
        else:
            step /= 2
    return 2**best


def _riccati(A: Array, B: Array, H: Array, D: Array, on_states: Array, on_rows: Array) -> tuple[Array, Array] | None:
    """The positive definite `P` and the gain for the outputs `H x + D ω`, with further variances; None if there is none."""
    H, D, on_rows = np.pad(H, ((0, 1), (0, 0))), np.pad(D, ((0, 1), (0, 0))), np.r_[on_rows, 1]  # SciPy needs a row
    Q, R, S = B @ B.T + np.diag(on_states), D @ D.T + np.diag(on_rows), B @ D.T
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            P = scipy.linalg.solve_discrete_are(A.T, H.T, Q, R, s=S)
            for _ in range(2):  # Newton's method, since small variances need more than the absolute accuracy of QZ
                K = np.linalg.solve(H @ P @ H.T + R, H @ P @ A.T + S.T).T
                F, G = A - K @ H, B - K @ D
                residual = F @ P @ F.T + G @ G.T + np.diag(on_states) + K * on_rows @ K.T - P
                step = scipy.linalg.solve_discrete_lyapunov(F, residual)
                P = P + (step + step.T) / 2
            deviations = np.linalg.norm(np.linalg.cholesky(P), axis=1)
        except (ValueError, np.linalg.LinAlgError):
            return None
    return (P, K[:, :-1]) if (np.abs(residual) <= _RESIDUAL * np.outer(deviations, deviations)).all() else None
