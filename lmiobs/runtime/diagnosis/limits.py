"""The limits of a diagnoser's tests: from theory, and from a healthy log."""

import numpy as np

from ...arrays import Array
from ...errors import InputError, warn

_ENOUGH = 10  # false alarms that a healthy log should be long enough to hold
# On each limit, since another log is never quite like this one. Without it, a race car's log that was calibrated at 1%
# on one half rang on 6% of the other, and with it on 3%. At 1.5, a fault that is found on 92% was found on 84%.
_MARGIN = 1.15


def chi_squared_limits(most: int, probability: float) -> Array:
    """What a sum of 0, 1, ..., `most` squared innovations passes with that `probability`. A sum of none is zero."""
    from scipy.special import chdtri

    return np.r_[1.0, chdtri(np.arange(1, most + 1), probability)]


def calibrated_factors(ratios: Array, false_alarm: float, window: int) -> Array:
    """For each test, the factor on its limit. `ratios` has its statistic over that limit at each healthy sample.

    Every test may be passed by the same number of the log's samples: the most for which the alarms of all tests
    together stay within `false_alarm`.
    """
    ratios = np.where(np.isfinite(ratios), ratios, 0.0)
    count = len(ratios)
    # A filter whose fault takes up every output has innovations only from its prior. Its tests keep their limits.
    is_used = np.count_nonzero(ratios[2 * window :], axis=0) > count * false_alarm
    if not is_used.any():
        raise InputError(
            f"The healthy log has {count} samples, and gives too few innovations to calibrate by. It needs well over "
            f"{2 * window} samples, twice the window, and outputs that are not all missing or free of noise."
        )
    if count * false_alarm < _ENOUGH:
        warn(
            f"The healthy log has {count:,} samples, too few to show a false-alarm rate of {false_alarm:g}. That takes "
            f"{_ENOUGH / false_alarm:,.0f}. The limits are set a little above the log's largest values."
        )
    # A sample rings once the number allowed reaches its best rank: that of its most unusual statistic, from the top.
    orders = np.argsort(-ratios, axis=0, kind="stable")
    best_ranks = np.argsort(orders[:, is_used], axis=0).min(axis=1)
    allowed = np.sort(best_ranks)[int(count * false_alarm)]
    factors = _MARGIN * ratios[orders[allowed], np.arange(ratios.shape[1])]
    return np.where(is_used, factors, 1.0)
