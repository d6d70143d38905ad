"""What a diagnoser returns."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array

_SUSPECTED = 0.75  # the share of an event's alarms at which a fault must be a suspect, to be one of the event


class Event(NamedTuple):
    """One spell of alarms.

    Attributes:
        start: The first sample with an alarm.
        end: The last one.
        suspects: The faults that explain it. There are none if no single fault does.
        size: For each of those, its median size.
        start_time: The time of the first sample, in seconds.
        end_time: That of the last.
    """

    start: int
    end: int
    suspects: tuple[str, ...]
    size: dict[str, float]
    start_time: float
    end_time: float

    def __str__(self) -> str:
        sizes = [f"{name} by {size:.3g}" if np.isfinite(size) else name for name, size in self.size.items()]
        cause = " or ".join(sizes) or "no single fault explains it"
        return (
            f"alarm from {self.start_time:.12g} to {self.end_time:.12g} s (samples {self.start} to {self.end}): {cause}"
        )


class Diagnosis:
    """A diagnoser's findings: for one sample from `step`, and with a row for each sample from `run`.

    Attributes:
        faults: The faults' names, in the order of the columns.
        alarm: Whether the data of the window no longer fit the healthy plant.
        suspects: For each fault, whether it alone could be the cause. All are False without an alarm.
        size: Each fault's mean over the window, were it the one; NaN where it cannot be told.
        score: The largest statistic over its limit. The alarm is raised above 1.
        residual: `y` less its prediction for the healthy plant.
        status: `Status` flags.
        time: In seconds.

    Examples:
        >>> import lmiobs
        >>> twins = lmiobs.System(0.9, C=[[1], [1]], outputs=["left", "right"])
        >>> diagnoser = lmiobs.design_diagnoser(twins, lmiobs.Noise(1e-4, 1e-2), ["left", "right"], window=5)
        >>> (event,) = diagnoser.run([[0, 0]] * 30 + [[0, 2]] * 30).events()
        >>> event.start, event.suspects
        (30, ('right',))
    """

    __slots__ = ("_report", "_window", "faults", "index", "residual", "status", "time")

    def __init__(
        self, faults: tuple[str, ...], window: int, report: Array, residual: Array, status: Any, time: Any
    ) -> None:
        self.faults, self._window, self._report = faults, window, report
        self.residual, self.status, self.time, self.index = residual, status, time, None

    @property
    def score(self) -> Any:
        """The largest statistic over its limit."""
        return self._report[:, 0] if self._report.ndim == 2 else float(self._report[0])

    @property
    def alarm(self) -> Any:
        """Whether the alarm is raised."""
        return self.score > 1

    @property
    def suspects(self) -> Any:
        """For each fault, whether it alone could be the cause."""
        return self._report[..., 1 : 1 + len(self.faults)] > 0

    @property
    def size(self) -> Array:
        """Each fault's mean over the window, were it the one."""
        return self._report[..., 1 + len(self.faults) : 1 + 2 * len(self.faults)]

    @property
    def ratios(self) -> Array:
        """Each test's statistic over its limit: two for the healthy plant, and then two for each fault."""
        return self._report[..., 1 + 2 * len(self.faults) :]

    def events(self) -> list[Event]:
        """The spells of alarms. Alarms that are less than a window apart belong to one event."""
        collector = EventCollector(self.faults, self._window)
        return [*collector.add(self), *collector.close()]

    def to_frame(self) -> Any:
        """A pandas frame of the alarm, the score, each fault's `_suspect` and `_size`, and the status."""
        import pandas as pd

        return pd.DataFrame(self.columns(), self.index)

    def columns(self) -> dict[str, Any]:
        """The columns of `to_frame`, by name."""
        suspects, size = np.atleast_2d(self.suspects), np.atleast_2d(self.size)
        columns = {"alarm": np.atleast_1d(self.alarm), "score": np.atleast_1d(self.score)}
        columns |= {f"{name}_suspect": suspects[:, j] for j, name in enumerate(self.faults)}
        columns |= {f"{name}_size": size[:, j] for j, name in enumerate(self.faults)}
        return columns | {"status": np.atleast_1d(self.status)}

    def plot(self) -> Any:
        """A Matplotlib figure of the score against its limit, and of each fault's size while it is a suspect."""
        from .plot import plot_diagnosis

        return plot_diagnosis(self.faults, np.atleast_1d(self.time), self.columns(), self.events())

    def __repr__(self) -> str:
        if self._report.ndim == 1:
            named = ", ".join(name for name, is_suspect in zip(self.faults, self.suspects, strict=True) if is_suspect)
            finding = f"alarm, suspects: {named or 'none'}" if self.alarm else "no alarm"
            return f"<Diagnosis: {finding}, score {self.score:.3g}>"
        return f"<Diagnosis: {len(self.score):,} samples, {self.alarm.sum():,} alarms, {len(self.events())} events>"


class EventCollector:
    """Finds the events in a log that comes block by block. It keeps only the alarms of the event that is still open."""

    def __init__(self, faults: tuple[str, ...], window: int) -> None:
        self._faults, self._window, self._seen = faults, window, 0
        self._open: list[Array] = []  # rows of the sample, its time, the suspects and the sizes

    def add(self, block: Diagnosis) -> list[Event]:
        """The events that have ended by the end of the next `block`."""
        alarm, events = np.atleast_1d(block.alarm), []
        samples = self._seen + np.arange(len(alarm))
        rows = np.column_stack([samples, block.time, np.atleast_2d(block.suspects), np.atleast_2d(block.size)])[alarm]
        self._seen += len(alarm)
        last = self._open[-1][-1, 0] if self._open else -np.inf
        first, *later = np.split(rows, np.flatnonzero(np.diff(rows[:, 0], prepend=last) > self._window))
        if len(first):
            self._open.append(first)
        for spell in later:
            events += self.close()
            self._open.append(spell)
        if self._open and self._seen - self._open[-1][-1, 0] > self._window:
            events += self.close()
        return events

    def close(self) -> list[Event]:
        """The event that is still open, if one is."""
        if not self._open:
            return []
        rows, self._open = np.vstack(self._open), []
        (start, start_time), (end, end_time) = rows[0, :2], rows[-1, :2]
        suspects, sizes = np.hsplit(rows[:, 2:], 2)
        size = {}
        for j in np.flatnonzero(suspects.mean(axis=0) >= _SUSPECTED):
            known = sizes[np.isfinite(sizes[:, j]), j]
            size[self._faults[j]] = float(np.median(known)) if len(known) else np.nan
        return [Event(int(start), int(end), tuple(size), size, float(start_time), float(end_time))]
