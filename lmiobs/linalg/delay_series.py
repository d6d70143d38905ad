"""Power series in a delay of one sample, with matrices for coefficients: `{lag: matrix}` as an operator.

Whole-sample delays commute with everything, so `x' = A(z) x + g` has the solution `exp(A(z) t)`, as if `A(z)` were one
matrix. That is the first block row of the exponential of the block-Toeplitz matrix which `x(t), x(t - τ), ...` obey.
"""

from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Array, Indices
from .lagged import Lagged, added

_TAYLOR_TERMS = 14  # at a norm of 1/2, the first term left out is 2^-14 / 15! = 5e-17


def scaled(factor: float, series: Lagged) -> Lagged:
    """A number times the series."""
    return {lag: factor * matrix for lag, matrix in series.items()}


def product(left: Lagged, right: Lagged, kept: Indices | None = None) -> Lagged:
    """`left` times `right`; only at the lags `kept`, if those are given."""
    if left.keys() == right.keys() == {0}:
        return {0: left[0] @ right[0]}
    sums, matrices = np.add.outer([*left], [*right]), np.array([*right.values()])
    lags = np.unique(sums) if kept is None else np.intersect1d(sums, kept)
    places = np.searchsorted(lags, sums).clip(max=len(lags) - 1)
    total = np.zeros((len(lags), len(next(iter(left.values()))), matrices.shape[2]))
    for matrix, place, is_kept in zip(left.values(), places, lags[places] == sums, strict=True):
        total[place[is_kept]] += matrix @ matrices[is_kept]
    return dict(zip(lags.tolist(), total, strict=True))


def geometric_sum(ratio: Lagged, kept: Indices) -> Lagged:
    """`(I - ratio)⁻¹` at the lags `kept`. The term of `ratio` at lag 0 is taken to be zero."""
    total = {0: np.eye(len(ratio[0]))}
    later = {lag: matrix for lag, matrix in ratio.items() if lag and matrix.any()}
    for lag in kept[1:].tolist():
        terms = [matrix @ total[lag - step] for step, matrix in later.items() if lag - step in total]
        if terms:
            total[lag] = np.sum(terms, axis=0)
    return total


def balancing_units(series: Lagged) -> Array:
    """Units for the states in which a square series has rows and columns of like size."""
    return scipy.linalg.matrix_balance(entry_sizes(series), permute=False, separate=True)[1][0]


def speed(series: Lagged) -> float:
    """A bound on the eigenvalues of a square series, for every `z` on or outside the unit circle."""
    units = balancing_units(series)
    return float((entry_sizes(series) / units[:, None] * units).sum(axis=1).max())


def flow_integral(A: Lagged, time: float, kept: Indices) -> Lagged:
    """`Γ = ∫ exp(A t) dt` from 0 to `time`. Then `exp(A time) = I + Γ A`, in which slow modes keep their digits.

    Taylor's series gives it for a short step, and `Γ(2 t) = Γ(t) + exp(A t) Γ(t)` doubles the step.
    """
    doublings = int(np.ceil(np.log2(max(2 * speed(A) * time, 1.0))))
    step, identity = time / 2.0**doublings, {0: np.eye(len(A[0]))}
    integral = identity
    for order in range(_TAYLOR_TERMS, 1, -1):
        integral = added(identity, product(scaled(step / order, A), integral, kept))
    integral = scaled(step, integral)
    change = product(A, integral, kept)  # exp(A t) - I
    for _ in range(doublings):
        integral = added(scaled(2, integral), product(change, integral, kept))
        change = added(scaled(2, change), product(change, change, kept))
    return integral


def entry_sizes(series: Lagged) -> Array:
    """The magnitude of each entry, summed over the lags."""
    return np.abs([*series.values()]).sum(axis=0)


def negligible_lags(series: Lagged, tolerance: float) -> set[int]:
    """The lags at which every entry is within `tolerance` of its size. That does not depend on units."""
    sizes = entry_sizes(series)
    return {lag for lag, matrix in series.items() if lag and (np.abs(matrix) <= tolerance * sizes).all()}


def cut(series: Lagged, tolerance: float) -> Lagged:
    """The series without its negligible lags. Each is added to the nearest lag kept, so steady gains stay exact."""
    dropped = negligible_lags(series, tolerance)
    result = {lag: matrix for lag, matrix in series.items() if lag not in dropped}
    # Lag 0 has other terms beside those of a series, and takes no remainder while there is another lag to take it.
    lags = np.array([lag for lag in result if lag] or [0])
    for lag in dropped:
        nearest = int(lags[np.abs(lags - lag).argmin()])
        result[nearest] = result[nearest] + series[lag]
    return result


def response(series: Lagged, s: Any) -> Any:
    """`Σ series[lag] exp(-s lag)`, for each of the complex frequencies `s`. The lags need not be whole."""
    return np.tensordot(np.exp(-np.outer(s, [*series])), np.array([*series.values()]), 1)
