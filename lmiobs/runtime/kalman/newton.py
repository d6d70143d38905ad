"""Chooses the passes of a nonlinear plant's smoother in which the core also finds Newton's step.

Gauss-Newton converges at a constant rate, which large residuals make slow. Newton's method converges quadratically near
a minimum, but each of its passes evaluates the equations again for each entry of a point in which they are curved. So
it starts only where that is likely to pay. The choice reads no clock, so that a log always gives the same result.
"""

import math

_CONVERGED = 1e-6  # deviations: the step at which the core's search ends
_NEAR = 2.0  # deviations. Over a longer step, the curvature changes too much
_NEWTON_PASSES = 3  # what it mostly takes from there
_NEARER = 0.1  # once Newton's step has done no better than that of Gauss-Newton, it waits for a step this much shorter

# The time of one of Newton's passes, in those of Gauss-Newton, as fitted to random plants with up to 16 states.
_WITHOUT_CURVATURE = 1.5
_EACH_ENTRY, _EACH_INTEGRATED_ENTRY = 0.35, 0.9


class NewtonPlan:
    """`is_on` says whether the next pass should find Newton's step, for a point with this many `curved` entries."""

    def __init__(self, curved: int, is_integrated: bool) -> None:
        self.is_on = False
        self._price = _WITHOUT_CURVATURE + curved * (_EACH_INTEGRATED_ENTRY if is_integrated else _EACH_ENTRY)
        self._near = _NEAR if curved else 0.0
        self._passes = 0
        self._size = math.inf  # of the last step of Gauss-Newton, in deviations
        self._rate = 0.0  # at which those steps shrink, without Newton's
        self._has_jumped = False

    def jumps(self, size: float, is_rejected: bool) -> bool:
        """After a pass whose step of Gauss-Newton has this `size`: whether to go to Newton's solution instead."""
        rate, follows_jump = size / self._size, self._has_jumped
        has_failed = follows_jump and (is_rejected or rate >= self._rate)
        if has_failed:
            self._near = _NEARER * self._size
        elif not follows_jump and not is_rejected:
            self._rate = min(rate, 1.0)
        self._passes, self._size = self._passes + 1, size
        self._has_jumped = self.is_on and not is_rejected and not has_failed

        if self._has_jumped:  # each of Newton's steps about squares the rate, and the last pass needs none
            self.is_on = not follows_jump or size * rate**2 > _CONVERGED
        else:
            self.is_on = not is_rejected and size * self._rate < self._near and self._would_pay()
        return self._has_jumped

    def _would_pay(self) -> bool:
        """The first rates may mislead, so Gauss-Newton gets at least the time of one of Newton's passes."""
        left = self._size * self._rate ** (_NEWTON_PASSES * self._price)  # after as long as Newton's method would take
        return self._passes + 1 >= self._price and left > _CONVERGED
