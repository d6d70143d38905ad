"""Moves the rows that `step` returns to the samples they estimate."""

from typing import Any

import numpy as np

from ..arrays import Array
from .estimate import DeferredCovariance, Estimate, Status


class Aligner:
    """Takes blocks of lagged rows, and gives back each sample's row once all of its parts have arrived.

    `first` holds, for a predictor, the `x` and `cov` of sample 0, which no step returns.
    """

    def __init__(self, lag: int, f_lag: int, first: dict[str, Array]) -> None:
        self._skip = {"x": max(lag, 0), "cov": max(lag, 0), "f": f_lag, "f_std": f_lag}
        self._waiting: dict[str, Any] = {name: row[None] for name, row in first.items()}

    def push(self, block: Estimate, last: bool) -> Estimate:
        """The rows that `block` completes; if it is the `last`, all that remain, with NaN for what never came."""
        names = ("x", "f", "cov", "status", *block._extras)
        columns = {name: self._joined(name, rows) for name in names if (rows := block._column(name)) is not None}
        count = len(columns["status"]) if last else min(len(rows) for rows in columns.values())
        self._waiting = {name: rows[count:].copy() for name, rows in columns.items()}
        ready: dict[str, Any] = {name: _padded(rows[:count], count) for name, rows in columns.items()}
        ready["status"] &= ~int(Status.UNDETERMINED)
        for name in ("x", "f"):
            if ready[name].size and np.isnan(ready[name].max()):  # the quickest test for any NaN
                ready["status"][np.isnan(ready[name]).any(axis=1)] |= Status.UNDETERMINED
        result: Any = type(block)
        return result(block.system, *(ready.get(name) for name in names))

    def _joined(self, name: str, rows: Any) -> Any:
        if skip := min(self._skip.get(name, 0), len(rows)):
            self._skip[name] -= skip
            rows = rows[skip:]
        waiting = self._waiting.get(name, ())
        if not len(waiting):
            return rows
        if waiting.ndim != rows.ndim:  # covariances, of which some are deferred
            waiting, rows = _as_deferred(waiting), _as_deferred(rows)
        return np.concatenate([waiting, rows])


class _GivenCovariance(DeferredCovariance):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix

    def matrix(self) -> Array:
        return self._matrix


def _as_deferred(covariances: Any) -> Any:
    if covariances.dtype == object:
        return covariances
    return np.array([_GivenCovariance(matrix) for matrix in covariances], dtype=object)


def _padded(rows: Array, count: int) -> Array:
    if len(rows) == count:
        return rows
    return np.concatenate([rows, np.full((count - len(rows), *rows.shape[1:]), np.nan)])
