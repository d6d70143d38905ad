"""Moving-horizon estimators."""

from typing import TYPE_CHECKING

from ...arrays import Numbers
from ...limits import MAX_HORIZON, require_within
from ...model.bounds import Bounds, as_huber
from ...model.checks import as_count, as_flag, as_instance
from ...model.noise import Noise, as_prior
from ...model.system import System, as_discrete
from ...runtime.bound_rows import BoundRows
from ...runtime.layout import Layout
from ...runtime.mhe import MovingHorizonEstimator
from ...runtime.recursion import Recursion
from ...runtime.varying import spans
from ..kalman import least_lags

if TYPE_CHECKING:
    from .problem import WindowProblem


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
    from .reference import ReferenceEstimator

    return ReferenceEstimator(system, prior, *lags, design)


def mhe_problem(
    system: System, noise: Noise, samples: int, *, bounds: Bounds | None = None, huber: float | None = None
) -> "WindowProblem":
    """The quadratic program of a window of `samples` samples, to which constraints can be added."""
    from .problem import WindowProblem

    system, samples, huber = as_discrete(system), as_count(samples, "samples", 1), as_huber(huber)
    layout = Layout(system)
    rows = BoundRows(system, Bounds() if bounds is None else as_instance(bounds, "bounds", Bounds), layout, samples - 1)
    recursion = Recursion(system, noise, layout, rows.matrix, smoothing=False)
    return WindowProblem(recursion, rows, huber, spans(samples, None, None))
