"""How the noise reaches an observer's error: what every claim is about."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..linalg.factors import divided, gramian_root, inverse
from ..linalg.modes import growth
from ..linalg.products import similar

NO_DELAYS: Indices = np.zeros(1, np.int64)
_NO_NOISE = 1e-13  # a noise this far below the largest is what rounding left of none


class ErrorModel(NamedTuple):
    """With `η[k]` the errors `e[k-i]` for each `i` in `lags`, one above the other, and `n` white of unit variance:

        e[k+1] = (A - K C) η[k] + (B - K D) n[k],        x - x̂ = (T - M C) η[k] + (S - M D) n[k].

    If `continuous`, the left side is `de/dt` and `n` has unit density. For a family, each matrix is a stack.

    A nonlinear term adds a *channel* for each of its arguments. The error in the argument is one more row below
    `x - x̂`, and what that does to the term's value is one more column after `n`. A slope leads from the one to the
    other. An argument reads only the channels before its own.
    """

    lags: Indices
    A: Array
    B: Array
    C: Array
    D: Array
    T: Array
    S: Array
    continuous: bool = False
    channels: int = 0

    @property
    def order(self) -> int:
        """The size of `e`."""
        return self.A.shape[-2]

    @property
    def noises(self) -> int:
        """The size of `n`."""
        return self.B.shape[-1] - self.channels

    @property
    def outputs(self) -> int:
        """The size of `x - x̂`."""
        return self.T.shape[-2] - self.channels

    @property
    def matrices(self) -> dict[str, Array]:
        """The six matrices, by name."""
        return {name: getattr(self, name) for name in "ABCDTS"}

    def with_matrices(self, **matrices: Array) -> "ErrorModel":
        """The model with some of them replaced."""
        return self._replace(**matrices)  # type: ignore[arg-type]

    def in_coordinates(self, L: Array) -> "ErrorModel":
        """The model for `e'`, where `e = L e'` and `L` is lower triangular."""

        def right(matrix: Array) -> Array:
            return np.concatenate([block @ L for block in np.split(matrix, len(self.lags), axis=-1)], axis=-1)

        def left(matrix: Array) -> Array:
            return divided(L, matrix) if matrix.ndim == 2 else inverse(L) @ matrix

        A = similar(self.A, L) if self.A.shape == L.shape else left(right(self.A))
        return self._replace(A=A, B=left(self.B), C=right(self.C), T=right(self.T))

    def with_slopes(self, slopes: Array) -> "ErrorModel":
        """The linear model in which each channel has a slope. A stack may have a row of `slopes` for each member."""
        if not self.channels:
            return self
        x, n, errors = self.outputs, self.noises, self.A.shape[-1]
        # values = slopes (T η + S n + chain values), for the rows of the arguments.
        arguments = slopes[..., None] * np.concatenate([self.T[..., x:, :], self.S[..., x:, :]], axis=-1)
        values = np.linalg.solve(np.eye(self.channels) - arguments[..., errors + n :], arguments[..., : errors + n])

        def closed(on_errors: Array, on_inputs: Array) -> tuple[Array, Array]:
            added = on_inputs[..., n:] @ values
            return on_errors + added[..., :errors], on_inputs[..., :n] + added[..., errors:]

        T, S = closed(self.T[..., :x, :], self.S[..., :x, :])
        return ErrorModel(self.lags, *closed(self.A, self.B), *closed(self.C, self.D), T, S, self.continuous)

    def with_inputs(self, mixing: Array) -> "ErrorModel":
        """The model for a noise `n'`, where `n = mixing n'`."""

        def mixed(matrix: Array) -> Array:
            return np.concatenate([matrix[..., : self.noises] @ mixing, matrix[..., self.noises :]], axis=-1)

        return self._replace(B=mixed(self.B), D=mixed(self.D), S=mixed(self.S))

    def with_outputs(self, weights: Array) -> "ErrorModel":
        """The model for the error `weights (x - x̂)`."""

        def weighted(matrix: Array) -> Array:
            return np.concatenate([weights @ matrix[..., : self.outputs, :], matrix[..., self.outputs :, :]], axis=-2)

        return self._replace(T=weighted(self.T), S=weighted(self.S))

    def with_noise(self, sizes: Array | float) -> "ErrorModel":
        """The model with a further noise of these `sizes` on each state, and then on each innovation."""
        added = sizes * np.eye(self.order + self.C.shape[-2])

        def widened(matrix: Array, columns: Array) -> Array:
            columns = np.broadcast_to(columns, (*matrix.shape[:-1], len(added)))
            return np.concatenate([matrix[..., : self.noises], columns, matrix[..., self.noises :]], axis=-1)

        B, D = widened(self.B, added[: self.order]), widened(self.D, added[self.order :])
        return self._replace(B=B, D=D, S=widened(self.S, np.zeros(1)))

    def with_floor(self, share: float, time_unit: float = 1.0) -> "ErrorModel":
        """`with_noise`, of a `share` of each row's own noise; a row that has none takes the least of the others'."""
        units = np.r_[np.full(self.order, time_unit), np.ones(self.C.shape[-2])]
        sizes = np.linalg.norm(np.concatenate([self.B, self.D], axis=-2)[..., : self.noises], axis=-1)
        sizes = units * np.atleast_2d(sizes).max(axis=0)
        real = sizes[sizes > _NO_NOISE * sizes.max(initial=0)]
        return self.with_noise(share * np.maximum(sizes, real.min() if real.size else 1.0) / units)

    # The rest is for one linear plant.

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
        return self.with_matrices(**{name: matrix / (1 - margin) for name, matrix in self.matrices.items()})

    def stability_margin(self) -> float:
        """How far inside the boundary of stability the poles of a closed model without delays are."""
        return float(-growth(np.linalg.eigvals(self.A), self.continuous).max()) if len(self.A) else 1.0

    def covariance_root(self) -> Array:
        """A square root of the covariance of `e`, for a closed model without delays."""
        return gramian_root(self.A, self.B, self.continuous)

    def h2_norm(self) -> float:
        """That of a closed model without delays; in continuous time, without its feedthrough."""
        through_state = float(np.linalg.norm(self.T @ self.covariance_root()))
        return through_state if self.continuous else float(np.hypot(through_state, np.linalg.norm(self.S)))
