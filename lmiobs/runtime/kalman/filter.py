"""The Kalman filter, with any fixed lag, and the one-step predictor."""

import itertools
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...core.binding import Fields, Program
from ...model.noise import Prior
from ...model.system import System
from ..arguments import FilterArguments
from ..compiled import Online, as_counter
from ..estimate import Estimate, Status
from ..estimator import Samples
from ..recursion.equations import EquationTables
from ..recursion.estimator import RecursiveEstimator
from ..recursion.layout import Layout
from ..recursion.model import Model
from ..recursion.reduced import reduced_model
from .readout import Readout


class KalmanEstimate(Estimate):
    """An `Estimate` with what is needed to check a noise model.

    Attributes:
        innovation: For each output, its prediction error in standard deviations, given the earlier samples and the
            earlier outputs of its own. It is NaN for an output that is missing, or that is spent on a state or an
            unknown input of which nothing was known.
        log_density: Each sample's term of `log_likelihood`.
        f_std: The standard deviation of the error in each entry of `f`.
    """

    __slots__ = ("f_std", "innovation", "log_density")
    _extras = ("residual", "innovation", "log_density", "f_std")

    def __init__(
        self,
        system: System,
        x: Array,
        f: Array,
        cov: Array,
        status: Status | Indices,
        residual: Array,
        innovation: Array,
        log_density: Any,
        f_std: Array,
    ) -> None:
        # Set here rather than by the base class, whose call would be a twentieth of a step.
        self.system, self.x, self.f, self._cov, self.status, self.residual = system, x, f, cov, status, residual
        self.innovation, self.log_density, self.f_std = innovation, log_density, f_std

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the outputs that have an innovation."""
        return float(np.sum(self.log_density))


class KalmanFilter(RecursiveEstimator):
    """The optimal estimate of `x[k - lag]` and `f[k - f_lag]` from the samples up to `k`, with its covariance."""

    kind = "kalman"
    _design: FilterArguments

    def __init__(
        self,
        equations: EquationTables,
        prior: Prior,
        lag: int,
        f_lag: int,
        design: FilterArguments,
        eliminates: bool = False,
    ) -> None:
        model = Model(equations, layout := Layout(equations, lag, f_lag))
        reduced = reduced_model(model, layout.select(layout.x(lag), layout.f(f_lag)), prior) if eliminates else None
        self._readout = reduced and Readout(reduced)
        super().__init__(model, reduced, prior, lag, f_lag, design)

    def _program_for(self, model: Model) -> Program:
        n, nf, p = model.layout.n, model.layout.nf, len(model.system.outputs)
        results = {"x": (n,), "f": (nf,), "cov": (n, n), "residual": (p,), "innovation": (p,), "log_density": ()}
        kind, fields = self._core_design(
            model, self._prior, self.lag, self.f_lag, self._design.get("use_algebraic", True)
        )
        if self._readout and model is self._reduced:
            results["cov"] = self._readout.root_shape
        return Program(kind, fields, model.signals, results | {"f_std": (nf,)})

    def _core_design(self, model: Model, prior: Prior, lag: int, f_lag: int, use_algebraic: bool) -> tuple[str, Fields]:
        """The kind of the core's estimator, and the fields of its design."""
        layout = model.layout
        fields = {"states": layout.n, "unknowns": layout.nf, "lag": lag, "f_lag": f_lag, "use_algebraic": use_algebraic}
        if self._readout and model is self._reduced:
            return "filter", {**fields, **self._readout.fields(prior)}
        quantities = model.fields(layout.select(layout.x(lag), layout.f(f_lag)), prior, smoothing=False)
        return "filter", {**fields, "model": quantities, "offsets": model.offsets}

    def _exported_program(self) -> Program:
        """An export has the covariance of `x` at hand, so `x` itself is among its quantities."""
        model = self._reduced
        if model is None or model.is_open.any():
            return self._whole_program
        fields = {**self._program.fields, "model": model.fields(model.readout, self._prior, smoothing=False)}
        results = {**self._program.results, "cov": (model.layout.n,) * 2}
        return Program("filter", {**fields, "readout": None}, model.signals, results)

    def _estimate(self, state: Online, status: Status) -> KalmanEstimate:
        row, (x, f, cov, residual, innovation, density, f_std) = state.result.copy(), state.places
        matrix: Any = row[cov].reshape(state.program.results["cov"])
        if self._readout and self._is_reduced(state):
            matrix = self._readout.covariance(matrix, np.isnan(row[x]), state.time - 1)
        unknowns = row[f]
        deviations = row[f_std] if unknowns.size else unknowns
        return KalmanEstimate(
            self.system,
            row[x],
            unknowns,
            matrix,
            status,
            row[residual],
            row[innovation],
            row[density.start],
            deviations,
        )

    def _advance(self, state: Online, samples: Samples) -> KalmanEstimate:
        time, rows = state.time, self._take(state, samples)
        if self._readout and self._is_reduced(state):
            arguments = rows["cov"], np.isnan(rows["x"]), itertools.count(time)
            rows["cov"] = np.array([*map(self._readout.covariance, *arguments)], dtype=object)
        return KalmanEstimate(
            self.system, *(rows[name] for name in ("x", "f", "cov", "status", *KalmanEstimate._extras))
        )

    def _mean(self, state: Online) -> Array:
        return state.view(state.c.mean, self._model_of(state).layout.size)

    def _pack(self, state: Online) -> dict[str, Array]:
        # A steady filter reuses its latest record, so that is kept as the factor from which it can be made again.
        clock, model = state.c.clock, self._model_of(state)
        arrays = {
            "clock": np.array([state.time, clock.streak, clock.steady], float),
            "seen": model.record(state, clock.head)[2].astype(float),
            **model.pack(state, self._mean(state), (clock.head + clock.steady) % 2),
            **self._pack_place(state),
        }
        return self._as_saved(state, arrays)

    def _unpack(self, arrays: dict[str, Array]) -> Online:
        state, arrays = self._engine_for(arrays)
        self._restore(state, arrays)
        return state

    def _restore(self, state: Online, arrays: dict[str, Array]) -> None:
        (_, streak, steady), clock, model = arrays["clock"], state.c.clock, self._model_of(state)
        self._unpack_place(state, arrays)
        model.unpack(state, self._mean(state), arrays)
        model.record(state, 0)[2][:] = arrays["seen"] != 0
        clock.seen, clock.input = as_counter(state.time), state.time % len(arrays["history"])
        if steady:
            state.call("update", np.where(arrays["seen"], 0.0, np.nan))
        clock.streak, clock.steady = as_counter(streak), bool(steady)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.system.states)} states, lag {self.lag}>"


class Predictor(KalmanFilter):
    """The optimal estimate of `x[k + 1]` from the samples up to `k`. Row 0 of its `run` is `x0`."""

    kind = "predictor"

    def _first_row(self) -> dict[str, Array]:
        x0, P0, _ = self._prior
        known = np.isfinite(np.diag(P0))
        return {"x": np.where(known, x0, np.nan), "cov": np.where(np.outer(known, known), P0, np.nan)}
