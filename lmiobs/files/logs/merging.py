"""Joins readings that have times of their own, from several files or a long table, into rows."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError
from ...model.clock import common_seconds
from .request import Request
from .source import Series, require_rising


def merge(series: list[Series], names: Sequence[str]) -> tuple[Array, Array]:
    """The times, and a column for each of `names`, with NaN where it was not read.

    Readings at one time share a row. A signal that is read twice at a time gets a second row.
    """
    clocks = {id(each.stamps): each for each in series}  # the signals of one file share their stamps
    seconds = dict(zip(clocks, common_seconds([(each.clock, each.stamps) for each in clocks.values()]), strict=True))
    for key, each in clocks.items():
        if each.is_sorted:
            require_rising(np.diff(seconds[key], prepend=-np.inf), each.stamps.lines)
    keys, values = [], []
    for name in names:
        own = [each for each in series if each.name == name]
        times = np.concatenate([seconds[id(each.stamps)] for each in own])
        order = np.argsort(times, kind="stable")
        repeat = np.arange(len(times)) - np.searchsorted(times[order], times[order])
        keys.append(times[order] + 1j * repeat)  # complex numbers sort by their real part first
        values.append(np.concatenate([each.values for each in own])[order])
    rows = np.unique(np.concatenate(keys))
    table = np.full((len(rows), len(names)), np.nan)
    for column, key, readings in zip(table.T, keys, values, strict=True):
        column[np.searchsorted(rows, key)] = readings
    return rows.real.copy(), table


class Holder:
    """Gives the inputs and parameters a value in the rows that have no reading of them."""

    def __init__(self, request: Request) -> None:
        self._request, self._last = request, np.full(len(request.held), np.nan)

    def filled(self, times: Array, values: Array, *, whole: bool) -> Array:
        """The next rows. Only the `whole` of a log can be filled along straight lines."""
        request = self._request
        for i, name in enumerate(request.held):
            column = values[:, i]
            read = np.flatnonzero(~np.isnan(column))
            if len(read) < len(column):
                column[:] = self._between(name, times, column, read, self._last[i], whole)
            self._last[i] = column[-1]
        return values

    def _between(self, name: str, times: Array, column: Array, read: Indices, last: float, whole: bool) -> Array:
        if np.isnan(last):
            if not len(read):
                raise InputError(f"The log has no reading of {name!r} at its start. Fill it in.")
            if times[read[0]] > times[0]:
                late = times[read[0]] - times[0]
                self._request.report(
                    f"{name!r} is first read {late:.6g} s into the log. That value is used until then."
                )
            last = column[read[0]]
        if self._request.hold == "linear" and name in self._request.system.inputs:
            if not whole:
                raise InputError(f"{name!r} has empty cells. To fill them along straight lines, add --merge.")
            return np.where(np.isnan(column), np.interp(times, times[read], column[read]), column)
        return np.r_[last, column[read]][np.searchsorted(read, np.arange(len(column)), side="right")]
