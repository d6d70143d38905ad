"""Moves the poles that are outside a region and leaves the others, by a Schur method. For models without delays."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ....arrays import Array
from ....linalg.factors import divided, gramian_root, lower_root
from ....lmi.candidate import Gain
from ....lmi.model import ErrorModel
from ....lmi.regions import Region, in_s_plane
from ....runtime.observer.poles import eigenvalues

# Rules that are tried in turn. Which one leaves the poles least sensitive depends on the plant.
_DEPTHS = (0.3, 0.6, 0.1, 1.0)  # a pole from farther out goes deeper in, by such a power, so that the poles stay apart
_TURNS = (0.4, 0.2, 0.6, 0.1)  # shares of the way from the least damping ratio to 1


class _Rule(NamedTuple):
    """Which of the poles outside is moved next, and where to."""

    urgency: Callable[[Array], Array]
    target: Callable[[complex, Region, float], complex]


def poles_of(model: ErrorModel, gain: Gain) -> Array:
    """The poles of a model without delays."""
    return eigenvalues(_local(model, gain).A)


def _local(model: ErrorModel, gain: Gain) -> ErrorModel:
    """The model with `A - K C` for its `A`, in the gain's coordinates."""
    n = len(model.A)
    return model._replace(A=model.A - gain.K[:n] @ model.C).in_coordinates(gain.L[:n, :n])


def placed(model: ErrorModel, gain: Gain, region: Region) -> Iterator[Gain]:
    """Gains that result from moving one pair at a time, if that ends with all inside."""

    def frequency(poles: Array) -> Array:
        return np.abs(in_s_plane(poles, model.continuous))

    n = len(model.A)
    rules = [_Rule(np.abs, partial(_nearest, depth=depth)) for depth in _DEPTHS]
    if region.damping:
        rules += [_Rule(frequency, partial(_turned, share=share)) for share in _TURNS]
    for rule in rules:
        with suppress(np.linalg.LinAlgError):
            yield _all_moved(model, Gain(gain.K[:n], None, gain.L[:n, :n]), region, rule)


def _all_moved(model: ErrorModel, gain: Gain, region: Region, rule: _Rule) -> Gain:
    start = gain
    for _ in range(2 * len(model.A) + 1):
        _, F, _, C, *_ = _local(model, gain)
        poles = eigenvalues(F)
        if not (outside := poles[~region.contains(poles, 1e-6)]).size:
            return gain
        sizes, pole = np.linalg.norm(C, axis=1).clip(1e-300), outside[rule.urgency(outside).argmax()]
        unit = max(abs(pole), -region.real_range()[1]) if model.continuous else 1.0
        change = _move(F, C / sizes[:, None], pole, rule.target(complex(pole), region, unit), unit) / sizes
        # Go on in the coordinates of the new error's covariance, where its poles are least sensitive.
        K, seen = gain.K + gain.L @ change, np.linalg.norm(model.C @ start.L, axis=1)
        noise = divided(gain.L, np.hstack([unit * start.L, (K - start.K) * seen])) / np.sqrt(unit)
        gain = Gain(K, None, gain.L @ lower_root(gramian_root(F - change @ C, noise, model.continuous)))
    raise np.linalg.LinAlgError


def _move(F: Array, C: Array, pole: complex, target: complex, unit: float) -> Array:
    """A small change of gain that takes `pole`, and its conjugate, to the `target`."""

    def is_chosen(real: float, imaginary: float) -> bool:
        return abs(complex(real - pole.real, abs(imaginary) - abs(pole.imag))) < 1e-5 * unit

    T, V, _ = scipy.linalg.schur(F, sort=is_chosen)
    size = 2 if len(T) > 1 and T[1, 0] else 1
    T, V = T[:size, :size], V[:, :size]
    return V @ _gain_for(T, C @ V, target)


def _nearest(pole: complex, region: Region, unit: float, depth: float) -> complex:
    """A point just inside the nearest of the region's inner discs."""
    points = (_inside(pole, *disc, depth) for disc in region.inner_discs(4 * unit))
    return min(points, key=lambda point: abs(point - pole))


def _turned(pole: complex, region: Region, unit: float, share: float) -> complex:
    """A point of the same natural frequency and more damping. Many poles then stay as far apart as they were."""
    damping = region.damping + share * (1 - region.damping)
    direction = complex(-damping, np.sqrt(1 - damping**2))
    target = abs(pole) * direction if region.continuous else np.exp(abs(np.log(pole)) * direction)
    return target if pole.imag and region.contains(np.array(target)) else _nearest(pole, region, unit, share)


def _inside(pole: complex, centre: float, radius: float, depth: float) -> complex:
    """The point of the disc that `pole` is moved to."""
    radius -= 0.02 * min(radius, max(abs(1 - abs(centre) - radius), 1e-3))
    return centre + (pole - centre) * (radius / max(abs(pole - centre), radius)) ** (1 + depth)


def _gain_for(T: Array, C: Array, target: complex) -> Array:
    """The smaller of two gains that give a block of one or two rows the `target`: from one output, or from two."""
    U, values, Vh = np.linalg.svd(C, full_matrices=False)
    if not values.size or not values[0]:
        raise np.linalg.LinAlgError
    identity, row = np.eye(len(T)), values[0] * Vh[0]
    if len(T) == 1:
        return np.outer((T[0] - target.real) / row, U[:, 0])
    wanted = T @ T - 2 * target.real * T + abs(target) ** 2 * identity
    gains = [np.outer(wanted @ np.linalg.solve([row, row @ T], [0, 1]), U[:, 0])]  # Ackermann's formula
    if len(values) == 2 and values[1]:
        turn = T - T[0, 0] * identity  # a Schur block has equal diagonal entries
        after = target.real * identity + turn * abs(target.imag) / np.sqrt(-T[0, 1] * T[1, 0])
        gains.append((T - after) @ (Vh.T / values) @ U.T)
    return min(gains, key=np.linalg.norm)
