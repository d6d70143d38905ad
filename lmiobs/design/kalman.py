"""Optimal filters, predictors and smoothers. They need no solver: the design is the check that one exists."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError, NotEstimableError, warn
from ..model.checks import as_choice, as_count, as_flag, as_instance
from ..model.family import Family
from ..model.noise import Noise, as_prior
from ..model.system import System, as_discrete, as_system
from ..runtime.estimate import Estimate
from ..runtime.kalman.filter import KalmanFilter, Predictor
from ..runtime.kalman.smoother import smooth_log
from ..runtime.recursion.continuous import continuous_equations, pace_of, typical_sampling
from ..runtime.recursion.equations import Equations, closed_loop, family_equations, plant_equations
from ..structure.analysis import require_estimable

_ANALYSED = 32  # members of a family, evenly spread, whose lags are found


def design_kalman(
    system: System | Family,
    noise: Noise,
    *,
    x0: Numbers = None,
    P0: Numbers = None,
    lag: int | None = None,
    use_algebraic: bool = True,
    varying: bool = False,
    hold: str = "zero",
) -> KalmanFilter:
    """The filter that returns `x̂[k - lag | k]`: the trajectory of least whitened noise energy, read `lag` back.

    Args:
        system: The plant or the family. A continuous plant, with a noise density, takes logs with their own times.
        noise: The covariance of `w` and `v`.
        x0: The mean of `x[0]` before `y[0]` is seen; by default the operating point.
        P0: Its covariance; by default the identity. It may be inf, or have inf on its diagonal.
        lag: By default the least that determines the state. A longer one is more accurate.
        use_algebraic: False leaves out the state equation of time `k`, as Darouach, Bassong Onana and Zasadzinski do.
        varying: Accept a plant that has no estimator by itself, because other matrices will come with the samples.
        hold: How the input of a continuous plant moves between samples: "zero" holds it, "linear" interpolates.

    Returns:
        An `Estimator`, whose estimates also have `cov`, `innovation` and `log_likelihood`.

    Raises:
        NotEstimableError: No estimator exists; the message says why.
        InputError: An argument does not fit the plant.

    Examples:
        >>> import lmiobs
        >>> kalman = lmiobs.design_kalman(lmiobs.System(1), lmiobs.Noise(Q=1, R=1), P0=1)
        >>> kalman.run([2, 2]).x.ravel().round(6)
        array([1. , 1.6])
    """
    (equations, plants), use_algebraic = equations_of(system, noise, hold), as_flag(use_algebraic, "use_algebraic")
    if equations.flow and not use_algebraic:
        raise InputError("use_algebraic=False is for discrete plants. Leave it out, or use discretize.")
    prior = as_prior(equations.system, x0, P0)
    least, f_lag = least_lags(plants, varying, use_algebraic)
    chosen = least if lag is None else as_count(lag, "lag")
    if chosen < least:
        warn(f"With lag={chosen} some states are not yet determined, and will be NaN. The least lag is {least}.")
    design = {"noise": noise, "lag": chosen, "use_algebraic": use_algebraic, "varying": bool(varying)}
    f_lag = max(f_lag, chosen) if equations.system.unknowns and chosen > least else f_lag
    return KalmanFilter(equations, prior, chosen, f_lag, design | ({"hold": hold} if equations.flow else {}))


def design_predictor(
    system: System | Family, noise: Noise, *, x0: Numbers = None, P0: Numbers = None, varying: bool = False
) -> Predictor:
    """The predictor that returns `x̂[k + 1 | k]`. States that the samples up to `k` leave open are NaN.

    Args:
        system: The discrete plant, or the family.
        noise: The covariance of `w` and `v`.
        x0: The mean of `x[0]`, as for `design_kalman`.
        P0: Its covariance.
        varying: As for `design_kalman`.

    Returns:
        An `Estimator` like the Kalman filter, with `lag = -1`.

    Raises:
        NotEstimableError: No estimator exists.
        InputError: An argument does not fit the plant, or the plant is continuous.

    Examples:
        >>> import lmiobs
        >>> lmiobs.design_predictor(lmiobs.System(0.5), lmiobs.Noise(1, 1)).step(2).x.round(6)
        array([0.5])
    """
    equations, plants = equations_of(system, noise, "zero")
    if equations.flow:
        raise InputError(
            "A continuous plant has no next sample to predict. Use design_kalman, and step it to the time that you "
            "want with every output NaN; or use discretize."
        )
    prior, design = as_prior(equations.system, x0, P0), {"noise": noise, "varying": bool(varying)}
    return Predictor(equations, prior, -1, least_lags(plants, varying)[1], design)


def smooth(
    system: System | Family,
    noise: Noise,
    y: Numbers,
    u: Numbers = None,
    *,
    x0: Numbers = None,
    P0: Numbers = None,
    p: Numbers = None,
    t: Any = None,
    hold: str = "zero",
    changes: Mapping[str, Numbers] | None = None,
    systems: Iterable[System | None] | None = None,
    noises: Iterable[Noise | None] | None = None,
) -> Estimate:
    """Every `x[j]` and `f[j]` of a log, each estimated from all of its samples.

    Args:
        system: The plant or the family, as for `design_kalman`.
        noise: The covariance of `w` and `v`.
        y: The outputs, a row per sample, with NaN where missing.
        u: The inputs.
        x0: The mean of `x[0]` before `y[0]` is seen.
        P0: Its covariance. Where it is finite, the plant need not be detectable.
        p: A family's parameters.
        t: The times, if the plant is continuous.
        hold: How `u` moves between those times: "zero" or "linear".
        changes: Matrices of the plant or the noise, by name, each as a `(samples, rows, columns)` array.
        systems: A whole plant for each sample, or None for `system`.
        noises: The same for the noise.

    Returns:
        An `Estimate` with a row for each sample.

    Raises:
        NotEstimableError: Neither the prior nor the data could determine the state.
        InputError: The data do not fit the plant.

    Examples:
        >>> import lmiobs
        >>> lmiobs.smooth(lmiobs.System(1), lmiobs.Noise(1, 1), [2, 2]).x.ravel().round(6)
        array([1.2, 1.6])
    """
    equations, plants = equations_of(system, noise, hold)
    prior = as_prior(equations.system, x0, P0)
    if systems is None and changes is None and len(plants) == 1:
        try:
            require_estimable(plants[0])
        except NotEstimableError as error:
            if not error.fixed_modes.size or np.isinf(prior.P0).any():
                raise
    return smooth_log(equations, prior, y, u, p=p, t=t, changes=changes, systems=systems, noises=noises)


def equations_of(system: Any, noise: Noise, hold: str) -> tuple[Equations, list[System]]:
    """What the recursion runs, and discrete linear plants whose structure stands for it."""
    noise, hold = as_instance(noise, "noise", Noise), as_choice(hold, "hold", ("zero", "linear"))
    if not isinstance(system, Family) and (system := as_system(system)).dt == 0 and noise.density:
        typical = typical_sampling(system, noise)
        return continuous_equations(system, noise, pace_of(*typical), hold), [typical[0]]
    if hold != "zero":
        raise InputError('hold="linear" needs a continuous plant (dt=0), with Noise(..., density=True).')
    if not isinstance(system, Family):
        return plant_equations(as_discrete(system), noise), [system]
    members = system.members[:: -(-len(system.members) // _ANALYSED)]
    return family_equations(system, noise), [closed_loop(system, member) for member in members]


def least_lags(plants: list[System], varying: bool, use_algebraic: bool = True) -> tuple[int, int]:
    """The least lags of `x` and `f` that suit all these plants. One alone is refused if it has no estimator."""
    varying, lags = as_flag(varying, "varying") or len(plants) > 1, [(0, 0)]
    for plant in plants:
        if varying and not plant.unknowns and np.array_equal(plant.E, np.eye(len(plant.states))):
            continue
        try:
            analysis = require_estimable(plant, use_algebraic=use_algebraic)
            lags.append((analysis.lag, analysis.f_lag))
        except NotEstimableError as error:
            if not varying:
                remedy = "For a finite log, or if other matrices will come with the samples, pass varying=True."
                raise NotEstimableError(f"{error} {remedy}", error.fixed_modes) from None
    return max(lag for lag, _ in lags), max(f_lag for _, f_lag in lags)
