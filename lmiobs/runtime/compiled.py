"""Estimators whose samples the core takes."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Numbers
from ..core.binding import Data, Engine, Fields, Program
from ..errors import InputError
from ..limits import require_memory
from ..model.family import Family
from ..model.grid import Parameter
from ..model.plants import AnyPlant
from ..model.signals import as_parameter_sample, as_sample, is_plain
from ..model.times import Origin
from .estimate import Status
from .estimator import Estimator, Samples

STATUSES = [Status(value) for value in range(2 * max(Status))]  # quicker to look up than to make
_ARRAY = np.ndarray  # quicker to find here than in NumPy
DAMAGED = "This state is damaged. Pass what get_state() returned for an estimator of the same design."
_MANY_SAMPLES = 2**30  # where the core's counters stop


class Online(Engine):
    """An engine, and where in its log it is."""

    # What every step reads. Python finds a slot several times as quickly as an entry of a dict that it has had to make.
    __slots__ = ("time", "u_buffer", "views", "y_buffer")
    last, origin = -math.inf, Origin()  # of the times of a continuous plant's samples
    warned = False  # of an implausible sample

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.time = 0  # the number of the next sample

    @cached_property
    def steppers(self) -> dict[Any, tuple[dict[Any, Array], Callable[[], int]]]:
        """For the names and lags of matrices that a step changed: buffers for them, and the step that reads those."""
        return {}

    def become(self, other: "Online") -> None:
        """Take over another engine, so that whoever holds this one goes on with that."""
        self.__dict__ = other.__dict__
        for name in Online.__slots__:
            setattr(self, name, getattr(other, name))


class CompiledEstimator(Estimator[Online]):
    """An estimator that is a `Program` of the core. What it exports as C is that program."""

    def __init__(self, plant: AnyPlant, lag: int, f_lag: int, program: Program) -> None:
        self._program = program
        self._sizes = program.signals["y"], program.signals["u"], program.signals["p"]
        super().__init__(plant, lag, f_lag)

    def _start(self) -> Online:
        return Online(self._program)

    def _exported_program(self) -> Program:
        """The program that an export is made from."""
        return self._program

    @abstractmethod
    def _exported(self, padding: int) -> Fields:
        """That program's fields for a machine where memory counts, and where no sample brings its own matrices."""

    def _step(self, state: Online, y: Numbers, u: Numbers, p: Numbers, changed: Any = None) -> Status:
        """Take one sample through the engine's own buffers. The core checks the values of plain data.

        `changed` is one of the `steppers`, filled.
        """
        outputs, inputs, parameters = self._sizes
        if parameters or p is not None:
            state.p[...] = as_parameter_sample(self._parameters, p, y, state.time)
        are_arrays = type(y) is _ARRAY and (type(u) is _ARRAY or (u is None and not inputs))
        if are_arrays:
            try:  # a buffer checks the type and the shape as it copies, which is quicker than doing each
                state.y_buffer[:] = y
                if u is not None:
                    state.u_buffer[:] = u
            except (TypeError, ValueError, NotImplementedError):
                are_arrays = False
        if not are_arrays:
            if not (is_plain(y, outputs) and is_plain(u, inputs)):
                y, u = as_sample(self.system, y, u, state.time)
            state.y[...] = y
            if inputs:
                state.u[...] = u
        if (status := changed[1]() if changed else state.step()) < 0:
            as_sample(self.system, state.y, state.u, state.time)  # raises for bad data, and names the entry
            raise self._refusal(state, status, changed and {name: M for (name, _), M in changed[0].items()}, 0)
        state.time += 1
        return STATUSES[status]

    def _take(self, state: Online, samples: Samples, **more: Any) -> dict[str, Any]:
        """Move `state` over the samples, and return the core's results. `more` are further fields of its data."""
        if "cov" in state.program.results:
            numbers = len(samples.y) * math.prod(state.program.results["cov"])
            require_memory(numbers, "The covariances of this log", "Take it in blocks, with stream().")
        data = Data(state.program, len(samples.y), {"y": samples.y, "u": samples.u, "p": samples.p} | more)
        self._feed(state, data, samples)
        return data.results | {"status": data.results["status"].astype(np.int64)}

    def _feed(self, state: Online, data: Data, samples: Samples) -> None:
        taken = state.run(data, 0, data.count)
        state.time += taken
        if taken < data.count:
            raise self._refusal(state, data.results["status"][taken], samples.changes, taken)

    def _refusal(self, state: Online, code: int, changes: Any, row: int) -> Exception:
        """The error for a sample to which the core gave a negative `code`. It has that `row` of any `changes`."""
        return InputError(f"Sample {state.time} holds a number that is not finite.")

    def _pack_cell(self, state: Online, cell: Any) -> dict[str, Array]:
        """A family's last parameters, against which their rates are checked."""
        return {"p": state.view(cell.last, len(self._parameters)).copy()} if self._parameters else {}

    def _unpack_cell(self, state: Online, cell: Any, arrays: dict[str, Array]) -> None:
        state.view(cell.last, len(self._parameters))[:] = arrays.get("p", ())


def as_counter(count: float) -> int:
    """A saved count, within the range of the core's counters."""
    return int(min(max(count, 0), _MANY_SAMPLES))


def grid_fields(given: Iterable[Parameter]) -> dict[str, Any]:
    """The core's `grid`."""
    parameters = list(given)
    return {
        "parameters": len(parameters),
        "corners": 2 ** sum(each.interpolated for each in parameters),
        "counts": [len(each.points) for each in parameters],
        "switching": [not each.interpolated for each in parameters],
        "points": [value for each in parameters for value in each.points],
        "rates": [-1 if each.rate is None else each.rate for each in parameters],
    }


def schedule_fields(family: Family | None, point: Any = None) -> dict[str, Any]:
    """The core's `grid` and `curves`. With a `point`, curves count from its arguments and values."""
    curves = [*family.curves.values()] if family else []
    q, c = np.zeros((2, len(curves))) if point is None else point
    return {
        "grid": grid_fields(family.parameters.values() if family else ()),
        "curves": {
            "count": len(curves),
            "starts": np.cumsum([0, *(len(curve.x) for curve in curves)]),
            "x": [value for curve, shift in zip(curves, q, strict=True) for value in curve.x - shift],
            "y": [value for curve, shift in zip(curves, c, strict=True) for value in curve.y - shift],
        },
    }
