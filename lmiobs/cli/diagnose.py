"""Runs a diagnoser over one log, in bounded memory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..files.logs.reader import LogReader
from ..runtime.diagnosis.diagnoser import Diagnoser
from ..runtime.diagnosis.plot import plot_diagnosis
from ..runtime.diagnosis.result import Event, EventCollector
from ..runtime.status import Status

_PLOTTED_ROWS = 20_000
_DOUBTFUL = Status.NOT_CONVERGED | Status.UNCERTIFIED


class Watch:
    """Follows a log's diagnosis. It tells of each event as that ends, and keeps enough rows to plot."""

    def __init__(self, diagnoser: Diagnoser, tell: Callable[[str], None], *, plots: bool, status: bool) -> None:
        self._diagnoser, self._tell, self._plots, self._status = diagnoser, tell, plots, status
        self._collector = EventCollector(diagnoser.faults, diagnoser.window)
        self._events: list[Event] = []
        self._kept: list[dict[str, Any]] = []
        self._samples = self._alarms = self._doubtful = 0
        self._stride = 1

    def tables(self, reader: LogReader) -> Iterator[tuple[list[str], list[Any]]]:
        """For each block of the log, the names of the output's columns, and their contents."""
        latest: list[Any] = []

        def signals() -> Iterator[Any]:
            for log, stamps in reader:
                latest[:] = log.time, stamps
                yield log.y, log.u, {"p": log.p, "t": None if self._diagnoser.system.dt else log.time}

        for block in self._diagnoser.stream(signals()):
            block.time, stamps = latest
            self._count(block)
            columns = {name: rows for name, rows in block.columns().items() if self._status or name != "status"}
            cells = [(rows.astype(int) if rows.dtype == bool else rows)[:, None] for rows in columns.values()]
            if reader.time_label:
                yield [reader.time_label, *columns], [stamps, *cells]
            else:
                yield [*columns], cells
            self._announce(self._collector.add(block))
        self._announce(self._collector.close())

    def lines(self) -> list[str]:
        """The totals."""
        events = "1 event" if len(self._events) == 1 else f"{len(self._events):,} events"
        doubtful = f", {self._doubtful:,} off the grid or not solved accurately" if self._doubtful else ""
        return [f"{self._samples:,} samples, {self._alarms:,} with an alarm, in {events}{doubtful}"]

    def plot(self) -> Any:
        """The figure of `Diagnosis.plot`."""
        columns = self._joined()
        return plot_diagnosis(self._diagnoser.faults, columns["time"], columns, self._events)

    def _announce(self, events: list[Event]) -> None:
        self._events += events
        for event in events:
            self._tell(str(event))

    def _count(self, block: Any) -> None:
        if self._plots:
            rows = slice(-self._samples % self._stride, None, self._stride)
            self._kept.append({name: column[rows] for name, column in ({"time": block.time} | block.columns()).items()})
        self._samples += len(block.score)
        self._alarms += int(block.alarm.sum())
        self._doubtful += int(np.count_nonzero(block.status & _DOUBTFUL))
        while self._plots and self._samples > _PLOTTED_ROWS * self._stride:
            self._kept, self._stride = [{name: rows[::2] for name, rows in self._joined().items()}], 2 * self._stride

    def _joined(self) -> dict[str, Any]:
        return {name: np.concatenate([block[name] for block in self._kept]) for name in self._kept[0]}
