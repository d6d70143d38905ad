"""Writes and reads the entries of a record. A reader raises `ValueError` for an entry that does not fit."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..limits import MAX_DELAY, MAX_HORIZON
from ..model.system import Lagged

_LONGEST = MAX_DELAY + MAX_HORIZON


@contextmanager
def damaged() -> Iterator[None]:
    """Report an entry that is absent, or does not fit, as damage to the file."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError) as error:
        cause = f"it has no entry {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"The saved observer is damaged: {cause}. Design it again.") from None


def write_lagged(lagged: Lagged) -> dict[str, Array]:
    """`{lag: matrix}` as two arrays."""
    return {"lags": np.array(list(lagged), dtype=float), "matrices": np.array(list(lagged.values()))}


def read_lagged(record: dict[str, Any], rows: int, columns: int, *, leads: bool = False) -> Lagged:
    """The inverse of `write_lagged`. Only with `leads` may a lag be negative."""
    lags = [read_integer(lag, -_LONGEST if leads else 0) for lag in np.ravel(record["lags"])]
    if 0 not in lags or lags != sorted(set(lags)):
        raise ValueError(f"the lags {lags} must rise and include 0")
    return dict(zip(lags, read_array(record["matrices"], len(lags), rows, columns), strict=True))


def read_array(value: Any, *shape: int) -> Array:
    """A finite array of that `shape`, give or take axes of length one and those of an empty array."""
    array = np.array(value, dtype=float, order="C")
    if array.size and -1 not in shape and np.squeeze(array).shape != tuple(size for size in shape if size != 1):
        raise ValueError(f"an array has shape {array.shape}, where {shape} belongs")
    if not np.isfinite(array).all():
        raise ValueError("an array is not finite")
    return array.reshape(shape)


def read_number(value: Any) -> float:
    """A finite number."""
    return float(read_array(value))


def read_stack(value: Any, *shape: int) -> Array:
    """Any number of arrays of that `shape`, along a first axis."""
    return read_array(value, np.size(value) // max(math.prod(shape), 1), *shape)


def read_columns(value: Any, rows: int) -> Array:
    """A matrix of so many `rows`, and any number of columns."""
    return read_array(value, rows, np.size(value) // max(rows, 1))


def read_integer(value: Any, least: int = 0) -> int:
    """A size or a lag."""
    number = read_number(value)
    if not number.is_integer() or not least <= number <= _LONGEST:
        raise ValueError(f"{number:g} stands where a size or a lag belongs")
    return int(number)
