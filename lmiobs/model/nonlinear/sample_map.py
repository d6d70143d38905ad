"""What a plant's equations do in one sample, as the core's tape and its tables."""

from collections.abc import Mapping
from enum import IntFlag
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...core.binding import PADDING, Engine, Fields, Program
from ...errors import InputError
from ...expressions.tape import Tape, tape_fields
from ...linalg.balancing import matrix_scales, pencil_scales, pencil_speed
from ...linalg.rank import TOLERANCE
from .echelon import echelon_form
from .form import Form, Sampling, Signal
from .holding import PIECE, SHARE, Hold, Moving
from .linear import Slopes, finite_or_one, tangent_of
from .ranges import Ranges, Row, continued_rows

NOT_FINITE, STEP_TOO_LONG = -4, -5  # the core's codes
_SHARED = 2  # the section of the tape that all outputs need
# The integrator's estimate of its error in each substep, beside the state's size. The step that it takes is an order
# better than that estimate: on the reactor, 1e-7 leaves about 1e-9.
ESTIMATING, SIMULATING = 1e-7, 1e-10
_MOST_SLOPES_ABREAST = 400  # ten blocks of twelve samples then take 400 kB, which most processors' second cache holds
FLOOR = 1e-4  # of a range, or of 1. With the finer tolerance, that allows some fifty rounding errors of such a size


class Groups(IntFlag):
    """The groups of equations that the core evaluates one without another."""

    DYNAMICS = 1
    ALGEBRAIC = 2
    OUTPUTS = 4


