"""The Riccati equation of the H2 and H∞ filters without delays, by a doubling method that conditions itself.

Each round solves for the difference from `X = I`, and then moves to the coordinates in which its answer is the
identity. So `X = L L'` may span far more orders of magnitude than one matrix of doubles could hold. A continuous
equation is made a discrete one by the bilinear map, which keeps its solution.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..linalg.factors import cholesky, divided, inverse, is_definite
from .candidate import Gain
from .model import ErrorModel

Found = TypeVar("Found")

_REACH = 1e7  # how far one round may take X from the identity: about half the digits of a double
_ROUNDS = 30  # so X may span 1e210, which is most of their range
_DOUBLINGS = 45  # 2⁴⁵ steps, in which a pole that is 1e-12 inside the unit circle dies away


def solve_riccati(model: ErrorModel, L: Array | None = None, gamma: float = np.inf) -> Gain | None:
    """The Kalman gains or, for a finite `gamma`, those of the central H∞ filter; None if none is found.

    Every state and innovation needs some noise. The search starts from `X = L L'`.
    """
    with np.errstate(all="ignore"):
        try:
            L = _first_coordinates(model) if L is None else L
            for _ in range(_ROUNDS):
                local = model.in_coordinates(L)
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


def _first_coordinates(model: ErrorModel) -> Array:
    """What the noise gathers in a sample, or in the time of the plant's fastest motion."""
    speed = np.abs(model.A).max(initial=0) if model.continuous else 1.0
    return np.diag(np.linalg.norm(model.B, axis=1)) / np.sqrt(speed or 1.0)


def _about_identity(model: ErrorModel, gamma: float) -> tuple[Array, Array, Array]:
    """`F`, `G` and `H` such that a step of the Riccati recursion takes `I + Δ` to `I + H + F Δ inv(I + G Δ) F'`."""
    n = len(model.A)
    white = _white_columns(model)
    seen = _whitened(np.hstack([model.C, model.D]), white)[0]

    def unexplained(rows: Array) -> Array:
        return rows - rows[:, white] @ seen[:, white].T @ seen

    state, G = unexplained(np.hstack([model.A, model.B])), seen[:, :n].T @ seen[:, :n]
    H = state[:, white] @ state[:, white].T
    if np.isfinite(gamma):  # the output is one more measurement, of negative variance
        error = unexplained(np.hstack([model.T, model.S]) / gamma)
        error = divided(cholesky(np.eye(len(error)) - error[:, white] @ error[:, white].T), error)
        cross = state[:, white] @ error[:, white].T
        state, G, H = state + cross @ error, G - error[:, :n].T @ error[:, :n], H + cross @ cross.T
    A = state[:, :n]
    return _bilinear(A - G, G, H + A + A.T - G) if model.continuous else (A, G, H - np.eye(n))


def _bilinear(F: Array, G: Array, H: Array) -> tuple[Array, Array, Array]:
    """The recursion whose fixed points solve `F Δ + Δ F' - Δ G Δ + H = 0`."""
    frequency = 2 * (np.linalg.norm(F) + np.sqrt(np.linalg.norm(G) * np.linalg.norm(H))) or 1.0
    F, G, H, identity = F / frequency, G / frequency, H / frequency, np.eye(len(F))
    resolvent = np.linalg.inv(identity - F).T
    W = 2 * np.linalg.inv(identity - F + H @ resolvent @ G)
    return W - identity, resolvent @ G @ W, W @ H @ resolvent


def _double(F: Array, G: Array, H: Array) -> tuple[Array, bool]:
    """`Δ` after 1, 2, 4, ... steps from 0, until it converges or leaves the round's reach."""
    identity = np.eye(len(F))
    for _ in range(_DOUBLINGS):
        if not np.isfinite(H).all():
            raise np.linalg.LinAlgError
        if (size := np.abs(F).max(initial=0)) < 1e-7:
            return H, True
        if max(np.abs(H).max(), size**2) > _REACH:
            break
        solved = np.linalg.solve(identity + H @ G, np.hstack([F, H]))
        WF, longer = solved[:, : len(F)], H + F @ solved[:, len(F) :] @ F.T
        if not np.abs(longer).max() < _REACH**1.5:
            break
        if not is_definite(longer + (1 - 10 / _REACH) * identity):
            if is_definite(longer + (1 + 1e-3) * identity):
                break
            raise np.linalg.LinAlgError  # past a pole of the H∞ recursion
        F, G, H = F @ WF, G + F.T @ G @ WF, longer
    return H, False


def _regression(model: ErrorModel, root: Array) -> tuple[Array, Array]:
    """The `K` and `M` that leave the least variance, when `e` has the covariance `root root'`."""
    white = _white_columns(model)
    seen, factor = _whitened(np.hstack([model.C @ root, model.D]), white)
    weights = seen.T @ inverse(factor)
    state = np.hstack([root if model.continuous else model.A @ root, model.B])
    return state @ weights, np.hstack([model.T @ root, model.S])[:, white] @ weights[white]


def _white_columns(model: ErrorModel) -> slice:
    """Those of `[C, D]` that make up the innovation's variance. Beside continuous white noise, the state's is nil."""
    return slice(model.order if model.continuous else 0, None)


def _whitened(rows: Array, white: slice) -> tuple[Array, Array]:
    """Rows whose `white` columns are orthonormal, and the lower triangular matrix that makes `rows` of them."""
    Q, R = np.linalg.qr(rows[:, white].T)
    return np.hstack([divided(R.T, rows[:, : white.start]), Q.T]), R.T
