"""Checks and factors covariances. Every test is made on correlations, so none depends on units."""

import numpy as np

from ..arrays import Array, Numbers, frozen
from ..errors import InputError
from .checks import as_array

_ROUNDING = 1e-9  # how far a correlation matrix may be from symmetric and semidefinite
_SINGULAR = 4 * np.finfo(float).eps  # per row: smaller eigenvalues of a correlation matrix are zero


def as_covariance(value: Numbers, name: str, *, infinite: bool = False) -> Array:
    """A covariance in the form given: a number, a diagonal or a matrix. With `infinite`, variances may be inf."""
    array = as_array(value, name, infinite=infinite)
    if array.ndim == 2 and array.shape[0] != array.shape[1]:
        if 1 not in array.shape:
            raise InputError(f"{name} has shape {array.shape}; a covariance is a square matrix, a vector or a number.")
        array = array.reshape(-1)
    variances = np.diag(array) if array.ndim == 2 else array
    if np.count_nonzero(variances < 0):
        raise InputError(f"{name} has the negative variance {variances.min():g}; variances are zero or more.")
    if array.ndim < 2:
        return array
    if np.isinf(array).sum() > np.isinf(variances).sum():
        raise InputError(f"{name} may have inf on its diagonal only.")
    require_semidefinite(finite_part(array), name)
    return array if np.array_equal(array, array.T) else frozen(array / 2 + array.T / 2)


def require_semidefinite(matrix: Array, name: str) -> None:
    """Refuse a matrix that is not a covariance."""
    deviations, correlation = _correlation(matrix)
    if np.abs(correlation - correlation.T).max(initial=0) > _ROUNDING:
        raise InputError(f"{name} is not symmetric, so it is not a covariance. Check its off-diagonal entries.")
    if matrix[deviations == 0].any() or np.linalg.eigvalsh(correlation).min(initial=0) < -_ROUNDING:
        raise InputError(
            f"{name} is not positive semidefinite, so it is not a covariance. "
            "Its off-diagonal entries are too large for its variances."
        )


def full_covariance(covariance: Array, name: str, size: int, of: str) -> Array:
    """A checked covariance as a `size` by `size` matrix; `of` names what it describes."""
    if covariance.ndim == 0:
        return frozen(_diagonal(covariance, size))
    if len(covariance) != size:
        raise InputError(
            f"{name} has shape {covariance.shape}, but the plant has {size} {of}. "
            f"Give a {size} by {size} matrix, its diagonal, or one number."
        )
    return frozen(_diagonal(covariance, size)) if covariance.ndim == 1 else covariance


def finite_part(covariance: Array) -> Array:
    """`covariance` with zeros in the rows and columns whose variance is infinite."""
    known = np.isfinite(covariance.diagonal())
    return np.where(known[:, None] & known, covariance, 0.0)


def square_root(covariance: Array) -> Array:
    """`L` with independent columns and `L L' = covariance`. An uncorrelated entry gets a column to itself."""
    if np.count_nonzero(covariance) == np.count_nonzero(variances := covariance.diagonal()):
        return np.sqrt(covariance[:, variances != 0])
    deviations, correlation = _correlation(covariance)
    partners = np.count_nonzero(correlation, axis=1)
    alone, coupled = np.flatnonzero(partners == 1), np.flatnonzero(partners > 1)
    root = np.eye(len(covariance))[:, alone]
    if coupled.size:
        values, vectors = np.linalg.eigh(correlation[np.ix_(coupled, coupled)])
        kept = values > _SINGULAR * coupled.size * values[-1]
        shared = np.zeros((len(covariance), kept.sum()))
        shared[coupled] = vectors[:, kept] * np.sqrt(values[kept])
        root = np.hstack([root, shared])
    return deviations[:, None] * root


def _diagonal(entries: Array, size: int) -> Array:
    matrix = np.zeros((size, size))
    matrix.flat[:: size + 1] = entries
    return matrix


def _correlation(matrix: Array) -> tuple[Array, Array]:
    deviations = np.sqrt(np.diag(matrix))
    safe = np.where(deviations > 0, deviations, 1.0)
    return deviations, matrix / safe / safe[:, None]
