"""The simulation that a design file describes."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..limits import require_memory
from ..model.bounds import Bounds
from ..model.checks import as_count, as_floats, as_number, as_vector
from ..model.family import Family
from ..model.family_simulation import simulate_family
from ..model.grid import Parameter
from ..model.noise import Noise
from ..model.nonlinear.declarations import ends_of
from ..model.nonlinear.equations import Equations
from ..model.nonlinear.simulation import simulate_equations
from ..model.plants import system_of
from ..model.simulation import Simulation, simulate
from ..model.system import System, as_system, discretize
from .access import naming, open_binary
from .design_file import Design, bound_limits
from .formulas import evaluated, names_in
from .logs.reader import read_log
from .matrices import read_matrix
from .tables.lines import read_lines

_STEPS = 200
_HOLD = 25  # samples for which a random input keeps its value
_REACH = np.array([[-1.0], [1.0]])  # how far it strays


def simulate_design(design: Design, steps: int | None, seed: int) -> tuple[Simulation, float]:
    """A trajectory with the design's noise, cut off at its hard bounds, and its sample time.

    Inputs left unstated are random steps, unless the plant ties them. Parameters wander over their grids.
    """
    values, rng = design.model.values(), np.random.default_rng(as_count(seed, "The seed"))
    signals = {
        "f": design.system.unknowns,
        "u": design.system.inputs,
        "p": tuple(getattr(design.plant, "parameters", ())),
    }
    timed = {name: value for name, value in design.simulation.items() if name in signals and "time" in names_in(value)}
    with naming("[simulation]"):
        table = evaluated({name: value for name, value in design.simulation.items() if name not in timed}, values)
    plant, noise = _true_plant(design, table)
    system = system_of(plant)
    stated = {name: _rows(value, name, signals[name], system.dt) for name, value in table.items() if name in signals}
    if steps is None:
        steps = min((len(rows) for rows in stated.values() if len(rows) > 1), default=_STEPS)
    sizes = 1 + sum(map(len, signals.values()))
    require_memory(2 * as_count(steps, "steps", 1) * sizes, f"A simulation of {steps:,} samples", "Take fewer steps.")
    for name, value in timed.items():
        with naming("[simulation]"):
            columns = evaluated(
                value if isinstance(value, list) else [value], values | {"time": system.dt * np.arange(steps)}
            )
        stated[name] = np.column_stack([as_floats(np.resize(column, steps), name) for column in columns])
    given: dict[str, Any] = {name: _first(rows, name, steps) for name, rows in stated.items()}
    bounds = bound_limits(design.models.get("bounds", Bounds()), system)
    low, high, _ = bounds["f"]
    ranges = {
        "f": (np.zeros(len(low)).clip(low, high) + _REACH).clip(low, high),
        "u": _input_ranges(plant),
    }
    drawn: dict[str, Any] = {name: _random_steps(rng, steps, *ends) for name, ends in ranges.items() if ends.size}
    hard = np.hstack([np.where(np.isinf(bounds[name][2]), bounds[name][:2], np.inf * _REACH) for name in "wv"])
    given |= {
        "steps": steps,
        "x0": table.get("x0"),
        "noise": noise,
        "seed": rng,
        "limits": None if noise is None else hard,
    }
    run: Callable[..., Simulation] = partial(simulate, system)
    if isinstance(plant, Equations):
        run = partial(simulate_equations, plant)
        if plant.sampling and plant.sampling.is_white:  # white noise has no bounds
            given["limits"] = np.hstack(
                [np.inf * _REACH] * len(plant.form.names.noises) + [hard[:, system.Bw.shape[1] :]]
            )
    if isinstance(family := design.plant, Family):
        walks = [_walk(rng, steps, parameter) for parameter in family.parameters.values() if "p" not in given]
        run = partial(simulate_family, family, p=np.column_stack(walks) if walks else None)
    elif "p" in given:
        raise InputError("[simulation] has p, but no parameter has points.")
    if len(system.E) > len(system.states):  # spare equations would otherwise be met by bending the noise
        drawn.pop("f", None)
    return _with_losses(_first_that_fits(run, drawn, given), table, design, rng), system.dt


def _first_that_fits(run: Callable[..., Simulation], drawn: dict[str, Any], given: dict[str, Any]) -> Simulation:
    while drawn:
        with suppress(InputError):
            return run(**(drawn | given))
        del drawn[next(iter(drawn))]
    return run(**given)


def _input_ranges(plant: System | Equations) -> Array:
    """The low and the high end of each random input."""
    if isinstance(plant, System):
        return plant.operating_point["u"] + _REACH
    low, high = np.reshape([ends_of(plant.ranges.get(name, (-np.inf, np.inf))) for name in plant.inputs], (-1, 2)).T
    near = (plant.as_point(None, "u", plant.inputs) + _REACH).clip(low, high)
    return np.where(np.isfinite(high - low), [low, high], near)


def _true_plant(design: Design, table: dict[str, Any]) -> tuple[System | Equations, Noise | None]:
    system: Any = design.plant if isinstance(design.plant, Equations) else design.system
    noise = design.models.get("noise")
    if "delta" in table:
        if "uncertainty" not in design.models or isinstance(design.plant, Family):
            raise InputError("[simulation] has delta, which needs a table [uncertainty] and a plant that is no family.")
        system = as_system(system).perturbed(design.models["uncertainty"], table["delta"])
    if system.dt and "dt" in table:
        raise InputError("[simulation] has dt, which is for a plant that stays continuous. Take it out.")
    if system.dt:
        return system, noise
    if "dt" not in table:
        raise InputError(
            "The plant is continuous. Give [simulation] a dt to sample it at, or give [system] discretize."
        )
    return (system.discretize(table["dt"]), None) if noise is None else discretize(system, noise, table["dt"])


def _with_losses(run: Simulation, table: dict[str, Any], design: Design, rng: np.random.Generator) -> Simulation:
    """Each sample's outputs are lost with the chance `lost`, but no more in a row than the estimator's `gaps`."""
    if "lost" not in table:
        return run
    if not 0 <= (chance := as_number(table["lost"], "lost")) <= 1:
        raise InputError(f"lost is {chance:g}; give the chance that a sample is lost, from 0 to 1.")
    lost, rows = rng.random(len(run.y)) < chance, np.arange(len(run.y))
    if gaps := as_count((design.settings or {}).get("gaps", 0), "gaps"):
        lost &= (rows - np.maximum.accumulate(np.where(lost, -1, rows))) % (gaps + 1) > 0
    return replace(run, y=np.where(lost[:, None], np.nan, run.y))


def _walk(rng: np.random.Generator, steps: int, parameter: Parameter) -> Array:
    """Values that head for one random point of the grid after another, within the rate."""
    points, rate, values = parameter.points, np.inf if parameter.rate is None else parameter.rate, np.empty(steps)
    value = goal = rng.choice(points)
    for k in range(steps):
        if parameter.switching:
            value = rng.choice(points[np.abs(points - value) <= rate])
        else:
            goal, speed = rng.choice(points) if value == goal else goal, min(0.9 * rate, np.ptp(points) / _HOLD)
            value = np.clip(goal, value - speed, value + speed)
        values[k] = value
    return values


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
