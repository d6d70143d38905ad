"""Checks data against a plant's signals. Time runs down the rows, and nothing is transposed on a guess."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, warn
from .frames import as_table, as_values
from .plant import Plant
from .times import Origin, in_seconds, own_times, require_order
from .timing import TimeCheck

_FLOAT = np.dtype(float)
_NO_ORIGIN = Origin()


def as_log(system: Plant, y: Numbers, u: Numbers, first: int = 0) -> tuple[Array, Array]:
    """`y` and `u` as `(samples, channels)` arrays. A frame given as `y` may hold the inputs too.

    `first` is the number of the first sample, for messages. A frame's own times are checked against `dt`.
    """
    outputs = as_signal(y, "y", system.outputs, missing=True, first=first, beside=system.inputs)
    if system.dt and type(y) is not np.ndarray:
        _check_rate(system, y, first)
    if u is None and system.inputs and _holds(y, system.inputs, system.outputs):
        u = y
    if not system.inputs and (u is None or u is y or np.size(u) == 0):
        return outputs, np.empty((len(outputs), 0))
    inputs = as_signal(_required(u, system), "u", system.inputs, first=first, beside=system.outputs)
    _require_rows(inputs, "u", len(outputs), u, y)
    return outputs, inputs


def as_sample(system: Plant, y: Numbers, u: Numbers, sample: int = 0) -> tuple[Array, Array]:
    """One sample of `y` and of `u`, as vectors."""
    if is_plain(y, len(system.outputs)) and is_plain(u, len(system.inputs)):
        outputs, inputs = np.array(y, ndmin=1), np.array(() if u is None else u, ndmin=1)
        if math.isfinite(sum(outputs.tolist()) + sum(inputs.tolist())):
            return outputs, inputs
    if u is None and system.inputs and _holds(y, system.inputs, system.outputs):
        u = y
    outputs = _one_row(y, "y", system.outputs, system.inputs)
    wanted = system.inputs or u is not None
    inputs = _one_row(_required(u, system), "u", system.inputs, system.outputs) if wanted else np.empty(0)
    _require_usable(outputs[None], "y", system.outputs, True, sample)
    _require_usable(inputs[None], "u", system.inputs, False, sample)
    return outputs, inputs


def as_parameter_log(names: Collection[str], p: Numbers, y: Numbers, samples: int, first: int = 0) -> Array:
    """`p` as a `(samples, parameters)` array, by default from the frame `y`. A number holds for every sample."""
    names = tuple(names)
    if (p := _parameters(names, p, y)) is None:
        return np.empty((samples, 0))
    if _is_constant(p, names):
        return np.tile(as_parameter_sample(names, p, None, first), (samples, 1))
    values = as_signal(p, "p", names, first=first)
    _require_rows(values, "p", samples, p, y)
    return values


def as_parameter_sample(names: Collection[str], p: Numbers, y: Numbers, sample: int = 0) -> Array:
    """One sample of `p` as a vector, by default from the labelled sample `y`."""
    names = tuple(names)
    if (p := _parameters(names, p, y)) is None:
        return np.empty(0)
    values = np.array(p, ndmin=1) if is_plain(p, len(names)) else _one_row(p, "p", names)
    if not math.isfinite(sum(values.tolist())):
        _require_usable(values[None], "p", names, False, sample)
    return values


def as_times(
    system: Plant,
    t: Any,
    y: Numbers,
    samples: int,
    origin: Origin = _NO_ORIGIN,
    last: float = -math.inf,
    first: int = 0,
) -> tuple[Array, Origin]:
    """The time of each row in seconds, by default the frame `y`'s own, and the origin that they count from.

    To go on from earlier rows, pass their `origin` and their `last` time.
    """
    seconds, origin = in_seconds(_times(system, t, y, single=False), origin)
    if seconds.shape not in ((samples,), (samples, 1)):
        raise InputError(f"t has shape {seconds.shape}, but needs ({samples},): a time for each row of y.")
    require_order(seconds := seconds.flatten(), last, first)
    return seconds, origin


def as_time(
    system: Plant, t: Any, y: Numbers, origin: Origin = _NO_ORIGIN, last: float = -math.inf, sample: int = 0
) -> tuple[float, Origin]:
    """`as_times` for one sample."""
    if isinstance(t, float) and origin.kind == 1 and last <= t < math.inf:
        return t, origin
    seconds, origin = in_seconds(_times(system, t, y, single=True), origin)
    if seconds.size != 1:
        raise InputError(f"t has shape {seconds.shape}, but one sample has one time.")
    require_order(seconds.reshape(1), last, sample)
    return float(seconds.item()), origin


def index_of(y: Numbers) -> Any:
    """The index of a pandas frame or series, or None."""
    return y.index if hasattr(y, "iloc") else None


def is_plain(value: Numbers, size: int) -> bool:
    """A quick test that `value` is `size` floats, in a form that needs no converting. It does not look at them."""
    if type(value) is np.ndarray:
        return value.shape == (size,) and value.dtype is _FLOAT
    if type(value) is list:
        return len(value) == size and all(isinstance(entry, float) for entry in value)
    return size == 0 if value is None else size == 1 and isinstance(value, float)


def as_signal(
    value: Numbers,
    name: str,
    channels: Sequence[str],
    *,
    missing: bool = False,
    first: int = 0,
    beside: Sequence[str] = (),
) -> Array:
    """One signal as a `(samples, channels)` array. With `missing`, it may hold NaN. `beside` are the other signals."""
    width = len(channels)
    if _is_series(value):
        if isinstance(value.name, str) and value.name in beside:
            warn(f"{name} is a series named {value.name!r}, but is taken as {_listed(channels)}. Are y and u swapped?")
    elif width and (table := as_table(value, channels)):
        columns = table.take(channels, name, beside)
        if len({column.shape for column in columns if column.ndim}) > 1 or max(column.ndim for column in columns) != 1:
            shapes = ", ".join(str(column.shape) for column in columns[:6])
            raise InputError(
                f"The columns of {name} have the shapes {shapes}, but each needs a value for every sample."
            )
        value = np.column_stack(np.broadcast_arrays(*columns))
    elif hasattr(value, "columns") and as_table(value, channels):
        value = np.empty((len(value), 0))
    array = _values(value, name)
    if array.ndim == 1 and (width == 1 or array.size == 0):
        array = array.reshape(len(array), width)
    if array.ndim != 2 or array.shape[1] != width:
        transposed = array.ndim == 2 and len(array) == width
        wanted = f"({array.shape[1] if transposed else 'samples'}, {width})"
        hint = f" It looks transposed: time runs down the rows, so pass {name}.T." if transposed else ""
        raise InputError(f"{name} has shape {array.shape}, but needs {wanted}, for {_listed(channels)}.{hint}")
    _require_usable(array, name, channels, missing, first)
    return array if array.flags.writeable else array.copy()  # compiled loops take one kind of array


def _one_row(value: Numbers, name: str, channels: Sequence[str], beside: Sequence[str] = ()) -> Array:
    if table := as_table(value, channels):
        value = np.concatenate([np.empty(0), *map(np.ravel, table.take(channels, name, beside))])
    array = _values(value, name)
    if array.size != len(channels) or (array.size and array.size != max(array.shape, default=1)):
        raise InputError(
            f"{name} has shape {array.shape}, but one sample needs {len(channels)} values, for {_listed(channels)}."
        )
    return array.flatten()


def _values(value: Numbers, name: str) -> Array:
    if value is None:
        raise InputError(f"{name} must hold real numbers; got None. Use NaN for a missing output.")
    return as_values(value, name)


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def _holds(y: Numbers, names: Sequence[str], beside: Sequence[str] = ()) -> bool:
    table = as_table(y, (*names, *beside))
    return table is not None and table.has(names, beside)


def _required(u: Numbers, system: Plant) -> Numbers:
    if u is None:
        raise InputError(f"u is missing, and the plant has inputs: {_listed(system.inputs)}. Pass them as u.")
    return u


def _parameters(names: tuple[str, ...], p: Numbers, y: Numbers) -> Numbers:
    """Where the parameters are; None if there are none."""
    if not names:
        if p is not None and np.size(p):
            raise InputError("p is given, but the plant has no parameters. Leave it out, or state a Family.")
        return None
    if p is None and not _holds(y, names):
        raise InputError(f"p is missing, and the family has parameters: {_listed(names)}. Pass them as p.")
    return y if p is None else p


def _is_constant(p: Numbers, names: tuple[str, ...]) -> bool:
    return np.isscalar(p) or (isinstance(p, dict) and all(np.isscalar(p.get(name)) for name in names))


def _times(system: Plant, t: Any, y: Numbers, *, single: bool) -> Any:
    if t is None and (t := own_times(y, (*system.inputs, *system.outputs), single=single)) is None:
        raise InputError(
            "t is missing, and the plant is continuous (dt=0). Pass the times as t, or a frame with a time index; "
            "or sample the plant with lmiobs.discretize(system, noise, dt)."
        )
    return t


def _check_rate(system: Plant, y: Numbers, first: int) -> None:
    """Say of a frame what `read_log` says of a file. Another rate is only a warning, since `dt` may be unstated."""
    seconds = np.empty(0)
    with suppress(InputError):
        if (times := own_times(y, (*system.inputs, *system.outputs))) is not None:
            seconds = in_seconds(times, _NO_ORIGIN, system.dt)[0].ravel()
    if len(seconds) > 1 and np.isfinite(seconds).all():
        check = TimeCheck(system.dt, warn, "Row", in_file=False)
        try:
            check.take(seconds, range(first, first + len(seconds)))
            check.finish()
        except InputError as error:
            warn(str(error))


def _require_rows(values: Array, name: str, samples: int, given: Numbers, y: Numbers) -> None:
    if len(values) != samples:
        raise InputError(
            f"{name} has shape {values.shape}, but needs {(samples, values.shape[1])}: a row for each row of y."
        )
    ours, theirs = index_of(given), index_of(y)
    if ours is not None and theirs is not None and not ours.equals(theirs):
        numbered = any(index.dtype.kind in "iu" and index.is_monotonic_increasing for index in (ours, theirs))
        if not numbered or {*ours} == {*theirs}:
            warn(f"{name} and y have different indexes, and their rows are paired in order. Join them to go by index.")


def _require_usable(array: Array, name: str, channels: Sequence[str], missing: bool, first: int) -> None:
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        remedy = "Use NaN for a missing output." if missing else "Only outputs may be missing; fill it in."
        raise InputError(f"{name} is {array[row, column]} at sample {first + row}, in {channels[column]!r}. {remedy}")


def _listed(channels: Sequence[str]) -> str:
    return (", ".join(channels[:6]) + (", ..." if len(channels) > 6 else "")) or "no channels"
