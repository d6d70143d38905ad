"""Checks data against a plant's signals. Time runs down the rows, and nothing is transposed on a guess."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, suggest
from .checks import as_floats
from .system import System

_FLOAT = np.dtype(float)


def as_log(system: System, y: Numbers, u: Numbers, first: int = 0) -> tuple[Array, Array]:
    """`y` and `u` as `(samples, channels)` arrays. A frame given as `y` may hold the inputs too.

    `first` is the number of the first sample, for messages.
    """
    outputs = as_signal(y, "y", system.outputs, missing=True, first=first)
    if u is None and hasattr(y, "columns") and set(system.inputs) <= set(y.columns):
        u = y
    if not system.inputs and (u is None or u is y or np.size(u) == 0):
        return outputs, np.empty((len(outputs), 0))
    inputs = as_signal(_required(u, system), "u", system.inputs, first=first)
    if len(inputs) != len(outputs):
        raise InputError(
            f"u has shape {inputs.shape}, but needs {(len(outputs), len(system.inputs))}: a row for each row of y."
        )
    return outputs, inputs


def as_sample(system: System, y: Numbers, u: Numbers, sample: int = 0) -> tuple[Array, Array]:
    """One sample of `y` and of `u`, as vectors."""
    if is_plain(y, len(system.outputs)) and is_plain(u, len(system.inputs)):
        outputs, inputs = np.array(y, ndmin=1), np.array(() if u is None else u, ndmin=1)
        if math.isfinite(sum(outputs.tolist()) + sum(inputs.tolist())):
            return outputs, inputs
    if u is None and system.inputs and hasattr(y, "keys") and set(system.inputs) <= set(y.keys()):
        u = y
    outputs = _one_row(y, "y", system.outputs)
    inputs = _one_row(_required(u, system), "u", system.inputs) if system.inputs or u is not None else np.empty(0)
    _require_usable(outputs[None], "y", system.outputs, True, sample)
    _require_usable(inputs[None], "u", system.inputs, False, sample)
    return outputs, inputs


def is_plain(value: Numbers, size: int) -> bool:
    """A quick test that `value` is `size` floats, in a form that needs no converting. It does not look at them."""
    if type(value) is np.ndarray:
        return value.shape == (size,) and value.dtype is _FLOAT
    if type(value) is list:
        return len(value) == size and all(isinstance(entry, float) for entry in value)
    return size == 0 if value is None else size == 1 and isinstance(value, float)


def as_signal(value: Numbers, name: str, channels: Sequence[str], *, missing: bool = False, first: int = 0) -> Array:
    """One signal as a `(samples, channels)` array. With `missing`, it may hold NaN."""
    if hasattr(value, "columns"):
        value = _columns(value, name, channels)
    array = as_floats(_without_na(value), name)
    width = len(channels)
    if array.ndim == 1 and (width == 1 or array.size == 0):
        array = array.reshape(len(array), width)
    if array.ndim != 2 or array.shape[1] != width:
        transposed = array.ndim == 2 and len(array) == width
        wanted = f"({array.shape[1] if transposed else 'samples'}, {width})"
        hint = f" It looks transposed: time runs down the rows, so pass {name}.T." if transposed else ""
        raise InputError(f"{name} has shape {array.shape}, but needs {wanted}, for {_listed(channels)}.{hint}")
    _require_usable(array, name, channels, missing, first)
    return array if array.flags.writeable else array.copy()  # compiled loops take one kind of array


def _required(u: Numbers, system: System) -> Numbers:
    if u is None:
        raise InputError(f"u is missing, and the plant has inputs: {_listed(system.inputs)}. Pass them as u.")
    return u


def _columns(frame: Any, name: str, channels: Sequence[str]) -> Any:
    """The columns of a frame, by name. Only columns that are numbered, not named, are taken in order."""
    labels = list(frame.columns)
    if not any(isinstance(label, str) for label in labels):
        return frame
    _require_labels(labels, name, channels)
    return frame[list(channels)]


def _require_labels(labels: list[Any], name: str, channels: Sequence[str]) -> None:
    for channel in channels:
        if labels.count(channel) > 1:
            raise InputError(f"{name} has the column {channel!r} twice; drop one.")
        if channel not in labels:
            raise InputError(f"{name} has no column {channel!r}. {suggest(channel, map(str, labels))}")


def _without_na(value: Any) -> Any:
    """pandas' own missing value becomes NaN."""
    if hasattr(value, "isna") and value.isna().to_numpy().any():
        return value.astype(object).to_numpy(na_value=np.nan)
    return value


def _one_row(value: Numbers, name: str, channels: Sequence[str]) -> Array:
    if hasattr(value, "columns"):
        value = _columns(value, name, channels)
    elif hasattr(value, "keys") and any(isinstance(label, str) for label in list(value.keys())):
        _require_labels(list(value.keys()), name, channels)
        value = value[list(channels)] if hasattr(value, "isna") else [value[channel] for channel in channels]
    array = as_floats(_without_na(value), name)
    if array.size != len(channels) or (array.size and array.size != max(array.shape, default=1)):
        raise InputError(
            f"{name} has shape {array.shape}, but one sample needs {len(channels)} values, for {_listed(channels)}."
        )
    return array.flatten()


def _require_usable(array: Array, name: str, channels: Sequence[str], missing: bool, first: int) -> None:
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        row, column = np.argwhere(bad)[0]
        remedy = "Use NaN for a missing output." if missing else "Only outputs may be missing; fill it in."
        raise InputError(f"{name} is {array[row, column]} at sample {first + row}, in {channels[column]!r}. {remedy}")


def _listed(channels: Sequence[str]) -> str:
    return (", ".join(channels[:6]) + (", ..." if len(channels) > 6 else "")) or "no channels"
