"""The observer's LMI, posed in coordinates in which its solution is near the identity."""

from typing import Any

import numpy as np

from ...errors import SolverError
from ...runtime.observer import Observer
from ...runtime.observer.lyapunov import Lyapunov
from ..solvers import solver_name
from .certify import certified
from .conditioning import conditioned
from .direct import main_disc, shares
from .effort import require_room, solve_lmi
from .lmi import Expression, disc_lmi, edge_lmi, h2_cost, h2_lmi, hinf_lmi, split
from .models import inverse, slowed
from .task import Gain, Task

_STRICT = 1e-6  # with delays the solver's matrices are the proof, so they need room for its errors
_VIOLATION = 1e-6  # of an added constraint, beside the size of its terms


class ObserverProblem:
    """The cvxpy problem of `design_observer`, from `observer_problem`.

    `P` and `W` are cvxpy expressions for the Lyapunov matrix and for `P K`, where `K` is the observer's `gain`.
    Append to `constraints`, or replace `objective`, and call `solve`.
    """

    def __init__(self, task: Task, guide: Gain | None) -> None:
        import cvxpy as cp

        self._task, self._frame = task, conditioned(task, guide)
        self._gain: Gain | None = None  # the last that a solver gave
        model, norm = self._frame.model, task.request.norm
        n, p = len(model.A), len(model.C)
        self._P, self._W = cp.Variable((n, n), symmetric=True), cp.Variable((n, p))
        self._M = cp.Variable((len(model.T), p)) if norm else None
        self._splits: list[list[Expression]] = []
        # Without a norm the LMIs leave the scale of P free, for an added constraint to choose.
        scale = 1.0 if norm else cp.Variable(nonneg=True)
        matrices, also = self._pole_lmis(scale), self._frame.also
        if norm == "hinf":
            cost = cp.Variable()
            matrices.append(hinf_lmi(model, self._split(), self._W, self._M, cost))
        elif norm == "h2":
            cost = h2_cost(model, self._P, self._W, self._M)
            matrices.append(h2_lmi(model, self._split(), self._W, self._M, also))
        else:
            cost = h2_cost(model, self._P, self._W, None) + cp.inv_pos(scale)
        self.objective = cp.Minimize(cost)
        self.constraints = [M >> task.has_delays * _STRICT * scale * np.eye(M.shape[0]) for M in matrices]
        self._own = {constraint.id for constraint in self.constraints}
        self.P, self.W = self._in_user_terms()

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem` of the present `objective` and `constraints`."""
        import cvxpy as cp

        return cp.Problem(self.objective, self.constraints)

    def solve(self, solver: str | None = None) -> Observer:
        """The observer from the first solver whose answer passes verification; else `SolverError`."""
        require_room(self._task, name := solver_name(solver))
        return solve_lmi(self._task, self.problem, self._verified, name)

    def observer(self) -> Observer:
        """The verified observer for the variables' values, after you have solved `problem` yourself."""
        if self._P.value is None or (observer := self._verified()) is None:
            raise SolverError("The variables hold no answer that passes verification. Try solve(), or another solver.")
        return observer

    def _in_user_terms(self) -> tuple[Expression, Expression]:
        """`P` and `W` in the coordinates of the observer's gain."""
        form, frame = self._task.form, self._frame
        basis, whiten = inverse(frame.L), frame.whiten
        if form.ordinary:
            basis, whiten = basis / form.scales.states, whiten / form.scales.outputs
        left = (frame.unit**2 if self._task.request.norm == "h2" else 1.0) * basis.T
        return left @ self._P @ basis, left @ self._W @ whiten if whiten.size else None

    def _pole_lmis(self, scale: Expression) -> list[Expression]:
        """An LMI for each disc and each edge. Without a norm, the decay's LMI also prices the error."""
        task, poles, W = self._task, self._frame.poles, self._W
        share = min(shares(main_disc(task)[1])[0], self._frame.room / 2, 1e-5 if task.has_delays else 1e-3)
        matrices = []
        for i, disc in enumerate(task.region.all_discs):
            scaled = slowed(poles.in_disc(*disc), share)
            if i == 0 and not task.request.norm:
                matrices.append(h2_lmi(scaled, self._split(), W, None, scale * self._frame.also))
            elif disc != (0.0, 1.0):
                matrices.append(disc_lmi(scaled, self._split(), W))
        return matrices + [edge_lmi(poles, self._P, W, normal, (1 - 1e-4) * at) for normal, at in task.region.edges()]

    def _split(self) -> list[Expression]:
        """The matrices `Q[i]` of one more LMI. Each has its own."""
        self._splits.append(split(self._P, len(self._frame.model.lags)))
        return self._splits[-1]

    def _verified(self) -> Observer | None:
        if not all(_holds(each) for each in self.constraints if each.id not in self._own):
            return None
        task, frame, P = self._task, self._frame, self._P.value
        K = frame.L @ np.linalg.lstsq(P, self._W.value, rcond=1e-15)[0] @ frame.whiten
        M = None if self._M is None else frame.unit * self._M.value @ frame.whiten
        proofs = [Lyapunov(P, np.array([block.value for block in Q]), inverse(frame.L)) for Q in self._splits]
        if len(proofs) < len(task.region.all_discs) + bool(task.request.norm):  # the norm's LMI proves stability
            proofs.insert(0, proofs[-1])
        self._gain = Gain(K, M, frame.L, tuple(proofs) if task.has_delays else ())
        return certified(task, self._gain)


def _holds(constraint: Any) -> bool:
    sizes = [float(np.abs(side.value).max()) for side in constraint.args]
    return bool(np.max(constraint.violation()) <= _VIOLATION * max(1.0, *sizes))
