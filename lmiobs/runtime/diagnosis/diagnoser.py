"""The bank of filters and its tests, which `core/diagnoser.h` describes."""

from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...arrays import Array, Mask, Numbers, frozen
from ...core.binding import PADDING, Fields, Program
from ...errors import InputError
from ...model.plants import AnyPlant
from ...model.signals import as_time, index_of
from ...model.times import Origin
from ..arguments import DiagnoserArguments
from ..compiled import DAMAGED, CompiledEstimator, Online
from ..estimator import Samples
from ..kalman.filter import KalmanFilter
from ..recursion.changes import bad_matrix
from ..recursion.estimator import data_fields, read_samples
from .limits import calibrated_factors, chi_squared_limits
from .result import Diagnosis

_BAD_MATRIX = -3  # the core's code


class Member(NamedTuple):
    """A filter of the bank, and where its fault is among its unknown inputs. One that is idle is not run."""

    filter: KalmanFilter
    fault: int
    is_idle: bool


class DiagnosisReport(Protocol):
    """What can be found and told apart, before any data."""

    detectable: Mask
    isolable: Mask
    probability: float  # with which each test passes its limit, while its member is right

    def sizes(self, factors: Array) -> tuple[Array, Array]:
        """`smallest` and `smallest_apart`, for limits with these factors."""

    def text(self, factors: Array) -> str:
        """All of that, to be read."""


