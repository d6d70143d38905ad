"""The observer's conditions as a cvxpy problem, posed in coordinates in which its solution is near the identity."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ...arrays import Numbers
from ...errors import InputError, SolverError
from ...limits import MAX_MEMORY_BYTES, require_memory
from ...linalg.factors import cholesky, inverse, is_definite, lower_factor
from ...lmi.conditions import Inequality, Loop, Matrix, decay, h2, h2_cost, hinf, loop_of
from ...lmi.model import ErrorModel
from ...lmi.regions import Disc, HalfPlane
from ...lmi.rounding import Lyapunov
from ...runtime.observer import Observer
from ..expressions import block, holds, split
from ..riccati import Gain
from ..solvers import DEFAULT_SOLVERS, answers, solver_name
from .certify import certified
from .conditioning import conditioned
from .gains import least_norm, moderate
from .task import FLOORS, Task

_STRICT = 1e-6  # with delays the solver's matrices are the proof, so they need room for its errors
_VIOLATION = 1e-6  # of an added constraint, beside the size of its terms
_HOPELESS = -1e-3  # a widest margin below this is not worth another solver's time
_INTERIOR_POINT = 64  # rows of an LMI, past which SCS is tried before Clarabel
_SMALLER = 'Leave out solver=, so that the Riccati route is tried, or use method="delay", or reduce the model.'


def observer_lmi(
    A: Mapping[int, Numbers], C: Mapping[int, Numbers], Q: Mapping[int, Any], W: Any, decay: float = 1.0
) -> Matrix:
    """The matrix of Ma and Cheng's Theorem 1, with a decay rate, for your own variables or numbers.

    If it is positive definite, `e[k+1] = Σ (A[i] - K C[i]) e[k-i]` with `K = inv(ΣQ[i]) W` has a spectral radius
    below `decay`.

    Args:
        A: `{lag: matrix}`.
        C: `{lag: matrix}`, with the same lags.
        Q: `{lag: variable}`, with the same lags: the paper's `P_i - P_(i+1)`.
        W: The variable that stands for `P K`.
        decay: The rate.

    Returns:
        A cvxpy expression.

    Raises:
        InputError: The lags differ.

    Examples:
        >>> from lmiobs.design import observer_lmi
        >>> import numpy as np
        >>> observer_lmi({0: [[1.5]]}, {0: [[1.0]]}, {0: np.eye(1)}, np.eye(1)).value.tolist()
        [[1.0, 0.5], [0.5, 1.0]]
    """
    if not all(isinstance(terms, Mapping) for terms in (A, C, Q)) or not (Q and set(A) == set(C) == set(Q)):
        raise InputError("A, C and Q must each be {lag: matrix}, with the same lags.")
    As, Cs = (np.hstack([np.asarray(terms[lag]) for lag in Q]) for terms in (A, C))
    model = ErrorModel(np.array(list(Q)), As, As[:, :0], Cs, Cs[:, :0], As[:0], As[:0, :0])
    return Disc(0.0, decay).condition(loop_of(model, sum(Q.values()), list(Q.values()), W)).matrix(block)


class ObserverProblem:
    """The cvxpy problem of `design_observer`, from `observer_problem`.

    Attributes:
        P: The Lyapunov matrix, as a cvxpy expression.
        W: `P K`, where `K` is the observer's `gain`.
        constraints: Append your own.
        objective: Replace it if you wish.

    Examples:
        >>> from lmiobs import System
        >>> from lmiobs.design import observer_problem
        >>> lmi = observer_problem(System(1.1), decay=0.8)
        >>> lmi.constraints.append(lmi.W >= lmi.P)
        >>> bool(lmi.solve().gain > 0.999)
        True
    """

    def __init__(self, task: Task, first: Gain | None) -> None:
        import cvxpy as cp

        self._task, self._frame = task, conditioned(task, first)
        model, norm = self._frame.model, task.request.norm
        n, p = len(model.A), len(model.C)
        self._P, self._W = cp.Variable((n, n), symmetric=True), cp.Variable((n, p))
        self._M = cp.Variable((len(model.T), p)) if norm and not model.continuous else None
        self._splits: list[list[Matrix]] = []
        # Without a norm the LMIs leave the scale of P free, for an added constraint to choose.
        scale = 1.0 if norm else cp.Variable(nonneg=True)
        inequalities, extra = self._region(scale), list[Any]()
        if norm == "hinf":
            cost = cp.Variable()
            inequalities.append(hinf(self._loop(model, self._M), cost))
        else:
            cost, extra = noise_cost(model, self._P, self._W, self._M)
            cost = cost if norm else cost + cp.inv_pos(scale)
            inequalities += [h2(self._priced(self._loop(model, self._M), 1.0))] if norm else []
        self.objective = cp.Minimize(cost)
        self.constraints = [holds(each, task.has_delays * _STRICT * scale) for each in inequalities] + extra
        self._own = {constraint.id for constraint in self.constraints}
        self.P, self.W = self._in_user_terms()

    @property
    def problem(self) -> Any:
        """The `cvxpy.Problem` of the present `objective` and `constraints`."""
        import cvxpy as cp

        return cp.Problem(self.objective, self.constraints)

    def solve(self, solver: str | None = None) -> Observer:
        """The observer from the first solver whose answer passes verification.

        Args:
            solver: A cvxpy solver; by default Clarabel and SCS.

        Raises:
            SolverError: No answer met the constraints and passed verification.
        """
        require_room(self._task, name := solver_name(solver))
        for gain in self.candidates(name):
            if (observer := certified(self._task, gain)) is not None:
                return observer
        raise no_answer(self._task, name)

    def observer(self) -> Observer:
        """The verified observer for the variables' values, after you have solved `problem` yourself."""
        gain = None if self._P.value is None else self._gain()
        if gain is None or (observer := certified(self._task, gain)) is None:
            raise SolverError("The variables hold no answer that passes verification. Try solve(), or another solver.")
        return observer

    def candidates(self, solver: str | None) -> Iterator[Gain]:
        """The gain, not yet verified, of each answer that meets the added constraints."""
        return filter(None, (self._gain() for _ in lmi_answers(self._task, self.problem, solver)))

    def _region(self, scale: Matrix) -> list[Inequality]:
        """A condition for each part of the region. Without a norm, the first also prices the error."""
        task, frame, inequalities = self._task, self._frame, []
        for i, part in enumerate(task.region.parts):
            model = part.normalised(frame.poles).with_margin(frame.margins[i])
            if model.continuous:
                model = model._replace(A=model.A * frame.time, C=model.C * frame.time)
            if (prices := i == 0 and not task.request.norm) or part != task.region.stable:
                loop = self._priced(self._loop(model), scale) if prices else self._loop(model)
                inequalities.append(HalfPlane(0.0).condition(loop) if model.continuous else decay(loop, 1.0))
        model = frame.poles._replace(A=frame.poles.A * frame.time, C=frame.poles.C * frame.time)
        return inequalities + [
            edge(loop_of(model, self._P, [self._P], self._W)) for edge in task.region.damping_conditions()
        ]

    def _loop(self, model: ErrorModel, M: Matrix = None) -> Loop:
        """The loop of one more condition. Each has its own `Q[i]`."""
        self._splits.append(split(self._P, len(model.lags)))
        return loop_of(model, self._P, self._splits[-1], self._W, M)

    def _priced(self, loop: Loop, scale: Matrix) -> Loop:
        """The loop in which every state's error counts a little."""
        prices = [scale * weight for weight in self._frame.prices]
        if loop.continuous:
            return loop._replace(PF=[loop.PF[0] + prices[0] / 2])
        return loop._replace(Q=[Q - price for Q, price in zip(loop.Q, prices, strict=True)])

    def _in_user_terms(self) -> tuple[Matrix, Matrix]:
        """`P` and `W` in the coordinates of the observer's gain."""
        form, frame = self._task.form, self._frame
        basis, whiten = inverse(frame.L), frame.whiten
        if form.ordinary:
            basis, whiten = basis / form.scales.states, whiten / form.scales.outputs
        left = (frame.unit**2 * frame.time if self._task.request.norm == "h2" else 1.0) * basis.T
        return left @ self._P @ basis, left @ self._W @ whiten if whiten.size else None

    def _gain(self) -> Gain | None:
        if not all(_is_met(each) for each in self.constraints if each.id not in self._own):
            return None
        task, frame, P = self._task, self._frame, self._P.value
        K = frame.L @ np.linalg.lstsq(P, self._W.value, rcond=1e-15)[0] @ frame.whiten
        M = None if self._M is None else frame.unit * self._M.value @ frame.whiten
        proofs = [Lyapunov(P, np.array([block.value for block in Q]), inverse(frame.L)) for Q in self._splits]
        if len(proofs) < len(task.region.parts) + bool(task.request.norm):  # the norm's LMI proves stability
            proofs.insert(0, proofs[-1])
        gain = Gain(K, M, frame.L, tuple(proofs) if task.has_delays else ())
        if M is None or all(each.id in self._own for each in self.constraints):
            return gain
        # An innovation that the added constraints keep out of K must stay out of M too.
        effects = np.linalg.norm(inverse(frame.L) @ K, axis=0) / np.linalg.norm(frame.whiten, axis=0)
        is_used = effects > _VIOLATION
        return gain._replace(K=K * is_used, M=M * is_used, used=np.eye(len(is_used))[is_used])


