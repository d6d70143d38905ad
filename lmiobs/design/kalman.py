"""Optimal filters, predictors and smoothers. They need no solver: the design is the check that one exists."""

from collections.abc import Iterable

from ..arrays import Numbers
from ..errors import NotEstimableError, warn
from ..model.checks import as_count, as_flag
from ..model.noise import Noise, as_prior
from ..model.signals import as_log
from ..model.system import System, as_discrete
from ..runtime.estimate import Estimate
from ..runtime.kalman import KalmanFilter, Predictor
from ..runtime.smoother import Smoother
from ..runtime.varying import each_sample
from ..structure.analysis import require_estimable


def design_kalman(
    system: System,
    noise: Noise,
    *,
    x0: Numbers = None,
    P0: Numbers = None,
    lag: int | None = None,
    use_algebraic: bool = True,
    varying: bool = False,
) -> KalmanFilter:
    """The filter that returns `x̂[k - lag | k]`: the trajectory of least whitened noise energy, read `lag` back.

    `(x0, P0)` describes `x[0]` before `y[0]` is seen; `P0` may be inf, or have inf on its diagonal. `lag` defaults to
    the least that determines the state. `use_algebraic=False` leaves out the state equation of time `k`, as Darouach,
    Bassong Onana and Zasadzinski do. `varying=True` accepts a plant that has no estimator by itself, because other
    matrices will be given with the samples.
    """
    system, use_algebraic = as_discrete(system), as_flag(use_algebraic, "use_algebraic")
    prior = as_prior(system, x0, P0)
    least, f_lag = least_lags(system, varying, use_algebraic)
    chosen = least if lag is None else as_count(lag, "lag")
    if chosen < least:
        warn(f"With lag={chosen} some states are not yet determined, and will be NaN. The least lag is {least}.")
    design = {"lag": chosen, "use_algebraic": use_algebraic, "varying": bool(varying)}
    return KalmanFilter(
        system, noise, prior, chosen, max(f_lag, chosen) if system.unknowns and chosen > least else f_lag, design
    )


def design_predictor(
    system: System, noise: Noise, *, x0: Numbers = None, P0: Numbers = None, varying: bool = False
) -> Predictor:
    """The predictor that returns `x̂[k + 1 | k]`. States that the samples up to `k` leave open are NaN.

    The arguments are those of `design_kalman`.
    """
    system = as_discrete(system)
    prior = as_prior(system, x0, P0)
    return Predictor(system, noise, prior, -1, least_lags(system, varying)[1], {"varying": bool(varying)})


def smooth(
    system: System,
    noise: Noise,
    y: Numbers,
    u: Numbers = None,
    *,
    x0: Numbers = None,
    P0: Numbers = None,
    systems: Iterable[System | None] | None = None,
    noises: Iterable[Noise | None] | None = None,
) -> Estimate:
    """Every `x[j]` and `f[j]` of a log, each estimated from all of its samples.

    `systems` and `noises`, if given, have an entry for each sample. The other arguments are those of `design_kalman`.
    """
    system = as_discrete(system)
    prior, (y, u) = as_prior(system, x0, P0), as_log(system, y, u)
    if systems is None:
        require_estimable(system)
    systems, noises = each_sample(systems, "systems", len(y)), each_sample(noises, "noises", len(y))
    if prior.assumed:  # a filter warns if the first sample does not fit that default
        KalmanFilter(system, noise, prior, 0, 0, {}).run(y[:1], u[:1], systems=systems[:1], noises=noises[:1])
    return Smoother(system, noise, y, u, systems, noises).run(prior)


def least_lags(system: System, varying: bool, use_algebraic: bool = True) -> tuple[int, int]:
    """The least lags of `x` and `f`. A plant with no estimator is refused, unless it is `varying`."""
    varying = as_flag(varying, "varying")
    try:
        analysis = require_estimable(system, use_algebraic=use_algebraic)
    except NotEstimableError:
        if varying:
            return 0, 0
        raise
    return analysis.lag, analysis.f_lag
