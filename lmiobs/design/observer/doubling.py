"""The Riccati equations of the H2 and H∞ filters without delays, by a doubling method that conditions itself.

Each round solves for the difference from `X = I`, and then moves to the coordinates in which its answer is the
identity. So `X = L L'` may span far more orders of magnitude than one matrix of doubles could hold.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ...arrays import Array
from ...runtime.observer.error import ErrorModel
from .models import TINY, cholesky, closed, corrected, divided, h2_norm, in_coordinates, inverse, is_definite, slowed
from .task import Gain

Found = TypeVar("Found")

_ROUNDS = 30
_DOUBLINGS = 45
_REACH = 1e7  # how far one round may take X from the identity
_GAMMA_TOLERANCE = 0.003


def h2_gain(model: ErrorModel, L: Array | None = None) -> Gain | None:
    """The Kalman gains, from `X = L L'`, for noise on every state; None if no stabilising solution is found."""
    return _solve(model, np.diag(np.linalg.norm(model.B, axis=1)) if L is None else L, np.inf)


def hinf_gain(
    model: ErrorModel, kalman: Gain, at_least: float = TINY, slack: float = 1e-3
) -> tuple[Gain, float] | None:
    """The gains with the least H∞ norm, and a bound on it for which `P = inv(L L')` has a margin.

    The margin costs the bound about the share `slack`. The search starts from an H2 norm of `at_least` that size.
    """
    loop = _loop(model, kalman)
    share = slack * (1 - np.abs(np.linalg.eigvals(loop.A)).max(initial=0))
    target, start = slowed(model, share), kalman.L

    def attempt(gamma: float) -> Gain | None:
        nonlocal start
        gain = _solve(target, start, gamma)
        if gain is None or not _hinf_contraction(model, gain, gamma) < 1 - share / 2:
            return None
        start = gain.L
        return gain

    try:  # no filter has a smaller H2 norm, which bounds the H∞ norm from below
        low = max(h2_norm(loop), at_least) / np.sqrt(len(model.T))
    except np.linalg.LinAlgError:
        return None
    for high in low * 4.0 ** np.arange(1, 16):
        if (gain := attempt(high)) is not None:
            return least(attempt, max(low, high / 4), high, gain, lambda _: _GAMMA_TOLERANCE)
    return None


def least(
    attempt: Callable[[float], Found | None], low: float, high: float, found: Found, tolerance: Callable[[float], float]
) -> tuple[Found, float]:
    """Bisect for the least value at which `attempt` finds something, given what it `found` at `high`."""
    while high > low * (1 + tolerance(high)):
        middle = float(np.sqrt(low) * np.sqrt(high))
        if (better := attempt(middle)) is None:
            low = middle
        else:
            found, high = better, middle
    return found, float(high)


def _solve(model: ErrorModel, L: Array, gamma: float) -> Gain | None:
    with np.errstate(all="ignore"):
        try:
            for _ in range(_ROUNDS):
                local = in_coordinates(model, L)
                change, converged = _double(*_about_identity(local, gamma))
                X = np.eye(len(L)) + (change + change.T) / 2
                size = np.abs(X).max(initial=1)
                root = cholesky(X + 1e-12 * len(X) * size * np.eye(len(X)))
                if converged and np.linalg.norm(change) < 0.5:
                    K, M = _regression(local, root)
                    return Gain(L @ K, M, L @ root)
                L = L @ root
        except np.linalg.LinAlgError:
            pass
    return None


def _about_identity(model: ErrorModel, gamma: float) -> tuple[Array, Array, Array]:
    """`F`, `G` and `H` such that a step of the Riccati recursion takes `I + Δ` to `I + H + F Δ inv(I + G Δ) F'`."""
    n = len(model.A)
    state, seen = np.hstack([model.A, model.B]), _whitened(np.hstack([model.C, model.D]))[0]
    state = state - state @ seen.T @ seen
    G = seen[:, :n].T @ seen[:, :n]
    H = state @ state.T - np.eye(n)
    if np.isfinite(gamma):  # the output is one more measurement, of negative variance
        error = np.hstack([model.T, model.S]) / gamma
        error = error - error @ seen.T @ seen
        error = divided(cholesky(np.eye(len(error)) - error @ error.T), error)
        cross = state @ error.T
        state, G, H = state + cross @ error, G - error[:, :n].T @ error[:, :n], H + cross @ cross.T
    return state[:, :n], G, H


def _double(F: Array, G: Array, H: Array) -> tuple[Array, bool]:
    """`Δ` after 1, 2, 4, ... steps from 0, until it converges or leaves the round's reach."""
    n = len(F)
    for _ in range(_DOUBLINGS):
        if not np.isfinite(H).all():
            raise np.linalg.LinAlgError
        if np.abs(F).max(initial=0) < 1e-7:
            return H, True
        if max(np.abs(H).max(), np.abs(F).max() ** 2) > _REACH:
            break
        WF, WH = np.hsplit(np.linalg.solve(np.eye(n) + H @ G, np.hstack([F, H])), 2)
        longer = H + F @ WH @ F.T
        if not np.abs(longer).max() < _REACH**1.5:
            break
        if not is_definite(longer + (1 - 10 / _REACH) * np.eye(n)):
            if is_definite(longer + (1 + 1e-3) * np.eye(n)):
                break
            raise np.linalg.LinAlgError  # past a pole of the H∞ recursion
        F, G, H = F @ WF, G + F.T @ G @ WF, longer
    return H, False


def _regression(model: ErrorModel, root: Array) -> tuple[Array, Array]:
    """The `K` and `M` that leave the least variance, when `e` has the covariance `root root'`."""
    seen, factor = _whitened(np.hstack([model.C @ root, model.D]))
    weights = seen.T @ inverse(factor)
    return np.hstack([model.A @ root, model.B]) @ weights, np.hstack([model.T @ root, model.S]) @ weights


def _whitened(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows, and the lower triangular matrix that makes `rows` of them."""
    Q, R = np.linalg.qr(rows.T)
    return Q.T, R.T


def _loop(model: ErrorModel, gain: Gain) -> ErrorModel:
    """The model with both gains applied, in the gain's coordinates."""
    return in_coordinates(closed(corrected(model, gain.M), gain.K), gain.L)


def _hinf_contraction(model: ErrorModel, gain: Gain, gamma: float) -> float:
    loop = _loop(model, gain)
    return float(np.linalg.norm(np.block([[loop.A, loop.B], [loop.T / gamma, loop.S / gamma]]), 2))
