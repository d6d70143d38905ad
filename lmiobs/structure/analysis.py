"""Whether a plant has an estimator, with what lags, and why not."""

import numpy as np

from ..errors import NotEstimableError
from ..linalg.modes import hidden_modes
from ..model.noise import Noise
from ..model.system import System, as_discrete
from .reduction import reduce_plant


class Analysis:
    """What can be estimated of a plant."""

    def __init__(self, system: System, use_algebraic: bool = True) -> None:
        self._reduction = reduction = reduce_plant(system)
        stairs = reduction.stairs
        self.lag, self.f_lag = reduction.lags(use_algebraic)
        self.fixed_modes = hidden_modes(stairs.A, stairs.C, reduction.ranks).modes
        self.estimable = not stairs.free.shape[1] and bool((np.abs(self.fixed_modes) < 1 - 1e-10).all())
        self.reason = "" if self.estimable else f"The plant is not detectable: fixed modes {self.fixed_modes}."


def analyze(system: System, noise: Noise | None = None) -> Analysis:
    """Whether `system` has an estimator."""
    return Analysis(as_discrete(system))


def require_estimable(system: System, *, use_algebraic: bool = True) -> Analysis:
    """The analysis of a plant that has an estimator; raises `NotEstimableError` with the reason for any other."""
    analysis = Analysis(system, use_algebraic)
    if not analysis.estimable:
        raise NotEstimableError(analysis.reason, analysis.fixed_modes)
    return analysis
