"""What is kept of a log's estimates as they stream by: totals to report, and enough rows to plot."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.bounds import Bounds
from ..model.nonlinear.angles import wrapped
from ..model.plants import AnyPlant, system_of
from ..runtime.estimate import Estimate, Status
from ..runtime.observer.loop import BoundedEstimate
from ..runtime.plots import plot_innovations, plot_states

_PLOTTED = ("x", "f", "std", "status", "innovation", "error_bound")
_PLOTTED_ROWS = 20_000
_MEANINGS = {
    Status.MISSING: "with an output missing",
    Status.UNDETERMINED: "with an entry left undetermined",
    Status.RELAXED: "with the bounds relaxed",
    Status.NOT_CONVERGED: "not solved accurately",
    Status.INCONSISTENT: "that contradict a noise-free equation",
    Status.UNCERTIFIED: "uncertified: out of range, faster than a rate, or in too long a gap",
}


class Tally:
    """Counts samples and flags, and sums the squared errors from `settle` seconds on."""

    def __init__(self, plant: AnyPlant, settle: float) -> None:
        system, self._angles = system_of(plant), getattr(plant, "angles", ())
        self._names, self._settle = (*system.states, *system.unknowns), settle
        self._dt, self._origin = system.dt, 0.0
        self._samples = 0
        self._flags: Counter[Status] = Counter()
        self._errors: dict[str, Array] = {}  # the sum of squares, and the count

    def add(self, estimate: Estimate, times: Array, truth: dict[str, Array]) -> None:
        """Count the next rows."""
        self._origin = self._origin if self._samples else times[0]
        elapsed = (self._samples + np.arange(len(times))) * self._dt if self._dt else times - self._origin
        start = np.count_nonzero(elapsed < self._settle * (1 - 1e-12))
        self._samples += len(estimate.x)
        self._flags.update({flag: int(np.count_nonzero(estimate.status & flag)) for flag in _MEANINGS})
        for name, values in zip(self._names, (*estimate.x.T, *estimate.f.T), strict=True):
            if name in truth:
                squares = wrapped((values - truth[name])[start:], [name], self._angles) ** 2
                sums = np.array([np.nansum(squares), np.count_nonzero(~np.isnan(squares))], dtype=np.float64)
                self._errors[name] = self._errors.get(name, 0) + sums

    def lines(self) -> Iterator[str]:
        """The report."""
        flagged = (f"{count:,} {_MEANINGS[flag]}" for flag, count in self._flags.items() if count)
        yield ", ".join([f"{self._samples:,} sample{'s' * (self._samples != 1)}", *flagged])
        if errors := [f"{name} {np.sqrt(total / count):.4g}" for name, (total, count) in self._errors.items() if count]:
            yield f"RMS error{f' after {self._settle:g} s' if self._settle > 0 else ''}: {', '.join(errors)}"


class Sketch:
    """Every row of a short log, and evenly spaced rows of a long one."""

    def __init__(self) -> None:
        self._blocks: list[dict[Any, Any]] = []
        self._seen, self._stride = 0, 1

    def add(self, estimate: Estimate, times: Array, truth: dict[str, Array]) -> None:
        """Keep some of the next rows."""
        self._system, self._truths = estimate.system, list(truth)
        columns: dict[Any, Any] = {name: getattr(estimate, name, None) for name in _PLOTTED}
        columns |= {"time": times} | {("true", name): values for name, values in truth.items()}
        kept = slice(-self._seen % self._stride, None, self._stride)
        self._blocks.append({key: np.array(rows[kept]) for key, rows in columns.items() if rows is not None})
        self._seen += len(times)
        while self._seen > _PLOTTED_ROWS * self._stride:
            self._blocks, self._stride = [{key: rows[::2] for key, rows in self._joined().items()}], 2 * self._stride

    def plot(self, bounds: Bounds | None) -> Any:
        """The figure of the estimates."""
        rows = self._joined()
        estimate = BoundedEstimate(
            self._system, rows["x"], rows["f"], None, rows["status"], None, rows.get("error_bound")
        )
        truth = {name: rows["true", name] for name in self._truths}
        return plot_states(estimate, rows.get("std"), truth, bounds, rows["time"], None)

    def plot_innovations(self) -> Any:
        """The figure of the innovations."""
        rows = self._joined()
        return plot_innovations(self._system, rows["innovation"], rows["time"])

    def _joined(self) -> dict[Any, Any]:
        return {key: np.concatenate([block[key] for block in self._blocks]) for key in self._blocks[0]}
