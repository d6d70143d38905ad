"""The Kalman filter of a large descriptor plant, which carries only the states that have memory."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...core.binding import Fields
from ...linalg.rank import TOLERANCE
from ...model.noise import Prior, as_prior
from ..alignment import Aligner
from ..compiled import Online
from ..estimate import Estimate
from ..estimator import Samples
from ..recursion.elimination import Elimination
from ..recursion.equations import EquationTables, plant_equations
from ..recursion.model import Model
from .filter import KalmanEstimate, KalmanFilter


class _Covariances:
    """Those of `x` for some samples, until they are asked for. The first samples may have theirs `whole`."""

    def __init__(self, elimination: Elimination, whole: Array, reduced: Array) -> None:
        self._elimination, self._whole, self._reduced = elimination, whole, reduced

    def __getitem__(self, at: Any) -> Any:
        if len(self._whole) or self._reduced.ndim == 2:
            return self.matrices[at]
        return _Covariances(self._elimination, self._whole, self._reduced[at])

    @cached_property
    def matrices(self) -> Array:
        readout, unseen = self._elimination.readout, self._elimination.unseen
        later = readout @ self._reduced @ readout.T + unseen @ unseen.T
        return np.concatenate([self._whole, later]) if len(self._whole) else later

    @property
    def variances(self) -> Array:
        readout, unseen = self._elimination.readout, self._elimination.unseen
        later = [
            np.sum(readout @ each * readout, axis=1) for each in self._reduced.reshape(-1, *self._reduced.shape[-2:])
        ]
        variances = np.reshape(later, (*self._reduced.shape[:-2], len(readout))).clip(0) + np.sum(unseen**2, axis=1)
        return (
            np.concatenate([np.diagonal(self._whole, axis1=1, axis2=2), variances]) if len(self._whole) else variances
        )


class ReducedEstimate(KalmanEstimate):
    """A `KalmanEstimate` whose covariance is worked out when it is first read."""

    __slots__ = ("_cov",)

    @property
    def cov(self) -> Array:
        """The covariance of the error in `x`."""
        return self._cov.matrices if isinstance(self._cov, _Covariances) else self._cov

    @cov.setter
    def cov(self, value: Any) -> None:
        self._cov = value

    @property
    def std(self) -> Array | None:
        """The standard deviation of the error in each state."""
        return np.sqrt(self._cov.variances) if isinstance(self._cov, _Covariances) else super().std

    def _column(self, name: str) -> Any:
        return self._cov if name == "cov" else super()._column(name)


class _InnerFilter(KalmanFilter):
    """The filter of the ordinary plant. In place of its state it reads out `(s, e[:p])`, from which `x` follows."""

    def __init__(self, elimination: Elimination) -> None:
        plant = elimination.plant
        super().__init__(plant_equations(plant, elimination.noise), as_prior(plant, None, 0), 0, 0, {})

    def _core_design(self, model: Model, prior: Prior, lag: int, f_lag: int, use_algebraic: bool) -> tuple[str, Fields]:
        readout = model.layout.select(model.layout.x(), model.layout.w[: len(model.system.outputs)])
        fields = {"states": len(readout), "offsets": np.zeros(len(readout)), "use_algebraic": True}
        return "filter", {"model": model.fields(readout, prior, smoothing=False), **fields}


class _EitherEngine(Online):
    """The whole plant's engine. While `inner` is set, that has the filter's state, and this one is out of date."""

    inner: Online | None = None


class _Unlagged(Aligner):
    """Rows without a lag are in their places already."""

    def push(self, block: Estimate, last: bool) -> Estimate:
        return block


class ReducedFilter(KalmanFilter):
    """Runs on the ordinary plant whenever it can.

    The whole plant takes a sample that brings its own matrices, and those at the start for which the prior speaks of
    algebraic states. It is also what is saved and exported.
    """

    _checked_from = math.inf

    def __init__(
        self, equations: EquationTables, prior: Prior, design: dict[str, Any], elimination: Elimination
    ) -> None:
        self._elimination, self._inner = elimination, _InnerFilter(elimination)
        super().__init__(equations, prior, 0, 0, design)

    def _start(self) -> Online:
        return _EitherEngine(self._program)

    def _aligner(self) -> Aligner:
        return _Unlagged(0, 0, {})

    def _advance(self, state: Any, samples: Samples) -> KalmanEstimate:
        if samples.changes or samples.systems or samples.noises:
            self._expand(state)
            return super()._advance(state, samples)
        first, head = 0, []
        while first < len(samples.y) and not self._reduce(state):
            head.append(super()._advance(state, _rows(samples, slice(first, first + 1))))
            first += 1
        if state.inner is None:  # so that the empty rest has its shapes
            rest = super()._advance(state, _rows(samples, slice(0)))
            reduced = np.zeros((0, *self._inner._program.results["cov"]))
        else:
            rest, reduced = self._advance_inner(state, _rows(samples, slice(first, None)))
        columns = {
            name: np.concatenate([getattr(block, name) for block in (*head, rest)])
            for name in ("x", "f", "status", *KalmanEstimate._extras)
        }
        whole = np.reshape([block.cov for block in head], (len(head), *self._program.results["cov"]))
        covariances: Any = _Covariances(self._elimination, whole, reduced)
        return ReducedEstimate(self.system, cov=covariances, **columns)

    def _advance_inner(self, state: Any, samples: Samples) -> tuple[KalmanEstimate, Array]:
        """The rows of the result, and the covariances of what the inner filter reads out."""
        inner, point = state.inner, self.system.operating_point
        history = np.roll(self._inner._model.history(inner), -inner.time, axis=0)
        try:
            rows = self._inner._advance(inner, samples)
        finally:
            state.time, state.warned = inner.time, inner.warned
        inputs, reduced = np.vstack([history, samples.u - point["u"]]), rows.cov
        rows.x = rows.x @ self._elimination.readout.T + point["x"]
        for lag, matrix in self._elimination.inputs.items():
            rows.x += inputs[len(history) - lag :][: len(rows.x)] @ matrix.T
        assert reduced is not None
        return rows, reduced

    def _reduce(self, state: Any) -> bool:
        """Hand the state to the inner filter, if just the algebraic states are wholly unknown."""
        if state.inner is not None:
            return True
        known, (to_s, _, free) = super()._pack(state), self._elimination[-3:]
        is_free = known["is_free"] != 0
        if np.count_nonzero(is_free) != len(free) or self._doubt(state).any():
            return False
        scaled = known["factor"][is_free] / self._model.equations.scales.states
        if np.abs(known["factor"][is_free] @ to_s.T).max() > TOLERANCE * np.abs(scaled).max():
            return False
        known["clock"][1:] = 0  # the inner filter finds out for itself whether it is steady
        known["factor"] = np.linalg.qr(known["factor"][~is_free] @ to_s.T).R
        known["mean"], known["is_free"] = to_s @ known["mean"], np.zeros(len(to_s))
        state.inner = self._inner._unpack(known)
        state.inner.warned = state.warned
        return True

    def _known(self, inner: Online) -> dict[str, Array]:
        """What the inner filter knows, as the whole plant's filter saves it."""
        known, (_, from_s, free) = self._inner._pack(inner), self._elimination[-3:]
        return known | {
            "clock": np.array([inner.time, 0.0, 0.0]),
            "mean": from_s @ known["mean"],
            "factor": np.vstack([known["factor"] @ from_s.T, free]),
            "is_free": np.r_[known["is_free"], np.ones(len(free))],
        }

    def _expand(self, state: Any) -> None:
        """Hand the state back to the whole plant's engine."""
        if state.inner is not None:
            self._doubt(state)  # which brings that up to date
            self._restore(state, self._known(state.inner))
            state.inner = None

    def _doubt(self, state: Any) -> Array:
        doubt = super()._doubt(state)
        if state.inner is not None:
            inner = self._inner._doubt(state.inner)
            direction = self._elimination.from_s @ (inner[1:] * self._inner._model.equations.scales.states)
            doubt[:] = np.r_[inner[0], direction / self._model.equations.scales.states]
        return doubt

    def _pack(self, state: Any) -> dict[str, Array]:
        return super()._pack(state) if state.inner is None else self._known(state.inner)


def _rows(samples: Samples, at: slice) -> Samples:
    return samples._replace(y=samples.y[at], u=samples.u[at], p=samples.p[at])
