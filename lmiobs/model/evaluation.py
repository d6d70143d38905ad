"""Evaluates a family's model on its grid, and checks that the members can be interpolated."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, LmiobsError, warn
from ..limits import require_memory
from .grid import Parameter, corner_weights
from .loops import Loops
from .members import PLAIN, Tables
from .system import System, as_discrete

Parameters = Mapping[str, Parameter]
Point = Sequence[float]
_COARSE = 0.1  # an interpolation error that earns a warning


def where(parameters: Parameters, point: Point) -> str:
    """A point of the grid, for a message: `speed=15, gear=2`."""
    return ", ".join(f"{name}={value:g}" for name, value in zip(parameters, point, strict=True)) or "no parameters"


def listed(model: Any, count: int) -> list[System]:
    """The members that were given one by one."""
    members = [as_discrete(member) for member in (model if isinstance(model, list | tuple) else [model])]
    if len(members) != count:
        raise InputError(
            f"The grid has {count} points, but the model gives {len(members)}. "
            "Give a function of the parameters that returns a System, or a list with one for each point."
        )
    return members


def evaluated(parameters: Parameters, model: Any, points: Sequence[Point]) -> list[System]:
    """The model's plant at each point."""
    plants = []
    for point in points:
        values = {
            name: int(value) if parameter.switching and value == int(value) else float(value)
            for (name, parameter), value in zip(parameters.items(), point, strict=True)
        }
        try:
            plants.append(as_discrete(model(**values)))
        except Exception as error:
            reason = error if isinstance(error, LmiobsError) else f"{type(error).__name__}: {error}"
            place = f" at {where(parameters, point)}" if parameters else ""
            raise InputError(f"The model fails{place}: {reason}") from error
        if len(plants) == 1:
            size = (len(plants[0].E) + len(plants[0].outputs)) ** 2
            require_memory(16 * size * len(points), "The family", "Thin the parameters' points.")
    return plants


def require_alike(parameters: Parameters, plants: Sequence[System], points: Sequence[Point]) -> None:
    """Refuse plants that differ in size, names or sample time."""

    def traits(plant: System) -> dict[str, Any]:
        names = {name: getattr(plant, name) for name in ("states", "inputs", "outputs", "unknowns", "dt")}
        return names | {f"the shape of {name}": getattr(plant, name).shape for name in PLAIN}

    first = traits(plants[0])
    for plant, point in zip(plants, points, strict=True):
        for name, value in traits(plant).items():
            if value != first[name]:
                raise InputError(
                    f"The members differ in {name}: {first[name]!s:.80} at {where(parameters, points[0])}, but "
                    f"{value!s:.80} at {where(parameters, point)}. All need the same sizes, names and dt."
                )


def require_gradual_lags(
    parameters: Parameters, model: Any, members: Sequence[System], points: Sequence[Point]
) -> None:
    """Refuse lags that jump along a parameter that is interpolated.

    A dead time that was sampled passes its effect on to the next lag by degrees, and that can be interpolated. A lag
    in whole samples cannot: halfway between two members, the model then fails, or is still one of the two.
    """
    places = np.arange(len(members)).reshape([len(parameter.points) for parameter in parameters.values()])
    lags = [[list(terms) for terms in member.lagged] for member in members]
    for axis, (name, parameter) in enumerate(parameters.items()):
        neighbours = zip(np.delete(places, -1, axis).flat, np.delete(places, 0, axis).flat, strict=True)
        change = next(((int(i), int(j)) for i, j in neighbours if lags[i] != lags[j]), None)
        if not parameter.interpolated or change is None:
            continue
        try:
            (halfway,) = evaluated(parameters, model, [np.mean([points[i] for i in change], axis=0).tolist()])
            jumps = any(_has_same_lagged(halfway, members[i]) for i in change)
        except InputError:
            jumps = True
        if jumps:
            raise InputError(
                f"The members' lags jump with {name}, and that cannot be interpolated. State it as "
                "Parameter(..., switching=True). For a dead time of any length, discretise a continuous plant."
            )


def _has_same_lagged(first: System, second: System) -> bool:
    return all(
        ours.keys() == theirs.keys() and all(np.array_equal(ours[lag], theirs[lag]) for lag in ours)
        for ours, theirs in zip(first.lagged, second.lagged, strict=True)
    )


def interpolation_error(
    parameters: Parameters, model: Any, first: System, members: Sequence[System], loops: Loops, point: dict[str, Array]
) -> float:
    """How far the model is from its `members` at the middles of the cells. `first` is its plant at the first point."""
    grids = [*parameters.values()]
    if not any(each.interpolated for each in grids):
        return 0.0
    axes = [(each.points[1:] + each.points[:-1]) / 2 if each.interpolated else each.points for each in grids]
    middles = list(product(*axes))
    plants = evaluated(parameters, model, middles)
    require_alike(parameters, [first, *plants], [[each.points[0] for each in grids], *middles])
    both = Tables([*members, *map(loops.without_noisy_arguments, plants)], point)
    corners, worst, place = corner_weights(grids, np.array(middles))[0], 0.0, ""
    for name, table, size in both.entries():
        between = sum(table[corner] for corner in corners.T) / corners.shape[1]
        errors = np.abs(table[len(members) :] - between) / size
        if errors.max(initial=0) > worst:
            cell, *entry = map(int, np.unravel_index(errors.argmax(), errors.shape))
            worst, place = float(errors.max()), f"{name}{entry} at {where(parameters, middles[cell])}"
    if worst > _COARSE:
        warn(f"The model is {worst:.0%} away from its interpolation, in {place}. A finer grid is needed there.")
    return worst
