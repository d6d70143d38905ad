"""A plant as linear members and nonlinear terms, with the loops through those terms cut."""

from dataclasses import dataclass
from math import prod

import numpy as np

from ..arrays import Array
from ..expressions.graph import Graph, Table
from ..limits import MAX_MEMBERS, require_within
from ..model.family import Family
from ..model.grid import Parameter
from ..model.members import Tables
from ..model.nonlinear.equations import Equations
from ..model.plants import AnyPlant, system_of
from ..model.system import System
from .terms.linear_part import Terms, linear_part


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """Some of the members' outputs are the `arguments` of the `terms`, and some of their inputs are the `values`.

    The first of each are paired as channels: the difference of two values is a slope within `slopes[cell, channel]`,
    times the difference of the arguments. Any others concern only known inputs, and carry no error.
    """

    tables: Tables  # with a member for each point of the grid
    system: System  # one member, with only the inputs that are given and the outputs that are measured
    parameters: dict[str, Parameter]
    given: list[int]  # these four are places among the members' inputs and outputs
    measured: list[int]
    values: list[int]
    arguments: list[int]
    names: list[str]  # of each channel's term, for a message
    slopes: Array
    terms: Terms

    @property
    def members(self) -> int:
        """How many there are."""
        return len(self.tables.plain["E"])

    def place(self, member: int, slopes: Array) -> list[str]:
        """Where a member is on the grid, and the channels' slopes, for a message."""
        points = np.unravel_index(member, [len(each.points) for each in self.parameters.values()] or [1])
        where = [f"{name}={each.points[i]:g}" for (name, each), i in zip(self.parameters.items(), points, strict=False)]
        return where + [f"{name} has the slope {slope:g}" for name, slope in zip(self.names, slopes, strict=True)]


def is_nonlinear(plant: AnyPlant) -> bool:
    """Whether it is stated by equations that are no `System`."""
    return isinstance(plant, Equations) and not plant.is_linear


def open_loop(plant: AnyPlant) -> OpenLoop:
    """That of a discrete plant. The slopes of equations are enclosed afresh at each call."""
    if isinstance(plant, Equations) and is_nonlinear(plant):
        return _of_equations(plant)
    family, graph = plant if isinstance(plant, Family) else Family(system_of(plant)), Graph()
    # A curve is a term of one argument, whose slopes are those of its table.
    slopes = np.array([(curve.slopes.min(), curve.slopes.max()) for curve in family.curves.values()])
    tables = [Table(tuple(curve.x), tuple(curve.y)) for curve in family.curves.values()]
    values = [graph.apply("table", graph.variable(i), table=table) for i, table in enumerate(tables)]
    return OpenLoop(
        family.tables,
        family.system,
        family.parameters,
        family.given_inputs,
        family.measured_outputs,
        family.curve_inputs,
        family.curve_arguments,
        list(family.curves),
        slopes.reshape(1, len(family.curves), 2),
        Terms(graph, values, graph.zero),
    )


def _of_equations(plant: Equations) -> OpenLoop:
    """The parameters act through the slopes alone, so all the members are the same."""
    parameters = {name: given for name, given in plant.ranges.items() if isinstance(given, Parameter)}
    count = prod(len(each.points) for each in parameters.values())
    require_within(count, MAX_MEMBERS, "The number of points of the grid", "Thin the parameters' points.")
    member, terms, names, slopes = linear_part(plant)
    (_, B, C, D), m, p = member.lagged, len(plant.inputs), len(plant.outputs)
    system = member.replace(
        B={lag: matrix[:, :m] for lag, matrix in B.items()},
        C={lag: matrix[:p] for lag, matrix in C.items()},
        D={lag: matrix[:p, :m] for lag, matrix in D.items()},
        **{name: getattr(member, name)[:p] for name in ("Df", "Dw", "Dv")},
        **{name: getattr(plant, name) for name in ("states", "inputs", "outputs", "unknowns")},
        operating_point=None,
    )
    inputs, outputs = list(range(len(member.inputs))), list(range(len(member.outputs)))
    tables = Tables([member] * count, member.operating_point)
    return OpenLoop(tables, system, parameters, inputs[:m], outputs[:p], inputs[m:], outputs[p:], names, slopes, terms)
