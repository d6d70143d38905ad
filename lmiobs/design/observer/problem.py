"""The observer's LMI, posed in coordinates in which its solution is near the identity."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...limits import MAX_MEMORY_BYTES, require_memory
from ...runtime.observer import Observer
from ...runtime.observer.lyapunov import Lyapunov
from ..progress import report
from ..solvers import solve_verified, solver_name
from .certify import certified
from .conditioning import conditioned, riccati_guide
from .direct import main_disc, shares
from .lmi import Expression, disc_lmi, edge_lmi, h2_cost, h2_lmi, hinf_lmi
from .models import inverse, slowed
from .task import Gain, Task

_INTERIOR_POINT = 90  # rows of an LMI, past which SCS is tried before Clarabel
_STRICT = 1e-6  # with delays the solver's matrices are the proof, so they need room for its errors
_VIOLATION = 1e-6  # of an added constraint, beside the size of its terms
_SMALLER = 'Leave out solver=, so that the Riccati route is tried, or use method="delay", or reduce the model.'


class ObserverProblem:
    """The cvxpy problem of `design_observer`, from `observer_problem`.

    `P` and `W` are cvxpy expressions for the Lyapunov matrix and for `P K`, where `K` is the observer's `gain`.
    Append to `constraints`, or replace `objective`, and call `solve`.
    """

    def __init__(self, task: Task, guide: Gain | None) -> None:
        self._task = task
        self._gain: Gain | None = None  # the last that a solver gave
        import cvxpy as cp

        self._frame = frame = conditioned(task, guide)
        model, norm = frame.model, task.request.norm
        n, p = len(model.A), len(model.C)
        self._P, self._W = cp.Variable((n, n), symmetric=True), cp.Variable((n, p))
        self._M = cp.Variable((len(model.T), p)) if norm else None
        self._splits: list[list[Expression]] = []
        matrices = self._pole_lmis()
        if norm == "hinf":
            cost = cp.Variable()
            matrices.append(hinf_lmi(model, self._split(), self._W, self._M, cost))
        else:
            cost = h2_cost(model, self._P, self._W, self._M)
        if norm == "h2":
            matrices.append(h2_lmi(model, self._split(), self._W, self._M, frame.also))
        self.constraints = [matrix >> task.has_delays * _STRICT * np.eye(matrix.shape[0]) for matrix in matrices]
        self.objective = cp.Minimize(cost)
        self._own = list(self.constraints)
        basis, whiten = inverse(frame.L), frame.whiten
        if task.form.ordinary:
            basis, whiten = basis / task.form.scales.states, whiten / task.form.scales.outputs
        self.P, self.W = basis.T @ self._P @ basis, basis.T @ self._W @ whiten if whiten.size else None

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem` of the present `objective` and `constraints`."""
        import cvxpy as cp

        return cp.Problem(self.objective, self.constraints)

    def solve(self, solver: str | None = None) -> Observer:
        """The observer from the first solver whose answer passes verification; else `SolverError`."""
        name, rows = solver_name(solver), lmi_rows(self._task)
        if name is not None:
            _require_room(self._task, name)
        default = ["CLARABEL", "SCS"] if rows <= _INTERIOR_POINT else ["SCS", "CLARABEL"]
        solvers = [name] if name else [each for each in default if 8 * _memory(self._task, each) <= MAX_MEMORY_BYTES]
        report(f"solving an LMI of {rows} rows")
        return solve_verified(self.problem, self._verified, f"the LMI for {self._task.region}", solvers)

    def _pole_lmis(self) -> list[Expression]:
        """An LMI for each disc and each edge. Without a norm, the decay's LMI also prices the error."""
        task, poles, W = self._task, self._frame.poles, self._W
        share = min(shares(main_disc(task)[1])[0], self._frame.room / 2, 1e-3 if not task.has_delays else 1e-5)
        matrices = []
        for i, disc in enumerate(task.region.all_discs):
            scaled = slowed(poles.in_disc(*disc), share)
            if i == 0 and not task.request.norm:
                matrices.append(h2_lmi(scaled, self._split(), W, None, self._frame.also))
            elif disc != (0.0, 1.0):
                matrices.append(disc_lmi(scaled, self._split(), W))
        return matrices + [edge_lmi(poles, self._P, W, normal, (1 - 1e-4) * at) for normal, at in task.region.edges()]

    def _split(self) -> list[Expression]:
        """New matrices `Q[i]` that sum to `P`. Each LMI has its own."""
        import cvxpy as cp

        others = [cp.Variable(self._P.shape, symmetric=True) for _ in self._frame.model.lags[1:]]
        self._splits.append([self._P - sum(others) if others else self._P, *others])
        return self._splits[-1]

    def _verified(self) -> Observer | None:
        if not all(_holds(each) for each in self.constraints if not any(each is own for own in self._own)):
            return None
        task, frame, P = self._task, self._frame, self._P.value
        K = frame.L @ np.linalg.lstsq(P, self._W.value, rcond=1e-15)[0] @ frame.whiten
        M = np.zeros((0, K.shape[1])) if self._M is None else frame.unit * self._M.value @ frame.whiten
        proofs = [Lyapunov(P, np.array([Q.value for Q in split]), inverse(frame.L)) for split in self._splits]
        if len(proofs) < len(task.region.all_discs) + bool(task.request.norm):  # the norm's LMI proves stability
            proofs.insert(0, proofs[-1])
        self._gain = Gain(K, M, frame.L, tuple(proofs) if task.has_delays else ())
        return certified(task, self._gain)


def guide_for(task: Task, solver: str | None) -> Gain | None:
    """A gain near the LMI's solution, to condition it. For a norm with delays, the LMI without the norm may give it."""
    _require_room(task, solver or "SCS")
    guide = riccati_guide(task)
    if guide is None and task.has_delays and task.request.norm:
        problem = ObserverProblem(replace(task, request=replace(task.request, norm=None)), None)
        problem.solve(solver)
        return problem._gain
    return guide


def lmi_rows(task: Task) -> int:
    """The size of the largest LMI."""
    states = len(task.request.system.states)
    n = task.form.order + (task.form.lag * states if task.request.norm else 0)
    return n * (len(task.poles.lags) + 1) + {None: 0, "h2": states, "hinf": states + n}[task.request.norm]


def _memory(task: Task, solver: str) -> float:
    """Roughly how many numbers a solve holds. An interior-point solver has a dense block for each LMI."""
    count = len(task.region.all_discs) + len(task.region.edges()) + bool(task.request.norm)
    rows = float(lmi_rows(task))
    return count * (20 * rows**2 * task.form.order + (solver != "SCS") * rows**4)


def _require_room(task: Task, solver: str) -> None:
    remedy = _SMALLER if solver == "SCS" else f'Use solver="SCS", which needs less. {_SMALLER}'
    require_memory(_memory(task, solver), f"The LMI of {lmi_rows(task):,} rows", remedy)


def _holds(constraint: Any) -> bool:
    sizes: list[Array] = [np.abs(side.value).max() for side in constraint.args]
    return bool(np.max(constraint.violation()) <= _VIOLATION * max(1.0, *sizes))
