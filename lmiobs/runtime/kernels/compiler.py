"""How kernels are compiled and cached."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, so that they vectorise; NaN and inf keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
# Numba compiles a callee again for each literal that it is given; these stand in for literals.
ZERO: Any = np.int64(0)
YES: Any = np.True_
NO: Any = np.False_


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, and keep the result on disk.

    A kernel allocates nothing: its caller owns every array. That lets Numba drop reference counting, which
    otherwise costs more than the arithmetic on small matrices.
    """
    return compiled(function, _nrt=False)


def subroutine(function: Function) -> Function:
    """A kernel that only other kernels call. Like them, it must return no array."""
    return compiled(function, _nrt=False, no_cpython_wrapper=True)


def inline(function: Function) -> Function:
    """A subroutine so short that its callers should absorb it."""
    return compiled(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def view(function: Function) -> Function:
    """A function that returns arrays. It becomes part of its caller, so that it counts references if that does."""
    return compiled(function, inline="always")


def compiled(function: Function, **options: Any) -> Function:
    """`numba.njit` with the package's options, and a cache wherever one can be written."""
    # Numba renews a cache when the function's own file changes, but not when a kernel that it calls does.
    callees = sorted(
        value.__qualname__
        for value in function.__globals__.values()
        if hasattr(value, "py_func") and value.__module__ != function.__module__
    )
    stamp = zlib.crc32("".join(callees).encode(), _checksum(function.__code__.co_filename))
    function.__qualname__ += f"_{stamp:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache folder is writable
        return numba.njit(**_OPTIONS, **options)(function)


@cache
def _checksum(filename: str) -> int:
    path = Path(filename)
    return zlib.crc32(path.read_bytes()) if path.is_file() else 0
