"""A nonlinear plant as the recursion takes it: one in equations, or a family with curves."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...core.binding import PADDING, Fields
from ...errors import InputError
from ...linalg.balancing import pencil_speed
from ...linalg.rank import Ranks
from ...model.noise import Noise
from ...model.nonlinear.equations import Equations
from ...model.nonlinear.form import Sampling, Signal
from ...model.nonlinear.ranges import Row
from ...model.nonlinear.sample_map import ESTIMATING, Groups, SampleMap
from ...model.nonlinear.tangents import sampled_tangents
from ...model.system import System
from .equations import EquationTables, Tangents, largest_entries, plant_equations
from .model import Model, Part


def nonlinear_equations(plant: Equations, noise: Noise, x0: Array, hold: str) -> tuple[EquationTables, list[System]]:
    """The tables into which the core writes each tangent; and a few tangents near `x0`, which show the structure."""
    names, sampling = plant.form.names, plant.sampling
    if not plant.dt:
        if noise.S is not None and noise.S.any():
            raise InputError("White noise w cannot be correlated with the noise v of a reading. Leave S out.")
        plant.require_sampleable()
        sampling = Sampling(0.0, is_white=True, ramps=hold == "linear")
    moved = (*names.states, *names.unknowns, *names.noises)
    sample_map = regular = plant.sample_map(moved, sampling)
    if not plant.dt:  # the scales and the lags of the plant at its own pace serve for every step
        regular = plant.sample_map(moved, Sampling(typical_step(plant), is_white=True))
    dt = regular.sampling.dt if regular.sampling else plant.dt
    tangents = [each.system(plant.form, dt) for each in sampled_tangents(regular, plant.trial_points(x0))]

    density = None
    if sampling and sampling.is_white:
        count, joint = len(names.noises), plant.covariance(noise)
        density, drives = joint[:count, :count], sample_map.weights[: len(sample_map.E)] @ plant.tangent.Bw
        gathered = dt * drives @ density @ drives.T  # roughly; the core finds it for each step
        noise = Noise((gathered + gathered.T) / 2, joint[count:, count:])
    tables = plant_equations(largest_entries(tangents), noise)

    def zeros(group: tuple[str, ...]) -> dict[int, Array]:
        lags = {0, *(int(signal.lag) for signal in sample_map.signals if signal.name in group)}
        return {lag: np.zeros((1, len(sample_map.lines), len(group))) for lag in sorted(lags)}

    states = zeros(names.states)
    parts: Any = {"states": states, "state_lags": list(states), "inputs": zeros(names.inputs)}
    return replace(tables, system=plant.system, tangents=Tangents(plant, sample_map, density), **parts), tangents


def typical_step(plant: Equations) -> float:
    """A time in which continuous equations move by about their own size."""
    return 1 / pencil_speed(plant.tangent.E, plant.tangent.lagged.A[0])


class Linearisation:
    """What the core needs to linearise a nonlinear `Model` at a point, whose first `tracked` noises count."""

    def __init__(self, model: Model, tracked: int | None = None) -> None:
        self.model, layout = model, model.layout
        self._tangents = model.equations.tangents
        self.tracked = self._needed_noises() if tracked is None else tracked
        # Where each entry of a point is among the layout's signals.
        self.signals: Indices = np.r_[
            : layout.stacked, layout.size : layout.next, layout.noises : layout.noises + self.tracked
        ]
        self.units = model.units[self.signals]

    def readout(self, first: Array) -> tuple[Array, Indices]:
        """Quantities that start with the rows `first`, and hold all of a point; and the row of each of its entries."""
        row_of = {int(row.argmax()): i for i, row in enumerate(first) if np.count_nonzero(row) == 1 and row.max() == 1}
        further = [signal for signal in self.signals.tolist() if signal not in row_of]
        row_of |= {signal: len(first) + i for i, signal in enumerate(further)}
        rows = np.vstack([first, self.model.layout.select(np.array(further, int))])
        return rows, np.array([row_of[signal] for signal in self.signals.tolist()])

    def fields(
        self, slots: int, point_at: Indices | None = None, bounded: Any = False, abreast: bool = False
    ) -> Fields:
        """The core's struct. A state that is `bounded` keeps its turns, since the bound is on the angle as it is.

        With `abreast`, the core may integrate several samples at once.
        """
        model, system, scales = self.model, self.model.system, self.model.equations.scales
        angles, turns = self._tangents.plant.angles if self._tangents else (), np.zeros(model.layout.order)
        turning = [i for i, name in enumerate(system.outputs) if name in angles]
        deviations = np.sqrt(np.diag(model.equations.covariance))
        equations: Fields = {"padding": PADDING}
        if self._tangents:
            plant, sample_map, density = self._tangents
            turns = np.where(np.isin(system.states, plant.periodic) & ~np.array(bounded), 2 * np.pi / scales.states, 0)
            sources = [self._source(signal) for signal in sample_map.signals]
            equations = sample_map.fields(sources, ESTIMATING, scales.states, density, abreast)
            if density is not None:
                deviations[: len(sample_map.E)] = scales.equations[: len(sample_map.E)]
        noise_weights = np.divide(1, deviations, out=np.zeros(len(deviations)), where=deviations > 0)
        return {
            "equations": equations,
            "tracked": self.tracked,
            "moving_parts": self._moving_parts(),
            "timed": system.dt == 0,
            "fixed_outputs": self._has_fixed_outputs(),
            "has_corners": self._tangents is None or self._tangents.plant.form.has_corners,
            "slots": slots,
            "keeps_covariances": True,
            "weights": np.r_[np.ones(len(self.signals) - self.tracked), noise_weights[: self.tracked]],
            "point_at": point_at,
            "point_scales": None if point_at is None else 1 / self.units,
            "angles": [name in angles for name in system.states],
            "turning_count": len(turning),
            "turning": turning,
            "turns": turns,
        }

    def curved_parts(self) -> tuple[bool, bool]:
        """Whether any output or algebraic equation is nonlinear, and whether any algebraic equation is."""
        if self._tangents is None:
            tables = self.model.equations
            scaled = tables.E * tables.scales.states / tables.scales.equations[:, None]
            has_algebraic = any(Ranks().rank(E, "E") < len(E) for E in np.unique(scaled, axis=0))
            return has_algebraic or bool(tables.curves[:, self.model.m :].any()), has_algebraic
        plant, sample_map, _ = self._tangents
        algebraic, outputs = sample_map.rows[len(sample_map.E) : self.model.m], sample_map.rows[self.model.m :]
        is_curved = _is_curved(sample_map, algebraic)
        return is_curved or _is_curved(sample_map, outputs) or bool(plant.angles), is_curved

    def curved_groups(self) -> Indices:
        """For each entry of a point, the `Groups` of equations whose slopes depend on it.

        There are none for a plant with corners, since no curvature tells how its slopes jump.
        """
        flags = np.zeros(len(self.signals), int)
        if self._tangents is None or self._tangents.plant.form.has_corners:
            return flags
        sample_map, m = self._tangents.sample_map, self.model.m
        moved, differential = sample_map.signals[: sample_map.moved], len(sample_map.E)
        parts = {
            Groups.DYNAMICS: sample_map.rows[:differential],
            Groups.ALGEBRAIC: sample_map.rows[differential:m],
            Groups.OUTPUTS: sample_map.rows[m:],
        }
        for group, rows in parts.items():
            slopes = [slope for row in rows for signal, slope in row.slopes.items() if signal in moved]
            is_integrated = group == Groups.DYNAMICS and sample_map.sampling
            for signal in moved if is_integrated else {*moved} & {*sample_map.graph.variables(slopes)}:
                flags[self._source(signal) - self.model.rows["states"]] |= group
        return flags

    def is_curved_in_unknowns(self) -> bool:
        """Whether the tangent of the dynamics depends on the unknown inputs."""
        if self._tangents is None:
            return False
        plant, sample_map, _ = self._tangents
        if sample_map.sampling:
            return any(signal.name in plant.unknowns for signal in sample_map.graph.variables(plant.form.right))
        slopes = [slope for row in sample_map.rows[: len(sample_map.E)] for slope in row.slopes.values()]
        return any(signal.name in plant.unknowns for signal in sample_map.graph.variables(slopes))

    def _has_fixed_outputs(self) -> bool:
        """Whether the outputs are linear in the point, and read no input. An angle's constant moves by whole turns."""
        if self._tangents is None:
            return False
        plant, sample_map, _ = self._tangents
        outputs, moved = sample_map.rows[self.model.m :], sample_map.signals[: sample_map.moved]
        reads_others = not {*sample_map.graph.variables([row.value for row in outputs])} <= {*moved}
        return not (reads_others or _is_curved(sample_map, outputs) or {*plant.angles} & {*plant.outputs})

    def _needed_noises(self) -> int:
        """Those of `w`, and those of `v` too if any reaches a state equation."""
        layout, noises = self.model.layout, self.model.equations.noises
        return noises.shape[2] if noises[:, : self.model.m, len(layout.w) :].any() else len(layout.w)

    def _source(self, signal: Signal) -> int:
        """The row of a member that holds the slopes in a signal."""
        assert self._tangents
        model, names, lag = self.model, self._tangents.plant.form.names, int(signal.lag)
        if signal.name in names.states:
            return model.rows["states"] + int(model.layout.state(lag)[names.states.index(signal.name)])
        if signal.name in names.inputs:
            return model.rows["inputs"] + model.lags.index(lag) * len(names.inputs) + names.inputs.index(signal.name)
        group = "unknowns" if signal.name in names.unknowns else "noises"
        return model.rows[group] + getattr(names, group).index(signal.name)

    def _moving_parts(self) -> int:
        """The parts of the stage that change with the point."""
        if self._tangents is None or self._tangents.sample_map.gathers:
            return Part.LOADINGS
        plant, sample_map, _ = self._tangents
        noises, differential = {*plant.form.names.noises}, len(sample_map.E)

        def moves(rows: list[Row]) -> bool:
            slopes = (slope for row in rows for signal, slope in row.slopes.items() if signal.name in noises)
            return any(sample_map.graph.value_of(slope) is None for slope in slopes)

        if moves(sample_map.rows[differential:]):
            return Part.LOADINGS | Part.NOISE_LOADINGS
        if sample_map.sampling or moves(sample_map.rows[:differential]):
            return Part.LOADINGS | Part.NOISE_EFFECTS
        return Part.LOADINGS


def exported_nonlinear(fields: Fields, padding: int) -> Fields:
    """The struct for a machine where memory counts, and where no sample brings its own noise."""
    integrator = {**fields["equations"].get("integrator", {}), "abreast": False}
    equations = {**fields["equations"], "padding": padding, "integrator": integrator}
    return {**fields, "keeps_covariances": False, "equations": equations}


def _is_curved(sample_map: SampleMap, rows: list[Row]) -> bool:
    return not all(
        sample_map.graph.are_affine([row.value for row in rows], set(sample_map.signals[: sample_map.moved]))
    )
