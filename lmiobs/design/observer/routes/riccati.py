"""One plant's routes that need no solver. Each yields gains that should meet the task, the better ones first."""

from collections.abc import Iterator

import numpy as np

from ....arrays import Array
from ....lmi.candidate import Gain
from ....lmi.delay_riccati import weighted_gain
from ....lmi.model import ErrorModel
from ....lmi.regions import Disc, Part
from ....lmi.riccati import least, solve_riccati
from ..task import FLOORS, Task
from .placement import placed, poles_of
from .search import Search

_LEAST_FLOOR = 1e-17  # beside the true noise, a smaller one is lost in rounding
# How much a weighted recursion may still change when it stops: any gain that meets the decay, or the best one.
_ROUGHLY, _CLOSELY = 0.02, 1e-4


def optimal(search: Search) -> Iterator[Gain]:
    """The gain of least norm, if its poles are in the region."""
    task = search.task
    floors, true = list(FLOORS), task.noisy(0.0)
    kalman = solve_riccati(model := task.noisy(floors[0]))
    while kalman and floors[0] > _LEAST_FLOOR and _floor_counts(kalman.loop(model), kalman.loop(true)):
        floors.insert(0, 1e-4 * floors[0])
        kalman = solve_riccati(model := task.noisy(floors[0]), kalman.L)
    for floor in floors:
        if (gain := least_norm(task, task.noisy(floor), task.region.stable, kalman and kalman.L)) is not None:
            if task.region.contains(poles_of(task.poles, gain), 1e-13).all():
                yield gain
            elif floor >= FLOORS[0]:
                return
        kalman = None


def _floor_counts(floored: ErrorModel, true: ErrorModel) -> bool:
    """Whether the noise that was added is a noticeable part of the error, as it is when sampling is very fast."""
    try:
        return floored.h2_norm() > (1 + 1e-5) * true.h2_norm() > 0
    except np.linalg.LinAlgError:
        return False


def inner_optimal(search: Search) -> Iterator[Gain]:
    """The gain of least norm for the plant that is scaled to the inner part of the region."""
    task = search.task
    yield from filter(None, [least_norm(task, task.noisy(FLOORS[1]), task.inner)])


def kalman_placed(search: Search) -> Iterator[Gain]:
    """The Kalman gain, with the poles that are outside the region moved in."""
    task = search.task
    if (kalman := solve_riccati(task.noisy(FLOORS[1]))) is not None:
        yield from placed(task.poles, kalman, task.region)


def widened(search: Search) -> Iterator[Gain]:
    """A Riccati gain reflects a pole in the boundary, well past it. So widen the part as far as the poles allow."""
    task = search.task
    model, inner, start = task.noisy(FLOORS[1]), task.inner, None

    def attempt(share: float) -> Gain | None:
        nonlocal start
        wider = (
            Disc(inner.centre, inner.radius / share)
            if isinstance(inner, Disc)
            else inner._replace(rate=inner.rate * share)
        )
        gain = solve_riccati(wider.normalised(model), start)
        if gain is None or not task.region.contains(poles_of(task.poles, gain), 1e-5).all():
            return None
        start = gain.L
        return gain._replace(M=None)

    low = inner.radius / (1 + abs(inner.centre)) if isinstance(inner, Disc) and not model.continuous else 0.1
    if (safe := attempt(1.0)) is not None:
        yield least(attempt, low, 1.0, safe, lambda _: 0.003 if model.continuous else task.margins[0])[0]


def moderate(search: Search) -> Iterator[Gain]:
    """Moderate gains, without regard to the noise."""
    return moderate_gains(search.task)


def moderate_gains(task: Task) -> Iterator[Gain]:
    """Those of `moderate`: the Kalman gain for a stand-in noise, with its poles moved or scaled into the region."""
    region = task.region
    if not (region.is_simple or task.has_delays) and (start := solve_riccati(region.first.normalised(task.moderate))):
        yield from placed(task.poles, start, region)
    for margin in task.margins:
        model = task.inner.normalised(task.moderate).with_margin(margin)
        if (gain := weighted_gain(model, _ROUGHLY) if task.has_delays else solve_riccati(model)) is not None:
            yield gain._replace(M=None)
        elif task.has_delays:
            return


def least_norm(task: Task, model: ErrorModel, part: Part, start: Array | None = None) -> Gain | None:
    """The Riccati gain of the task's norm, for the model that is scaled to a `part` of the plane."""
    if part != task.region.stable:
        model = part.normalised(model).with_margin(task.margins[1])
    if task.has_delays:
        return weighted_gain(model, _CLOSELY)
    kalman = solve_riccati(model, start)
    return kalman and task.cost.riccati_gain(model, kalman)
