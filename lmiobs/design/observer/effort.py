"""How large a task's LMI is, and which solvers have room for it."""

from collections.abc import Callable
from typing import Any

from ...limits import MAX_MEMORY_BYTES, require_memory
from ..progress import report
from ..solvers import DEFAULT_SOLVERS, Answer, solve_verified
from .task import Task

_INTERIOR_POINT = 64  # rows of an LMI, past which SCS is tried before Clarabel
_PATIENCE = 120  # seconds for each attempt, unless a solver was named
_SMALLER = 'Leave out solver=, so that the Riccati route is tried, or use method="delay", or reduce the model.'


def solve_lmi(task: Task, problem: Any, verified: Callable[[], Answer | None], solver: str | None) -> Answer:
    """`solve_verified`, with the `solver` or else with those that suit the task's size."""
    rows = lmi_rows(task)
    usual = DEFAULT_SOLVERS if rows <= _INTERIOR_POINT else DEFAULT_SOLVERS[::-1]
    solvers = [solver] if solver else [name for name in usual if 8 * _memory(task, name) <= MAX_MEMORY_BYTES]
    report(f"solving an LMI of {rows} rows")
    return solve_verified(
        problem, verified, f"the LMI for {task.region}", solvers, seconds=None if solver else _PATIENCE
    )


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


def require_room(task: Task, solver: str | None) -> None:
    """Refuse an LMI that is too large for the `solver`, or for any."""
    solver = solver or "SCS"
    remedy = _SMALLER if solver == "SCS" else f'Use solver="SCS", which needs less. {_SMALLER}'
    require_memory(_memory(task, solver), f"The LMI of {lmi_rows(task):,} rows", remedy)
