"""The moving-horizon estimator."""

from collections.abc import Mapping
from math import trunc  # quicker than int()
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...core.binding import Fields, Program
from ...errors import InfeasibleError, InputError
from ...model.bounds import Bounds
from ...model.noise import Prior
from ...model.system import System
from ..arguments import WindowArguments
from ..compiled import DAMAGED, Online
from ..estimate import Estimate, Status
from ..estimator import Samples
from ..recursion.equations import EquationTables
from ..recursion.estimator import RecursiveEstimator
from ..recursion.layout import Layout
from ..recursion.model import Model, window_of
from ..recursion.reduced import ReducedModel, reduced_model
from .bound_rows import ActiveBound, BoundRows, require_independent
from .window import Window, active_rows

_COLUMN_NUMBERS = 2**26  # no more of `M` than this is kept
_INFEASIBLE = -2  # the core's code


class HorizonEstimate(Estimate):
    """An `Estimate` that says how each window was solved.

    Attributes:
        active: The number of bounds that hold the window's trajectory.
        violation: The most by which it breaks a soft or relaxed bound, in that bound's units.
        iterations: The solver's count. For a nonlinear plant, how often the window was linearised.
    """

    __slots__ = ("active", "iterations", "violation")
    _extras = ("residual", "violation", "active", "iterations")

    def __init__(
        self,
        system: System,
        x: Array,
        f: Array,
        cov: None,
        status: Any,
        residual: Array,
        violation: Any,
        active: Any,
        iterations: Any,
    ) -> None:
        # Set here rather than by the base class, whose call would be a twentieth of a step.
        self.system, self.x, self.f, self._cov, self.status, self.residual = system, x, f, cov, status, residual
        self.violation, self.active, self.iterations = violation, active, iterations


class Trajectory(NamedTuple):
    """The latest window's solution, with a row for each sample from `start`, and the bounds that hold it."""

    start: int
    x: Array
    f: Array
    w: Array
    v: Array
    active: list[ActiveBound]