def noise_cost(model: ErrorModel, P: Matrix, W: Matrix, M: Matrix) -> tuple[Matrix, list[Any]]:
    """`trace(G'PG + J'J)` but for a constant, and its constraint. Only the noise that `D` sees needs a cone."""
    import cvxpy as cp

    seen = np.linalg.qr(model.D.T)[0]
    unseen, rows = model.B - model.B @ seen @ seen.T, slice(0 if M is None else None)
    model = model._replace(B=model.B @ seen, D=model.D @ seen, T=model.T[rows], S=model.S[rows] @ seen)
    Z = cp.Variable((seen.shape[1],) * 2, symmetric=True)
    cost = cp.trace(P @ (unseen @ unseen.T)) + cp.trace(Z)
    return cost, [holds(h2_cost(loop_of(model, P, [P] * len(model.lags), W, M), Z))]


def first_gain(task: Task) -> Gain | None:
    """A gain near the LMI's solution, whose coordinates condition the LMI. None if nothing gives one."""
    models = [task.noisy(floor) for floor in FLOORS[1:]] if task.request.norm else []
    gain = next(filter(None, (least_norm(task, model, task.inner) for model in models)), None)
    if gain is None and not (task.request.norm and task.form.lag):
        gain = next(moderate(task), None)
    if gain is None and task.has_delays:
        return next((gain for gain in widest_margin(task, None) if certified(task, gain)), None)
    return gain


