"""Encloses each term's slopes over the ranges, and continues the term beyond them.

By the mean value theorem, two values of a term differ by some slopes within those enclosures, times the differences of
its arguments. Outside the ranges the observer takes the term at the nearest point inside, and goes on with the middle
slope. Its slopes are then within the enclosures everywhere, so its estimate may be anywhere.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...expressions.derivatives import gradients
from ...expressions.enclosure import enclose, may_jump
from ...expressions.graph import Graph
from ...expressions.printing import written
from ...model.grid import Parameter
from ...model.nonlinear.declarations import ends_of
from ...model.nonlinear.equations import Equations
from ..wording import listed
from .split import Argument, Sum, Term

Ends = tuple[float, float]
_OPEN = -np.inf, np.inf
FILTER = "design_kalman and design_mhe take these equations as they are, but prove nothing."


class Enclosed(NamedTuple):
    """A term as the observer evaluates it."""

    term: Term
    name: str
    slopes: Array  # [cell, argument]: the least and the largest; one row serves all cells
    continued: int  # an expression of the same variables as the term's


def enclosed_terms(graph: Graph, terms: list[Term], plant: Equations) -> list[Enclosed]:
    """Raises `InputError` for a term whose slopes have no bounds."""
    values: dict[int, Ends] = {}  # of the terms so far, on the true plant
    ranges, found = {name: ends_of(given) for name, given in plant.ranges.items()}, []
    parameters = {name: given for name, given in plant.ranges.items() if isinstance(given, Parameter)}

    def range_of(argument: Sum) -> Ends:
        box = {atom: values.get(atom) or ranges.get(graph.nodes[atom].data.name, _OPEN) for atom in argument}
        return enclose(graph, graph.combination(argument.values(), map(graph.variable, argument)), box)

    for term in terms:
        keys, name = [Argument(i) for i in range(len(term.arguments))], written(graph, term.atom, longest=80)
        signals = graph.variables([term.atom])
        if unknown := [signal.name for signal in signals if signal.name in plant.unknowns]:
            raise InputError(
                f"The unknown input {unknown[0]} stands in the nonlinear term {name}. An observer can solve only for "
                f"one that enters linearly, so make the whole term the unknown input. {FILTER}"
            )
        box: dict[Any, Ends] = {signal: ranges.get(signal.name, _OPEN) for signal in signals}
        box |= {key: range_of(argument) for key, argument in zip(keys, term.arguments, strict=True)}
        # The observer takes the noise as zero. So go from its point to the plant's state first, and add the noise last.
        noises = [key for key, argument in zip(keys, term.arguments, strict=True) if _is_noise(graph, argument, plant)]
        quiet = box | dict.fromkeys(noises, (0.0, 0.0))
        gradient = gradients(graph, [term.expression], keys)[0]
        slopes = [gradient.get(key, graph.zero) for key in keys]
        read = graph.variables(slopes)
        cells = _cells(parameters, read) if not {*keys} & {*read} else [{}]
        table = np.array(
            [
                [
                    enclose(graph, slope, (box if key in noises else quiet) | cell)
                    for key, slope in zip(keys, slopes, strict=True)
                ]
                for cell in cells
            ]
        )
        values[term.atom] = enclose(graph, term.expression, box)
        jumps = may_jump(graph, term.expression, keys, box)
        if jumps or not np.isfinite(table).all() or np.isnan(values[term.atom]).any():
            # A range matters only if a slope reads it, or the term has no slope that does.
            atoms = [atom for key in keys if key in read for atom in term.arguments[key.place]]
            needed = [*graph.variables(atoms), *(key for key in read if key not in keys)] or signals
            raise _unbounded(name, [signal.name for signal in needed], plant, jumps)
        middles = dict(zip(keys, table[0].mean(axis=1), strict=True))
        found.append(
            Enclosed(term, name, table, _continued(graph, term.expression, {key: box[key] for key in read}, middles))
        )
    return found


def _is_noise(graph: Graph, argument: Sum, plant: Equations) -> bool:
    nodes = (graph.nodes[atom] for atom in argument)
    return all(node.operation == "variable" and node.data.name in plant.form.names.noises for node in nodes)


def _cells(parameters: Mapping[str, Parameter], signals: list[Any]) -> list[dict[Any, Ends]]:
    """For each cell of the grid, the ranges of those `signals` that are its parameters; one row if none are."""
    present = {signal.name: signal for signal in signals if signal.name in parameters and not signal.lag}
    if not present:
        return [{}]
    along = [
        zip(each.points, each.points[1:] if each.interpolated else each.points, strict=False)
        for each in parameters.values()
    ]
    cells = (zip(parameters, ends, strict=True) for ends in product(*along))
    return [{present[name]: ends for name, ends in cell if name in present} for cell in cells]


def _continued(graph: Graph, expression: int, box: dict[Any, Ends], middles: dict[Argument, float]) -> int:
    """The expression at the nearest point of the `box`, plus the middle slopes times how far the arguments are off."""
    nearest = {}
    for key, (low, high) in box.items():
        nearest[key] = graph.variable(key)
        if np.isfinite(low):
            nearest[key] = graph.apply("max", nearest[key], graph.number(low))
        if np.isfinite(high):
            nearest[key] = graph.apply("min", nearest[key], graph.number(high))
    clamped = [key for key in middles if nearest.get(key, graph.variable(key)) != graph.variable(key)]
    beyond = [graph.subtract(graph.variable(key), nearest[key]) for key in clamped]
    inside = graph.substituted([expression], nearest.get)[0]
    return graph.add(inside, graph.combination([middles[key] for key in clamped], beyond))


def _unbounded(term: str, names: list[str], plant: Equations, jumps: bool) -> InputError:
    names = list(dict.fromkeys(names))
    is_open = {name: not np.isfinite(ends_of(plant.ranges.get(name, _OPEN))).all() for name in names}
    missing = [name for name in names if is_open[name] and name not in plant.form.names.noises]
    if missing:
        return InputError(
            f"The slope of {term} has no bound, since {listed(missing)} {'have' if missing[1:] else 'has'} no range, "
            "or an open one. Give the values that the plant stays within, as in "
            f'ranges={{"{missing[0]}": (low, high)}}.'
        )
    within = listed(
        [
            f"{name} from {ends_of(plant.ranges[name])[0]:g} to {ends_of(plant.ranges[name])[1]:g}"
            for name in names
            if not is_open[name]
        ]
    )
    if noises := [name for name in names if is_open[name]]:
        return InputError(
            f"The slope of {term} is unbounded, for {within or 'any state'} and any value of the noise "
            f"{listed(noises)}. Narrow the ranges, or let the noise enter linearly. {FILTER}"
        )
    if jumps:
        return InputError(
            f"{term} jumps, so its slope is unbounded, for {within}. Smooth it, as tanh(v / 0.01) does sign(v), or "
            f"narrow the ranges. {FILTER}"
        )
    return InputError(
        f"The slope of {term} is unbounded, or the term has no value, somewhere for {within}. Narrow the ranges, so "
        f"that they stay clear of that point. {FILTER}"
    )
