"""Ishihara and Terra's robust predictor, as the nominal predictor of an augmented plant."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from ...arrays import Array, Numbers
from ...model.noise import Noise, Prior
from ...model.signals import as_sample
from ...model.system import System, as_discrete
from ...model.uncertainty import Uncertainty, as_factors
from ..estimate import Estimate, Status
from ..kalman import Predictor
from ..recursion import require_alike
from ..varying import Span, VaryingEstimator, warn_if_implausible
from .augmented import WHITE, augmented, augmented_outputs

RULES = {
    "given": "given",
    "steady": "tuned for the least worst-case steady error variance",
    "horizon": "tuned over a finite horizon, since the plant is not robustly stable",
    "fallback": "the fallback, since the error variance cannot be computed",
    "certain": "of no effect, since nothing is uncertain",
}


class Tuning(NamedTuple):
    """`alpha`, and which of the `RULES` chose it."""

    alpha: float
    rule: str


class RobustPredictor(VaryingEstimator[Any]):
    """Predicts `x[k + 1]` by a fit against the worst `Δ`. Row 0 of its `run` is `x0`.

    `alpha_rule` says how `alpha` was chosen: "given"; "steady" or "horizon", the error variance that it was tuned for;
    "fallback", where neither can be computed; or "certain", where nothing is uncertain. The `cov` of an estimate is
    the weight `P` of the next fit. It is not the covariance of the error, which depends on `Δ`.
    """

    kind = "robust_predictor"

    def __init__(
        self,
        system: System,
        noise: Noise,
        uncertainty: Uncertainty,
        prior: Prior,
        tuning: Tuning,
        f_lag: int,
        design: dict[str, Any],
    ) -> None:
        self.method: str = design["method"]
        self.alpha, self.alpha_rule = tuning
        self._noise, self._factors = noise, as_factors(system, uncertainty)
        plant = augmented(system, noise, self._factors, self.alpha)
        self._nominal = Predictor(plant, WHITE, prior._replace(assumed=False), -1, f_lag, {})
        super().__init__(
            system, prior, -1, f_lag, {"noise": noise, "uncertainty": uncertainty, "alpha": tuning} | design
        )

    def step(
        self, y: Numbers, u: Numbers = None, *, system: System | None = None, noise: Noise | None = None
    ) -> Estimate:
        time = self._time(self._state)
        y, u = as_sample(self.system, y, u, time)
        state = self._state if time else self._start()  # a warning about the first sample may be set to raise
        rows: Any = self._advance_spans(state, y[None], u[None], [(slice(0, 1), system, noise)])
        self._state = state
        return Estimate(self.system, rows.x[0], rows.f[0], rows.cov[0], Status(int(rows.status[0])))

    def _advance_spans(self, state: Any, y: Array, u: Array, spans: Iterable[Span]) -> Estimate:
        first = state.clock[0] == 0
        rows = self._nominal._advance_spans(state, augmented_outputs(y, self._factors), u, map(self._augmented, spans))
        if first and len(y) and self._prior.assumed:
            warn_if_implausible(self.system, rows.innovation[0, : y.shape[1]])
        return Estimate(self.system, rows.x, rows.f, rows.cov, rows.status)

    def _augmented(self, span: Span) -> Span:
        at, system, noise = span
        if system is None and noise is None:
            return span
        return at, augmented(*self._model(system, noise), self._factors, self.alpha), None

    def _model(self, system: System | None, noise: Noise | None) -> tuple[System, Noise]:
        """One sample's plant and noise; the design's stand in for None."""
        system = self.system if system is None else as_discrete(system)
        require_alike(system, self.system)
        return system, self._noise if noise is None else noise

    def _time(self, state: Any) -> int:
        return int(state.clock[0])

    def _start(self) -> Any:
        return self._nominal._start()

    def _pack(self, state: Any) -> dict[str, Array]:
        return self._nominal._pack(state)

    def _unpack(self, arrays: dict[str, Array]) -> Any:
        return self._nominal._unpack(arrays)

    def _first_row(self) -> dict[str, Array]:
        return self._nominal._first_row()

    def __repr__(self) -> str:
        return f"<RobustPredictor: method {self.method!r}, alpha {self.alpha:.4g} ({RULES[self.alpha_rule]})>"
