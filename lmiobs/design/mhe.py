"""Moving-horizon estimators."""

from ..arrays import Numbers
from ..limits import MAX_HORIZON, require_within
from ..model.bounds import Bounds, as_huber
from ..model.checks import as_count, as_flag, as_instance
from ..model.noise import Noise, as_prior
from ..model.system import System, as_discrete
from ..runtime.mhe import MovingHorizonEstimator
from .kalman import least_lags


def design_mhe(
    system: System,
    noise: Noise,
    *,
    horizon: int,
    bounds: Bounds | None = None,
    x0: Numbers = None,
    P0: Numbers = None,
    huber: float | None = None,
    relax: bool = False,
    solver: str | None = None,
    varying: bool = False,
) -> MovingHorizonEstimator:
    """The estimator that finds the trajectory of least noise energy within `bounds`, over `horizon + 1` samples.

    Earlier samples enter through the Kalman filter's covariance, so with no bound active it is that filter. `huber` is
    the threshold, in standard deviations, past which an entry of `v` costs linearly. With `relax`, hard bounds that
    clash give the estimate of least violation, and no error. `solver` names a cvxpy solver to use in place of the
    compiled one. The other arguments are those of `design_kalman`.
    """
    system, horizon = as_discrete(system), as_count(horizon, "horizon")
    require_within(horizon, MAX_HORIZON, "The horizon", "Shorten it: the arrival cost keeps what earlier samples said.")
    design = {
        "noise": as_instance(noise, "noise", Noise),
        "horizon": horizon,
        "bounds": None if bounds is None else as_instance(bounds, "bounds", Bounds),
        "huber": as_huber(huber),
        "relax": as_flag(relax, "relax"),
        "solver": solver,
        "varying": as_flag(varying, "varying"),
    }
    prior, lags = as_prior(system, x0, P0), least_lags(system, varying)
    if solver is None:
        return MovingHorizonEstimator(system, prior, *lags, design)
    from .mhe_reference import ReferenceEstimator

    return ReferenceEstimator(system, prior, *lags, design)
