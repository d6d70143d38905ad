"""The moving-horizon estimator."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InfeasibleError
from ..model.bounds import Bounds
from ..model.noise import Noise, Prior
from ..model.signals import as_sample, is_plain
from ..model.system import System
from .bound_rows import ActiveBound, BoundRows, huber_variances
from .estimate import Estimate, Status
from .kalman import KalmanFilter
from .layout import Layout
from .recursion import Recursion
from .varying import Span, VaryingEstimator
from .window import BAD_DATA, BOUNDS, CLASH, CLASHED, COUNT, DONE, KEPT, OPEN, RENEW, Outcome, Shape, new_window
from .window_state import Model, Online, models_from_json, models_to_json

_STATUSES = [Status(value) for value in range(2 * max(Status))]
_OUTCOME = np.dtype([("status", np.int64), ("violation", float), ("active", np.int64), ("iterations", np.int64)])


class HorizonEstimate(Estimate):
    """An `Estimate` that says how each window was solved.

    `active` is the number of bounds that hold the window's trajectory, `violation` the most by which it breaks a soft
    or relaxed bound, in that bound's units, and `iterations` the solver's count.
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


class MovingHorizonEstimator(VaryingEstimator[Online]):
    """Finds at each sample the trajectory of least noise energy, over the last `horizon + 1`, that meets `bounds`."""

    kind = "mhe"

    def __init__(self, system: System, prior: Prior, lag: int, f_lag: int, design: dict[str, Any]) -> None:
        self.horizon: int = design["horizon"]
        self.bounds: Bounds = design["bounds"] or Bounds()
        layout, horizon, noise = Layout(system), max(self.horizon, lag, f_lag), design["noise"]
        self._rows = rows = BoundRows(system, self.bounds, layout, horizon, design["huber"] is not None)
        readout = np.vstack([rows.matrix, layout.select(layout.x(), layout.f(), layout.w, layout.v)])
        self._recursion = Recursion(system, noise, layout, readout, smoothing=True)
        self._model = Model(system, noise, self._recursion.stage, False, self._variances(system, noise))
        self._shape = Shape(horizon, lag, f_lag, layout.n, layout.nf, rows.each, rows.earlier, rows.count(horizon + 1))
        self._sizes = len(system.outputs), len(system.inputs), layout.n
        # A filter warns if the first sample does not fit the default prior.
        self._prior_check = KalmanFilter(system, noise, prior, 0, 0, {}) if prior.assumed else None
        super().__init__(system, prior, lag, f_lag, design)
        self._compile()

    def step(
        self, y: Numbers, u: Numbers = None, *, system: System | None = None, noise: Noise | None = None
    ) -> HorizonEstimate:
        state, (outputs, inputs, n) = self._state, self._sizes
        window = state.window
        if not (is_plain(y, outputs) and is_plain(u, inputs)):  # the kernel checks the values of plain data
            y, u = as_sample(self.system, y, u, state.time)
        window.y[...] = y
        if inputs:
            window.u[...] = u
        model = self._model if system is None and noise is None else self._model_for(system, noise)
        status, violation, active, iterations = self._take(state, model)
        result = window.result.copy()
        return HorizonEstimate(
            self.system, result[:n], result[n:], None, _STATUSES[status], violation, active, iterations
        )

    def window(self) -> Trajectory:
        """The whole trajectory of the window that the latest `step` solved."""
        window, layout, signals = self._state.window, self._recursion.layout, self._signals(self._state)
        start = self._state.time - len(signals)
        x, f, w, v = np.split(signals, np.cumsum([layout.n, layout.nf, len(layout.w)]), axis=1)
        kept = sorted(window.active.kept[: window.active.counts[KEPT], :2].tolist())
        bounds = [self._rows.describe(int(row), side, start) for row, side in kept]
        active = [bound for bound in bounds if bound.name]  # the others are outliers
        return Trajectory(start, x + self.system.operating_point["x"], f, w, v, active)

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"models": models_to_json(self._state.models)}

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._state = self._unpack(self._arrays_of(state), models_from_json(state.get("models")).items())

    def _advance_spans(self, state: Online, y: Array, u: Array, spans: Iterable[Span]) -> HorizonEstimate:
        window, n = state.window, self._shape.n
        results, outcomes = np.empty((len(y), len(window.result))), np.empty(len(y), _OUTCOME)
        for at, system, noise in spans:
            model = self._model_for(system, noise)
            for k in range(at.start, at.stop):
                window.y[...], window.u[...] = y[k], u[k]
                outcomes[k] = self._take(state, model)
                results[k] = window.result
        columns = (outcomes[name].copy() for name in ("status", *HorizonEstimate._extras))
        return HorizonEstimate(self.system, results[:, :n].copy(), results[:, n:].copy(), None, *columns)

    def _take(self, state: Online, model: Model) -> Outcome:
        """Solve the window that the sample in `window.y` and `window.u` opens."""
        outcome = self._open(state, model, True)
        if outcome[0] == CLASHED:
            if not self._design["relax"]:
                raise self._clash(state)
            from .kernels.horizon import solve_relaxed

            outcome = solve_relaxed(state.handle)
        if model.varies:
            state.remember(model)
        return outcome

    def _open(self, state: Online, model: Model, solving: bool) -> Outcome:
        """Open and smooth the next window. If `solving`, solve it too, unless its hard bounds clash."""
        window = state.window
        if not state.checked and self._prior_check:
            self._prior_check.run(window.y[None], window.u[None], systems=[model.system], noises=[model.noise])
        outcome = (RENEW, 0.0, 0, 0) if model.varies else state.advance(False, solving)
        if outcome[0] == RENEW:
            state.renew(model.stage, model.varies, model.variances)
            outcome = state.advance(True, solving)
        if outcome[0] == BAD_DATA:
            as_sample(self.system, window.y, window.u, state.time)  # raises, and names the entry
        state.checked = True
        return outcome

    def _signals(self, state: Online) -> Array:
        """`(x, f, w, v)` for each sample of the latest window, about the operating point."""
        from .kernels.horizon import trajectory

        columns, clock = self._recursion.columns, state.window.chain.clock
        values, opened = np.zeros((clock[DONE, COUNT], columns.outputs)), clock[OPEN].copy()
        if len(values):
            trajectory(state.handle, values)
            clock[OPEN] = opened  # if the last step failed, the next one must still see that
        return values[:, columns.quantities + len(self._rows.low) :]

    def _model_for(self, system: System | None, noise: Noise | None) -> Model:
        if system is None and noise is None:
            return self._model
        system, noise = self._recursion.model_for(system, noise)
        return Model(system, noise, self._recursion.stage_for(system, noise), True, self._variances(system, noise))

    def _variances(self, system: System, noise: Noise) -> Array:
        return huber_variances(system, noise) if self._rows.huber else np.empty(0)

    def _clash(self, state: Online) -> InfeasibleError:
        active, problem = state.window.active, state.window.problem
        row, count = active.counts[CLASH], active.counts[BOUNDS]
        clashing = [(active.rows[i], active.sides[i]) for i in np.flatnonzero(active.work[:count])]
        return self._infeasible(state, [*clashing, (row, problem.value[row] - problem.high[row])])

    def _infeasible(self, state: Online, clashing: list[tuple[Any, Any]]) -> InfeasibleError:
        """The error for an open window in which these bounds, each a row and a side, cannot all be met."""
        start = state.time + 1 - state.window.chain.clock[OPEN, COUNT]
        bounds = [str(self._rows.describe(row, side, start)) for row, side in sorted(clashing, reverse=True)]
        more = f"; and {len(bounds) - 8} more" if len(bounds) > 8 else ""
        return InfeasibleError(
            f"At sample {state.time} no trajectory fits the data within these hard bounds: "
            f"{'; '.join(bounds[:8])}{more}. Widen them, make them soft, or design with relax=True."
        )

    def _compile(self) -> None:
        """Compile the rest of what an online call can reach."""
        from .kernels.handle import bound
        from .kernels.horizon import solve_relaxed, trajectory

        bound(trajectory, self._state.handle, np.zeros((1, 1)))
        if self._design["relax"]:
            bound(solve_relaxed, self._state.handle)

    def _start(self) -> Online:
        layout = self._recursion.layout
        window = new_window(self._recursion, self._rows, self._shape, self._design["huber"] or 0.0)
        window.samples.arrivals[0] = self._recursion.start(self._prior, window.chain.records, 0)
        return Online(window, np.zeros((0, layout.signals - layout.size)))

    def _pack(self, state: Online) -> dict[str, Array]:
        return state.pack(self._recursion)

    def _unpack(self, arrays: dict[str, Array], models: Iterable[tuple[int, tuple[System, Noise]]] = ()) -> Online:
        state = self._start()
        state.models = {time: self._model_for(*model) for time, model in models}
        state.signals = arrays.get("signals", state.signals)
        state.unpack(self._recursion, arrays, self._model)
        return state

    def __repr__(self) -> str:
        return f"<MovingHorizonEstimator: {self._shape.n} states, horizon {self.horizon}, lag {self.lag}>"