class MovingHorizonEstimator(RecursiveEstimator):
    """Finds at each sample the trajectory of least noise energy, over the last `horizon + 1`, that meets `bounds`."""

    kind = "mhe"
    _design: WindowArguments

    def __init__(
        self,
        equations: EquationTables,
        prior: Prior,
        lag: int,
        f_lag: int,
        design: WindowArguments,
        eliminates: bool = False,
    ) -> None:
        self.horizon: int = design["horizon"]
        self.bounds: Bounds = design["bounds"] or Bounds()
        model, horizon = Model(equations, layout := Layout(equations)), max(self.horizon, lag, f_lag)
        self._rows = BoundRows(equations, self.bounds, layout, horizon, design["huber"] is not None)
        require_independent(equations.covariance, self._rows.huber)
        reduced = None
        if eliminates:
            reduced = reduced_model(model, self._readout(layout), prior, keeps_v=bool(self._rows.huber))
        super().__init__(model, reduced, prior, lag, f_lag, design)

    def _program_for(self, model: Model) -> Program:
        kind, fields = self._core_design(model, self._prior, self.lag, self.f_lag, self._design)
        layout, p = model.layout, len(model.system.outputs)
        results = {"x": (layout.n,), "f": (layout.nf,), "residual": (p,), "report": (3,), "innovation": (p,)}
        return Program(kind, fields, model.signals, results)

    def _core_design(
        self, model: Model, prior: Prior, lag: int, f_lag: int, design: WindowArguments
    ) -> tuple[str, Fields]:
        """The kind of the core's estimator, and the fields of its design."""
        readout = model.readout if isinstance(model, ReducedModel) else self._readout(model.layout)
        return "horizon", self._window_fields(model, readout, prior, lag, f_lag, design)

    def _readout(self, layout: Layout) -> Array:
        """A sample's quantities: those that are bounded, and then `(x, f, w, v)`."""
        return np.vstack([self._rows.matrix, layout.select(layout.x(), layout.f(), layout.w, layout.v)])

    def _window_fields(
        self, model: Model, readout: Array, prior: Prior, lag: int, f_lag: int, design: WindowArguments
    ) -> Fields:
        layout, rows, horizon = model.layout, self._rows, max(self.horizon, lag, f_lag)
        bounds = rows.count(horizon + 1)
        return {
            "model": model.fields(readout, prior, smoothing=True, spare_inputs=horizon + 3),
            **{"states": layout.n, "unknowns": layout.nf, "horizon": horizon, "lag": lag, "f_lag": f_lag},
            **{"each": rows.each, "earlier": rows.earlier, "robust": rows.huber, "huber": design["huber"]},
            "first_x": len(rows.low),
            "capacity": min(bounds, _COLUMN_NUMBERS // (bounds + layout.n + layout.nf + layout.size)) + 1,
            "max_iterations": min(
                (10 * bounds + 50) * (10 if design["relax"] or model.equations.is_nonlinear else 1), 2**30
            ),
            **{"relax": design["relax"], "keeps_plants": True},
            **{"low": rows.low, "high": rows.high, "softness": rows.softness, "needs": rows.needs},
            **{"offsets": model.offsets, "box": rows.hard_box()},
        }

    def window(self) -> Trajectory:
        """The whole trajectory of the window that the latest `step` solved.

        For a continuous plant, `w` is the noise that each state gathers from one sample to the next.
        """
        state, layout, signals = self._state, self._model.layout, self._signals(self._state)
        start = state.time - len(signals)
        x, f, w, v = np.split(signals, np.cumsum([layout.n, layout.nf, len(layout.w)]), axis=1)
        if self._model.equations.flow:
            w = np.pad(w[1:], [(0, min(len(w), 1)), (0, 0)]) * self._model.equations.scales.states[: layout.n]
        kept = sorted(active_rows(state)[:, :2].tolist())
        bounds = [self._rows.describe(int(row), side, start) for row, side in kept]
        active = [bound for bound in bounds if bound.name]  # the others are outliers
        return Trajectory(start, x + self.system.operating_point["x"], f, w, v, active)

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"models": self._models(self._state)}

    def _models(self, state: Online) -> dict[str, Any]:
        """The plants and covariances that the window's samples brought, as plain data."""
        return {} if self._is_reduced(state) else Window(self._model, state).models()

    def _holds_prior(self, time: float) -> bool:
        return time <= max(self.horizon, self.lag, self.f_lag) + 1

    def _holds_own_matrices(self, state: Online) -> bool:
        return Window(self._model, state).has_own_plants

    def _resumed(self, state: Mapping[str, Any]) -> Online:
        whole = {"carried": [], **state} if isinstance(state, Mapping) else state  # format version 1 has none
        return self._unpack(self._arrays_of(whole), state.get("models"))

    def _estimate(self, state: Online, status: Status) -> HorizonEstimate:
        x, f, residual, report, _ = state.views
        violation, active, iterations = report.tolist()
        f = f.copy() if f.size else f
        return HorizonEstimate(
            self.system, x.copy(), f, None, status, residual.copy(), violation, trunc(active), trunc(iterations)
        )

    def _check_noises(self, changes: Any, noises: Any) -> None:
        if self._rows.huber:
            for noise in {id(noise): noise for noise in noises or () if hasattr(noise, "covariance")}.values():
                require_independent(noise.covariance(self.system), self._rows.huber)
            for name in {"R", "S"} & {*(changes or ())}:
                require_independent(changes[name], self._rows.huber if name == "R" else None)

    def _advance(self, state: Online, samples: Samples) -> HorizonEstimate:
        rows = self._take(state, samples)
        violation, counts = rows["report"][:, 0].copy(), rows["report"][:, 1:].T.astype(np.int64, order="C")
        return HorizonEstimate(
            self.system, rows["x"], rows["f"], None, rows["status"], rows["residual"], violation, *counts
        )

    def _signals(self, state: Online) -> Array:
        """`(x, f, w, v)` for each sample of the latest window, about the operating point."""
        columns = state.c.recursion.columns
        values = np.zeros((state.c.counts.done.count, columns.width))
        state.call("trajectory", values)
        return values[:, columns.quantities :][:, len(self._rows.low) : self._program.fields["model"]["quantities"]]

    def _refusal(self, state: Online, code: int, changes: Any, row: int) -> Exception:
        if code != _INFEASIBLE:
            return super()._refusal(state, code, changes, row)
        w = window_of(state)
        clash = w.counts.clash
        clashing = [(w.active.rows[i], w.active.sides[i]) for i in range(w.counts.bounds) if w.work[i]]
        return self._infeasible(state, [*clashing, (clash, w.problem.value[clash] - w.problem.high[clash])])

    def _infeasible(self, state: Online, clashing: list[tuple[Any, Any]]) -> InfeasibleError:
        """The error for an open window in which these bounds, each a row and a side, cannot all be met."""
        start = state.time + 1 - window_of(state).counts.open.count
        bounds = [str(self._rows.describe(row, side, start)) for row, side in sorted(clashing, reverse=True)]
        more = f"; and {len(bounds) - 8} more" if len(bounds) > 8 else ""
        return InfeasibleError(
            f"At sample {state.time} no trajectory fits the data within these hard bounds: "
            f"{'; '.join(bounds[:8])}{more}. Widen them, make them soft, or design with relax=True."
        )

    def _exported(self, padding: int) -> Fields:
        fields, layout = super()._exported(padding), self._model.layout
        read = len(self._rows.low) + layout.n + layout.nf  # the rest is only for `window`
        model = {**fields["model"], "quantities": read}
        for name in model.keys() & {"direct", "ahead", "driven"}:
            kept = model[name]["targets"] < len(self.system.outputs) + read
            model[name] = {key: value[kept] for key, value in model[name].items() if key != "count"}
            model[name]["count"] = kept.sum()
        return {**fields, "model": model, "keeps_plants": False}

    def _pack(self, state: Online) -> dict[str, Array]:
        return self._as_saved(state, Window(self._model_of(state), state).pack() | self._pack_place(state))

    def _unpack(self, arrays: dict[str, Array], models: Any = None) -> Online:
        if not isinstance(models, dict):
            raise InputError(DAMAGED)
        state, arrays = self._engine_for(arrays, needs_whole=bool(models))
        self._restore(state, arrays, models)
        return state

    def _restore(self, state: Online, arrays: dict[str, Array], models: dict[str, Any] | None = None) -> None:
        self._unpack_place(state, arrays)
        Window(self._model_of(state), state).unpack(arrays, models or {})

    def __repr__(self) -> str:
        return f"<MovingHorizonEstimator: {len(self.system.states)} states, horizon {self.horizon}, lag {self.lag}>"
