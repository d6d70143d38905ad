"""How the noise reaches an observer's error: what every condition is about."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..linalg.factors import divided, gramian_root
from ..linalg.modes import growth
from ..linalg.products import similar

_DUST = 1e-13  # a noise this far below the largest is what rounding left of none


class ErrorModel(NamedTuple):
    """With `η[k]` the errors `e[k-i]` for each `i` in `lags`, one above the other, and `n` white of unit variance:

        e[k+1] = (A - K C) η[k] + (B - K D) n[k],        x - x̂ = (T - M C) η[k] + (S - M D) n[k].

    If `continuous`, the left side is `de/dt` and `n` has unit density. For a family, each matrix is a stack.
    """

    lags: Indices
    A: Array
    B: Array
    C: Array
    D: Array
    T: Array
    S: Array
    continuous: bool = False

    def in_coordinates(self, L: Array) -> "ErrorModel":
        """The model for `e'`, where `e = L e'` and `L` is lower triangular."""

        def right(matrix: Array) -> Array:
            return np.concatenate([block @ L for block in np.split(matrix, len(self.lags), axis=-1)], axis=-1)

        A = similar(self.A, L) if self.A.shape == L.shape else divided(L, right(self.A))
        return self._replace(A=A, B=divided(L, self.B), C=right(self.C), T=right(self.T))

    def padded(self, K: Array) -> Array:
        """`K` with zero rows for the last states, which only gather a lagged error."""
        return np.vstack([K, np.zeros((len(self.A) - len(K), K.shape[1]))])

    def closed(self, K: Array) -> "ErrorModel":
        """The model with the gain applied, and no innovation left."""
        K = self.padded(K)
        return self._replace(A=self.A - K @ self.C, B=self.B - K @ self.D, C=self.C[:0], D=self.D[:0])

    def corrected(self, M: Array | None) -> "ErrorModel":
        """The model whose `x` has taken the correction `M`, if there is one."""
        return self if M is None else self._replace(T=self.T - M @ self.C, S=self.S - M @ self.D)

    def with_margin(self, margin: float) -> "ErrorModel":
        """The model whose solutions leave this one's inequalities a `margin`: a share, or in continuous time a rate."""
        if self.continuous:
            return self._replace(A=self.A + margin * np.eye(len(self.A)))
        return self._replace(**{name: getattr(self, name) / (1 - margin) for name in "ABCDTS"})

    def with_noise(self, sizes: Array | float) -> "ErrorModel":
        """The model with a further noise of these `sizes` on each state, and then on each innovation."""
        B, D = np.split(sizes * np.eye(len(self.A) + len(self.C)), [len(self.A)])
        S = np.hstack([self.S, np.zeros((len(self.S), B.shape[1]))])
        return self._replace(B=np.hstack([self.B, B]), D=np.hstack([self.D, D]), S=S)

    def with_floor(self, share: float, time_unit: float = 1.0) -> "ErrorModel":
        """`with_noise`, of a `share` of each row's own noise; a row that has none takes the least of the others'."""
        units = np.r_[np.full(len(self.A), time_unit), np.ones(len(self.C))]
        sizes = units * np.linalg.norm(np.vstack([self.B, self.D]), axis=1)
        real = sizes[sizes > _DUST * sizes.max(initial=0)]
        return self.with_noise(share * np.maximum(sizes, real.min() if real.size else 1.0) / units)

    def stability_margin(self) -> float:
        """How far inside the boundary of stability the poles of a closed model without delays are."""
        return float(-growth(np.linalg.eigvals(self.A), self.continuous).max()) if len(self.A) else 1.0

    def covariance_root(self) -> Array:
        """A square root of the covariance of `e`, for a closed model without delays."""
        return gramian_root(self.A, self.B, self.continuous)

    def h2_norm(self) -> float:
        """That of a closed model without delays; in continuous time, without its feedthrough."""
        return float(np.linalg.norm(np.hstack([self.T @ self.covariance_root(), self.S * (not self.continuous)])))
