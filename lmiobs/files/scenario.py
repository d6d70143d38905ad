"""The simulation that a design file describes."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..limits import require_memory
from ..model.checks import as_count, as_floats, as_vector
from ..model.simulation import Simulation
from ..model.system import System, as_discrete
from .design_file import Design

_STEPS = 200
_HOLD = 25  # samples for which a random input keeps its value


def simulate_design(design: Design, steps: int | None, seed: int) -> Simulation:
    """A trajectory with the design's noise. Inputs left unstated are random steps, unless the plant ties them."""
    system, rng = _true_plant(design), np.random.default_rng(as_count(seed, "The seed"))
    centres = {"f": np.zeros(len(system.unknowns)), "u": system.operating_point["u"]}
    stated = {
        name: _rows(value, name, len(centres[name])) for name, value in design.simulation.items() if name in centres
    }
    if steps is None:
        steps = min((len(rows) for rows in stated.values() if len(rows) > 1), default=_STEPS)
    sizes = 1 + sum(map(len, centres.values()))
    require_memory(2 * as_count(steps, "steps", 1) * sizes, f"A simulation of {steps:,} samples", "Take fewer steps.")
    given: dict[str, Any] = {name: _first(rows, name, steps) for name, rows in stated.items()}
    drawn: dict[str, Any] = {
        name: centre + _random_steps(rng, steps, len(centre)) for name, centre in centres.items() if centre.size
    }
    common: dict[str, Any] = {
        "steps": steps,
        "x0": design.simulation.get("x0"),
        "noise": design.models.get("noise"),
        "seed": rng,
    }
    if len(system.E) > len(system.states):  # spare equations would otherwise be met by bending the noise
        drawn.pop("f", None)
    while drawn:
        with suppress(InputError):
            return system.simulate(**(drawn | given | common))
        del drawn[next(iter(drawn))]
    return system.simulate(**(given | common))


def _true_plant(design: Design) -> System:
    system = as_discrete(design.system)
    if "delta" not in design.simulation:
        return system
    if "uncertainty" not in design.models:
        raise InputError("[simulation] has delta, which needs a table [uncertainty].")
    return system.perturbed(design.models["uncertainty"], design.simulation["delta"])


def _rows(value: Any, name: str, width: int) -> Array:
    """A row for each sample, or a single row that is held."""
    array = as_floats(value, name)
    if array.ndim == 2 or (array.ndim == 1 and width == 1):
        return array if array.ndim == 2 else array[:, None]
    return as_vector(array, f"{name} of [simulation]", width)[None]


def _first(rows: Array, name: str, steps: int) -> Array:
    if 1 != len(rows) < steps:
        raise InputError(f"[simulation] has {len(rows)} rows of {name}, too few for {steps} steps.")
    return np.repeat(rows, steps, axis=0) if len(rows) == 1 else rows[:steps]


def _random_steps(rng: np.random.Generator, steps: int, width: int) -> Array:
    return np.repeat(rng.uniform(-1, 1, (-(-steps // _HOLD), width)), _HOLD, axis=0)[:steps]
