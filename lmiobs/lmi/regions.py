"""Where the error's poles must lie."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from .conditions import lag_weights
from .model import ErrorModel

_CORNERS = np.array([0, 0.03, 0.2, 0.6, 1.2, 2.1, np.pi])  # angles, of the polygon inside the spiral of least damping
_ANGLES = np.geomspace(1e-9, np.pi, 2000)  # at which the spiral is sampled, closely near z = 1 where it is narrow
# Where the centres of inner discs are tried, as shares of the real range: evenly, and then crowding its slow end.
_SHARES = np.concatenate([np.linspace(0.05, 0.85, 9), 1 - np.geomspace(0.1, 1e-4, 10)])


class Disc(NamedTuple):
    """A disc whose centre is real."""

    centre: float
    radius: float

    def in_time_unit(self, unit: float) -> "Disc":
        """The same continuous poles, with time counted in units of so many seconds."""
        return Disc(self.centre * unit, self.radius * unit)

    def normalised(self, model: ErrorModel) -> ErrorModel:
        """The discrete model that a gain makes stable when it puts the poles of this one inside."""
        weights = np.repeat(lag_weights(model.lags, self.radius, self.centre), len(model.A))
        with np.errstate(invalid="ignore"):
            A, C = (model.A - self.centre * np.eye(*model.A.shape)) * weights, model.C * weights
        return model._replace(A=A, C=C, T=model.T * weights if model.continuous else model.T, continuous=False)

    def depth(self, poles: Array) -> Array:
        """The stability margin of each pole, once normalised."""
        return 1 - np.abs(poles - self.centre) / self.radius


class HalfPlane(NamedTuple):
    """The points whose real part is below `-rate`."""

    rate: float

    def in_time_unit(self, unit: float) -> "HalfPlane":
        """The same poles, with time counted in units of so many seconds."""
        return HalfPlane(self.rate * unit)

    def normalised(self, model: ErrorModel) -> ErrorModel:
        """The model that a gain makes stable when it puts the poles of this one inside."""
        return model.with_margin(self.rate)

    def depth(self, poles: Array) -> Array:
        """The stability margin of each pole, once normalised."""
        return -np.real(poles) - self.rate


Part = Disc | HalfPlane


@dataclass(frozen=True)
class Region:
    """The points that are in the `first` part and in all the `discs`, with at least the `damping` ratio.

    The first part is the disc of the decay or, in continuous time, the half plane of the rate.
    """

    first: Part
    discs: tuple[Disc, ...] = ()
    damping: float = 0.0

    @property
    def continuous(self) -> bool:
        """Whether it is in the plane of `s`."""
        return isinstance(self.first, HalfPlane)

    @property
    def parts(self) -> list[Part]:
        """The first, and then the discs."""
        return [self.first, *self.discs]

    @property
    def stable(self) -> Part:
        """All the stable poles."""
        return HalfPlane(0.0) if self.continuous else Disc(0.0, 1.0)

    @property
    def is_simple(self) -> bool:
        """Whether the first part is all that is asked."""
        return not (self.discs or self.damping)

    def contains(self, poles: Array, slack: float = 1e-9) -> Mask:
        """Which of the `poles` are inside, by the relative `slack`."""
        inside = [part.depth(poles) > slack * getattr(part, "rate", 1) for part in self.parts]
        return np.all([*inside, damping_ratios(poles, self.continuous) >= self.damping * (1 + slack)], axis=0)

    def real_range(self) -> tuple[float, float]:
        """The ends of the real numbers that it holds."""
        ends = [(-np.inf, -P.rate) if isinstance(P, HalfPlane) else (P[0] - P[1], P[0] + P[1]) for P in self.parts]
        if self.damping and not self.continuous:
            ends.append((self._spiral(_ANGLES)[-1].real, 1.0))
        return max(low for low, _ in ends), min(high for _, high in ends)

    def inner_discs(self, reach: float = np.inf) -> list[Disc]:
        """Discs that fill much of the region, the largest first, with centres up to `reach` from its right end."""
        low, high = self.real_range()
        low = max(low, high - reach)
        centres = [*(low + (high - low) * _SHARES), (low + high) / 2] if low < high else []
        return sorted((Disc(float(centre), self.radius_at(centre)) for centre in centres), key=lambda disc: -disc[1])

    def radius_at(self, centre: float) -> float:
        """The radius of the largest disc about `centre` that the region holds."""
        radii = [part.depth(np.array(centre)) * getattr(part, "radius", 1) for part in self.parts]
        if self.damping and self.continuous:
            radii.append(-0.99 * centre * np.sqrt(1 - self.damping**2))
        elif self.damping:
            radii.append(0.99 * np.abs(self._spiral(_ANGLES) - centre).min())
        return float(min(radii))

    def damping_edges(self) -> list[tuple[complex, complex]]:
        """`(normal, corner)` of half planes `Re((z - corner) / normal) < 0` that imply the damping: the edge of the
        cone, or those of a polygon inside the spiral. Each is 1e-4 inside, for the solver's errors.
        """
        if not self.damping:
            return []
        if self.continuous:
            return [(complex(np.sqrt(1 - self.damping**2), self.damping + 1e-4), 0j)]
        corners = (1 - 1e-4) * self._spiral(_CORNERS)
        return [(-1j * (b - a) / abs(b - a), a) for a, b in pairwise(corners) if abs(b - a) > 1e-9]

    def _spiral(self, angles: Array) -> Array:
        return np.exp(angles * (1j - self.damping / np.sqrt(1 - self.damping**2)))

    def __str__(self) -> str:
        words = [f"the disc of radius {radius:g} about {centre:g}" for centre, radius in self.discs]
        if self.first != self.stable or self.is_simple:
            words.insert(0, f"a {'rate' if self.continuous else 'decay'} of {self.first[-1]:.8g}")
        if self.damping:
            words.append(f"a damping ratio of {self.damping:g}")
        return " with ".join(words)


def in_s_plane(poles: Array, continuous: bool) -> Array:
    """Continuous poles as they are, and for discrete ones those that they sample in a time of 1."""
    return poles if continuous else np.log(np.maximum(np.abs(poles), 1e-300)) + 1j * np.angle(poles)


def damping_ratios(poles: Array, continuous: bool = False) -> Array:
    """The damping ratio of each continuous pole, or of the one that a discrete pole samples; 1 at the origin of `z`."""
    logs = in_s_plane(poles, continuous)
    return -np.real(logs) / np.maximum(np.abs(logs), 1e-300)


def damped_decay(damping: float) -> float:
    """The decay that implies a damping ratio."""
    return float(np.exp(-np.pi * damping / np.sqrt(1 - damping**2)))
