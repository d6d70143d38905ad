"""One sample of split equations: linear rows in the sampled signals and the terms' values.

Continuous equations take a fixed number of steps of the classical Runge-Kutta method. That is linear in the states and
the values too. Each of its stages evaluates every term once more, with the same enclosures, so a certificate is about
exactly these steps.
"""

import math
from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, warn
from ...expressions.graph import Graph
from ...linalg.balancing import matrix_scales
from ...model.nonlinear.echelon import echelon_form
from ...model.nonlinear.equations import Equations
from ...model.nonlinear.form import Signal
from ...model.nonlinear.holding import PIECE, SHARE, Hold, Moving
from ...model.nonlinear.ranges import Row
from .slopes import FILTER

Columns = dict[Hashable, Array]  # some rows, as the column that each signal or `Value` has in them

_STAGES = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))  # how far into the step each looks, and its weight
# The steps are as many as leave the first error of a sample, as a share of the state. Where that takes more than so
# many channels, the second will do; an LMI with that many takes a few seconds. The last pair is the limit.
_AIMS = ((1e-8, 48), (1e-5, 160), (1e-3, 160))
_SINGULAR = 1e10  # a condition number of scaled algebraic equations


class Value(NamedTuple):
    """The key of a term's value, or of an expression of inputs, at a stage. The first stage is the sample itself."""

    stage: int
    place: int


class SplitRows(NamedTuple):
    """`E x[k+1] = right` or `E ẋ = right`, `y = readings`, and for each stage the arguments of its terms."""

    E: Array
    right: Columns
    readings: Columns
    arguments: list[Columns]


def sampled(rows: SplitRows, plant: Equations, slopes: Array) -> SplitRows:
    """The rows of one sample, from those of the equations. `slopes` has the ends for each of their channels.

    Where they can be, algebraic states are eliminated from the arguments, so that one term may read another through
    them.
    """
    stages = _Stages(rows, plant)
    if plant.sampling is None:
        if stages.solve is None or any(getattr(key, "name", None) in plant.unknowns for key in stages.algebraic):
            return rows
        return rows._replace(arguments=[stages.at(stages.start, 0.0, 0.0)[2]])
    if stages.solve is None or plant.sampling.is_white or plant.sampling.ramps:
        raise InputError(
            "An observer samples equations with plant.discretize(dt), and only if the algebraic ones give their states "
            f"by their linear parts. Solve those by hand, or write the equations with next. {FILTER}"
        )
    breaks = stages.hold.breaks([key for key in (*rows.right, *rows.arguments[0]) if isinstance(key, Signal)])
    count = _steps(plant.dt * stages.speed(slopes), len(breaks) * len(_STAGES) * len(slopes))
    state, readings, arguments = stages.start, stages.readings(), list[Columns]()
    for first, last in pairwise([0.0, *breaks]):
        for begin, end in pairwise(np.linspace(first, last, math.ceil(count * (last - first)) + 1)):
            rate, change, h = Columns(), Columns(), (end - begin) * plant.dt
            for share, weight in _STAGES:
                ahead = _sum(state, _times(share * h, rate))
                rate, _, found = stages.at(ahead, begin + share * (end - begin), (first + last) / 2, len(arguments))
                change = _sum(change, _times(weight * h, rate))
                arguments.append(found)
            state = _sum(state, change)
    return SplitRows(
        np.pad(stages.E, ((0, len(rows.E) - len(stages.E)), (0, 0))), stages.next_state(state), readings, arguments
    )


def _steps(speed: float, channels: int) -> int:
    """How many a sample takes, if the plant's fastest mode moves by `speed` in it, and each has so many `channels`.

    On `ẋ = λ x`, a step of `h` is off by `(λ h)⁵ / 120`.
    """
    for error, most in _AIMS:
        count = max(math.ceil(speed**1.25 / (120 * error) ** 0.25), math.ceil(speed), 1)
        if count * channels <= most or (count == 1 and error == _AIMS[1][0]):
            if error > _AIMS[1][0]:
                warn(
                    f"The observer integrates the equations only to about {error:g} of the state a sample, and its "
                    "certificate is about that map. Sample faster."
                )
            return count
    raise InputError(
        f"The sample time is {speed:.3g} times the plant's shortest time constant within the ranges, so the observer "
        f"would need too many steps to certify. Sample faster, or make the fastest states algebraic. {FILTER}"
    )


