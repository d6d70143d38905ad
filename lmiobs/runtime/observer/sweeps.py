"""A scheduled observer's gains and frozen error matrices, at values of its parameters."""

from collections.abc import Mapping

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggest, warn
from ...lmi.grid_edges import Mixture
from ...lmi.verifier import ClosedLoop
from ...model.checks import as_choice, as_number
from ...model.grid import Parameter, corner_weights
from ...model.system import Lagged

_PLOTTED = 121  # values of an interpolated parameter


def corners_at(parameters: Mapping[str, Parameter], *points: Mapping[str, float]) -> Mixture:
    """The members about each of some `points`, and their weights. A value off its grid is clamped."""
    if unknown := [name for name in points[0] if name not in parameters]:
        hint = suggest(unknown[0], parameters) if parameters else ""
        raise InputError(f"There is no parameter {unknown[0]!r}. {hint}")
    if absent := [name for name in parameters if name not in points[0]]:
        raise InputError(f"Give a value for every parameter; {', '.join(absent)} is missing.")
    p = np.array([[as_number(point[name], name) for name in parameters] for point in points])
    members, weights, outside = corner_weights([*parameters.values()], p)
    if outside.any():
        warn("A parameter is off its grid, and counts as the nearest value that is on it.")
    return Mixture(members, weights)


def sweep(
    parameters: Mapping[str, Parameter], against: str | None, at: Mapping[str, float] | None
) -> tuple[str | None, Array, Mixture]:
    """A parameter, values that span its grid, and the members about each."""
    others = {name: each.points[len(each.points) // 2] for name, each in parameters.items()} | dict(at or {})
    if against is None and not parameters:
        return None, np.zeros(1), corners_at(parameters, others)
    name = next(iter(parameters)) if against is None else as_choice(against, "against", parameters)
    values = parameters[name].points
    if parameters[name].interpolated:
        values = np.union1d(np.linspace(values[0], values[-1], _PLOTTED), values)
    return name, values, corners_at(parameters, *(others | {name: value} for value in values))


def frozen_errors(closed: ClosedLoop, corners: Mixture | None) -> list[list[Lagged]]:
    """For each mean of the members, or by default each member: the error's matrices at each end of the slopes."""
    graph = closed.graph
    corners = corners or Mixture.of_one(np.arange(graph.table[1]))
    model = graph.model.with_matrices(**{name: corners.of(M) for name, M in graph.model.matrices.items()})
    frozen = (model.with_slopes(corners.of(slopes)) for slopes in graph.member_slopes())
    errors = np.array([each.A - corners.of(closed.K[0]) @ each.C for each in frozen]).swapaxes(0, 1)
    return [
        [dict(zip(model.lags.tolist(), np.hsplit(F, len(model.lags)), strict=True)) for F in ends] for ends in errors
    ]
