"""Rank decisions, all made with one tolerance."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg

from ..arrays import Array

TOLERANCE = 1e-10  # in a scaled plant, whose entries are near 1, a singular value below this is zero
DUST = 1e-14  # the relative size of what an orthogonal transformation leaves of a zero
_CLOSE = 100  # a singular value within this factor of the tolerance makes a close decision


@dataclass
class Ranks:
    """Decides what counts as zero, and keeps the `close` decisions as (what was decided, the singular value)."""

    tolerance: float = TOLERANCE
    close: list[tuple[str, float]] = field(default_factory=list)

    def count(self, values: Array, what: str) -> int:
        """How many of the singular `values` are not zero."""
        near = values[(values > self.tolerance / _CLOSE) & (values < self.tolerance * _CLOSE)]
        self.close.extend((what, float(value)) for value in near)
        return int(np.count_nonzero(values > self.tolerance))

    def rank(self, matrix: Array, what: str) -> int:
        """The rank of a scaled `matrix`."""
        return self.count(scipy.linalg.svdvals(matrix), what) if matrix.size else 0

    def split(self, matrix: Array, what: str, size: float = 1.0) -> tuple[Array, Array, int]:
        """Orthogonal `U` and `V`, and the rank `r`: `U' matrix V` is zero, beside `size`, outside its first r by r."""
        U, values, Vh = svd(matrix)
        return U, Vh.conj().T, self.count(values / size, what)


def svd(matrix: Array, full: bool = True) -> tuple[Array, Array, Array]:
    """The singular value decomposition, by the slower method where the quick one does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=full)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=full, lapack_driver="gesvd")


def magnitude(matrix: Array) -> float:
    """What the rounding errors of a scaled `matrix` are proportional to: its largest entry, and at least 1."""
    return float(np.abs(matrix).max(initial=1.0))


def complement(basis: Array) -> Array:
    """An orthonormal basis for what is orthogonal to the independent columns of `basis`."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def swept(matrix: Array, size: Array | float) -> Array:
    """`matrix` with exact zeros, which no later scaling can blow up, for rounding errors of numbers of that `size`."""
    return np.where(np.abs(matrix) < DUST * size, 0.0, matrix)
