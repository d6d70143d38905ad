"""Puts a log's rows on the plant's sampling grid."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError
from .request import Request

_BLOCK = 2**14  # rows
_MAX_GAP = 10**7  # samples
_ROUNDING = 1e-6  # of dt
_REACH = 1.5  # samples: the widest gap that is interpolated


class Resampler:
    """Gives a row every `dt` from the first time on, each column from its own readings.

    Of readings at one time, the last counts. An input is its nearest reading, and is held through a gap. Another
    column is interpolated between readings up to 1.5 dt apart; in a longer gap it is a reading within half of dt, or
    else missing.
    """

    def __init__(self, request: Request, names: Sequence[str]) -> None:
        self._request, self._dt = request, request.system.dt
        self._start, self._next = 0.0, 0
        self._newest = np.empty(0)  # the last two distinct times, in samples
        self._columns = {name: _Readings(name in request.held) for name in names}

    def take(self, times: Array, rows: Array, lines: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        """The times and rows that are settled once these have been seen."""
        if not len(self._newest):
            self._start = times[0]
        samples = (times - self._start) / self._dt
        slack = _ROUNDING + 4 * np.spacing(np.abs(times)) / self._dt
        samples = np.where(np.abs(samples - samples.round()) < slack, samples.round(), samples)
        steps = np.diff(samples, prepend=self._newest[-1] if len(self._newest) else 0.0)
        if not (is_usable := (steps >= 0) & (steps <= _MAX_GAP)).all():
            row = int(is_usable.argmin())
            raise InputError(
                f"Line {lines[row]}: the time moves by {steps[row] * self._dt:.6g} s, which "
                "cannot be resampled. Sort the log by time, or split it there."
            )
        self._newest = np.unique(np.r_[self._newest, samples])[-2:]
        for column, values in zip(self._columns.values(), rows.T, strict=True):
            column.add(samples, values)
        yield from self._until(min(column.settled(self._newest[-1]) for column in self._columns.values()))

    def finish(self) -> Iterator[tuple[Array, Array]]:
        """The rest, up to the last time and its jitter. Then reports the readings that no row has used."""
        for name, column in self._columns.items():
            if column.held and not len(column.times):
                raise InputError(f"The log has no reading of {name!r}. Fill it in.")
        yield from self._until(self._newest[-1] + 0.49 * min(np.ptp(self._newest), 1.0))
        dropped = {name: self._columns[name].dropped() for name in self._request.signals}
        if counts := [f"{count:,} of {name}" for name, count in dropped.items() if count]:
            self._request.report(
                f"Resampling leaves readings unused: {', '.join(counts)}. A continuous design (dt = 0) would use all."
            )

    def _until(self, end: float) -> Iterator[tuple[Array, Array]]:
        while self._next <= end:
            grid = np.arange(self._next, min(self._next + _BLOCK, int(end) + 1), dtype=float)
            for name, column in self._columns.items():
                if not self._next and column.held and column.times[0] > 0.5:
                    late = column.times[0] * self._dt
                    self._request.report(
                        f"{name!r} is first read {late:.6g} s into the log. That value is used until then."
                    )
            self._next += len(grid)
            yield self._start + grid * self._dt, np.column_stack([column.at(grid) for column in self._columns.values()])


class _Readings:
    """Those readings of one column that later rows may need. Times are in samples."""

    def __init__(self, held: bool) -> None:
        self.held = held
        self.times, self._values, self._used = np.empty(0), np.empty(0), np.empty(0, bool)
        self._dropped = 0

    def add(self, times: Array, values: Array) -> None:
        read = ~np.isnan(values)
        self.times, self._values = np.r_[self.times, times[read]], np.r_[self._values, values[read]]
        self._used = np.r_[self._used, np.zeros(read.sum(), bool)]
        self._keep(np.diff(self.times, append=np.inf) > 0)

    def settled(self, newest: float) -> float:
        """The time up to which no further reading can change a row. One at the `newest` time may yet be repeated."""
        earlier = self.times[self.times < newest]
        if not len(earlier):
            return -np.inf if self.held else newest - _REACH - _ROUNDING
        return max(earlier[-1], newest - _REACH - _ROUNDING)

    def at(self, grid: Array) -> Array:
        if not len(times := self.times):
            return np.full(len(grid), np.nan)
        after = np.searchsorted(times, grid, side="right")
        before, after = (after - 1).clip(min=0), after.clip(max=len(times) - 1)
        since, until, span = np.abs(grid - times[before]), np.abs(times[after] - grid), times[after] - times[before]
        near = np.minimum(since, until) <= 0.5
        between = (span > 0) & (span <= _REACH) & (since > 0) & (not self.held)
        chosen = np.where(near & (until < since), after, before)
        line = self._values[before] + since / np.where(between, span, 1.0) * (
            self._values[after] - self._values[before]
        )
        values = np.where(between, line, np.where(near | self.held, self._values[chosen], np.nan))
        self._used[np.r_[before[between], after[between], chosen[near | self.held]]] = True
        self._keep(np.arange(len(times)) >= before[-1])
        return values

    def dropped(self) -> int:
        return self._dropped + int((~self._used).sum())

    def _keep(self, kept: Mask) -> None:
        self._dropped += int((~self._used[~kept]).sum())
        self.times, self._values, self._used = self.times[kept], self._values[kept], self._used[kept]
