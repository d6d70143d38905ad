"""Where the error's poles must lie."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InfeasibleError, InputError
from ...model.checks import as_array, as_choice, as_number
from ...runtime.observer.poles import damping_ratios, spiral_rate

Disc = tuple[float, float]  # a centre on the real axis, and a radius

_CORNERS = np.array([0, 0.03, 0.2, 0.6, 1.2, 2.1, np.pi])  # angles, of the polygon inside the spiral of least damping
_ANGLES = np.geomspace(1e-9, np.pi, 2000)
_SHARES = np.concatenate([np.linspace(0.05, 0.85, 9), 1 - np.geomspace(0.1, 1e-4, 10)])


@dataclass(frozen=True)
class Region:
    """The points inside the circle of radius `decay` and inside all the `discs`, with at least the `damping` ratio."""

    decay: float = 1.0
    discs: tuple[Disc, ...] = ()
    damping: float = 0.0

    @property
    def all_discs(self) -> list[Disc]:
        """The decay's disc, and then the others."""
        return [(0.0, self.decay), *self.discs]

    @property
    def is_disc(self) -> bool:
        """Whether the decay is all that is asked."""
        return not (self.discs or self.damping)

    def contains(self, poles: Array, slack: float = 1e-9) -> Mask:
        """Which of the `poles` are inside, by the relative `slack`."""
        inside = [np.abs(poles - centre) < radius * (1 - slack) for centre, radius in self.all_discs]
        return np.all([*inside, damping_ratios(poles) >= self.damping * (1 + slack)], axis=0)

    def inner_discs(self) -> list[Disc]:
        """Discs that fill much of the region, the largest first; none if it holds no real number."""
        low = max(centre - radius for centre, radius in self.all_discs)
        high = min(centre + radius for centre, radius in self.all_discs)
        if self.damping:
            low = max(low, self._spiral(_ANGLES)[-1].real)
        centres = [*(low + (high - low) * _SHARES), (low + high) / 2] if low < high else []
        return sorted(((float(centre), self.radius_at(centre)) for centre in centres), key=lambda disc: -disc[1])

    def radius_at(self, centre: float) -> float:
        """The radius of the largest disc about `centre` that the region holds."""
        radii = [radius - abs(centre - own) for own, radius in self.all_discs]
        if self.damping:
            radii.append(0.99 * np.abs(self._spiral(_ANGLES) - centre).min())
        return float(min(radii))

    def edges(self) -> list[tuple[complex, float]]:
        """`(normal, offset)` for a convex polygon, `Re(z / normal) < offset`, whose points have the damping."""
        corners = self._spiral(_CORNERS) if self.damping else np.zeros(0)
        normals = [(-1j * (b - a) / abs(b - a), a) for a, b in pairwise(corners) if abs(b - a) > 1e-9]
        return [(normal, float((corner / normal).real)) for normal, corner in normals]

    def _spiral(self, angles: Array) -> Array:
        return np.exp(angles * (1j - spiral_rate(self.damping)))

    def __str__(self) -> str:
        decay = [f"a decay of {self.decay:.8g}"] if self.decay < 1 or self.is_disc else []
        discs = [f"the disc of radius {radius:g} about {centre:g}" for centre, radius in self.discs]
        return " with ".join(decay + discs + [f"a damping ratio of {self.damping:g}"] * bool(self.damping))


def as_region(decay: Any, region: Any) -> Region:
    """The checked `decay` and `region` of a design."""
    rate = 1.0 if decay is None else as_number(decay, "decay")
    if not 0 < rate <= 1:
        raise InputError(
            f"decay is {rate:g}, but it bounds the error's spectral radius, so it is above 0 and at most 1. "
            "For a time constant of T seconds, give exp(-dt / T)."
        )
    if not isinstance(region := {} if region is None else region, Mapping):
        raise InputError('region must be a mapping such as {"discs": [(0.5, 0.3)], "damping": 0.7}.')
    given = {as_choice(key, "A key of region", ("discs", "damping")): v for key, v in region.items() if v is not None}
    damping = as_number(given.get("damping", 0.0), "region['damping']")
    if not 0 <= damping < 1:
        raise InputError(f"region['damping'] is {damping:g}; a least damping ratio is 0 or more, and below 1.")
    result = Region(rate, _as_discs(given.get("discs", [])), damping)
    if not result.inner_discs():
        raise InfeasibleError(
            f"No real pole meets {result} and is stable: these have no real number in common. "
            "The poles must lie in all of them at once, so widen or drop one."
        )
    return result


def _as_discs(value: Any) -> tuple[Disc, ...]:
    discs = as_array(value, "region['discs'], whose centres lie on the real axis,")
    if discs.size and (discs.ndim == 0 or discs.shape[-1] != 2 or (discs[..., 1] <= 0).any()):
        raise InputError(f"region['discs'] must be a list of (centre, radius), each radius above 0; got {value!r:.60}.")
    return tuple((float(centre), float(radius)) for centre, radius in discs.reshape(-1, 2))
