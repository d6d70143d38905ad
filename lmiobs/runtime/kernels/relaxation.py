"""The estimate of least violation, for a window whose hard bounds clash."""

import numpy as np

from ..window import ACTIVE, BOUNDS, ActiveSet, Chain, Problem
from .active_set import SOLVED, UNSOLVED, minimise, rows_in_use
from .compiler import subroutine
from .vectors import copy, fill

_GIVE = 1e-6  # how far a relaxed bound yields in one round, beside its variance
_ROUNDS = 60


@subroutine
def relax(chain: Chain, problem: Problem, active: ActiveSet, huber: bool) -> int:
    """Solve a window whose hard bounds clash, by the method of multipliers.

    Its iterates tend to the best of the points whose squared violations, each over its variance, have the least sum.
    """
    rows = rows_in_use(chain)
    active.counts[ACTIVE] = active.counts[BOUNDS] = 0
    outcome = UNSOLVED
    for round_ in range(_ROUNDS):
        copy(problem.previous, problem.value, 0, rows)
        if minimise(chain, problem, active, huber, _GIVE) != SOLVED:
            break
        change, size = 0.0, 1.0
        fill(problem.shift, 0.0, 0, rows)
        for i in range(active.counts[BOUNDS]):
            row = active.rows[i]
            variance = chain.columns[chain.column_of[row], row]
            change = max(change, abs(problem.value[row] - problem.previous[row]) / np.sqrt(variance))
            size = max(size, abs(problem.free[row] - problem.value[row]) / np.sqrt(variance))
            if problem.softness[row] == 0.0:
                problem.shift[row] = _GIVE * variance * active.multipliers[i]
        # Nearly dependent bounds keep a slow drift going, which buys next to nothing.
        if round_ > 0 and change <= (1e-8 if round_ < _ROUNDS // 4 else 1e-6) * size:
            outcome = SOLVED
            break
    fill(problem.shift, 0.0, 0, rows)
    return outcome
