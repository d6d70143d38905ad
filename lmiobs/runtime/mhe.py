"""The moving-horizon estimator."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices, Numbers
from ..errors import InfeasibleError
from ..model.bounds import Bounds
from ..model.noise import Noise, Prior
from ..model.signals import as_sample
from ..model.system import System
from .bound_rows import ActiveBound, BoundRows, huber_variances
from .estimate import Estimate, Status
from .kalman import KalmanFilter
from .stage import Layout, Recursion, Stage
from .varying import Span, VaryingEstimator
from .window import BOUNDS, CLASH, COUNT, DONE, KEPT, OPEN, TIME, Shape, Window, new_window
from .window_state import models_from_json, models_to_json, pack_window, unpack_window

_STATUSES = [Status(value) for value in range(2 * max(Status))]
_FLOAT = np.dtype(float)
_BLOCK = 4096  # samples between two chances to interrupt a run

Model = tuple[System, Noise] | None  # one sample's plant and noise, if they are not the design's


class HorizonEstimate(Estimate):
    """An `Estimate` that says how each window was solved.

    `active` is the number of bounds that hold the window's trajectory, `violation` the most by which it breaks a soft or
    relaxed bound, in that bound's units, and `iterations` the solver's count.
    """

    __slots__ = ("active", "iterations", "violation")
    _extras = ("violation", "active", "iterations")

    def __init__(
        self, system: System, x: Array, f: Array, cov: None, status: Any, violation: Any, active: Any, iterations: Any
    ) -> None:
        # Set here rather than by the base class, whose call would be a twentieth of a step.
        self.system, self.x, self.f, self.cov, self.status = system, x, f, cov, status
        self.violation, self.active, self.iterations = violation, active, iterations


class Trajectory(NamedTuple):
    """The latest window's solution, with a row for each sample from `start`, and the bounds that hold it."""

    start: int
    x: Array
    f: Array
    w: Array
    v: Array
    active: list[ActiveBound]


@dataclass
class Online:
    """An estimator's online state."""

    window: Window
    signals: Array  # the latest window's (x, f, w, v), where a solver other than the compiled one found them
    models: dict[int, tuple[System, Noise]] = field(default_factory=dict)  # by sample, for those that had their own
    quick: Callable[[], tuple[int, float, int, int]] | None = None  # set once the first sample has been checked

    def remember(self, model: Model, count: int) -> None:
        """Note the model of the last `count` samples, and forget those that have left the window."""
        now = _time(self.window)
        oldest = now - self.window.chain.shape.horizon - 1
        self.models = {time: kept for time, kept in self.models.items() if time >= oldest}
        if model is not None:
            self.models |= dict.fromkeys(range(max(now - count, oldest), now), model)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"quick": None}


