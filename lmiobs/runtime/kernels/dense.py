"""Operations on the rows and columns of small dense matrices."""

import numpy as np

from ...arrays import Array
from .compiler import inline
from .vectors import add, dot, fill, rotate

_TINY = 1e-150  # its square is still a normal number


@inline
def largest(vector: Array, count: int) -> float:
    size = 0.0
    for i in range(count):
        size = max(size, abs(vector[i]))
    return size


@inline
def column_norm(rows: Array, count: int, column: int) -> float:
    total = 0.0
    for i in range(count):
        total += rows[i, column] ** 2
    return np.sqrt(total)


@inline
def clear_column(rows: Array, count: int, column: int) -> None:
    for i in range(count):
        rows[np.uint64(i), np.uint64(column)] = 0.0


@inline
def gather(rows: Array, count: int, column: int, pivot: Array, start: int, stop: int) -> None:
    """Rotate all of `column` out of `rows` and into the new row `pivot`, over the columns `start:stop`.

    Givens rotations, from the bottom up, skip zeros and keep a triangle triangular. So a plant with a long delay
    costs the square of its stacked size per sample, not the cube.
    """
    fill(pivot, 0.0, start, stop)
    square = length = 0.0
    for i in range(count - 1, -1, -1):
        row = rows[np.uint64(i)]
        entry = row[np.uint64(column)]
        if abs(entry) > _TINY:
            square += entry * entry
            longer = np.sqrt(square)
            inverse = 1 / longer
            rotate(pivot, row, length * inverse, entry * inverse, start, stop)
            length = longer
    clear_column(rows, count, column)


@inline
def gram(rows: Array, count: int, first: int, product: Array) -> None:
    """`product = X'X`, where `X` is as many columns of `rows` as fit, from `first` on."""
    size = len(product)
    fill(product[0], 0.0, 0, size * size)  # all rows at once: they lie end to end
    for k in range(count):
        row = rows[k, first:]
        for i in range(np.uint64(size if dot(row, row, 0, size) else 0)):
            if row[i] != 0.0:
                add(product[i], row[i], row, 0, size)


@inline
def blank(covariance: Array, i: int) -> None:
    """Set a row and its column to NaN."""
    for j in range(len(covariance)):
        covariance[i, j] = covariance[j, i] = np.nan
