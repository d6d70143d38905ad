"""A plant as linear members and nonlinear terms, with the loops through those terms cut."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.family import Family
from ..model.grid import Parameter
from ..model.members import Tables
from ..model.system import System


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """Each channel leads from an output of the members, a term's argument, to one of their inputs, the term's value.

    The difference of two values is a slope within `slopes[cell, channel]`, times the difference of the arguments.
    """

    tables: Tables  # with a member for each point of the grid
    system: System  # one member, with only the inputs that are given and the outputs that are measured
    parameters: dict[str, Parameter]
    given: list[int]  # these four are places among the members' inputs and outputs
    measured: list[int]
    values: list[int]
    arguments: list[int]
    names: list[str]  # of the channels, for a message
    slopes: Array

    @property
    def members(self) -> int:
        """How many there are."""
        return len(self.tables.plain["E"])

    def place(self, member: int, slopes: Array) -> list[str]:
        """Where a member is on the grid, and the channels' slopes, for a message."""
        points = np.unravel_index(member, [len(each.points) for each in self.parameters.values()] or [1])
        where = [f"{name}={each.points[i]:g}" for (name, each), i in zip(self.parameters.items(), points, strict=False)]
        return where + [f"{name} has the slope {slope:g}" for name, slope in zip(self.names, slopes, strict=True)]


def open_loop(plant: System | Family) -> OpenLoop:
    """That of a plant. A curve is a term of one argument, whose slopes are those of its table."""
    family = plant if isinstance(plant, Family) else Family(plant)
    slopes = np.array([(curve.slopes.min(), curve.slopes.max()) for curve in family.curves.values()])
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
    )
