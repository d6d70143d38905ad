"""The Riccati route: gains that need no solver. Each function yields the better ones first."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...runtime.observer.error import ErrorModel
from ..progress import report
from .doubling import h2_gain, hinf_gain, least
from .models import in_coordinates, slowed
from .region import Disc, Region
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
        yield from _moved(task.poles, start, region)
    disc = main_disc(task)
    for share in shares(disc[1]):
        report("Riccati equation")
        model = slowed(task.plain.in_disc(*disc), share)
        if (gain := weighted_gain(model, 0.02) if task.has_delays else h2_gain(model)) is not None:
            yield gain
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
        yield from _moved(task.poles, kalman, task.region)

    def attempt(shrink: float) -> Gain | None:
        gain = h2_gain(model.in_disc(centre, radius / shrink), safe and safe.L)
        return gain if gain is not None and task.region.contains(poles_of(task.poles, gain), 1e-5).all() else None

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
    return (hinf_gain(model, kalman) or [None])[0]


def main_disc(task: Task) -> Disc:
    """The one disc that stands for the region. With delays it must hold the origin."""
    region = task.region
    if region.is_disc or task.has_delays:
        return 0.0, max(region.radius_at(0.0), 0.0)
    return region.inner_discs()[0]


def shares(radius: float) -> tuple[float, ...]:
    """Margins to aim for, in turn. A fixed mode may leave room only for a small one."""
    return max(0.01 * (1 - radius), 1e-6), max(1e-4 * (1 - radius), 1e-7), 1e-9


def poles_of(model: ErrorModel, gain: Gain) -> Array:
    """The poles of a model without delays."""
    return np.linalg.eigvals(_local(model, gain)[0])


def _local(model: ErrorModel, gain: Gain) -> tuple[Array, Array]:
    """`A - K C` and `C`, in the gain's coordinates."""
    n = len(model.A)
    local = in_coordinates(model._replace(A=model.A - gain.K[:n] @ model.C), gain.L[:n, :n])
    return local.A, local.C


def _moved(model: ErrorModel, gain: Gain, region: Region) -> Iterator[Gain]:
    """Move only the poles that are outside, a pair at a time, each into the disc that takes the least gain."""
    (F, C), discs = _local(model, gain), region.inner_discs()
    sizes = np.linalg.norm(C, axis=1).clip(1e-300)
    C, change = C / sizes[:, None], np.zeros(C.T.shape)
    for _ in range(2 * len(F) + 1):
        poles = np.linalg.eigvals(F - change @ C)
        outside = poles[~region.contains(poles, 1e-6)]
        if not outside.size:
            K = gain.K.copy()
            K[: len(F)] += gain.L[: len(F), : len(F)] @ change / sizes
            yield gain._replace(K=K)
            return
        report(f"{outside.size} poles to move")
        if (step := _move(F - change @ C, C, outside[np.abs(outside).argmax()], discs)) is None:
            return
        change += step


def _move(F: Array, C: Array, pole: complex, discs: list[Disc]) -> Array | None:
    """The least change of gain that puts `pole`, its conjugate and any that coincide with them, in one of the discs."""
    try:
        T, V, count = scipy.linalg.schur(
            F, sort=lambda re, im: abs(complex(re, abs(im) - abs(pole.imag)) - pole.real) < 1e-5
        )
    except np.linalg.LinAlgError:
        return None
    V, p = V[:, :count], len(C)
    size = 0.01 / np.abs(C @ V).max(initial=1e-300)
    noise = size * np.eye(count, count + p), np.eye(p, count + p, count)
    part = ErrorModel(np.zeros(1, dtype=np.int64), T[:count, :count], noise[0], C @ V, noise[1], V[:0], noise[0][:0])
    part = part._replace(B=part.B * min(abs(1 - pole), 1))
    gains = [
        h2_gain(part.in_disc(centre, radius - 0.02 * min(radius, max(1 - abs(centre) - radius, 1e-3))))
        for centre, radius in discs
    ]
    return min((V @ gain.K for gain in gains if gain is not None), key=np.linalg.norm, default=None)
