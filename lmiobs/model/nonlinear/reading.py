"""Reads a plant's equations from text, and words the mistakes in them."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache, partial
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from ...arrays import Array, frozen
from ...errors import InputError, suggest
from ...expressions.derivatives import gradients
from ...expressions.graph import Graph
from ...expressions.operations import CONSTANTS
from ...expressions.parsing import NO_BRANCHES, Mistake, Syntax, Value, require_arguments
from ...limits import MAX_DELAY, MAX_EQUATIONS_LENGTH, MAX_SIZE, require_within
from .form import Form, Names, Signal

_AHEAD = -1  # the lag of der(x) and of next(x), until they have been moved to the left side
_KINDS = {"inputs": "an input", "unknowns": "an unknown input", "noises": "a noise"}


class _Line(NamedTuple):
    """One equation."""

    place: str  # for messages
    left: Syntax
    right: Syntax


def read_form(text: str, names: Names, constants: Mapping[str, float | Array]) -> Form:
    """The form of the equations in `text`."""
    require_within(len(text), MAX_EQUATIONS_LENGTH, "The length of the equations", "Reduce the model first.")
    return _Reader(names, constants).form(_lines(text))


@contextmanager
def _at(place: str) -> Iterator[None]:
    """Turns a mistake into an error that says where it is."""
    try:
        yield
    except Mistake as mistake:
        raise InputError(f"The equation in {place} {mistake}{'' if str(mistake).endswith('?') else '.'}") from None


@lru_cache(8)  # a fit reads the same text with one set of constants after another
def _lines(text: str) -> list[_Line]:
    lines = []
    for number, equation in _equations(text):
        with _at(place := f"line {number}, {_shortened(equation)!r},"):
            if re.search(r"[<>!=]=|[<>]|^(if|else|elif)\b.*:", equation):
                raise Mistake(f"branches on a value, or compares two. An equation has a single =. {NO_BRANCHES}")
            if equation.count("=") != 1:
                raise Mistake("needs exactly one =. To go on over several lines, put brackets around the right side")
            if re.search(r"\w'|\bd\w+\s*/\s*dt\s*=", equation):
                raise Mistake("has a derivative in another notation. Write der(x)")
            lines.append(_Line(place, *map(Syntax, equation.split("="))))
    return lines


def _equations(text: str) -> Iterator[tuple[int, str]]:
    """Each equation, with the number of its first line. One goes on to the next line while a bracket is open."""
    parts: list[str] = []
    first = open_brackets = 0
    for number, whole in enumerate(text.removeprefix("\ufeff").splitlines(), 1):
        if not (line := whole.partition("#")[0].strip().removesuffix(";")):
            continue
        if parts and "=" in line:  # a bracket was left open by mistake, and the parser will say so
            yield first, " ".join(parts)
            parts, open_brackets = [], 0
        first = first if parts else number
        parts.append(line)
        open_brackets += sum(map(line.count, "([")) - sum(map(line.count, ")]"))
        if open_brackets <= 0:
            yield first, " ".join(parts)
            parts, open_brackets = [], 0
    if parts:
        yield first, " ".join(parts)


def _shortened(text: str) -> str:
    return text if len(text) <= 70 else f"{text[:67]}..."


class _Reader:
    def __init__(self, names: Names, constants: Mapping[str, float | Array]) -> None:
        self._names, self._graph = names, Graph()
        self._states = {name: i for i, name in enumerate(names.states)}
        self._values: dict[str, Value] = {name: self._constant(value) for name, value in constants.items()}
        self._kinds = dict.fromkeys(constants, "a constant")
        for name in (*names.states, *names.inputs, *names.unknowns, *names.noises):
            self._values[name] = self._graph.variable(Signal(name))
        for group, kind in _KINDS.items():
            self._kinds |= dict.fromkeys(getattr(names, group), kind)
        self._definitions: dict[str, _Line] = {}
        self._operators: set[str] = set()  # "der" or "next"
        self._lags: dict[float, str] = {}  # each with the place of a line that has it

    def form(self, lines: list[_Line]) -> Form:
        """The form of these equations."""
        equations = [line for line in lines if not self._keep_if_definition(line)]
        require_within(len(equations), MAX_SIZE, "The number of state equations", "Reduce the model first.")
        self._build_definitions()
        rows = [(*self._state_equation(line), line.place) for line in equations]
        if not self._operators:
            raise InputError(
                "No equation has der(x) or next(x), so nothing says how the states move. Add one for each."
            )
        is_continuous = "der" in self._operators
        if not is_continuous:
            self._require_whole_lags()
        rows = _in_order_of_states(rows)
        E, right = frozen(np.array([row[0] for row in rows])), [row[1] for row in rows]
        self._require_enough(E, right)

        names = self._names
        if adds_noise := not names.noises:
            noises = {row: f"noise of equation {row + 1}" for row in np.flatnonzero(E.any(axis=1)).tolist()}
            for row, name in noises.items():
                right[row] = self._graph.add(right[row], self._graph.variable(Signal(name)))
            names = names._replace(noises=tuple(noises.values()))
        outputs = [self._reading(name, E, right) for name in names.outputs]
        if adds_noise and is_continuous:  # an accelerometer reads der(speed), and must not read white noise with it
            noiseless = dict.fromkeys(map(Signal, names.noises), self._graph.zero)
            outputs = [(self._graph.substituted([value], noiseless.get)[0], place) for value, place in outputs]
        places = [row[2] for row in rows] + [place for _, place in outputs]
        return Form(self._graph, names, is_continuous, adds_noise, E, right, [value for value, _ in outputs], places)

    def _constant(self, value: float | Array) -> Value:
        if isinstance(value, np.ndarray):
            return tuple(map(self._graph.number, value))
        return self._graph.number(value)

    def _keep_if_definition(self, line: _Line) -> bool:
        """A line whose left side is a new name defines that name. With a state there, it is an algebraic equation."""
        name = line.left.name
        if name is None or name in self._states:
            return False
        with _at(line.place):
            if name in self._kinds:
                raise Mistake(f"defines {name!r}, which is {self._kinds[name]} already. Rename one of the two")
            if name in self._definitions:
                raise Mistake(f"defines {name!r} again, after {self._definitions[name].place} did. Remove one")
        self._definitions[name] = line
        return True

    def _build_definitions(self) -> None:
        uses = {
            name: [n for n in line.right.names if n in self._definitions] for name, line in self._definitions.items()
        }
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            loop = error.args[1][::-1]
            raise InputError(
                f"The equation in {self._definitions[loop[0]].place} is in a loop of definitions: "
                f"{' needs '.join(loop):.300}. List one of these in states, which makes its equation an algebraic one."
            ) from None
        for name in order:
            line = self._definitions[name]
            self._values[name] = self._built(line.right, line.place)

    def _built(self, syntax: Syntax, place: str) -> int:
        graph, known = self._graph, len(self._graph.nodes)
        functions = {"der": partial(self._ahead, "der"), "next": partial(self._ahead, "next")}
        with _at(place):
            expression = syntax.build(graph, self._meaning, functions | {"delay": partial(self._delayed, place)})
            for operation, operands, _ in graph.nodes[known:]:  # the graph has worked out every part that is finite
                is_constant = operands and all(graph.value_of(operand) is not None for operand in operands)
                if is_constant or (operation == "divide" and operands[1] == graph.zero):
                    raise Mistake(f"has a part with no finite value, at its {operation}. Check the constants in it")
        return expression

    def _meaning(self, name: str) -> Value:
        if name in self._values:
            return self._values[name]
        if name in CONSTANTS:
            return self._graph.number(CONSTANTS[name])
        hint = suggest(name, [*self._values, *self._definitions])
        if not hint.endswith("?"):
            hint = "Define it, or list it in states, inputs, unknowns, noises or constants"
        raise Mistake(f"has the unknown name {name!r}. {hint}")

    def _ahead(self, operator: str, operands: list[int]) -> int:
        """der or next, of a state or of a linear combination of states."""
        graph = self._graph
        require_arguments(operator, len(operands), 1)
        self._operators.add(operator)
        if len(self._operators) > 1:
            raise Mistake("mixes der and next with the other equations. A plant is either continuous or discrete")
        signals = graph.variables(operands)
        of_states = signals and all(signal.name in self._states and not signal.lag for signal in signals)
        if not of_states or not graph.are_affine(operands, signals)[0]:
            stray = next((f"{signal} is none" for signal in signals if signal.name not in self._states), "this is none")
            raise Mistake(f"gives {operator} what must be a state, and {stray}. List it in states")
        ahead = graph.substituted(operands, lambda signal: graph.variable(Signal(signal.name, _AHEAD)))[0]
        if operator == "next":
            return ahead
        return graph.subtract(ahead, graph.substituted(operands, lambda _: graph.zero)[0])  # a constant has no rate

    def _delayed(self, place: str, operands: list[int]) -> int:
        require_arguments("delay", len(operands), 2)
        lag = self._graph.value_of(operands[1])
        if lag is None or lag < 0:
            raise Mistake("gives delay a lag that is not a constant, zero or more. Write delay(name, 2)")
        self._lags[lag] = place

        def earlier(signal: Signal) -> int:
            if signal.lag == _AHEAD or signal.name in self._names.noises:
                raise Mistake("delays a noise, a der or a next. Make that a state, and delay the state")
            return self._graph.variable(Signal(signal.name, signal.lag + lag))

        return self._graph.substituted(operands[:1], earlier)[0]

    def _require_whole_lags(self) -> None:
        for lag, place in self._lags.items():
            with _at(place):
                if not lag.is_integer():
                    raise Mistake(
                        f"has the lag {lag:g}, but with next a lag counts whole samples. With der it is a time"
                    )
            require_within(lag, MAX_DELAY, f"The lag in {place}", "Sample more slowly.")

    def _split(self, expression: int) -> tuple[Array, int]:
        """The coefficient of each state's der or next in an expression, and what is left of it without them."""
        graph, coefficients = self._graph, np.zeros(len(self._states))
        ahead = {signal: graph.zero for signal in graph.variables([expression]) if signal.lag == _AHEAD}
        slopes = {signal: graph.value_of(slope) for signal, slope in gradients(graph, [expression], ahead)[0].items()}
        if None in slopes.values() or not graph.are_affine([expression], ahead)[0]:
            operator = min(self._operators)
            raise Mistake(
                f"has {operator} in a nonlinear term, or with a coefficient that is not constant. Divide by that "
                f"coefficient; or list a further state, such as rate, and write {operator}(x) = rate"
            )
        for signal, slope in slopes.items():
            coefficients[self._states[signal.name]] = slope
        return coefficients, graph.substituted([expression], ahead.get)[0]

    def _state_equation(self, line: _Line) -> tuple[Array, int]:
        """A row of E and its right side. The der or next that it has stay on their side, if that is only one."""
        sides = [self._built(side, line.place) for side in (line.left, line.right)]
        with _at(line.place):
            (on_left, left), (on_right, right) = map(self._split, sides)
            if not (on_left - on_right).any() and not self._graph.variables([left, right]):
                raise Mistake("holds no state or signal. Remove it")
        if on_right.any() and not on_left.any():
            return on_right, self._graph.subtract(left, right)
        return on_left - on_right, self._graph.subtract(right, left)

    def _require_enough(self, E: Array, right: list[int]) -> None:
        """A state without der or next needs an algebraic equation. That may fix it indirectly, as for a multiplier."""
        algebraic = [right[row] for row in np.flatnonzero(~E.any(axis=1))]
        still = [name for name, column in zip(self._states, E.T, strict=True) if not column.any()]
        tied = {signal.name for signal in self._graph.variables(algebraic)}
        if len(algebraic) < len(still) and (loose := [name for name in still if name not in tied]):
            raise InputError(
                f"The state {loose[0]!r} has no equation. Add {min(self._operators)}({loose[0]}) = ..., or an "
                "algebraic equation that fixes it. If it has no model at all, list it in unknowns."
            )

    def _reading(self, name: str, E: Array, right: list[int]) -> tuple[int, str]:
        """An output's expression, and its place. A der or next in it is replaced by what the state equations give."""
        if name in self._states:
            return self._graph.variable(Signal(name)), f"the reading of {name!r}"
        if name not in self._definitions:
            hint = suggest(name, [*self._definitions, *self._states])
            hint = hint if hint.endswith("?") else "Or list a state, to read that directly."
            raise InputError(f"The output {name!r} has no equation. Add {name} = ... {hint}")
        value, place = self._values[name], self._definitions[name].place
        assert isinstance(value, int)

        def solved(signal: Signal) -> int | None:
            if signal.lag != _AHEAD:
                return None
            wanted = np.eye(len(self._states))[self._states[signal.name]]
            weights = np.linalg.lstsq(E.T, wanted)[0]
            if not np.allclose(weights @ E, wanted, rtol=0, atol=1e-12):
                raise Mistake(f"reads the der or next of {signal.name!r}, which no equation gives. Make that a state")
            return self._graph.combination(weights, right)

        with _at(place):
            return self._graph.substituted([value], solved)[0], place


def _in_order_of_states(rows: list[tuple[Array, int, str]]) -> list[tuple[Array, int, str]]:
    """Where each der or next has an equation to itself, these are put in the order of the states, and so is Q."""
    moving = [row for row in rows if row[0].any()]
    if any(np.count_nonzero(row[0]) > 1 for row in moving):
        return rows
    ordered = iter(sorted(moving, key=lambda row: int(np.flatnonzero(row[0])[0])))
    return [next(ordered) if row[0].any() else row for row in rows]
