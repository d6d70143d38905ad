"""What a plant's equations say, as expressions of one graph."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...expressions.derivatives import Gradient, gradients
from ...expressions.graph import Graph


class Signal(NamedTuple):
    """The key of a variable: a state, an input or a noise, `lag` samples ago, or seconds in continuous time."""

    name: str
    lag: float = 0

    def __str__(self) -> str:
        return f"delay({self.name}, {self.lag:g})" if self.lag else self.name


class Names(NamedTuple):
    """The names of a plant's signals."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    unknowns: tuple[str, ...]
    noises: tuple[str, ...]


class Sampling(NamedTuple):
    """How continuous equations are sampled."""

    dt: float  # 0 for a log's own times
    is_white: bool  # `w` is white within the step, and Q is its density. Otherwise it is held, or added afterwards
    ramps: bool = False  # `u` moves linearly
    tolerance: float = 1e-6  # for linear equations with delayed states


@dataclass(frozen=True, eq=False)
class Form:
    """`E x[k+1] = right`, or `E ẋ = right`; and `y = readings + v`.

    The expressions hold numbers in place of the constants, and no definitions. Where the user named no noises,
    `adds_noise` is set, and each row of `right` whose row of `E` is not zero ends in a noise of its own.
    """

    graph: Graph
    names: Names
    is_continuous: bool
    adds_noise: bool
    E: Array
    right: list[int]
    readings: list[int]
    lines: list[str]  # for messages: where each row of `right`, and then each reading, was written

    @cached_property
    def signals(self) -> list[Signal]:
        """All that the equations read."""
        return self.graph.variables([*self.right, *self.readings])

    @cached_property
    def differentiated(self) -> tuple[Graph, list[Gradient]]:
        """A graph that also holds the slopes in all signals; and those of each row of `right`, and of each reading."""
        graph = self.graph.copy()
        return graph, gradients(graph, [*self.right, *self.readings], set(self.signals))

    @cached_property
    def is_affine(self) -> bool:
        """Whether every equation is linear, but for a constant."""
        return all(self.graph.are_affine([*self.right, *self.readings], set(self.signals)))

    @cached_property
    def held_states(self) -> set[str]:
        """The states that an algebraic equation ties to present inputs alone, known or unknown, and so are held."""
        held, found = {Signal(name) for name in (*self.names.inputs, *self.names.unknowns)}, set()
        for row in np.flatnonzero(~self.E.any(axis=1)):
            others = [signal for signal in self.graph.variables([self.right[row]]) if signal not in held]
            if len(others) == 1 and not others[0].lag and others[0].name in self.names.states:
                found.add(others[0].name)
        return found

    @cached_property
    def has_corners(self) -> bool:
        """Whether some slope may jump."""
        operations = {self.graph.nodes[each].operation for each in self.graph.needed([*self.right, *self.readings])}
        return not operations.isdisjoint(("abs", "min", "max", "table", "sign"))
