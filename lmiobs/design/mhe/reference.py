"""The moving-horizon estimator that solves each window through cvxpy. The compiled solver is tested against it."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from ...arrays import Array
from ...core.binding import Data
from ...errors import SolverError
from ...model.noise import Prior
from ...runtime.arguments import WindowArguments
from ...runtime.compiled import Online
from ...runtime.estimate import Status
from ...runtime.estimator import Samples
from ...runtime.mhe.estimator import MovingHorizonEstimator
from ...runtime.mhe.iterated import IteratedEstimator
from ...runtime.mhe.window import Window
from ...runtime.recursion.equations import EquationTables
from ...runtime.recursion.model import window_of
from ..solvers import solve_verified, solver_name
from .problem import WindowProblem

_MET = 1e-6  # how far, in scaled units, an answer may be from an equation or a bound
_MARGINS = (1e-11, 1e-9, 1e-7, 1e-6)  # relaxed bounds leave no interior, which an interior-point solver needs
_SETTINGS: dict[str, tuple[dict[str, Any], ...]] = {
    "CLARABEL": tuple(dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol) for tol in (1e-12, 1e-10, 1e-8)),
    "OSQP": ({"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},),
    "SCS": ({"eps": 1e-9, "max_iters": 200_000},),
}


class _Solved(Online):
    """An engine, and the latest window's `(x, f, w, v)` as cvxpy found them."""

    signals: Array


class _SolvingEstimator(MovingHorizonEstimator):
    """Takes only each sample's plant, the arrival cost, and what is determined and how well, from the core."""

    _checked_from = math.inf

    def __init__(self, equations: EquationTables, prior: Prior, lag: int, f_lag: int, design: WindowArguments) -> None:
        self._problems: dict[int, WindowProblem] = {}
        self._solver = str(solver_name(design["solver"]))
        super().__init__(equations, prior, lag, f_lag, design | {"solver": self._solver})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_problems": {}}  # a solved problem holds its solver, which cannot be copied

    def _with_data(self, state: Online, qp: WindowProblem, y: Array) -> WindowProblem:
        """`qp` with the data of the open window. `y` is the ring of outputs."""
        model, w = self._model, window_of(state)
        first, history = state.time + 1 - w.counts.open.count, model.history(state)
        inputs = history[np.arange(first - model.input_delay, state.time + 2) % len(history)]
        mean = state.view(w.arrivals, w.slots, model.layout.size)[first % w.slots]
        qp._set_data(
            y[np.arange(first, state.time + 1) % w.slots], inputs, mean, *model.record(state, w.counts.open.head)[:2]
        )
        return qp

    def _solve_window(self, state: Online, qp: WindowProblem) -> Status:
        """Solve `qp`. Hard bounds count as clashing only if the least violation that they allow is not zero."""
        weights = qp._weights * (state.view(window_of(state).problem.price, len(qp._weights)) > 0)
        qp._set_bounds(weights)
        try:
            self._verified(qp.problem)
            return Status.OK
        except SolverError:
            if not qp._hard.size:
                raise
        spreads = np.zeros(len(weights))
        ffi, lib, _ = state.program.core
        w = ffi.addressof(state.c.window) if state.program.kind == "iterated" else state.c
        lib.lmi_horizon_deviations(w, ffi.from_buffer("real[]", spreads), len(spreads))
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

        solve_verified(problem, meets_constraints, "the window", [self._solver], _SETTINGS)


