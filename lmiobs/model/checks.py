"""Turns what a user passes into checked, read-only float64 arrays."""

import numbers
from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, Numbers, frozen
from ..errors import InputError, suggest
from ..limits import MAX_SIZE, require_within

T = TypeVar("T")


def as_floats(value: Numbers, name: str) -> Array:
    """`value` as a C-ordered float64 array, copied only if it must be. Masked entries and None become NaN."""
    if hasattr(value, "toarray"):
        _require_size(value.shape, name)
        value = value.toarray()
    try:
        if type(value) in (list, tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
            value = [as_floats(item, name) for item in value]
        array = np.asarray(value)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers, in rows of equal length; got {value!r:.60}.") from None
    return np.where(value.mask, np.nan, array) if isinstance(value, np.ma.MaskedArray) else array


def as_array(value: Numbers, name: str, *, infinite: bool = False) -> Array:
    """A read-only copy of a number, vector or matrix with no NaN, and no infinity unless that is allowed."""
    if isinstance(value, np.ndarray):
        _require_size(value.shape, name)
    is_plain = type(value) is float or (type(value) is np.ndarray and value.dtype == float)
    array = np.array(value if is_plain else as_floats(value, name), order="C")
    if array.ndim > 2:
        raise InputError(f"{name} has shape {array.shape}; it can have two dimensions at most.")
    _require_size(array.shape, name)
    if np.count_nonzero(good := ~np.isnan(array) if infinite else np.isfinite(array)) < array.size:
        where = tuple(int(i) for i in np.argwhere(~good)[0])
        raise InputError(f"{name}{list(where) or ''} is {array[where]}; replace it with a number.")
    return frozen(array)


def as_matrix(value: Numbers, name: str, rows: int | None = None, columns: int | None = None, why: str = "") -> Array:
    """A read-only matrix of the given size; `why` says where that size comes from.

    A number is 1 by 1. A vector is the single row or column that the known size allows.
    """
    array = as_array(value, name)
    given = array.shape
    if array.size == 0 and (array.ndim < 2 or given == (0, 0)):
        array = array.reshape(rows or 0, 0) if not columns else array.reshape(0, columns)
    elif array.ndim < 2:
        is_column = rows == array.size if rows is not None else columns == 1
        array = array.reshape(-1, 1) if is_column else array.reshape(1, -1)
    if not _fits(array.shape, rows, columns):
        wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
        hint = " Its transpose would fit." if len(given) == 2 and _fits(given[::-1], rows, columns) else ""
        raise InputError(f"{name} has shape {given}, but needs ({wanted}){why and ': ' + why}.{hint}")
    return array


def _fits(shape: tuple[int, ...], rows: int | None, columns: int | None) -> bool:
    return rows in (None, shape[0]) and columns in (None, shape[1])


def as_vector(value: Numbers, name: str, size: int, *, infinite: bool = False) -> Array:
    """A read-only vector of `size` entries. A number stands for all of them."""
    array = as_array(value, name, infinite=infinite)
    if array.ndim == 0:
        return frozen(np.full(size, float(array)))
    if array.size != size or (array.ndim == 2 and size and 1 not in array.shape):
        raise InputError(f"{name} has shape {array.shape}, but needs {size} entries, or one number for all.")
    return array.reshape(size)


def as_number(value: Any, name: str) -> float:
    """A finite real number."""
    if type(value) in (int, float) and abs(value) < 1e308:
        return float(value)
    array = as_array(value, name)
    if array.size != 1 or isinstance(value, bool):
        raise InputError(f"{name} must be one number; got {value!r:.60}.")
    return float(array.item())


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A whole number of at least `least`. Nothing is rounded."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float | np.floating) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r:.60}.")
    return int(value)


def as_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely looks like one."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false; got {value!r:.60}.")
    return bool(value)


def as_choice(value: Any, name: str, choices: Iterable[str]) -> str:
    """One of `choices`."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r:.60}. {suggest(value, choices)}")
    return value


def as_instance(value: Any, name: str, kind: type[T]) -> T:
    """`value`, which must be a `kind`."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a lmiobs.{kind.__name__}; got {type(value).__name__}.")
    return value


def as_names(value: Any, name: str, size: int, letter: str) -> tuple[str, ...]:
    """`size` distinct names; by default the `letter` and a count from 1."""
    if value is None:
        return tuple(f"{letter}{i + 1}" for i in range(size))
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not all(isinstance(item, str) and item.strip() for item in names):
        raise InputError(f"{name} must be a list of names, none of them empty; got {value!r:.60}.")
    if len(names) != size:
        raise InputError(f"{name} has {len(names)} names, but the matrices have {size} {name}.")
    if repeated := [item for item, count in Counter(names).items() if count > 1]:
        raise InputError(f"{name} has the name {repeated[0]!r} twice; give each its own.")
    return tuple(str(item) for item in names)


def _require_size(shape: tuple[int, ...], name: str) -> None:
    if shape and max(shape) > MAX_SIZE:
        require_within(max(shape), MAX_SIZE, f"The size of {name}", "Reduce the model first.")


class Immutable:
    """A base for models, whose attributes are checked once and then stay as they are."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__ or hasattr(type(self), name):
            raise AttributeError(f"A {type(self).__name__} cannot be changed; make a new one.")
        self.__dict__[name] = value
