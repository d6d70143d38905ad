"""Fits the noise variances to a log, by maximum likelihood."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, warn
from ..model.noise import Noise
from ..model.signals import as_log
from ..model.system import System, as_discrete
from ..runtime.kalman import KalmanEstimate
from ..structure.wording import listed
from .kalman import design_kalman
from .progress import report, showing_progress

_RANGE = 150.0  # in natural logarithms: how far a variance may move
_SCAN = np.log(10) * np.array([-24, -16, -12, -9, -6, -4, -2, -1, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 24])
_NO_GAIN = 1e-4  # a change in the log-likelihood that does not count
_ROUNDS = 12


def tune_noise(
    system: System, noise: Noise, y: Numbers, u: Numbers = None, *, x0: Numbers = None, P0: Numbers = np.inf
) -> Noise:
    """The noise under which the log is most likely.

    Each variance of `noise` that is not zero is fitted, starting from its value there, which may be far off. Zero
    variances and the correlations stay as they are. The start is unknown unless `P0` says otherwise.
    """
    system = as_discrete(system)
    kalman, (y, u) = design_kalman(system, noise, x0=x0, P0=1.0 if P0 is None else P0), as_log(system, y, u)

    def filtered(trial: Noise) -> KalmanEstimate:
        return kalman._advance_spans(kalman._start(), y, u, [(slice(0, len(y)), None, trial)])

    joint, nw = noise.covariance(system), system.Bw.shape[1]
    free, count = np.flatnonzero(np.diag(joint)), int(np.isfinite(filtered(noise).innovation).sum())
    if not free.size:
        raise InputError("Every variance of noise is zero, and those stay zero. Start from positive ones, such as 1.")
    if count <= free.size:
        raise InputError(
            f"The log leaves {count} innovations, too few to fit {free.size} variances. Use a longer log; or, if the "
            "unknown inputs and free states use up every output, add a sensor."
        )

    def scaled(logs: Array) -> Noise:
        factors = np.ones(len(joint))
        factors[free] = np.exp(logs / 2)
        new = joint * np.outer(factors, factors)
        return Noise(new[:nw, :nw], new[nw:, nw:], None if noise.S is None else new[:nw, nw:])

    def cost(logs: Array) -> float:
        return float(np.nan_to_num(-filtered(scaled(logs)).log_likelihood, nan=1e300, posinf=1e300))

    with showing_progress("Fitting the noise"):
        logs = _minimum(cost, free.size, count)
    names = [f"Q[{i}, {i}]" if i < nw else f"R[{i - nw}, {i - nw}]" for i in free]
    least = cost(logs)
    if idle := [
        name for name, step in zip(names, np.eye(free.size), strict=True) if cost(logs - 30 * step) < least + 0.01
    ]:
        warn(
            f"The log is as likely with {listed(idle)} at zero, so it does not fix "
            f"{'that value' if len(idle) == 1 else 'those values'}. A filter trusts a small variance: raise it to "
            "what you know of the plant, or use a longer log."
        )
    return scaled(logs)


def _minimum(cost: Callable[[Array], float], size: int, count: int) -> Array:
    """Alternate a gradient method with wide scans, which get off the plateau where a variance is too small to count."""
    from scipy.optimize import minimize

    logs = _scan(cost, np.zeros(size), np.ones((1, size)))
    for round_ in range(_ROUNDS):
        report(f"round {round_ + 1}")
        logs = minimize(
            lambda point: cost(point) / count,
            _scan(cost, logs, np.eye(size)) if round_ == 0 else logs,
            method="L-BFGS-B",
            jac="3-point",
            bounds=[(-_RANGE, _RANGE)] * size,
            options={"ftol": 1e-13, "gtol": 1e-8, "maxfun": 400 * size},
        ).x
        moved = _scan(cost, logs, np.vstack([np.ones(size), np.eye(size)]))
        if np.array_equal(moved, logs):
            return logs
        logs = moved
    warn("The fit of the noise was still improving when it stopped. Tune again, starting from this result.")
    return logs


def _scan(cost: Callable[[Array], float], logs: Array, directions: Array) -> Array:
    least = cost(logs)
    for direction in directions:
        points = [np.clip(logs + step * direction, -_RANGE, _RANGE) for step in _SCAN]
        costs = [cost(point) for point in points]
        if min(costs) < least - _NO_GAIN:
            logs, least = points[int(np.argmin(costs))], min(costs)
    return logs
