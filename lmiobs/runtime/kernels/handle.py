"""Holds a window on the compiled side, so that a call passes one pointer.

Handing over its sixty arrays would take longer than solving it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numba.experimental import structref
from numba.extending import intrinsic

from ..window import Window
from .compiler import compiled


@structref.register
class _HandleType(numba.types.StructRef):
    pass


class _Handle(structref.StructRefProxy):
    pass


structref.define_proxy(_Handle, _HandleType, ["window"])


@intrinsic
def _borrowed(_: Any, tuples: Any) -> Any:
    """Nested tuples of arrays that own nothing, so that no call has to count sixty references."""

    def disown(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
            return array._getvalue()
        for i, member in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
            value = builder.insert_value(value, disown(context, builder, member, builder.extract_value(value, i)), i)
        return value

    return tuples(tuples), lambda context, builder, _, values: disown(context, builder, tuples, values[0])


@compiled
def new_handle(window: Window) -> Any:
    """A handle on the arrays of `window`, which the caller must keep for as long as it uses the handle."""
    return _Handle(_borrowed(window))


def bound(entry: Any, handle: Any, *examples: Any) -> Callable[..., Any]:
    """`entry`, compiled for `handle` and further arguments like the `examples`. Calls skip Numba's check of types."""
    return partial(entry.compile(tuple(map(numba.typeof, (handle, *examples)))), handle)
