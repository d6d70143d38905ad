"""A plant or a family as the tables of equations that the recursion reads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...model.family import Family
from ...model.members import Tables
from ...model.noise import Noise, Prior
from ...model.nonlinear.equations import Equations
from ...model.nonlinear.sample_map import SampleMap
from ...model.plants import AnyPlant
from ...model.system import Lagged, System
from ...structure.scaling import Scales, plant_scales

# Of a curve's steepest slope. Any share would do that is no round number, at which terms might cancel by chance.
_TYPICAL_SLOPE = 0.618


class Pace(NamedTuple):
    """What follows from a continuous plant's structure, and from the rough sizes of its entries."""

    slow: Array  # the projector on its slow part
    dt: float  # a step that suits it
    scales: Scales  # of its equations at that step
    free: Array  # the directions in which `ξ` may jump
    ties: Array  # rows that read the fast part of `x`


class Tangents(NamedTuple):
    """What the core writes a nonlinear plant's tangents from."""

    plant: Equations
    sample_map: SampleMap
    density: Array | None  # of `w`, where that is white within a step


@dataclass(frozen=True)
class EquationTables:
    """For each member, on the first axis, and about the operating point:

        (E ξ[k+1], y[k] - ahead ξ[k+1], q[k]) = Σ states[i] ξ[k-i] + unknowns f[k] + noises (w, v)[k]
                                                + curves c[k] + constant + Σ inputs[j] u[k-j]

    `q` and `c` are the curves' arguments and values. `ξ` is the state of `system`, and then any that are hidden.
    """

    system: System
    E: Array
    states: Lagged
    unknowns: Array
    noises: Array
    curves: Array
    constant: Array
    inputs: Lagged
    covariance: Array
    scales: Scales  # of ξ, of the state equations, of y and of `unknowns`
    state_lags: list[int]  # at which the equations refer to the state of `system`
    family: Family | None = None
    tangents: Tangents | None = None  # for a plant in equations, whose tables are filled in anew for each sample
    ahead: Array | None = None
    flow: dict[str, Any] = field(default_factory=dict)  # the core's fields for a continuous plant
    pace: Pace | None = None

    @property
    def plant(self) -> AnyPlant:
        """The plant as it was stated."""
        return self.tangents.plant if self.tangents else self.family or self.system

    @property
    def is_nonlinear(self) -> bool:
        """Whether the plant is in equations, or has curves."""
        return self.tangents is not None or self.curves.shape[2] > 0

    @property
    def has_white_noise(self) -> bool:
        """Whether the core finds the covariance of `w` for each step."""
        return bool(self.flow) or (self.tangents is not None and self.tangents.density is not None)

    def prior(self, prior: Prior) -> tuple[Array, Array]:
        """The mean and the covariance of `ξ[0]`. A held `f` is unknown, and earlier curves sit at their points."""
        n, order = len(prior.x0), self.E.shape[2]
        mean, P0 = np.zeros(order), np.zeros((order, order))
        P0.flat[:: order + 1] = np.inf if self.flow else 0.0
        mean[:n], P0[:n, :n] = prior.x0 - self.system.operating_point["x"], prior.P0
        return mean, P0


def plant_equations(system: System, noise: Noise, scales: Scales | None = None) -> EquationTables:
    """The equations of one discrete plant."""
    tables = Tables([system], system.operating_point)
    return _equations(system, None, tables, noise, scales or plant_scales(system, noise))


def family_equations(family: Family, noise: Noise) -> EquationTables:
    """The equations of a family's members, in scales that suit the largest value of each entry."""
    envelope = closed_loop(family, largest_entries(family.members, family.tables))
    return _equations(family.system, family, family.tables, noise, plant_scales(envelope, noise))


def largest_entries(plants: Sequence[System], tables: Tables | None = None) -> System:
    """A plant in which each entry is the largest that it is in any of these, whose `tables` may be at hand."""
    tables = tables or Tables(plants, plants[0].operating_point)
    return plants[0].replace(**_largest(tables.lagged), **_largest(tables.plain))


