"""A first gain, near the LMI's solution, whose coordinates condition the LMI."""

import numpy as np

from ...errors import SolverError
from ...runtime.observer.lyapunov import Lyapunov, margin
from .direct import gain_in_disc, main_disc, placed_gains
from .effort import require_room, solve_lmi
from .lmi import disc_lmi, split
from .models import cholesky, inverse, lower_factor
from .task import FLOORS, Gain, Task

_HOPELESS = -1e-3  # a widest margin below this is not worth a second LMI


def guide_for(task: Task, solver: str | None) -> Gain | None:
    """From the Riccati route or, with delays, from Theorem 1 alone. None if neither gives one."""
    require_room(task, solver)
    if not all(np.isfinite(task.poles.in_disc(*disc).A).all() for disc in task.region.all_discs):
        raise SolverError(f"For {task.region} and so long a delay, the LMI is past the range of floating point.")
    if solver and task.has_delays:  # the guide may become the answer, and then it must be that solver's
        return _widest_margin(task, solver)
    models = [task.noisy(floor) for floor in FLOORS[1:]] if task.request.norm else []
    guide = next(filter(None, (gain_in_disc(task, model, main_disc(task)) for model in models)), None)
    if guide is None and not (task.request.norm and task.form.lag):
        guide = next(placed_gains(task), None)
    return _widest_margin(task, solver) if guide is None and task.has_delays else guide


def _widest_margin(task: Task, solver: str | None) -> Gain | None:
    """The solution of Theorem 1 that is farthest from failing. That problem is bounded, so it needs no guide."""
    import cvxpy as cp

    n, p = len(task.poles.A), len(task.poles.C)
    models = [task.poles.in_disc(*disc) for disc in task.region.all_discs]
    P, W, slack = cp.Variable((n, n), symmetric=True), cp.Variable((n, max(p, 1))), cp.Variable()
    splits = [split(P, len(model.lags)) for model in models]
    matrices = [
        disc_lmi(model._replace(C=np.eye(W.shape[1], p) @ model.C), Q, W)
        for model, Q in zip(models, splits, strict=True)
    ]
    constraints = [matrix >> slack * np.eye(matrix.shape[0]) for matrix in matrices]
    problem = cp.Problem(cp.Maximize(slack), [*constraints, cp.trace(P) == n])

    def verified() -> Gain | None:
        if problem.status == "optimal" and slack.value < _HOPELESS:  # no evidence, but not worth another solver's time
            raise SolverError(f"The solver found no solution of the LMI for {task.region}, and no proof of that.")
        K = np.linalg.lstsq(P.value, W.value[:, :p], rcond=1e-15)[0]
        proofs = [Lyapunov(P.value, np.array([block.value for block in Q]), np.eye(n)) for Q in splits]
        if not all(margin(model, K, proof) > 0 for model, proof in zip(models, proofs, strict=True)):
            return None
        return Gain(K, None, inverse(lower_factor(cholesky(P.value))), tuple(proofs))

    try:
        return solve_lmi(task, problem, verified, solver)
    except SolverError:
        if slack.value is not None and slack.value < _HOPELESS:
            raise
        return None
