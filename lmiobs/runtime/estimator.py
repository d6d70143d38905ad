"""What every estimator offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError
from ..model.signals import as_log
from ..model.system import System
from .alignment import Aligner
from .estimate import Estimate

State = TypeVar("State")


class Estimator(ABC, Generic[State]):
    """Estimates a plant's states and unknown inputs, online with `step` or for a whole log with `run`.

    `step` at time `k` returns the estimates of `x[k - lag]` and `f[k - f_lag]`. In the result of `run`, row `k`
    estimates `x[k]` and `f[k]`, whatever the lags.
    """

    kind: ClassVar[str]  # as in a design file

    def __init__(self, system: System, lag: int, f_lag: int) -> None:
        self.system = system
        self.lag = lag
        self.f_lag = f_lag
        self._state = self._start()

    @abstractmethod
    def step(self, y: Numbers, u: Numbers = None) -> Estimate:
        """Take one sample. NaN in `y` is a missing output. A step that raises changes nothing."""

    def run(self, y: Numbers, u: Numbers = None) -> Estimate:
        """Estimate a whole log from the initial state, leaving the online state alone."""
        return self._aligner().push(self._advance(self._start(), *as_log(self.system, y, u)), last=True)

    def stream(self, blocks: Iterable[tuple[Numbers, Numbers]]) -> Iterator[Estimate]:
        """`run` in bounded memory: takes `(y, u)` blocks of rows, and yields rows as soon as their lags allow."""
        state, aligner, seen = self._start(), self._aligner(), 0
        for block in blocks:
            y, u = as_log(self.system, *block, first=seen)
            seen += len(y)
            if len((ready := aligner.push(self._advance(state, y, u), last=False)).x):
                yield ready
        nothing = np.empty((0, len(self.system.outputs))), np.empty((0, len(self.system.inputs)))
        if len((rest := aligner.push(self._advance(state, *nothing), last=True)).x):
            yield rest

    def reset(self) -> None:
        """Return to the initial state."""
        self._state = self._start()

    def get_state(self) -> dict[str, Any]:
        """The online state, as plain JSON data."""
        arrays = self._pack(self._state)
        return {"kind": self.kind} | {name: _to_json(array) for name, array in arrays.items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Resume from what `get_state` returned, on this estimator or on another of the same design."""
        self._state = self._unpack(self._arrays_of(state))

    def _arrays_of(self, state: Mapping[str, Any]) -> dict[str, Array]:
        """The arrays in a saved `state`, checked against those of a new one."""
        remedy = "Pass what get_state() returned for an estimator of the same design."
        if not isinstance(state, Mapping) or state.get("kind") != self.kind:
            raise InputError(f"This is not the state of a {self.kind} estimator. {remedy}")
        arrays = {}
        for name, model in self._pack(self._start()).items():
            try:
                grows = model.ndim == 2 and model.shape[0] == 0 and model.shape[1] > 0
                shape = (-1, model.shape[1]) if grows else model.shape
                arrays[name] = np.array(state[name], dtype=float).reshape(shape)
            except (KeyError, TypeError, ValueError):
                raise InputError(f"The state's entry {name!r} is absent or has the wrong size. {remedy}") from None
            if not np.isfinite(arrays[name]).all():
                raise InputError(f"The state's entry {name!r} is not finite. {remedy}")
        return arrays

    @abstractmethod
    def _start(self) -> State:
        """A new online state, as it is before the first sample."""

    @abstractmethod
    def _advance(self, state: State, y: Array, u: Array) -> Estimate:
        """Move `state` over checked rows of data. Row `k` of the result is what `step` would return."""

    @abstractmethod
    def _pack(self, state: State) -> dict[str, Array]:
        """`state` as finite arrays, whose shapes the design fixes; but a matrix that starts with no rows may grow."""

    @abstractmethod
    def _unpack(self, arrays: dict[str, Array]) -> State:
        """The inverse of `_pack`."""

    def _first_row(self) -> dict[str, Array]:
        """For a predictor, the `x` (and `cov`, if it has one) of sample 0."""
        return {}

    def _aligner(self) -> Aligner:
        return Aligner(self.lag, self.f_lag, self._first_row() if self.lag < 0 else {})


def _to_json(array: Array) -> Any:
    return np.asarray(array, dtype=float).tolist()