def closed_loop(family: Family, member: System) -> System:
    """A member in which each curve is a straight line with a typical slope, and which has no inputs."""
    c, q, y = family.curve_inputs, family.curve_arguments, family.measured_outputs
    slopes = np.array([np.array(curve.slopes)[np.abs(curve.slopes).argmax()] for curve in family.curves.values()])
    A, B, C, D = member.lagged
    slopes = _TYPICAL_SLOPE * slopes
    closed = [dict(A), {lag: matrix[y] for lag, matrix in C.items()}]
    unknowns = [member.Bf, member.Df[y]]
    for i, drive in enumerate([B, {lag: matrix[y] for lag, matrix in D.items()}]):
        for delay, matrix in drive.items():
            for lag, reading in C.items():
                if (loop := matrix[:, c] * slopes @ reading[q]).any():
                    closed[i][delay + lag] = closed[i].get(delay + lag, 0) + loop
        unknowns[i] = unknowns[i] + drive[0][:, c] * slopes @ member.Df[q]
    noises: Any = {"Bw": member.Bw, "Bv": member.Bv, "Dw": member.Dw[y], "Dv": member.Dv[y]}
    names: Any = {"states": family.states, "outputs": family.outputs, "unknowns": family.unknowns}
    return System(closed[0], C=closed[1], E=member.E, Bf=unknowns[0], Df=unknowns[1], **noises, **names, dt=member.dt)


def _largest(tables: Any) -> Any:
    if isinstance(tables, dict):
        return {key: _largest(table) for key, table in tables.items()}
    return np.take_along_axis(tables, np.abs(tables).argmax(axis=0)[None], axis=0)[0]


def _equations(system: System, family: Family | None, tables: Tables, noise: Noise, scales: Scales) -> EquationTables:
    lagged, plain = tables.lagged, tables.plain
    outputs = [*family.measured_outputs, *family.curve_arguments] if family else slice(None)
    given, curves = (family.given_inputs, family.curve_inputs) if family else (slice(None), [])

    def stacked(top: Array, bottom: Array) -> Array:
        return np.concatenate([top, bottom[:, outputs]], axis=1)

    def joined(top: Lagged, bottom: Lagged) -> Lagged:
        lags = sorted({*top, *bottom})
        return {lag: stacked(top.get(lag, 0 * top[0]), bottom.get(lag, 0 * bottom[0])) for lag in lags}

    states, inputs = joined(lagged["A"], lagged["C"]), joined(lagged["B"], lagged["D"])
    equations = EquationTables(
        system,
        plain["E"],
        states,
        stacked(plain["Bf"], plain["Df"]),
        np.concatenate([stacked(plain["Bw"], plain["Dw"]), stacked(plain["Bv"], plain["Dv"])], axis=2),
        inputs[0][:, :, curves],
        stacked(tables.state_offset, tables.output_offset)[:, :, None],
        {lag: table[:, :, given] for lag, table in inputs.items()},
        noise.covariance(system),
        scales,
        list(states),
        family,
    )
    late = {lag: table[:, :, curves] for lag, table in inputs.items() if lag and table[:, :, curves].any()}
    return _with_held_curves(equations, late) if late else equations


def _mapped(equations: EquationTables, change: Callable[[Array], Array]) -> EquationTables:
    """The equations with each table of their right side changed."""
    tables: Any = {name: change(getattr(equations, name)) for name in ("unknowns", "noises", "curves", "constant")}
    for name in ("states", "inputs"):
        tables[name] = {lag: change(table) for lag, table in getattr(equations, name).items()}
    return replace(equations, **tables)


def _with_held_curves(equations: EquationTables, late: Lagged) -> EquationTables:
    """Curves that act with a delay do so through hidden states, which hold their values of the sample before."""
    (_, m, n), count, scales = equations.E.shape, equations.curves.shape[2], equations.scales

    def grown(table: Array, columns: int = 0) -> Array:
        return np.pad(np.insert(table, [m] * count, 0.0, axis=1), [(0, 0), (0, 0), (0, columns)])

    lags, zero = sorted({*equations.states, *(lag - 1 for lag in late)}), 0 * equations.states[0]
    states = {lag: grown(equations.states.get(lag, zero), count) for lag in lags}
    for lag, table in late.items():
        states[lag - 1][:, :, n:] = grown(table)
    E, curves = grown(equations.E, count), grown(equations.curves)
    E[:, m:, n:] = curves[:, m : m + count] = np.eye(count)
    rows = np.r_[scales.equations, scales.outputs]
    effects = np.max([np.abs(table[:, : len(rows)]).max(axis=0) for table in late.values()], axis=0) / rows[:, None]
    units = 2.0 ** -np.frexp(effects.max(axis=0))[1]
    scales = scales._replace(states=np.r_[scales.states, units], equations=np.r_[scales.equations, units])
    return replace(_mapped(equations, grown), E=E, states=states, curves=curves, scales=scales)
