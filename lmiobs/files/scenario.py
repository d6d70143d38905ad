"""The simulation that a design file describes."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..limits import require_memory
from ..model.bounds import Bounds
from ..model.checks import as_count, as_floats, as_vector
from ..model.simulation import Simulation, simulate
from ..model.system import System, as_discrete
from .access import naming, open_binary
from .design_file import Design, bound_ranges
from .logs.reader import read_log
from .matrices import read_matrix
from .tables.lines import read_lines

_STEPS = 200
_HOLD = 25  # samples for which a random input keeps its value
_REACH = np.array([[-1.0], [1.0]])  # how far it strays


def simulate_design(design: Design, steps: int | None, seed: int) -> Simulation:
    """A trajectory with the design's noise, cut off at its hard bounds.

    Inputs left unstated are random steps, unless the plant ties them.
    """
    system, rng = _true_plant(design), np.random.default_rng(as_count(seed, "The seed"))
    bounds, signals = design.models.get("bounds", Bounds()), {"f": system.unknowns, "u": system.inputs}
    stated = {
        name: _rows(value, name, signals[name], system.dt)
        for name, value in design.simulation.items()
        if name in signals
    }
    if steps is None:
        steps = min((len(rows) for rows in stated.values() if len(rows) > 1), default=_STEPS)
    sizes = 1 + sum(map(len, signals.values()))
    require_memory(2 * as_count(steps, "steps", 1) * sizes, f"A simulation of {steps:,} samples", "Take fewer steps.")
    given: dict[str, Any] = {name: _first(rows, name, steps) for name, rows in stated.items()}
    low, high = bound_ranges(bounds, system)["f"]
    ranges = {
        "f": (np.zeros(len(low)).clip(low, high) + _REACH).clip(low, high),
        "u": system.operating_point["u"] + _REACH,
    }
    drawn: dict[str, Any] = {name: _random_steps(rng, steps, *ends) for name, ends in ranges.items() if ends.size}
    common: dict[str, Any] = {
        "steps": steps,
        "x0": design.simulation.get("x0"),
        "noise": design.models.get("noise"),
        "seed": rng,
        "limits": _noise_limits(bounds, system) if "noise" in design.models else None,
    }
    if len(system.E) > len(system.states):  # spare equations would otherwise be met by bending the noise
        drawn.pop("f", None)
    while drawn:
        with suppress(InputError):
            return simulate(system, **(drawn | given | common))
        del drawn[next(iter(drawn))]
    return simulate(system, **(given | common))


def _true_plant(design: Design) -> System:
    system = as_discrete(design.system)
    if "delta" not in design.simulation:
        return system
    if "uncertainty" not in design.models:
        raise InputError("[simulation] has delta, which needs a table [uncertainty].")
    return system.perturbed(design.models["uncertainty"], design.simulation["delta"])


def _noise_limits(bounds: Bounds, system: System) -> Array:
    """The hard bounds on `(w, v)`."""
    parts, ranges = [], bound_ranges(bounds, system)
    for name in "wv":
        weights = bounds._weights(name, ranges[name].shape[1])
        parts.append(np.where(np.isinf(weights), ranges[name], np.inf * _REACH))
    return np.hstack(parts)


def _read_signals(path: Path, names: tuple[str, ...], dt: float) -> Array:
    """The columns of those `names`, if the file is a log that has them; otherwise all of it, as a matrix."""
    with naming(path), open_binary(path) as stream:
        head = " ".join(next(read_lines(stream), ((), []))[1]).casefold()
    if not names or not all(re.search(rf"(?<!\w){re.escape(name.casefold())}(?!\w)", head) for name in names):
        return read_matrix(path).squeeze()
    return read_log(path, System(0, np.zeros((1, len(names))), np.zeros((0, 1)), dt=dt, inputs=names)).u


def _rows(value: Any, name: str, names: tuple[str, ...], dt: float) -> Array:
    """A row for each sample, or a single row that is held."""
    array, width = _read_signals(value, names, dt) if isinstance(value, Path) else as_floats(value, name), len(names)
    if array.ndim == 2 or (array.ndim == 1 and width == 1):
        return array if array.ndim == 2 else array[:, None]
    return as_vector(array, f"{name} of [simulation]", width)[None]


def _first(rows: Array, name: str, steps: int) -> Array:
    if 1 != len(rows) < steps:
        raise InputError(f"[simulation] has {len(rows)} rows of {name}, too few for {steps} steps.")
    return np.repeat(rows, steps, axis=0) if len(rows) == 1 else rows[:steps]


def _random_steps(rng: np.random.Generator, steps: int, low: Array, high: Array) -> Array:
    return np.repeat(rng.uniform(low, high, (-(-steps // _HOLD), len(low))), _HOLD, axis=0)[:steps]
