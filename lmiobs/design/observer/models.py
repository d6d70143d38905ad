"""Changes to an `ErrorModel`, and its H2 norm."""

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...runtime.observer.error import ErrorModel, padded
from ..riccati import steady_root

TINY = 1e-100  # stands for the norm where no noise reaches the error
_DUST = 1e-13  # a noise this far below the largest is what rounding left of none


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


def cholesky(matrix: Array) -> Array:
    """The lower triangular factor; `LinAlgError` unless the matrix is positive definite."""
    return np.asarray(np.linalg.cholesky(matrix), dtype=float)


def lower_root(root: Array) -> Array:
    """The lower triangular `L` with `L L' = root root'`."""
    return np.linalg.qr(root.T)[1].T


def lower_factor(root: Array) -> Array:
    """The lower triangular `U` with `U'U = root root'`."""
    return lower_root(root[::-1]).T[::-1, ::-1]


def closed(model: ErrorModel, K: Array) -> ErrorModel:
    """The model with the gain applied, and no innovation left. `K` may leave out the rows that only gather."""
    K = padded(K, model)
    return model._replace(A=model.A - K @ model.C, B=model.B - K @ model.D, C=model.C[:0], D=model.D[:0])


def corrected(model: ErrorModel, M: Array | None) -> ErrorModel:
    """The model whose `x` has taken the correction `M`, if there is one."""
    return model if M is None else model._replace(T=model.T - M @ model.C, S=model.S - M @ model.D)


def slowed(model: ErrorModel, share: float) -> ErrorModel:
    """The model whose solutions leave this one's inequalities a margin of `share`."""
    return ErrorModel(model.lags, *(matrix / (1 - share) for matrix in model[1:]))


def with_noise(model: ErrorModel, sizes: Array | float) -> ErrorModel:
    """The model with a further noise of these `sizes` on each state, and then on each innovation."""
    B, D = np.split(sizes * np.eye(len(model.A) + len(model.C)), [len(model.A)])
    S = np.pad(model.S, ((0, 0), (0, B.shape[1])))
    return model._replace(B=np.hstack([model.B, B]), D=np.hstack([model.D, D]), S=S)


def with_floor(model: ErrorModel, share: float) -> ErrorModel:
    """`with_noise`, of a `share` of each row's own noise; a row that has none takes the least of the others'."""
    sizes = np.linalg.norm(np.vstack([model.B, model.D]), axis=1)
    real = sizes[sizes > _DUST * sizes.max(initial=0)]
    return with_noise(model, share * np.maximum(sizes, real.min() if real.size else 1.0))


def gramian_root(A: Array, G: Array) -> Array:
    """`steady_root`, which raises `LinAlgError` unless `A` is stable."""
    if (root := steady_root(A, G)) is None:
        raise np.linalg.LinAlgError
    return root


def h2_norm(model: ErrorModel) -> float:
    """The H2 norm of a closed model without delays."""
    return float(np.linalg.norm(np.hstack([model.T @ gramian_root(model.A, model.B), model.S])))


def is_definite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive definite."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