def widest_margin(task: Task, solver: str | None) -> Iterator[Gain]:
    """Solutions of Theorem 1 that are farthest from failing. That problem is bounded, so any coordinates do."""
    import cvxpy as cp

    require_room(task, solver)
    n, p, model = len(task.poles.A), len(task.poles.C), task.poles
    if not all(np.isfinite(part.normalised(model).A).all() for part in task.region.parts):
        return
    P, W, slack = cp.Variable((n, n), symmetric=True), cp.Variable((n, p)) if p else None, cp.Variable()
    splits = [split(P, len(model.lags)) for _ in task.region.parts]
    conditions = (part.condition(loop_of(model, P, Q, W)) for part, Q in zip(task.region.parts, splits, strict=True))
    problem = cp.Problem(cp.Maximize(slack), [*(holds(each, slack) for each in conditions), cp.trace(P) == n])
    for _ in lmi_answers(task, problem, solver):
        if problem.status == "optimal" and slack.value < _HOPELESS:
            return
        if is_definite(P.value):
            K = np.zeros((n, 0)) if W is None else np.linalg.solve(P.value, W.value)
            proofs = [Lyapunov(P.value, np.array([block.value for block in Q]), np.eye(n)) for Q in splits]
            yield Gain(K, None, inverse(lower_factor(cholesky(P.value))), tuple(proofs))


def lmi_answers(task: Task, problem: Any, solver: str | None) -> Iterator[None]:
    """`answers`, from the `solver` or else from those that suit the task's size."""
    usual = DEFAULT_SOLVERS if lmi_rows(task) <= _INTERIOR_POINT else DEFAULT_SOLVERS[::-1]
    return answers(problem, solver, [name for name in usual if 8 * _memory(task, name) <= MAX_MEMORY_BYTES])


def no_answer(task: Task, solver: str | None, advice: str = "") -> SolverError:
    """The error for a task that no route has met."""
    tried = f" from {solver}" if solver else ""
    return SolverError(
        f"No gain{tried} for {task.region} passed verification. That does not show that there is none.{advice}"
    )


def lmi_rows(task: Task) -> int:
    """The size of the largest LMI."""
    states = len(task.request.system.states)
    n = task.form.order + (task.form.lag * states if task.request.norm else 0)
    return n * (len(task.poles.lags) + 1) + {None: 0, "h2": states, "hinf": states + n}[task.request.norm]


def require_room(task: Task, solver: str | None) -> None:
    """Refuse an LMI that is too large for the `solver`, or for any."""
    solver = solver or "SCS"
    remedy = _SMALLER if solver == "SCS" else f'Use solver="SCS", which needs less. {_SMALLER}'
    require_memory(_memory(task, solver), f"The LMI of {lmi_rows(task):,} rows", remedy)


def _memory(task: Task, solver: str) -> float:
    """Roughly how many numbers a solve holds. An interior-point solver has a dense block for each LMI."""
    count = len(task.region.parts) + len(task.region.damping_conditions()) + bool(task.request.norm)
    rows = float(lmi_rows(task))
    return count * (20 * rows**2 * task.form.order + (solver != "SCS") * rows**4)


def _is_met(constraint: Any) -> bool:
    sizes = [float(np.abs(side.value).max()) for side in constraint.args]
    return bool(np.max(constraint.violation()) <= _VIOLATION * max(1.0, *sizes))
