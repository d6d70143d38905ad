"""The moving-horizon estimator that solves each window through cvxpy. The compiled solver is tested against it."""

from typing import Any

import cvxpy as cp
import numpy as np

from ...arrays import Array
from ...errors import SolverError
from ...model.noise import Prior
from ...model.system import System
from ...runtime.estimate import Status
from ...runtime.mhe import MovingHorizonEstimator
from ...runtime.varying import spans
from ...runtime.window import ACTIVE, BOUNDS, COUNT, HEAD, OPEN, TIME, Outcome, Window
from ...runtime.window_state import Model, Online
from ..solvers import solve_verified, solver_name
from .problem import WindowProblem

_MET = 1e-6  # how far, in scaled units, an answer may be from an equation or a bound
_MARGINS = (1e-9, 1e-7, 1e-6)  # relaxed bounds leave no interior, which an interior-point solver needs
_SETTINGS: dict[str, tuple[dict[str, Any], ...]] = {
    "CLARABEL": tuple(dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol) for tol in (1e-12, 1e-10, 1e-8)),
    "OSQP": ({"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},),
    "SCS": ({"eps": 1e-9, "max_iters": 200_000},),
}


class ReferenceEstimator(MovingHorizonEstimator):
    """Takes only the arrival cost, and which quantities are determined and how well, from the compiled recursion."""

    def __init__(self, system: System, prior: Prior, lag: int, f_lag: int, design: dict[str, Any]) -> None:
        self._problems: dict[int, WindowProblem] = {}
        super().__init__(system, prior, lag, f_lag, design | {"solver": solver_name(design["solver"])})

    def _take(self, state: Online, model: Model) -> Outcome:
        from ...runtime.kernels.horizon import commit

        self._open(state, model, False)
        start = state.time + 1 - state.window.chain.clock[OPEN, COUNT]
        qp = self._problem([state.models.get(time, self._model) for time in range(start, state.time)] + [model])
        self._set_data(state.window, qp)
        status = self._solve_window(state, qp)
        state.signals = self._read(state.window, qp)
        outcome = commit(state.handle, int(status))
        if model.varies:
            state.remember(model)
        return *outcome[:3], qp.problem.solver_stats.num_iters or 0

    def _problem(self, models: list[Model]) -> WindowProblem:
        """The problem of a window with these models. One that has only the design's is built once."""
        count, varies = len(models), any(model.varies for model in models)
        if not varies and count in self._problems:
            return self._problems[count]
        runs = spans(count, [model.system for model in models], [model.noise for model in models])
        qp = WindowProblem(self._recursion, self._rows, self._design["huber"], runs)
        if not varies:
            self._problems[count] = qp
        return qp

    def _set_data(self, window: Window, qp: WindowProblem) -> None:
        samples, records = window.samples, window.chain.records
        time, count, head = window.chain.clock[OPEN, [TIME, COUNT, HEAD]]
        y = samples.y.take(range(time - count, time), axis=0, mode="wrap")
        inputs = samples.history[np.arange(time - count - self.system.input_delay, time) % len(samples.history)]
        mean = samples.arrivals[(time - count) % len(samples.arrivals)]
        qp._set_data(y, inputs, mean, records.factor[head, :, : len(mean)], records.is_free[head])

    def _solve_window(self, state: Online, qp: WindowProblem) -> Status:
        """Solve `qp`. Hard bounds count as clashing only if the least violation that they allow is not zero."""
        from ...runtime.kernels.horizon import deviations

        weights = qp._weights * (state.window.problem.price[: len(qp._weights)] > 0)
        qp._set_bounds(weights)
        try:
            self._verified(qp.problem)
            return Status.OK
        except SolverError:
            if not qp._hard.size:
                raise
        spreads = np.zeros(len(weights))
        deviations(state.handle, spreads)
        qp._set_bounds(np.where((spreads > 0) & (weights > 0), 1 / np.where(spreads > 0, spreads, 1.0), weights))
        self._verified(cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(qp._excess[qp._hard]))), qp._equations))
        excess = np.where(qp._softness == 0, np.maximum(qp._excess.value, 0), 0.0)
        clashing = np.flatnonzero(excess > max(_MET, 1e-4 * excess.max()))
        if clashing.size and not self._design["relax"]:
            raise self._infeasible(state, list(zip(qp._index[clashing], qp._side[clashing], strict=True)))
        units = np.where(qp._weight.value > 0, qp._weight.value, 1.0)
        for margin in _MARGINS:
            qp._set_bounds(weights, (excess + margin) / units)
            try:
                self._verified(qp.problem)
                break
            except SolverError:
                if margin == _MARGINS[-1]:
                    raise
        return Status.RELAXED if clashing.size else Status.OK

    def _verified(self, problem: Any) -> None:
        def meets_constraints() -> bool | None:
            size = max(1.0, *(np.abs(variable.value).max() for variable in problem.variables()))
            met = all(np.max(constraint.violation()) <= _MET * size**0.5 for constraint in problem.constraints)
            return (met and problem.status == cp.OPTIMAL) or None

        solve_verified(problem, meets_constraints, "the window", [self._design["solver"]], _SETTINGS)

    def _read(self, window: Window, qp: WindowProblem) -> Array:
        """Put the solution where the compiled solver would have, and return its `(x, f, w, v)`."""
        layout, shape, signals = self._recursion.layout, self._shape, qp._signals.value
        row, sample = self._rows.listed(len(signals))
        bounded = (signals @ self._rows.matrix.T)[sample, row]
        x, f = signals[:, layout.x()], signals[:, layout.f()]
        following = np.concatenate([signals[-1, layout.n : layout.size], signals[-1, layout.x_next]])
        read = x[max(len(x) - 1 - shape.lag, 0)], f[max(len(f) - 1 - shape.f_lag, 0)], following / self._recursion.units
        window.problem.value[: len(bounded)], window.problem.value[shape.bounds :] = bounded, np.concatenate(read)
        held = np.flatnonzero(qp._excess.value > -_MET) if len(qp._index) else qp._index
        held = held[np.unique(qp._index[held], return_index=True)[1]][: len(window.active.rows) - 1]
        window.active.rows[: len(held)], window.active.sides[: len(held)] = qp._index[held], qp._side[held]
        window.active.counts[[ACTIVE, BOUNDS]] = len(held)
        return np.hstack([x, f, signals[:, layout.w], signals[:, layout.v]])

    def _signals(self, state: Online) -> Array:
        return np.where(np.isnan(super()._signals(state)), np.nan, state.signals)

    def _compile(self) -> None:
        from ...runtime.kernels.handle import bound
        from ...runtime.kernels.horizon import commit, deviations, trajectory

        for entry, example in ((commit, 0), (deviations, np.zeros(1)), (trajectory, np.zeros((1, 1)))):
            bound(entry, self._state.handle, example)

    def _pack(self, state: Online) -> dict[str, Array]:
        return super()._pack(state) | {"signals": state.signals}