class _Stages:
    """Evaluates the rows where `E x` has a given value, with the algebraic equations met."""

    def __init__(self, rows: SplitRows, plant: Equations) -> None:
        echelon, self._rows, self._plant = echelon_form(rows.E), rows, plant
        self.E, self._present = echelon.E, [Signal(name) for name in plant.states]
        self.start: Columns = dict(zip(self._present, self.E.T, strict=True))
        self.hold = Hold(graph := Graph(), plant.form, plant.dt, ramps=False)
        self._graph, self._added = graph, plant.form.names.noises if plant.sampling and plant.form.adds_noise else ()
        right = {key: column for key, column in rows.right.items() if getattr(key, "name", None) not in self._added}
        self._rates, algebraic = (_times(part, right) for part in np.split(echelon.weights, [len(self.E)]))
        self.algebraic = {key: column for key, column in algebraic.items() if column.any()}
        height = len(rows.E) - len(self.E)
        on_x = np.array([self.algebraic.get(key, np.zeros(height)) for key in self._present]).T
        self.solve = _inverse(np.vstack([self.E, on_x]))

    def at(self, state: Columns, share: float, piece: float, stage: int = 0) -> tuple[Columns, Columns, Columns]:
        """The rate of `E x`, `x` itself, and the terms' arguments, at a `share` of the sample."""
        assert self.solve is not None
        on_state, on_rest = np.hsplit(self.solve, [len(self.E)])
        rest = {key: column for key, column in self.algebraic.items() if key not in self._present}
        x = _sum(_times(on_state, state), _times(-on_rest, self._replaced(rest, None, share, piece, stage)))
        rate, arguments = (
            self._replaced(part, x, share, piece, stage) for part in (self._rates, self._rows.arguments[0])
        )
        return rate, x, arguments

    def readings(self) -> Columns:
        """Those at the sample."""
        return self._at_sample(self._rows.readings)

    def next_state(self, state: Columns) -> Columns:
        """The right sides of the sampled equations, with any noise that is added once a sample."""
        rows = np.eye(len(self._rows.E))
        noise: Columns = dict(zip(map(Signal, self._added), rows, strict=False))
        algebraic = _times(rows[:, len(self.E) :], self._at_sample(self.algebraic))
        return _sum(_times(rows[:, : len(self.E)], state), algebraic, noise)

    def speed(self, slopes: Array) -> float:
        """The largest modulus of a mode, with all slopes least, all in the middle, or all largest."""
        assert self.solve is not None
        coordinates = dict(enumerate(np.eye(len(self.E))))
        rate, _, arguments = self.at(coordinates, 0.0, 0.0)  # type: ignore[arg-type]
        values, count = [Value(0, i) for i in range(len(slopes))], len(slopes)
        A, B = (as_matrix(rate, keys, len(self.E)) for keys in (coordinates, values))
        C, D = (as_matrix(arguments, keys, None)[:count] for keys in (coordinates, values))
        choices = (slopes @ [1 - share, share] for share in (0, 0.5, 1))
        loops = (
            A + B @ np.linalg.solve(np.eye(count) - s[:, None] * D, s[:, None] * C) if count else A for s in choices
        )
        return max(float(np.abs(np.linalg.eigvals(loop)).max(initial=0)) for loop in loops)

    def _at_sample(self, rows: Columns) -> Columns:
        return self._replaced(rows, dict(zip(self._present, np.eye(len(self._present)), strict=True)), 0.0, 0.0, 0)

    def _replaced(self, rows: Columns, x: Columns | None, share: float, piece: float, stage: int) -> Columns:
        """The rows in terms of sampled signals, where the present state is `x`."""
        parts: list[Columns] = []
        for key, column in rows.items():
            if isinstance(key, Value):
                parts.append({key._replace(stage=stage): column})
                continue
            for sampled_key, weight in self._held(key, share, piece).items():
                if not isinstance(sampled_key, Moving):
                    parts.append({sampled_key: weight * column})
                elif x is None:
                    raise InputError(f"An algebraic equation has {key}, which is less than a sample. Sample faster.")
                else:
                    place = self._plant.states.index(sampled_key.name)
                    parts.append({other: weight * entries[place] * column for other, entries in x.items()})
        return _sum(*parts)

    def _held(self, signal: Any, share: float, piece: float) -> dict[Any, float]:
        """The weights of the sampled signals, and of the moving states, in a signal."""
        if self._plant.sampling is None:
            return {Moving(signal.name) if signal in self._present else signal: 1.0}
        graph = self._graph
        (row,) = self.hold.during_step([Row(graph.variable(signal), {signal: graph.one})])
        weights = graph.evaluate(list(row.slopes.values()), {SHARE: share, PIECE: piece})
        return {key: float(weight) for key, weight in zip(row.slopes, weights, strict=True) if weight}


def as_matrix(rows: Columns, keys: Any, height: int | None) -> Array:
    """The columns with those keys, side by side. Without a `height`, it is that of the rows."""
    height = len(next(iter(rows.values()), ())) if height is None else height
    return np.array([rows.get(key, np.zeros(height)) for key in keys]).reshape(len(keys), height).T


def _inverse(matrix: Array) -> Array | None:
    """That of a matrix in any units; None if it has none. Zeros that its pattern implies stay exact."""
    if matrix.shape[0] != matrix.shape[1] or not (matrix.any(axis=0).all() and matrix.any(axis=1).all()):
        return None
    rows, columns = matrix_scales(matrix)
    scaled = matrix / rows[:, None] * columns
    if not np.linalg.cond(scaled) < _SINGULAR:
        return None
    inverse = np.linalg.inv(scaled)
    return columns[:, None] * np.where(np.abs(inverse) > 1e-14 * np.abs(inverse).max(), inverse, 0.0) / rows


def _sum(*parts: Columns) -> Columns:
    total: Columns = {}
    for part in parts:
        for key, column in part.items():
            total[key] = total[key] + column if key in total else column
    return total


def _times(left: Array | float, rows: Columns) -> Columns:
    return {key: np.dot(left, column) for key, column in rows.items()}