class MovingHorizonEstimator(VaryingEstimator[Online]):
    """Solves, at each sample, for the trajectory of least noise energy over the last `horizon + 1` that meets `bounds`."""

    kind = "mhe"

    def __init__(self, system: System, prior: Prior, lag: int, f_lag: int, design: dict[str, Any]) -> None:
        self.horizon: int = design["horizon"]
        self.bounds: Bounds = design["bounds"] or Bounds()
        layout, horizon = Layout(system), max(self.horizon, lag, f_lag)
        self._rows = rows = BoundRows(system, self.bounds, layout, horizon, design["huber"] is not None)
        readout = np.vstack([rows.matrix, layout.select(layout.x(), layout.f(), layout.w, layout.v)])
        self._recursion = Recursion(system, design["noise"], layout, readout, True)
        self._variances = self._variances_of(system, design["noise"])
        self._shape = Shape(horizon, lag, f_lag, layout.n, layout.nf, rows.each, rows.earlier, rows.count(horizon + 1))
        self._sizes = (len(system.outputs),), (len(system.inputs),), layout.n
        # A filter warns if the first sample does not fit the default prior.
        self._prior_check = KalmanFilter(system, design["noise"], prior, 0, 0, {}) if prior.assumed else None
        super().__init__(system, prior, lag, f_lag, design)
        self._compile()

    def step(
        self, y: Numbers, u: Numbers = None, *, system: System | None = None, noise: Noise | None = None
    ) -> HorizonEstimate:
        state, (y_shape, u_shape, n) = self._state, self._sizes
        window, quick = state.window, state.quick
        if quick is None or system is not None or noise is not None:
            return self._step_with(y, u, system, noise)
        plain = type(y) is np.ndarray and y.shape == y_shape and y.dtype is _FLOAT
        if plain and (
            not u_shape[0] if u is None else type(u) is np.ndarray and u.shape == u_shape and u.dtype is _FLOAT
        ):
            window.y[...] = y
            if u is not None:
                window.u[...] = u
        else:
            window.y[...], window.u[...] = as_sample(self.system, y, u, _time(window))
        status, violation, active, iterations = quick()
        if status < 0:
            as_sample(self.system, y, u, _time(window))  # raises if the data are at fault
            raise self._clash(window)
        result = window.result.copy()
        return HorizonEstimate(
            self.system, result[:n], result[n:-1], None, _STATUSES[status], violation, active, iterations
        )

    def window(self) -> Trajectory:
        """The whole trajectory of the window that the latest `step` solved."""
        window, layout = self._state.window, self._recursion.layout
        count = int(window.chain.clock[DONE, COUNT])
        start = _time(window) - count
        signals = self._signals(self._state)
        x, f, w, v = np.split(signals, np.cumsum([layout.n, layout.nf, len(layout.w)]), axis=1)
        kept = sorted(window.active.kept[: window.active.counts[KEPT], :2].tolist())
        active = [self._rows.describe(int(row), side, start) for row, side in kept]
        return Trajectory(
            start, x + self.system.operating_point["x"], f, w, v, [bound for bound in active if bound.name]
        )

    def _signals(self, state: Online) -> Array:
        """`(x, f, w, v)` for each sample of the latest window, about the operating point."""
        from .kernels.horizon import trajectory

        first = self._recursion.columns.quantities + len(self._rows.low)
        values = np.zeros((state.window.chain.clock[DONE, COUNT], self._recursion.columns.outputs))
        trajectory(state.window, values)
        return values[:, first:]

    def _step_with(self, y: Numbers, u: Numbers, system: System | None, noise: Noise | None) -> HorizonEstimate:
        y, u = as_sample(self.system, y, u, _time(self._state.window))
        rows: Any = self._advance_spans(self._state, y[None], u[None], [(slice(0, 1), system, noise)])
        self._state.quick = self._state.quick or self._quick_step(self._state.window)
        numbers = (getattr(rows, name).item() for name in rows._extras)
        return HorizonEstimate(self.system, rows.x[0], rows.f[0], None, _STATUSES[rows.status[0]], *numbers)

    def _advance_spans(self, state: Online, y: Array, u: Array, spans: Iterable[Span]) -> HorizonEstimate:
        results, counts = np.empty((len(y), len(state.window.result))), np.empty((len(y), 3), np.int64)
        for span, system, noise in spans:
            model = None if system is None and noise is None else self._recursion.model_for(system, noise)
            if self._prior_check and span.stop and _time(state.window) == 0:
                self._prior_check.run(y[:1], u[:1], systems=[system], noises=[noise])
            for start in range(span.start, span.stop, _BLOCK):
                at = slice(start, min(start + _BLOCK, span.stop))
                self._solve(state, model, y[at], u[at], results[at], counts[at])
        n, (status, active, iterations) = self._shape.n, counts.T.copy()
        x, f, violation = results[:, :n].copy(), results[:, n:-1].copy(), results[:, -1].copy()
        return HorizonEstimate(self.system, x, f, None, status, violation, active, iterations)

    def _solve(self, state: Online, model: Model, y: Array, u: Array, results: Array, counts: Indices) -> None:
        """Step over samples that share a `model`, filling `results` and `counts`."""
        from .kernels.horizon import run

        if run(state.window, *self._stage(model), y, u, results, counts) < len(y):
            raise self._clash(state.window)
        state.remember(model, len(y))

    def _stage(self, model: Model) -> tuple[Stage, bool, Array]:
        """What the kernels need to know of one sample's model."""
        if model is None:
            return self._recursion.stage, False, self._variances
        return self._recursion.stage_for(*model), True, self._variances_of(*model)

    def _variances_of(self, system: System, noise: Noise) -> Array:
        return huber_variances(system, noise) if self._rows.huber else np.empty(0)

    def _clash(self, window: Window) -> InfeasibleError:
        active, problem = window.active, window.problem
        row, count = active.counts[CLASH], active.counts[BOUNDS]
        clashing = [(active.rows[i], active.sides[i]) for i in np.flatnonzero(active.work[:count])]
        return self._infeasible(window, [*clashing, (row, problem.value[row] - problem.high[row])])

    def _infeasible(self, window: Window, clashing: list[tuple[Any, Any]]) -> InfeasibleError:
        """The error for an open window in which these bounds, each a row and a side, cannot all be met."""
        start = window.chain.clock[OPEN, TIME] - window.chain.clock[OPEN, COUNT]
        bounds = [str(self._rows.describe(row, side, start)) for row, side in sorted(clashing, reverse=True)]
        more = f"; and {len(bounds) - 8} more" if len(bounds) > 8 else ""
        return InfeasibleError(
            f"At sample {_time(window)} no trajectory fits the data within these hard bounds: "
            f"{'; '.join(bounds[:8])}{more}. Widen them, make them soft, or design with relax=True."
        )

    def _quick_step(self, window: Window) -> Callable[[], tuple[int, float, int, int]] | None:
        from .kernels.handle import quick_step

        return quick_step(window, self._variances)

    def _compile(self) -> None:
        """Run every kernel that an online call can reach, on nothing."""
        nothing = np.empty((0, *self._sizes[0])), np.empty((0, *self._sizes[1]))
        self._solve(self._state, None, *nothing, np.empty((0, 1)), np.empty((0, 3), np.int64))
        self._quick_step(self._state.window)
        self._signals(self._state)

    def _start(self) -> Online:
        huber, relax = self._design["huber"] or 0.0, self._design["relax"]
        window = new_window(self._recursion, self._rows, self._shape, huber, relax)
        window.samples.arrivals[0] = self._recursion.start(self._prior, window.chain.records, 0)
        layout = self._recursion.layout
        return Online(window, np.zeros((0, layout.signals - layout.size)))

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"models": models_to_json(self._state.models)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._state = self._unpack(self._arrays_of(state), models_from_json(state.get("models")))

    def _pack(self, state: Online) -> dict[str, Array]:
        return pack_window(state.window, self._recursion)

    def _unpack(self, arrays: dict[str, Array], models: dict[int, tuple[System, Noise]] | None = None) -> Online:
        state = self._start()
        state.models, state.signals = models or {}, arrays.get("signals", state.signals)
        unpack_window(state.window, self._recursion, arrays, lambda time: self._stage(state.models.get(time)))
        return state

    def __repr__(self) -> str:
        return f"<MovingHorizonEstimator: {self._shape.n} states, horizon {self.horizon}, lag {self.lag}>"


def _time(window: Window) -> int:
    return int(window.chain.clock[DONE, TIME])
