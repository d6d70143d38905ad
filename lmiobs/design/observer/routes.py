"""The table of routes. Each proposes gains, and `certified` alone accepts one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import warn
from ...limits import require_memory
from ...lmi.regions import Disc, HalfPlane
from ...runtime.observer import Observer
from ..progress import report
from ..request import LEAST_DECAY, decay_tolerance
from ..riccati import Gain, least
from . import gains
from .certify import certified
from .problem import ObserverProblem, first_gain, lmi_rows, require_room, widest_margin
from .task import Task

# The rows up to which the LMI is solved too, because it may better the gains so far; by (norm, has delays).
_WORTH_SOLVING = {("h2", False): 36, ("hinf", False): 48, ("h2", True): 120, ("hinf", True): 200}
_LAST_RESORT = 64  # the rows up to which it is solved when no other route has found a gain
_MATRICES = 60  # of the form's size, that a Riccati route holds at once


@dataclass
class _Search:
    """The verified gains so far, the best first. A `fragile` one has poles that double precision cannot compute."""

    task: Task
    solver: str | None
    found: list[tuple[Observer, Gain]] = field(default_factory=list)
    fragile: list[tuple[Observer, Gain]] = field(default_factory=list)

    def is_worth_solving(self) -> bool:
        """With delays the LMI needs a first gain for its coordinates. Without, a Riccati equation fails only near
        the limit of double precision, where a large LMI would take minutes to fail too.
        """
        task = self.task
        if not self.found:
            return not task.has_delays and task.form.order > 0 and (bool(self.solver) or lmi_rows(task) <= _LAST_RESORT)
        return bool(self.solver) or lmi_rows(task) <= _WORTH_SOLVING.get(
            (task.request.norm or "", task.has_delays), np.inf
        )

    def has_leapt(self) -> bool:
        """Whether the best bound is so far below the next that the LMI's coordinates did not suit it."""
        return self.task.has_delays and len(self.found) > 1 and 7 * _bound(self.found[0]) < _bound(self.found[1])

    def solutions(self) -> Iterator[Gain]:
        """Those of the LMI."""
        require_room(self.task, self.solver)
        first = self.found[0][1] if self.task.has_delays else first_gain(self.task)
        return ObserverProblem(self.task, first).candidates(self.solver)


class _Route(NamedTuple):
    """A way to propose gains. A verified one ends the search if the route `settles` it."""

    name: str
    propose: Callable[[_Search], Iterator[Gain]]
    applies: Callable[[_Search], object]
    settles: bool = False
    by_solver: bool = False


def _has_norm(search: _Search) -> bool:
    """A norm is asked, and a Riccati equation gives its optimum."""
    return bool(search.task.request.norm) and not search.task.has_delays


_ROUTES = (
    _Route("the best gain", lambda s: gains.optimal(s.task), _has_norm, settles=True),
    _Route("the best gain for an inner disc", lambda s: gains.inner_optimal(s.task), lambda s: s.task.request.norm),
    _Route("placing the Kalman poles", lambda s: gains.kalman_placed(s.task), _has_norm),
    _Route("widening the inner disc", lambda s: gains.widened(s.task), _has_norm),
    _Route("a moderate gain", lambda s: gains.moderate(s.task), lambda s: not s.task.request.norm, settles=True),
    _Route("a moderate gain", lambda s: gains.moderate(s.task), lambda s: s.task.request.norm and not s.found),
    _Route(
        "Theorem 1",
        lambda s: widest_margin(s.task, s.solver),
        lambda s: s.task.has_delays and not s.found,
        by_solver=True,
    ),
    _Route("the LMI", _Search.solutions, _Search.is_worth_solving, by_solver=True),
    _Route("the LMI again", _Search.solutions, _Search.has_leapt, by_solver=True),
)


def search(task: Task, solver: str | None, fixed_modes: np.ndarray) -> Observer | None:
    """A verified observer for the task, if a route finds one."""
    require_memory(
        _MATRICES * lmi_rows(task) * task.form.order / 2,
        f"A design of order {task.form.order:,}",
        'Use method="delay" if the plant has long delays, or reduce the model.',
    )
    solver = solver if task.form.order else None
    state = _search(task, solver)
    if not (state.found or state.fragile):
        return None
    observer, last = (state.found or state.fragile)[0]
    if not state.found:
        warn(
            f"The gain is proved to meet {task.region}, but it amplifies noise enormously. Even rounding makes eig() "
            "give wrong poles for it; observer.poles has the true ones. Ask for less, or add a sensor."
        )
    if not task.request.fastest:
        return observer
    # In continuous time, the decay stands for the share of the way to the region's left end that is not gone.
    reach, first = -task.region.real_range()[0], task.region.first

    def attempt(decay: float) -> Observer | None:
        nonlocal last
        trial = task.within(HalfPlane((1 - decay) * reach) if task.form.continuous else Disc(0.0, decay))
        low, high = trial.region.real_range()
        if low >= high:
            return None
        if not (better := _search(trial, solver, solve=bool(solver) or task.has_delays).found):
            same = certified(trial, last)  # the last gain may be quicker than it was asked to be
            return same if same and not _is_fragile(same) else None
        found, last = better[0]
        return found

    if isinstance(first, HalfPlane):
        return _fastest(attempt, observer, 1 - first.rate / reach, 1 + np.real(fixed_modes).max(initial=-reach) / reach)
    return _fastest(attempt, observer, first.radius, np.abs(fixed_modes).max(initial=0))


def _fastest(
    attempt: Callable[[float], Observer | None], found: Observer, high: float, slowest_mode: float
) -> Observer:
    """Bisect for the least decay, given what was `found` at `high`."""
    low = max(LEAST_DECAY, slowest_mode * (1 + decay_tolerance(slowest_mode)))
    return found if low >= high else attempt(low) or least(attempt, low, high, found, decay_tolerance)[0]


def _search(task: Task, solver: str | None, solve: bool = True) -> _Search:
    """Go down the table. A named `solver` leaves only its own routes, and `solve=False` only the others."""
    state = _Search(task, solver)
    for route in _ROUTES:
        if not (solve if route.by_solver else solver is None) or not route.applies(state):
            continue
        report(f"{route.name}, for {task.region}")
        doubted = False
        for gain in route.propose(state):
            if (observer := certified(task, gain)) is None:
                doubted = route is _ROUTES[0]
            elif _is_fragile(observer):
                state.fragile = sorted([*state.fragile, (observer, gain)], key=_bound)
            else:
                state.found = sorted([(observer, gain), *state.found], key=_bound)
                if route.settles:
                    return state
                break
        if doubted:
            warn("The best gain could not be verified. The bound holds, but a better gain may exist.")
    return state


def _is_fragile(observer: Observer) -> bool:
    return observer.certificate is not None and observer.certificate.sharpened() is not None


def _bound(found: tuple[Observer, Gain]) -> float:
    return getattr(found[0].certificate, "bound", None) or np.inf
