"""The order in which the routes are tried for one form of the plant."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from ...errors import InputError, SolverError, warn
from ...limits import require_memory
from ...runtime.observer import Observer
from ..progress import report
from .certify import certified
from .direct import compromises, optimal_gains, placed_gains
from .doubling import least
from .effort import lmi_rows
from .guide import guide_for
from .placement import poles_of
from .problem import ObserverProblem
from .task import Gain, Task

_LEAST_DECAY = 0.01
# The rows up to which the LMI is solved too, because it may better the Riccati gains; by (norm, has delays).
_WORTH_SOLVING = {("h2", False): 36, ("hinf", False): 48, ("h2", True): 120, ("hinf", True): 200}
_WELL_GUIDED = 0.02  # an optimum below this share of the guide's cost is solved for again, with itself as the guide
_MATRICES = 60  # of the form's size, that the Riccati route holds at once


def search(task: Task, solver: str | None, slowest_mode: float) -> Observer:
    """A verified observer for the task; else `SolverError`. No decay below the `slowest_mode` is possible."""
    require_memory(
        _MATRICES * lmi_rows(task) * task.form.order / 2,
        f"A design of order {task.form.order:,}",
        'Use method="delay" if the plant has long delays, or reduce the model.',
    )
    observer = _observer(task, solver)
    if not task.request.fastest:
        return observer

    def attempt(decay: float) -> Observer | None:
        report(f"trying a decay of {decay:.4g}")
        trial = task.at_decay(decay)
        if not trial.region.inner_discs():
            return None
        if solver is None and not task.has_delays:  # the LMI is no better than the Riccati equation
            return _first(trial, placed_gains(trial))
        try:
            return _observer(trial, solver)
        except (SolverError, InputError):
            return None

    def tolerance(decay: float) -> float:
        """A few parts in a thousand; less where the decay is near 1, so that the time constant is as exact."""
        return float(np.clip(0.01 * (1 - decay), 1e-7, 0.004))

    low, high = max(_LEAST_DECAY, slowest_mode * (1 + tolerance(slowest_mode))), task.region.decay
    if low >= high:
        return observer
    return attempt(low) or least(attempt, low, high, observer, tolerance)[0]


def _observer(task: Task, solver: str | None) -> Observer:
    if solver is not None and task.form.order:
        return _from_lmi(task, solver)
    norm = task.request.norm
    if norm is None:
        return _first(task, placed_gains(task)) or _from_lmi(task)
    if not task.has_delays:
        for gain in optimal_gains(task):
            if not task.region.contains(poles_of(task.poles, gain)).all():
                break
            if observer := certified(task, gain):
                return observer
        else:
            warn(f"The best {norm} gain could not be verified. The bound holds, but a better gain may exist.")
    found = [observer for gain in compromises(task) if (observer := certified(task, gain))]
    if not found and (moderate := _first(task, placed_gains(task))):
        found.append(moderate)
    if not found:
        return _from_lmi(task)
    if lmi_rows(task) <= _WORTH_SOLVING[norm, task.has_delays]:
        with suppress(SolverError):
            found.append(_from_lmi(task))
    return min(found, key=_bound)


def _first(task: Task, gains: Iterable[Gain]) -> Observer | None:
    """The first of the moderate `gains` that is verified."""
    return next(filter(None, (certified(task, gain) for gain in gains)), None)


def _from_lmi(task: Task, solver: str | None = None) -> Observer:
    if not task.form.order:
        raise SolverError("The plant has no dynamics to observe, and its formulas did not pass verification.")
    guide = guide_for(task, solver)
    try:
        observer = (problem := ObserverProblem(task, guide)).solve(solver)
    except SolverError:
        if (solver and not task.has_delays) or guide is None or (guided := certified(task, guide)) is None:
            raise
        return guided
    if task.has_delays and task.request.norm and problem.objective.value < _WELL_GUIDED:
        with suppress(SolverError):
            return min(observer, ObserverProblem(task, problem._gain).solve(solver), key=_bound)
    return observer


def _bound(observer: Observer) -> float:
    return getattr(observer.certificate, "bound", np.inf)