class SampleMap:
    """`E x[k+1] = dynamics`, `0 = algebraic` and `y = readings + v`, as functions of sampled `signals`.

    For continuous equations the dynamics are integrated over the step. `signals` start with the states, and the first
    `moved` of them have slopes: those whose names are in `slopes_in`. If the plant `gathers` its noise, the tape has
    none of it, and an estimator adds one to each of the dynamics.
    """

    def __init__(
        self,
        form: Form,
        ranges: Ranges,
        typical: Mapping[str, float],
        sampling: Sampling | None,
        slopes_in: tuple[str, ...],
    ) -> None:
        self.form, self.sampling, self._typical = form, sampling, typical
        self.graph = graph = form.graph.copy()
        self.weights, self.E, self.pivots, origins = echelon_form(form.E)
        names, m, differential = form.names, len(form.E), len(self.pivots)
        ends = np.array([ranges.get(name, (0.0, np.inf)) for name in names.states])
        self.widths = np.nan_to_num(ends[:, 1] - ends[:, 0], posinf=1.0)  # of the states' ranges, or 1
        self.lines = [form.lines[row] for row in origins] + form.lines[m:]
        self.gathers = sampling is not None and (sampling.is_white or form.adds_noise)
        if sampling is not None:
            _require_square(form)
        noises = [Signal(name) for name in names.noises] if self.gathers else []
        self._white = noises if sampling is not None and sampling.is_white else []

        right = [graph.combination(row[row != 0], [form.right[i] for i in np.flatnonzero(row)]) for row in self.weights]
        if self.gathers and not self._white:
            right = graph.substituted(right, dict.fromkeys(noises, graph.zero).get)
        wanted = {*slopes_in, *(signal.name for signal in self._white)}
        needed = {
            signal for signal in form.signals if signal.name in wanted or (sampling and signal.name in names.states)
        }
        self.rows = continued_rows(graph, [*right, *form.readings], needed, ranges, typical)
        self._rates: list[Row] = []  # of a continuous plant: all of its state equations, during the step
        self._breaks: list[float] = []
        if sampling is not None:
            self._require_smooth_readings(self.rows[differential:])
            hold = Hold(graph, form, sampling.dt, sampling.ramps)
            self._breaks = hold.breaks(graph.variables(right))
            self._rates = hold.during_step(self.rows[:m])
            self.rows = [Row(graph.zero, {})] * differential + hold.at_sample(self.rows[differential:])

        used = {*graph.variables(_expressions([*self.rows, *self._rates]))}
        used |= {key for row in (*self.rows, *self._rates) for key in row.slopes}
        states = [Signal(name) for name in names.states]
        others = sorted({key for key in used if isinstance(key, Signal)} - {*states, *self._white})
        self.signals = states + sorted(others, key=lambda signal: (signal.name not in slopes_in, signal.lag))
        self.moved = sum(signal.name in slopes_in for signal in self.signals)
        for signal in (signal for signal in self.signals if signal.lag and signal.name in names.unknowns):
            raise InputError(
                f"The unknown input {signal.name!r} acts late, and so only linear equations can take it. It has no "
                "model, so let it stand for the signal as it arrives, without the delay."
            )

    def fields(
        self, sources: Any, tolerance: float, floors: Array, density: Array | None = None, abreast: bool = False
    ) -> Fields:
        """The core's equations. `sources` has the row of the plant that each of the signals belongs in.

        The integrator's `tolerance` is relative, but absolute for a state that is smaller than its entry of `floors`.
        With `abreast`, it gets room to take several samples at once, if it can.
        """
        integrator = self._integrator_fields(tolerance, floors, density, abreast)
        return {**self._taped, "sources": sources, "integrator": integrator}

    @cached_property
    def _taped(self) -> Fields:
        """The tape, and where each value and slope is on it."""
        names, m, differential = self.form.names, len(self.form.E), len(self.pivots)
        moving = [Moving(name) for name in names.states] if self.sampling else []
        arguments = [*moving, *self.signals, *self._white, *([SHARE, PIECE] if self.sampling else [])]
        place = {key: i for i, key in enumerate(arguments)}

        def with_slopes(rows: list[Row], first: int, stop: int) -> list[Row]:
            return [Row(row.value, {k: s for k, s in row.slopes.items() if first <= place[k] < stop}) for row in rows]

        stop, first_white = len(moving) + self.moved, len(moving) + len(self.signals)
        rows, rates = with_slopes(self.rows, 0, stop), with_slopes(self._rates, 0, stop)
        noise_rates = with_slopes(self._rates[:differential], first_white, len(arguments)) if self._white else []
        groups = [[*rows[:differential], *rates, *noise_rates], rows[differential:m], *([row] for row in rows[m:])]
        sections = [_expressions(group) for group in groups]
        sections.insert(_SHARED, self._shared(sections[_SHARED:]))
        tape = Tape(self.graph, arguments, sections, dict.fromkeys(range(_SHARED + 1, len(sections)), _SHARED))

        listed = [(row, 0) for row in rows[:differential]] + [(row, 1) for row in rows[differential:m]]
        listed += [(row, _SHARED + 1 + i) for i, row in enumerate(rows[m:])] + [
            (row, 0) for row in (*rates, *noise_rates)
        ]
        registers = [dict(zip(*pair, strict=True)) for pair in zip(sections, tape.results, strict=True)]
        return {
            "padding": PADDING,
            **{"states": len(names.states), "differential": differential, "algebraic": m - differential},
            **{"outputs": len(names.outputs), "signals": len(self.signals), "moved": self.moved},
            "values": [registers[section][row.value] for row, section in listed],
            "slope_starts": np.cumsum([0, *(len(row.slopes) for row, _ in listed)]),
            "slope_arguments": [place[key] for row, _ in listed for key in row.slopes],
            "slope_registers": [registers[section][slope] for row, section in listed for slope in row.slopes.values()],
            "tape": tape_fields(tape),
        }

    def require_index_one(self, points: list[dict[str, float]]) -> None:
        """Refuse algebraic equations that, at all of these points, leave a state free that `E x` does not fix."""
        form, states, differential = self.form, self.form.names.states, len(self.pivots)
        if differential == len(states):
            return
        for point in points:
            slopes = tangent_of(form, {signal: point.get(signal.name, 0.0) for signal in form.signals})[1]
            matrix = np.vstack([self.E, self.weights[differential:] @ _state_slopes(form, slopes)])
            rows, columns = matrix_scales(matrix)
            if np.linalg.matrix_rank(matrix / rows[:, None] * columns, rtol=TOLERANCE) == len(states):
                return
        still = ", ".join(name for i, name in enumerate(states) if i not in self.pivots)
        raise InputError(
            f"The algebraic equations do not fix {still:.200} once the other states are known, so the plant's index is "
            "above 1. Only linear equations may have that. Differentiate the constraint until those states appear in "
            "it, or choose states that meet it by themselves."
        )

    def refusal(self, code: int, row: int, when: str) -> InputError:
        """The error for a negative code of the core, at that row of the equations. `when` names the sample."""
        if code == NOT_FINITE:
            return InputError(
                f"{when}, the equation in {self.lines[row]} has a value or a slope that is not finite. Give its "
                "signals ranges within which it has both: beyond them it is continued linearly."
            )
        causes = (
            "The plant may run away within it, oscillate very fast, or chatter on a sign(), for which tanh is the cure"
        )
        if len(self.pivots) < len(self.form.E):
            causes += "; or its algebraic equations have no solution near there"
        return InputError(f"{when}, the step is too long to be integrated accurately. Sample more often. {causes}.")

    def _shared(self, outputs: list[list[int]]) -> list[int]:
        """The operations that more than one output needs. One that is missing skips all that is its own."""
        seen, shared = set[int](), set[int]()
        for expressions in outputs:
            operations = {each for each in self.graph.needed(expressions) if self.graph.nodes[each].operands}
            shared |= seen & operations
            seen |= operations
        return sorted(shared)

    def _integrator_fields(self, tolerance: float, floors: Array, density: Array | None, abreast: bool) -> Fields:
        if self.sampling is None:
            return {}
        n = len(self.form.names.states)
        is_explicit = len(self.pivots) == n and not self._white
        return {
            "abreast": abreast and is_explicit and n * self.moved <= _MOST_SLOPES_ABREAST,
            **{"pieces": len(self._breaks), "breaks": self._breaks, "dt": self.sampling.dt, "tolerance": tolerance},
            **{"E": self.E, "pivots": self.pivots, "units": self._units, "floors": floors, "white": len(self._white)},
            "density": np.zeros((len(self._white),) * 2) if density is None else density,
        }

    @cached_property
    def _units(self) -> Array:
        """Sizes of the states beside one another, from an Euler step of the plant at a typical point."""
        form, (m, n) = self.form, self.form.E.shape
        slopes = tangent_of(form, {signal: self._typical.get(signal.name, 0.0) for signal in form.signals})[1]
        A = _state_slopes(form, slopes)
        return pencil_scales(form.E, form.E + A / pencil_speed(form.E, A), m, n)[1]

    def _require_smooth_readings(self, rows: list[Row]) -> None:
        for row, line in zip(rows, self.lines[len(self.pivots) :], strict=True):
            for signal in (signal for signal in self._white if signal in row.slopes):
                raise InputError(
                    f"White noise reaches the equation in {line} directly, through {signal.name!r}, and would give it "
                    "an infinite variance. Let that noise drive a state, or state Q per sample, without density."
                )


