"""Matrix products to twice the working precision, from ordinary ones that commit no rounding error.

The idea is from Ozaki, Ogita, Oishi and Rump, "Error-free transformations of matrix multiplication by using fast
routines of matrix multiplication and its applications".
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .factors import divided, inverse

UNIT = 1.01 * 2.0**-53  # the relative error of one operation, with room for the rounding of the bounds themselves
BLURRED = 1e-4  # the share of a matrix past which its rounding errors are worth the longer products
_SLICES = 10  # each holds about 23 bits


class Long(NamedTuple):
    """A matrix that is within `error` of `head + tail`, entry by entry. `head` is that sum, rounded."""

    head: Array
    tail: Array
    error: Array

    @staticmethod
    def of(matrix: Array, error: Array | None = None) -> "Long":
        """A matrix of doubles."""
        return Long(matrix, np.zeros(matrix.shape), np.zeros(matrix.shape) if error is None else error)

    def times(self, right: Array) -> "Long":
        """`self @ right`."""
        bits = (53 - len(right).bit_length()) // 2
        (lefts, rest), (rights, other) = _slices(self.head, self.tail, bits), _slices(right.T, 0 * right.T, bits)
        error = (self.error + rest) @ np.abs(right) + 2 * np.abs(self.head) @ other.T
        head = tail = np.zeros(error.shape)
        for i, j in sorted(np.ndindex(len(lefts), len(rights)), key=sum):
            head, lost = _two_sum(head, lefts[i] @ rights[j].T)
            error += UNIT * np.abs(tail := tail + lost)
            head, tail = _two_sum(head, tail)
        return Long(head, tail, error)

    def between(self, left: Array, right: Array) -> "Long":
        """`left @ self @ right`."""
        return self.times(right).T.times(left.T).T

    @property
    def T(self) -> "Long":
        """The transpose."""
        return Long(self.head.T, self.tail.T, self.error.T)


def closed_loop(A: Array, K: Array, C: Array) -> Long:
    """`A - K C`."""
    return Long.of(np.hstack([A, K])).times(np.vstack([np.eye(A.shape[1]), -C]))


def similar(F: Array, L: Array) -> Array:
    """`inv(L) F L` for a lower triangular `L`, accurate even where its terms cancel."""
    W = inverse(L)
    plain, terms = divided(L, F @ L), np.abs(W) @ (np.abs(F) @ np.abs(L).sum(axis=1))
    if not UNIT * len(L) * terms.max(initial=0) > BLURRED * np.abs(plain).max(initial=0):
        return plain
    return divided(Long.of(W).times(L).head, Long.of(F).between(W, L).head)


def _slices(head: Array, tail: Array, bits: int) -> tuple[list[Array], Array]:
    """Terms that add up to `head + tail`, the largest first, and a bound on what they leave.

    In each term, a row is whole multiples, of so many `bits`, of one power of two. So sums of products are exact.
    """
    terms: list[Array] = []
    while head.any() and len(terms) < _SLICES:
        step = np.ldexp(1.0, np.frexp(np.abs(head).max(axis=1, keepdims=True).clip(1e-290))[1] - bits)
        terms.append(np.rint(head / step) * step)
        head, tail = _two_sum(head - terms[-1], tail)
    return terms, 1.01 * np.abs(head)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what it lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)
