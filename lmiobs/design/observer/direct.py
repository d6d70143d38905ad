"""The Riccati route: gains that need no solver. Each function yields the better ones first."""

from collections.abc import Iterator

from ...runtime.observer.error import ErrorModel
from ..progress import report
from .doubling import h2_gain, hinf_gain, least
from .models import slowed
from .placement import moved, poles_of
from .region import Disc
from .task import FLOORS, Gain, Task
from .weighted import weighted_gain


def optimal_gains(task: Task) -> Iterator[Gain]:
    """For a norm without delays, the gain that no other betters, whatever its poles."""
    for floor in FLOORS:
        if (gain := gain_in_disc(task, task.noisy(floor), (0.0, 1.0))) is not None:
            yield gain


def placed_gains(task: Task) -> Iterator[Gain]:
    """Moderate gains whose poles should lie in the region, without regard to the noise."""
    region = task.region
    if not (region.is_disc or task.has_delays) and (start := h2_gain(task.plain.in_disc(0.0, region.decay))):
        yield from moved(task.poles, start, region)
    disc = main_disc(task)
    for share in shares(disc[1]):
        report("Riccati equation")
        model = slowed(task.plain.in_disc(*disc), share)
        if (gain := weighted_gain(model, 0.02) if task.has_delays else h2_gain(model)) is not None:
            yield gain._replace(M=None)
        elif task.has_delays:
            return


def compromises(task: Task) -> Iterator[Gain]:
    """Gains with a small norm whose poles should lie in the region."""
    model, (centre, radius) = task.noisy(FLOORS[1]), main_disc(task)
    if (safe := gain_in_disc(task, model, (centre, radius))) is not None:
        yield safe
    if task.has_delays:
        return
    if (kalman := h2_gain(model)) is not None:
        yield from moved(task.poles, kalman, task.region)

    def attempt(shrink: float) -> Gain | None:
        gain = h2_gain(model.in_disc(centre, radius / shrink), safe and safe.L)
        inside = gain is not None and task.region.contains(poles_of(task.poles, gain), 1e-5).all()
        return gain._replace(M=None) if gain and inside else None

    # A Riccati gain reflects a pole in the circle, well past it. So widen the circle as far as the poles allow.
    if safe is not None:
        yield least(attempt, radius / (1 + abs(centre)), 1.0, safe, lambda _: 0.01 * (1 - radius) + 1e-6)[0]


def gain_in_disc(task: Task, model: ErrorModel, disc: Disc) -> Gain | None:
    """The Riccati gain of the task's norm for the model that is scaled to the `disc`."""
    report("Riccati equation")
    if disc != (0.0, 1.0):
        model = slowed(model.in_disc(*disc), shares(disc[1])[1])
    if task.has_delays:
        return weighted_gain(model, 1e-4)
    if (kalman := h2_gain(model)) is None or task.request.norm != "hinf":
        return kalman
    found = hinf_gain(model, kalman)
    return found[0] if found else None


def main_disc(task: Task) -> Disc:
    """The one disc that stands for the region. With delays it must hold the origin."""
    region = task.region
    if region.is_disc or task.has_delays:
        return 0.0, max(region.radius_at(0.0), 0.0)
    return region.inner_discs()[0]


def shares(radius: float) -> tuple[float, ...]:
    """Margins to aim for, in turn. A fixed mode may leave room only for a small one."""
    return max(0.01 * (1 - radius), 1e-6), max(1e-4 * (1 - radius), 1e-7), 1e-9
