"""Whether a sample can reuse the record of the one before it."""

import numpy as np

from ...arrays import Array
from ..stage import Records, Stage
from .compiler import inline, subroutine


@inline
def same_outputs(record: Records, y: Array) -> bool:
    """Whether `y` has just the outputs that `record` was made for."""
    same = True
    for i in range(len(y)):
        same &= record.seen[i] != np.isnan(y[i])
    return same


@inline
def may_have_settled(before: Records, after: Records) -> bool:
    """A first look, which spares most samples the call to `settled`."""
    return abs(after.factor[0, 0] - before.factor[0, 0]) <= 1e-9 * after.factor[0, 0] + 1e-15


@subroutine
def settled(stage: Stage, before: Records, after: Records, streak: int) -> bool:
    """Whether a sample left the covariance as it was, so that the next one like it can reuse its record.

    The tolerance grows a little with the `streak` of like samples, to get above the rounding errors of a hard plant.
    """
    size = len(stage.transition)
    tolerance = 1e-14 * min(streak, 1000)
    widest = 0.0
    for j in range(size):
        widest = max(widest, abs(after.factor[j, j]))
    for j in range(size):
        if before.is_free[j] != after.is_free[j]:
            return False
    for pass_ in range(2):  # the diagonal alone settles most cases
        for i in range(size):
            for j in range(i + 1 if pass_ else i, size if pass_ else i + 1):
                white = free = left = right = 0.0
                for k in range(size):
                    change = after.factor[k, i] * after.factor[k, j] - before.factor[k, i] * before.factor[k, j]
                    if after.is_free[k]:
                        free += change
                    else:
                        white += change
                        left, right = left + after.factor[k, i] ** 2, right + after.factor[k, j] ** 2
                floor = (1e-10 * widest) ** 2
                if abs(white) > tolerance * np.sqrt((left + floor) * (right + floor)) or abs(free) > tolerance:
                    return False
    # A precise sensor can still be teaching us about a direction whose variance is too small to show above.
    for column in range(stage.columns.outputs, stage.columns.outputs + len(stage.exact)):
        spread = after.spreads[column - stage.columns.outputs]
        if 0.0 < spread < np.inf:
            change = _variance(stage, after, column) - _variance(stage, before, column)
            if abs(change) > 1e4 * tolerance * spread**2:
                return False
    return True


@subroutine
def _variance(stage: Stage, record: Records, column: int) -> float:
    size, total = len(record.is_free), 0.0
    for i in range(size):
        if not record.is_free[i]:
            loading = 0.0
            for j in range(size):
                loading += record.factor[i, j] * stage.transition[j, column]
            total += loading**2
    return total


@inline
def same_factor(before: Records, after: Records) -> bool:
    """Whether the square root, and not only the covariance, is as it was; a singular covariance has many roots."""
    size, same = len(after.is_free), True
    for i in range(size):
        for j in range(size):
            entry = after.factor[i, j]
            same &= abs(entry - before.factor[i, j]) <= 1e-11 * max(abs(entry), after.factor[j, j])
    return same