class Diagnoser(CompiledEstimator):
    """Raises an alarm when the data no longer fit the plant, and names the faults that could be the cause.

    It prints as a short report of what it can find.

    Attributes:
        faults: The faults' names. The arrays below are in this order.
        detectable: Whether each fault shows, whatever the disturbances do.
        isolable: At `[i, j]`, whether fault `i` shows whatever fault `j` does too.
        smallest: The least step of each fault that raises the alarm within `window` samples in 9 runs of 10.
        smallest_apart: At `[i, j]`, the least step of fault `i` that also clears fault `j`; inf if none does.
        false_alarm: The most probability that a healthy sample raises the alarm.
        window: The number of samples that each test looks at.
        factors: What `calibrate` has put on the limit of each test; 1 without it.

    Examples:
        >>> import lmiobs
        >>> twins = lmiobs.System(0.9, C=[[1], [1]], outputs=["left", "right"])
        >>> diagnoser = lmiobs.design_diagnoser(twins, lmiobs.Noise(1e-4, 1e-2), ["left", "right"])
        >>> diagnoser.isolable.tolist(), diagnoser.step([0, 0]).alarm
        ([[False, True], [True, False]], False)
    """

    kind = "diagnoser"

    def __init__(
        self, plant: AnyPlant, members: list[Member], report: DiagnosisReport, design: DiagnoserArguments
    ) -> None:
        self._members, self._report, self._design = members, report, design
        self._model = members[0].filter._model  # the healthy plant's, by which data are read
        self.faults: tuple[str, ...] = tuple(design["faults"])
        self.false_alarm: float = design["false_alarm"]
        self.window: int = design["window"]
        self.hold: str = design["hold"]
        self.detectable, self.isolable = report.detectable, report.isolable
        self.factors: Array = design.get("factors", frozen(np.ones(2 * len(members))))
        outputs = self._model.signals["y"]
        fields = {
            "padding": PADDING,
            "outputs": outputs,
            "inputs": self._model.signals["u"],
            "parameters": self._model.signals["p"],
            "faults": len(self.faults),
            "window": self.window,
            "most_states": max(len(member.filter.system.states) for member in members),
            "most_unknowns": max(len(member.filter.system.unknowns) for member in members),
            "members": [_member_fields(member, member.filter._program.fields) for member in members],
            "energy_limits": chi_squared_limits(self.window * outputs, report.probability),
            "mean_limits": chi_squared_limits(outputs, report.probability),
            "factors": self.factors,
        }
        results = {"report": (3 + 4 * len(self.faults),), "residual": (outputs,)}
        super().__init__(plant, 0, 0, Program("diagnoser", fields, self._model.signals, results))

    @property
    def smallest(self) -> Array:
        """The least step of each fault that raises the alarm within `window` samples in 9 runs of 10."""
        return self._report.sizes(self.factors)[0]

    @property
    def smallest_apart(self) -> Array:
        """At `[i, j]`, the least step of fault `i` that also clears fault `j`."""
        return self._report.sizes(self.factors)[1]

    def step(self, y: Numbers, u: Numbers = None, *, p: Numbers = None, t: Any = None) -> Any:
        """Take one sample, and return its `Diagnosis`. A step that raises changes nothing.

        Args:
            y: The outputs, with NaN where missing.
            u: The inputs.
            p: A family's parameters.
            t: The time, in seconds or as a date, if the plant is continuous.

        Raises:
            InputError: The sample does not fit the plant, or its time is earlier than the last.
        """
        state = self._state
        if self.system.dt:
            if t is not None:
                raise InputError("t is given, but the plant is discrete. Leave t out, or design for dt=0.")
            seconds, status = state.time * self.system.dt, self._step(state, y, u, p)
        else:
            seconds, origin = as_time(self.system, t, y, state.origin, state.last, state.time)
            state.h[0] = seconds - state.last if state.time else 0.0
            status = self._step(state, y, u, p)
            state.last, state.origin = seconds, origin
        row, (report, residual) = state.result.copy(), state.places
        return Diagnosis(self.faults, self.window, row[report], row[residual], status, seconds)

    def run(self, y: Numbers, u: Numbers = None, *, p: Numbers = None, t: Any = None) -> Any:
        """The `Diagnosis` of a whole log, from the initial state. The online state is left alone.

        Args:
            y: The outputs, a row per sample, with NaN where missing. A frame is read by name, and may hold the rest.
            u: The inputs.
            p: A family's parameters.
            t: The times, in seconds or as dates, if the plant is continuous.

        Raises:
            InputError: The data do not fit the plant.
        """
        (diagnosis,) = self.stream([(y, u, {"p": p, "t": t})])
        diagnosis.index = index_of(y)
        return diagnosis

    def stream(self, blocks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """`run` in bounded memory.

        Args:
            blocks: Successive rows of the log, each as `(y, u)`, or as `(y, u, more)` with a dict of `p` and `t`.

        Yields:
            The `Diagnosis` of each block.
        """
        state = self._start()
        for y, u, *more in blocks:
            given = dict(*more)
            if others := given.keys() - {"p", "t"}:
                raise InputError(f"A diagnoser takes no {min(others)}. State a plant that changes as a Family.")
            yield self._advance(state, read_samples(self._model, state, y, u, **given))

    def calibrate(self, y: Numbers, u: Numbers = None, *, p: Numbers = None, t: Any = None) -> "Diagnoser":
        """A diagnoser whose limits are set by a healthy log. Real errors are not white, and pass those of theory.

        It warns if the log is too short to show a rate as low as `false_alarm`.

        Args:
            y: The outputs of a log without faults, as for `run`. It should cover all the ways in which the plant runs.
            u: The inputs.
            p: A family's parameters.
            t: The times, if the plant is continuous.

        Raises:
            InputError: The data do not fit the plant, or are shorter than two windows.
        """
        factors = calibrated_factors(self.run(y, u, p=p, t=t).ratios * self.factors, self.false_alarm, self.window)
        return Diagnoser(self.plant, self._members, self._report, self._design | {"factors": frozen(factors)})

    def get_state(self) -> dict[str, Any]:
        states = {}
        for j, (member, memory) in enumerate(self._member_memories(self._state)):
            member._state = own = member._start()
            own.time, own.last, own.origin = self._state.time, self._state.last, self._state.origin
            for target, source in zip(_memory(own, member._program), memory, strict=True):
                target[:] = source
            states[str(j)] = member.get_state()
        return super().get_state() | {"members": states}

    def set_state(self, state: Mapping[str, Any]) -> None:
        online, states = self._unpack(self._arrays_of(state)), state.get("members")
        if not isinstance(states, Mapping):
            raise InputError(DAMAGED)
        for j, (member, memory) in enumerate(self._member_memories(online)):
            member.set_state(states.get(str(j), {}))
            for target, source in zip(memory, _memory(member._state, member._program), strict=True):
                target[:] = source
        self._state = online

    def _member_memories(self, state: Online) -> Iterator[tuple[KalmanFilter, tuple[Any, Any]]]:
        """A copy of each member, with its part of the bank's memory. That is laid out as its own would be."""
        reals = ints = 0
        for member in (each.filter for each in self._members):
            yield copy(member), _memory(state, member._program, reals, ints)
            reals, ints = reals + member._program.reals, ints + member._program.ints

    def _advance(self, state: Online, samples: Samples) -> Any:
        first, count = state.time, len(samples.y)
        rows = self._take(state, samples, **data_fields(self._model, state, samples))
        seconds = samples.times[0] if samples.times else (first + np.arange(count)) * self.system.dt
        if samples.times and count:
            state.last, state.origin = float(seconds[-1]), samples.times[1]
        return Diagnosis(self.faults, self.window, rows["report"], rows["residual"], rows["status"], seconds)

    def _refusal(self, state: Online, code: int, changes: Any, row: int) -> Exception:
        if code == _BAD_MATRIX:
            return bad_matrix(None, row, state.time)
        return InputError(
            f"At sample {state.time}, the plant's equations have no finite value, or cannot be integrated. "
            "The filter of design_kalman names the equation."
        )

    def _ring(self, state: Online) -> Array:
        return state.view(state.c.ring, self.window, state.c.width)[:, : len(self._members) * state.c.each]

    def _pack(self, state: Online) -> dict[str, Array]:
        last = state.last if state.time and not self.system.dt else 0.0
        return {"clock": np.array([state.time, last, *state.origin]), "window": self._ring(state).copy()}

    def _unpack(self, arrays: dict[str, Array]) -> Online:
        state, (time, last, *origin) = self._start(), arrays["clock"].tolist()
        if not 0 <= time < 2**62:
            raise InputError(DAMAGED)
        state.time, state.c.clock.next = int(time), int(time) % self.window
        if time and not self.system.dt:
            state.last, state.origin = last, Origin(*origin)
        self._ring(state)[:] = arrays["window"]
        return state

    def _exported(self, padding: int) -> Fields:
        members = [_member_fields(member, member.filter._exported(padding)) for member in self._members]
        return {**self._program.fields, "padding": padding, "members": members}

    def __repr__(self) -> str:
        source = "a healthy log" if "factors" in self._design else "theory"
        heading = (
            f"Diagnoser: a window of {self.window} samples, false alarms {self.false_alarm:g}, limits from {source}."
        )
        return f"{heading}\n{self._report.text(self.factors)}"


def _member_fields(member: Member, fields: Fields) -> Fields:
    kind = member.filter._program.kind
    return {"is_extended": kind == "extended", kind: fields, "fault": member.fault, "is_idle": member.is_idle}


def _memory(state: Online, program: Program, reals: int = 0, ints: int = 0) -> tuple[Any, Any]:
    """Views of as much of an engine's memory as `program` takes, from these places on."""
    return state.view(state.reals + reals, program.reals), state.view(state.ints + ints, program.ints)