class Evaluator:
    """The core's evaluation of a `SampleMap`. Fill `signals`, call it, and read `values` and `slopes`.

    `slopes` has a row for each signal, over the equations. `gathered` is the covariance that white noise of the given
    `density` has added over the step.
    """

    def __init__(self, sample_map: SampleMap, tolerance: float, density: Array | None = None) -> None:
        count, rows, differential = len(sample_map.signals), len(sample_map.lines), len(sample_map.pivots)
        self._map = sample_map
        self._floors = np.zeros(len(sample_map.form.names.states))  # the core reads this very array
        fields = sample_map.fields(range(count), tolerance, self._floors, density)
        self._engine = engine = Engine(Program("tangent", fields, {}, {}))
        self.signals, self.values = engine.view(engine.c.signals, count), engine.view(engine.c.evaluator.values, rows)
        self.slopes = engine.view(engine.c.slopes, count, rows)
        self.gathered = engine.view(
            engine.c.evaluator.gathered, differential if density is not None else 0, differential
        )
        self._evaluate = engine.program.function("evaluate")

    def __call__(self, rows: int, when: str, share: float = 1.0) -> None:
        """Evaluate these `Groups` of equations, for this `share` of a step. `when` starts the message of an error."""
        code = self._evaluate(self._engine.c, rows, share)
        if code == STEP_TOO_LONG and not self._floors.any():
            # States that have died away may be no larger than the rounding errors in their rates, as in exp(x) - 1.
            self._floors[:] = FLOOR * self._map.widths
            code = self._evaluate(self._engine.c, rows, share)
        if code < 0:
            raise self._map.refusal(code, self._engine.c.evaluator.failed[0], when)


def _expressions(rows: list[Row]) -> list[int]:
    return [each for row in rows for each in (row.value, *row.slopes.values())]


def _state_slopes(form: Form, slopes: Slopes) -> Array:
    """The matrix `A` of the state equations, with 1 in place of a slope that has no value."""
    nothing = np.zeros(len(form.lines))
    A = np.column_stack([slopes.get(Signal(name), nothing)[: len(form.E)] for name in form.names.states])
    return finite_or_one(A)


def _require_square(form: Form) -> None:
    if (shape := form.E.shape)[0] != shape[1]:
        raise InputError(
            f"The plant has {shape[0]} state equations for {shape[1]} states, and only one with as many of each can be "
            "sampled. List a signal without an equation in unknowns, and a further known relation in outputs."
        )
