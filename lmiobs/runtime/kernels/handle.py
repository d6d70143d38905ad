"""The quick way into a moving-horizon step.

Handing a window's sixty arrays to compiled code takes longer than solving it. A handle holds them on the compiled side,
so that a step passes one pointer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.experimental import structref

from ...arrays import Array
from ..window import BOUNDS, ITERATIONS, Window
from .compiler import compiled
from .horizon import step


@structref.register
class _HandleType(numba.types.StructRef):
    pass


class _Handle(structref.StructRefProxy):
    pass


structref.define_proxy(_Handle, _HandleType, ["window", "variances"])


@compiled
def _new_handle(window: Window, variances: Array) -> Any:
    return _Handle(window, variances)


@compiled
def _step(handle: Any) -> tuple[int, float, int, int]:
    window = handle.window
    status = step(window, window.chain.stage, np.bool_(False), handle.variances)
    return status, window.result[-1], window.active.counts[BOUNDS], window.active.counts[ITERATIONS]


def quick_step(window: Window, variances: Array) -> Callable[[], tuple[int, float, int, int]]:
    """A call that steps `window` with the design's plant, and returns status, violation, active bounds, iterations."""
    handle = _new_handle(window, variances)
    dispatcher: Any = _step
    return partial(dispatcher.compile((numba.typeof(handle),)), handle)
