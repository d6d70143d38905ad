"""Changes to an `ErrorModel`, and its H2 norm."""

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...runtime.observer.error import ErrorModel
from ..riccati import steady_root


def in_coordinates(model: ErrorModel, L: Array) -> ErrorModel:
    """The model for `e'`, where `e = L e'` and `L` is triangular."""

    def right(matrix: Array) -> Array:
        return np.hstack([block @ L for block in np.hsplit(matrix, len(model.lags))])

    return model._replace(A=divided(L, right(model.A)), B=divided(L, model.B), C=right(model.C), T=right(model.T))


def divided(L: Array, matrix: Array) -> Array:
    """`inv(L) @ matrix`, for a lower triangular `L`."""
    return scipy.linalg.solve_triangular(L, matrix, lower=True, check_finite=False) if matrix.size else matrix


def inverse(L: Array) -> Array:
    """The inverse of a lower triangular `L`."""
    return divided(L, np.eye(len(L)))


def lower_factor(root: Array) -> Array:
    """The lower triangular `U` with `U'U = root root'`."""
    return np.linalg.qr(root[::-1].T, mode="r")[::-1, ::-1]


def closed(model: ErrorModel, K: Array) -> ErrorModel:
    """The model with the gain applied, and no innovation left. `K` may leave out the rows that only gather."""
    K = np.pad(K, ((0, len(model.A) - len(K)), (0, 0)))
    return model._replace(A=model.A - K @ model.C, B=model.B - K @ model.D, C=model.C[:0], D=model.D[:0])


def slowed(model: ErrorModel, share: float) -> ErrorModel:
    """The model whose solutions leave this one's inequalities a margin of `share`."""
    return ErrorModel(model.lags, *(matrix / (1 - share) for matrix in model[1:]))


def with_noise(model: ErrorModel, size: float) -> ErrorModel:
    """The model with a further noise of that `size` on each state and innovation."""
    n, p = len(model.A), len(model.C)
    B, D = np.hstack([model.B, size * np.eye(n, n + p)]), np.hstack([model.D, size * np.eye(p, n + p, n)])
    return model._replace(B=B, D=D, S=np.pad(model.S, ((0, 0), (0, n + p))))


def with_floor(model: ErrorModel, share: float) -> ErrorModel:
    """`with_noise`, of a `share` of the smaller of the noise on the states and that on the innovations."""
    low, high = sorted(float(np.abs(matrix).max(initial=0)) for matrix in (model.B, model.D))
    return with_noise(model, share * (low if low > 1e-13 * high else high or 1.0))


def gramian_root(A: Array, G: Array) -> Array:
    """`steady_root`, which raises `LinAlgError` unless `A` is stable."""
    if (root := steady_root(A, G)) is None:
        raise np.linalg.LinAlgError
    return root


def h2_norm(model: ErrorModel) -> float:
    """The H2 norm of a closed model without delays."""
    return float(np.linalg.norm(np.hstack([model.T @ gramian_root(model.A, model.B), model.S])))
