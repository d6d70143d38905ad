"""Puts a log's rows on the plant's sampling grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array
from ...errors import InputError

_BLOCK = 2**14  # rows
_MAX_GAP = 10**7  # samples
_ROUNDING = 1e-6  # of dt


class Resampler:
    """Gives a row every `dt` from the first time on. Of rows with the same time, the last counts.

    Inputs are those of the nearest row, and are held through a gap. Other columns are interpolated between rows up to
    1.5 dt apart; in a longer gap they are those of a row within half of dt, and otherwise missing.
    """

    def __init__(self, dt: float, inputs: int) -> None:
        self._dt, self._inputs = dt, inputs
        self._start, self._next = 0.0, 0
        self._times, self._rows = np.empty(0), np.empty((0, 0))  # in samples; those that later ones still need

    def take(self, times: Array, rows: Array, lines: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        """The times and rows that are settled once these have been seen."""
        if not len(self._times):
            self._start, self._rows = times[0], rows[:0]
        samples = (times - self._start) / self._dt
        slack = _ROUNDING + 4 * np.spacing(np.abs(times)) / self._dt
        samples = np.r_[self._times, np.where(np.abs(samples - samples.round()) < slack, samples.round(), samples)]
        steps = np.diff(samples)
        for row in np.flatnonzero((steps < 0) | ~(steps <= _MAX_GAP))[:1]:
            raise InputError(
                f"Line {lines[row + 1 - len(self._times)]}: the time moves by {steps[row] * self._dt:.6g} s, which "
                "cannot be resampled. Sort the log by time, or split it there."
            )
        last = np.r_[steps > 0, True]
        self._times, self._rows = samples[last], np.vstack([self._rows, rows])[last]
        # The newest row may yet be repeated, so only what lies before the one before it is settled.
        if len(self._times) > 1:
            yield from self._until(self._times[-2])
        self._times, self._rows = self._times[-2:], self._rows[-2:]

    def finish(self) -> Iterator[tuple[Array, Array]]:
        """The rest, up to the last time and its jitter."""
        if len(self._times):
            yield from self._until(self._times[-1] + 0.49 * min(np.ptp(self._times), 1.0))

    def _until(self, end: float) -> Iterator[tuple[Array, Array]]:
        while self._next <= end:
            grid = np.arange(self._next, min(self._next + _BLOCK, int(end) + 1), dtype=float)
            self._next += len(grid)
            yield self._start + grid * self._dt, self._at(grid)

    def _at(self, grid: Array) -> Array:
        times, rows = self._times, self._rows
        before = np.searchsorted(times, grid, side="right") - 1
        after = np.minimum(before + 1, len(times) - 1)
        since, until, span = grid - times[before], np.abs(times[after] - grid), times[after] - times[before]
        near = np.minimum(since, until) <= 0.5
        values = rows[np.where(near & (until < since), after, before)]
        share = np.divide(since, span, out=np.zeros_like(span), where=span > 0)[:, None]
        between = rows[before] + share * (rows[after] - rows[before])
        measured = np.where((span <= 1.5)[:, None] & np.isfinite(between), between, values)
        measured[~near & (span > 1.5)] = np.nan
        return np.hstack([values[:, : self._inputs], measured[:, self._inputs :]])
