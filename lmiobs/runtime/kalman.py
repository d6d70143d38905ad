"""The Kalman filter, with any fixed lag, and the one-step predictor."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Indices, Numbers
from ..limits import require_memory
from ..model.noise import Noise, Prior
from ..model.signals import as_sample
from ..model.system import System
from .estimate import Estimate, Status
from .layout import Layout
from .recursion import Recursion
from .varying import Span, VaryingEstimator, warn_if_implausible

if TYPE_CHECKING:
    from .kernels.filtering import Memory, Rows


class KalmanEstimate(Estimate):
    """An `Estimate` with what is needed to check a noise model.

    `innovation` has an entry per output: its prediction error in standard deviations, given the earlier samples and
    the earlier outputs of its own. It is NaN for an output that is missing, or that is spent on a state or an unknown
    input of which nothing was known. `log_density` is each sample's term of `log_likelihood`.
    """

    __slots__ = ("innovation", "log_density")
    _extras = ("innovation", "log_density")

    def __init__(
        self, system: System, x: Array, f: Array, cov: Array, status: Status | Indices, innovation: Array, density: Any
    ) -> None:
        super().__init__(system, x, f, cov, status)
        self.innovation = innovation
        self.log_density = density

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the outputs that have an innovation."""
        return float(np.sum(self.log_density))


class KalmanFilter(VaryingEstimator["Memory"]):
    """The optimal estimate of `x[k - lag]` and `f[k - f_lag]` from the samples up to `k`, with its covariance."""

    kind = "kalman"

    def __init__(
        self, system: System, noise: Noise, prior: Prior, lag: int, f_lag: int, design: dict[str, Any]
    ) -> None:
        layout = Layout(system, lag, f_lag)
        self._recursion = Recursion(system, noise, layout, layout.select(layout.x(lag), layout.f(f_lag)), False)
        self._block = 1 + 10**9 // (layout.size + 10) ** 3  # samples between two chances to interrupt a run
        self._x_op = system.operating_point["x"].copy()
        self._use_algebraic = design.get("use_algebraic", True)
        super().__init__(system, prior, lag, f_lag, {"noise": noise} | design)
        self._advance(self._start(), np.empty((0, len(system.outputs))), np.empty((0, len(system.inputs))))  # compiles

    def step(
        self, y: Numbers, u: Numbers = None, *, system: System | None = None, noise: Noise | None = None
    ) -> KalmanEstimate:
        y, u = as_sample(self.system, y, u, self._state.clock[0])
        first = self._state.clock[0] == 0
        state = self._start() if first else self._state  # a warning about the first sample may be set to raise
        rows = self._filter(state, y[None], u[None], [(slice(0, 1), system, noise)])
        self._state = state
        x, f, cov, status, innovation, density = rows
        return KalmanEstimate(self.system, x[0], f[0], cov[0], Status(int(status[0])), innovation[0], density[0])

    def _advance_spans(self, state: "Memory", y: Array, u: Array, spans: Iterable[Span]) -> KalmanEstimate:
        return KalmanEstimate(self.system, *self._filter(state, y, u, spans))

    def _filter(self, state: "Memory", y: Array, u: Array, spans: Iterable[Span]) -> "Rows":
        from .kernels.filtering import STEADY, TIME, Rows, filter_samples

        count, n, time = len(y), len(self._x_op), int(state.clock[TIME])
        require_memory(count * n * n, "The covariances of this log", "Take it in blocks, with stream().")
        rows = Rows(
            np.empty((count, n)),
            np.empty((count, len(self.system.unknowns))),
            np.empty((count, n, n)),
            np.empty(count, np.int64),
            np.empty(y.shape),
            np.empty(count),
        )
        for at, system, noise in spans:
            stage = self._recursion.stage_for(system, noise)
            varies = stage is not self._recursion.stage
            if varies:
                state.clock[STEADY] = False
            for start in range(at.start, max(at.stop, 1), self._block):
                block = slice(start, min(start + self._block, at.stop))
                part = rows if block.stop - start == count else Rows._make(array[block] for array in rows)
                filter_samples(stage, state, self._x_op, self._use_algebraic, y[block], u[block], part)
            if varies:
                state.clock[STEADY] = False
        if time < max(self.lag, self.f_lag):
            self._blank_before_start(rows, time)
        if time == 0 and count and self._prior.assumed:
            warn_if_implausible(self.system, rows.innovation[np.isfinite(y).any(axis=1).argmax()] if y.size else y)
        return rows

    def _blank_before_start(self, rows: "Rows", time: int) -> None:
        early, f_early = max(self.lag - time, 0), max(self.f_lag - time, 0) * bool(self.system.unknowns)
        rows.x[:early] = rows.cov[:early] = rows.f[:f_early] = np.nan
        rows.status[: max(early, f_early)] |= Status.UNDETERMINED

    def _start(self) -> "Memory":
        from .kernels.filtering import Memory

        recursion, n = self._recursion, len(self._x_op)
        records = recursion.records(2)
        mean = recursion.start(self._prior, records, 0)
        return Memory(
            np.zeros(4, np.int64),
            mean,
            recursion.history(),
            records,
            recursion.scratch(),
            np.zeros(n + len(self.system.unknowns)),
            np.zeros((n, n)),
            np.zeros(1),
        )

    def _pack(self, state: "Memory") -> dict[str, Array]:
        from .kernels.filtering import HEAD, STEADY, STREAK, TIME

        # A steady filter reuses its latest record, so that is kept as the factor from which it can be made again.
        clock, records = state.clock, state.records
        at = (clock[HEAD] + clock[STEADY]) % 2
        return {
            "clock": np.array([clock[TIME], clock[STREAK], clock[STEADY]], float),
            "seen": records.seen[clock[HEAD]].astype(float),
            "history": state.history,
        } | self._recursion.pack(state.mean, records, at)

    def _unpack(self, arrays: dict[str, Array]) -> "Memory":
        from .kernels.filtering import STEADY, STREAK, TIME, remake_record

        state = self._start()
        state.mean[:] = self._recursion.unpack(arrays, state.records, 0)
        state.history[:], state.records.seen[0] = arrays["history"], arrays["seen"]
        if arrays["clock"][2]:
            remake_record(
                self._recursion.stage, state, self._x_op, self._use_algebraic, np.where(arrays["seen"], 0.0, np.nan)
            )
        state.clock[[TIME, STREAK, STEADY]] = arrays["clock"]
        return state

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._x_op)} states, lag {self.lag}>"


class Predictor(KalmanFilter):
    """The optimal estimate of `x[k + 1]` from the samples up to `k`. Row 0 of its `run` is `x0`."""

    kind = "predictor"

    def _first_row(self) -> dict[str, Array]:
        x0, P0, _ = self._prior
        known = np.isfinite(np.diag(P0))
        return {"x": np.where(known, x0, np.nan), "cov": np.where(np.outer(known, known), P0, np.nan)}
