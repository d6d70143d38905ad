"""Row operations on small dense matrices. Unsigned indices let the compiler vectorise these loops."""

import numpy as np

from ...arrays import Array
from .compiler import inline

_TINY = 1e-150  # its square is still a normal number


@inline
def fill(target: Array, value: float, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        target[i] = value


@inline
def copy(target: Array, source: Array, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        target[i] = source[i]


@inline
def multiply(target: Array, factor: float, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        target[i] *= factor


@inline
def add(target: Array, factor: float, source: Array, start: int, stop: int) -> None:
    """`target += factor * source` over a range."""
    for i in range(np.uint64(start), np.uint64(stop)):
        target[i] += factor * source[i]


@inline
def dot(left: Array, right: Array, start: int, stop: int) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total += left[i] * right[i]
    return total


@inline
def largest(vector: Array, start: int, stop: int) -> float:
    size = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        size = max(size, abs(vector[i]))
    return size


@inline
def column_norm(rows: Array, count: int, column: int) -> float:
    total = 0.0
    for i in range(count):
        total += rows[i, column] ** 2
    return np.sqrt(total)


@inline
def gather(rows: Array, count: int, column: int, pivot: Array, start: int, stop: int) -> None:
    """Rotate all of `column` out of `rows` and into the new row `pivot`, over the columns `start:stop`.

    Givens rotations, from the bottom up, skip zeros and keep a triangle triangular. So a plant with a long delay
    costs the square of its stacked size per sample, not the cube.
    """
    fill(pivot, 0.0, start, stop)
    square = length = 0.0
    for i in range(count - 1, -1, -1):
        row = rows[i]
        entry = row[column]
        if abs(entry) > _TINY:
            square += entry * entry
            longer = np.sqrt(square)
            cosine, sine, length = length / longer, entry / longer, longer
            for j in range(np.uint64(start), np.uint64(stop)):
                pivot[j], row[j] = cosine * pivot[j] + sine * row[j], cosine * row[j] - sine * pivot[j]
        row[column] = 0.0


@inline
def gram(rows: Array, count: int, first: int, product: Array) -> None:
    """`product = X'X`, where `X` is as many columns of `rows` as fit, from `first` on."""
    size = len(product)
    for i in range(size):
        fill(product[i], 0.0, 0, size)
        for k in range(count):
            if rows[k, first + i] != 0.0:
                add(product[i], rows[k, first + i], rows[k, first:], 0, size)
