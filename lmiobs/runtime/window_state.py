"""Saves and restores a window. Its records are large, so they are made again from the factor before them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.noise import Noise
from ..model.system import System
from .stage import Recursion, Stage
from .window import CALM, COUNT, DONE, HEAD, KEPT, OPEN, STREAK, TIME, Window

_DAMAGED = "This state is damaged. Pass what get_state() returned for an estimator of the same design."


def pack_window(window: Window, recursion: Recursion) -> dict[str, Array]:
    """The window as finite arrays."""
    clock, samples = window.chain.clock[DONE], window.samples
    known = recursion.pack(samples.arrivals, window.chain.records, clock[HEAD])
    return known | {
        "clock": clock[[TIME, STREAK, CALM]].astype(float),
        "y": np.nan_to_num(samples.y),
        "seen": 1.0 - np.isnan(samples.y),
        "history": samples.history,
        "drives": samples.drives,
        "active": window.active.kept[: window.active.counts[KEPT]],
    }


def unpack_window(
    window: Window, recursion: Recursion, arrays: dict[str, Array], stage_at: Callable[[int], tuple[Stage, bool, Array]]
) -> None:
    """Fill a new `window` from what `pack_window` gave. `stage_at(time)` is the model of that sample."""
    from .kernels.horizon import extend, prepare

    chain, samples, kept = window.chain, window.samples, arrays["active"]
    time, rows = int(arrays["clock"][0]), kept[:, 0]
    count = min(time, chain.shape.horizon + 1)
    known_rows = np.isin(rows, np.arange(chain.shape.earlier + count * chain.shape.each))
    if not 0 <= time < 2**62 or len(kept) >= len(window.active.kept) or len(set(rows[known_rows])) < len(rows):
        raise InputError(_DAMAGED)
    samples.arrivals[:] = recursion.unpack(arrays, chain.records, 0)
    samples.y[:] = np.where(arrays["seen"], arrays["y"], np.nan)
    samples.history[:], samples.drives[:] = arrays["history"], arrays["drives"]
    window.active.kept[: len(kept)], window.active.counts[KEPT] = kept, len(kept)
    for sample in range(time - count, time):
        extend(chain, samples, *stage_at(sample), samples.y[sample % len(samples.y)])
    chain.clock[OPEN, [TIME, STREAK, CALM]] = np.clip(arrays["clock"], 0, time)
    chain.clock[DONE] = chain.clock[OPEN]
    if chain.clock[DONE, COUNT]:
        prepare(chain, samples, window.limits, window.problem)


def models_to_json(models: dict[int, tuple[System, Noise]]) -> dict[str, Any]:
    """The plants and noises of samples that had their own, as plain data."""
    return {str(time): [_plain(part._arguments()) for part in model] for time, model in models.items()}


def models_from_json(models: Any) -> dict[int, tuple[System, Noise]]:
    """The inverse of `models_to_json`."""
    try:
        return {int(time): (System(**system), Noise(**noise)) for time, (system, noise) in models.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(_DAMAGED) from None


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()