class ReferenceEstimator(_SolvingEstimator):
    """Solves each window of a linear plant through cvxpy."""

    def _start(self) -> Online:
        state, layout = _Solved(self._program), self._model.layout
        state.signals = np.zeros((0, layout.n + layout.nf + len(layout.w) + len(layout.v)))
        return state

    def _feed(self, state: Any, data: Data, samples: Samples) -> None:
        for k in range(data.count):
            if (code := state.call("open", data.c, k)) < 0:
                raise self._refusal(state, code, samples.changes, k)
            qp = self._problem(state)
            status = self._solve_window(state, qp)
            state.signals = self._read(state, qp)
            state.c.counts.iterations = qp.problem.solver_stats.num_iters or 0
            data.results["status"][k] = state.call("commit", data.c, k, status)
            state.time += 1

    def _problem(self, state: Online) -> WindowProblem:
        """The problem of the open window, with its data. One that has only the design's plant is built once."""
        model, window, clock = self._model, Window(self._model, state), state.c.counts.open
        times = np.arange(state.time + 1 - clock.count, state.time + 1)
        plants = [window.plant(time) for time in times]
        qp = None if any(plants) else self._problems.get(len(times))
        qp = qp or WindowProblem(model, self._rows, self._design["huber"], plants)
        if not any(plants):
            self._problems[len(times)] = qp
        return self._with_data(state, qp, window.y)

    def _read(self, state: Online, qp: WindowProblem) -> Array:
        """Put the solution where the compiled solver would have, and return its `(x, f, w, v)`."""
        layout, w, signals = self._model.layout, state.c, qp._signals.value
        row, sample = self._rows.listed(len(signals))
        bounded = (signals @ self._rows.matrix.T)[sample, row]
        x, f, last = signals[:, layout.x()], signals[:, layout.f()], signals[-1] / self._model.units
        following = np.concatenate([last[layout.order : layout.size], last[layout.state(-1)]])
        read = np.concatenate([x[max(len(x) - 1 - self.lag, 0)], f[max(len(f) - 1 - self.f_lag, 0)], following])
        value = state.view(w.problem.value, w.bounds + len(read))
        value[: len(bounded)], value[w.bounds :] = bounded, read
        held = np.flatnonzero(qp._excess.value > -_MET) if len(qp._index) else qp._index
        held = held[np.unique(qp._index[held], return_index=True)[1]][: w.design.capacity - 1]
        state.view(w.active.rows, len(held))[:], state.view(w.active.sides, len(held))[:] = (
            qp._index[held],
            qp._side[held],
        )
        w.counts.active = w.counts.bounds = len(held)
        return np.hstack([x, f, signals[:, layout.w], signals[:, layout.v]])

    def _signals(self, state: Any) -> Array:
        return np.where(np.isnan(super()._signals(state)), np.nan, state.signals)

    def _pack(self, state: Any) -> dict[str, Array]:
        return super()._pack(state) | {"signals": state.signals}

    def _unpack(self, arrays: dict[str, Array], models: Any = None) -> Online:
        state: Any = super()._unpack(arrays, models)
        state.signals = arrays["signals"]
        return state


class IteratedReference(_SolvingEstimator, IteratedEstimator):
    """Lets the core iterate each window of a nonlinear plant, and solves the last of its tangents through cvxpy."""

    def _feed(self, state: Any, data: Data, samples: Samples) -> None:
        for k in range(data.count):
            if (status := state.call("open", data.c, k)) < 0:
                raise self._refusal(state, status, samples.changes, k)
            if not (state.c.progress.is_at_corner or status & Status.NOT_CONVERGED):
                status = status & ~Status.RELAXED | self._solve_tangent(state)
            data.results["status"][k] = state.call("commit", data.c, k, status)
            state.time += 1

    def _solve_tangent(self, state: Online) -> Status:
        """Put cvxpy's solution in place of the core's, but for entries that the data leave open."""
        model, stage, count = self._model, state.c.window.recursion.stage, state.c.window.counts.open.count
        state.call("describe")
        plants = []
        for sample in range(count):
            state.call("tangent", sample)
            plant = state.view(stage.plant, *model.scale.shape).copy()
            plants.append((plant, state.view(stage.covariance, *model.equations.covariance.shape).copy()))
        qp = WindowProblem(model, self._rows, self._design["huber"], plants)
        status = self._solve_window(state, self._with_data(state, qp, self._kept(state).y))
        points = qp._signals.value[:, self._linearisation.signals] / self._linearisation.units
        trial = state.view(state.c.points.trial, *points.shape)
        slots = np.arange(state.time + 1 - count, state.time + 1) % state.c.window.slots
        trial[:] = np.where(self._ring(state, "blanks")[slots], trial, points)
        return status
