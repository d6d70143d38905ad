"""What a diagnoser can find and tell apart, before any data."""

from collections.abc import Sequence
from functools import cached_property
from textwrap import fill

import numpy as np
import scipy.linalg

from ...arrays import Array, Mask, frozen
from ...linalg.delay_series import product, response
from ...linalg.lagged import Lagged, added
from ...model.family import Family
from ...model.joint import joined
from ...model.noise import Noise
from ...model.nonlinear.equations import Equations
from ...model.plants import AnyPlant
from ...model.system import System, discretize
from ...structure.scaling import plant_scales, time_unit
from ...structure.wording import listed
from .faults import effect_of
from .sizes import StepTrials

_SHOWS = 1e-9  # in the scaled plant: the share of a fault's effect that others cannot mimic, below which it is rounding
_FREQUENCIES = np.array([0.003, 0.07, 0.4, 1.9])  # radians a sample. Any would do that are no zeros of the plant
_ON_PAPER = 30  # times the step that is detected: a pair that needs more to be told apart is pointed out


class Report:
    """It is for one linear plant: the plant itself, or its tangent at the `point` that is named."""

    def __init__(
        self, plant: AnyPlant, noise: Noise, faults: Sequence[str], x0: Array, false_alarm: float, window: int
    ) -> None:
        self._system, self._noise, self.point = _linear(plant, noise, x0)
        self._faults, self._window = faults, window
        self.detectable, self.isolable, tested = _structure(self._system, faults)
        # Any test may raise the alarm, so they share its probability. A tangent may lack tests that the plant has.
        self.probability = false_alarm / (2 * (len(faults) + 1 if self.point else max(tested, 1)))
        self._sizes: dict[bytes, tuple[Array, Array]] = {}

    @cached_property
    def _trials(self) -> StepTrials:
        return StepTrials(self._system, self._noise, self._faults, self._window, self.probability)

    def sizes(self, factors: Array) -> tuple[Array, Array]:
        """`smallest` and `smallest_apart`, for limits with these factors."""
        if (key := factors.tobytes()) not in self._sizes:
            count = len(self._faults)
            smallest, apart = np.full(count, np.inf), np.full((count, count), np.inf)
            for i in np.flatnonzero(self.detectable).tolist():
                shown = np.flatnonzero(self.isolable[i]).tolist()
                smallest[i], apart[i, shown] = self._trials.least_steps(i, shown, factors)
            self._sizes[key] = frozen(smallest), frozen(apart)
        return self._sizes[key]

    def text(self, factors: Array) -> str:
        """All of that, to be read."""
        (smallest, apart), names = self.sizes(factors), self._faults
        rows = [["Fault", "Detected from", *(f"Clears {name} from" for name in names)]]
        for i, name in enumerate(names):
            cells = ["" if i == j else _size(apart[i, j], self.isolable[i, j]) for j in range(len(names))]
            rows.append([name, _size(smallest[i], self.detectable[i]), *cells])
        if len(names) == 1:  # there is nothing to clear
            rows = [row[:2] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        notes = ["These are the least steps that do so within the window, in 9 runs of 10.", *self._notes(factors)]
        return "\n".join([*table, *(fill(note, 100) for note in notes)])

    def _notes(self, factors: Array) -> list[str]:
        (smallest, apart), names, notes = self.sizes(factors), self._faults, []
        if hidden := [name for name, shows in zip(names, self.detectable, strict=True) if not shows]:
            notes.append(f"The disturbances can mimic {listed(hidden)}, or the outputs show nothing of it.")
        for i, j in np.argwhere(self.detectable[:, None] & ~np.eye(len(names), dtype=bool)).tolist():
            if not self.isolable[i, j]:
                notes.append(f"A fault of {names[i]} always leaves {names[j]} a suspect too.")
            elif np.isfinite(apart[i, j]) and apart[i, j] > _ON_PAPER * smallest[i] > 0:
                notes.append(
                    f"A fault of {names[i]} differs from one of {names[j]} only on paper: that takes a step "
                    f"{apart[i, j] / smallest[i]:,.0f} times as large as is detected."
                )
        if self.point:
            notes.append(f"All this holds for the tangent at {self.point}.")
        if not self._system.dt:
            notes.append(f"The sizes are for samples that are {self._trials.dt:.3g} s apart.")
        return notes


def _size(step: float, is_possible: bool) -> str:
    if not is_possible:
        return "never"
    return f"{step:.3g}" if np.isfinite(step) else "only later"


def _linear(plant: AnyPlant, noise: Noise, x0: Array) -> tuple[System, Noise, str]:
    """A linear plant that stands for this one, its noise, and where it does so."""
    if isinstance(plant, System):
        return plant, noise, ""
    if isinstance(plant, Family):
        middle = int(np.ravel_multi_index([size // 2 for size in plant.shape], plant.shape)) if plant.shape else 0
        point = plant.label(middle) if plant.shape else "the operating point"
        return _closed(plant, plant.members[middle]), noise, point
    u = plant.as_point(None, "u", plant.inputs)
    values = ", ".join(
        f"{name}={value:g}" for name, value in zip((*plant.states, *plant.inputs), (*x0, *u), strict=True)
    )
    if plant.sampling and plant.sampling.is_white:
        return *discretize(Equations(**plant.arguments()).linearize(x0, u), _as_density(noise), plant.dt), values
    return plant.linearize(x0, u), noise, values


def _as_density(noise: Noise) -> Noise:
    return Noise(noise.Q, noise.R, density=True)


def _closed(family: Family, member: System) -> System:
    """A member with each curve as its tangent at the operating point."""
    if not family.curves:
        return member
    (A, B, C, D), into, of = member.lagged, family.curve_inputs, family.curve_arguments
    slopes = []
    for curve, argument in zip(family.curves.values(), member.operating_point["y"][of], strict=True):
        step = 1e-6 * np.ptp(curve.x)
        slopes.append(np.diff(curve(np.array([argument - step, argument + step]))).item() / (2 * step))

    def through_curves(drives: Lagged, readings: Lagged) -> Lagged:
        effects = {lag: matrix[:, into] * slopes for lag, matrix in drives.items()}
        return product(effects, {lag: matrix[of] for lag, matrix in readings.items()})

    closed = member.replace(
        A=added(A, through_curves(B, C)),
        B=added(B, through_curves(B, D)),
        C=added(C, through_curves(D, C)),
        D=added(D, through_curves(D, D)),
    )
    return family.loops.remaining(closed)


def _structure(system: System, faults: Sequence[str]) -> tuple[Mask, Mask, int]:
    """`detectable`, `isolable`, and how many members of the bank have anything to test.

    A fault shows in spite of some unknown signals if it raises the normal rank of the plant's system matrix with them:
    that is, if at almost every frequency its column is no combination of theirs and of the states'.
    """
    scales, (A, _, C, _) = plant_scales(system), system.lagged
    rows = np.r_[scales.equations, scales.outputs][:, None]
    if system.dt:
        s, shifts = 1j * _FREQUENCIES, np.exp(1j * _FREQUENCIES)
    else:
        s = shifts = 1j * _FREQUENCIES / time_unit(system)
        rows[: len(system.E)] /= time_unit(system)
    states = response(joined([A, C], axis=0), s)
    states[:, : len(system.E)] -= shifts[:, None, None] * system.E
    disturbances = [name for name in system.unknowns if name not in faults]
    columns = {
        name: response(joined([*effect_of(system, name)], axis=0), s) / rows for name in (*faults, *disturbances)
    }
    states = states * scales.states / rows

    def in_spite_of(names: list[str]) -> tuple[Mask, bool]:
        """Which faults show, and whether anything at all does."""
        shows, has_residual = np.zeros(len(faults), bool), True
        for k in range(len(s)):
            free = _unit_columns(np.hstack([states[k], *(columns[name][k] for name in names)]))
            residuals = scipy.linalg.null_space(free.conj().T, rcond=1e-12).conj().T
            effects = _unit_columns(np.hstack([columns[name][k] for name in faults]))
            shows |= np.linalg.norm(residuals @ effects, axis=0) > _SHOWS
            has_residual &= len(residuals) > 0
        return shows, has_residual

    found = [in_spite_of([*disturbances, *others]) for others in ([], *([name] for name in faults))]
    detectable, *isolable = (shows for shows, _ in found)
    return np.array(detectable), np.transpose(isolable), sum(has_residual for _, has_residual in found)


def _unit_columns(matrix: Array) -> Array:
    return matrix / np.linalg.norm(matrix, axis=0).clip(min=1e-300)
