"""The one parser of a column of times, for files, frames and `t=` alike.

It uses all of each cell and of the header, and decides once for the whole column. What it cannot tell, it asks.
"""

import re
from collections.abc import Callable, Sequence
from datetime import date
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError
from .stamps import DATES, DAY, TIMES_OF_DAY, ZONED_DATES, looks_like_stamp, read_stamp
from .time_format import ORDERS, TimeFormat, seconds_per
from .time_numbers import PACKED, doubts

NUMBERS = "numbers"
_NEAR = 3 * 3600  # seconds: two stamps this close follow on, whatever the log's rate
_DURATION = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?) ?([^\W\d]+)")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z?)")
# In a header: a pattern of dates that is none of the usual ones, or a place whose clocks may change to summer time.
_BEARS_ON_DATES = re.compile(r"(?i:yy)|\b(?:Africa|America|Asia|Atlantic|Australia|Canada|Europe|Pacific|US)/")
_PATTERNS = {"YMD": "YY/MM/DD", "DMY": "DD/MM/YYYY", "MDY": "MM/DD/YYYY"}
_MARCH_1 = (date(2000, 3, 1) - date(1970, 1, 1)).days * DAY  # of the leap year in which dates without a year are read


class Cells(Protocol):
    """A column of text, which can point at one of its cells."""

    @property
    def label(self) -> str: ...
    @property
    def cells(self) -> Sequence[str]: ...
    def fault(self, row: int, problem: str) -> InputError: ...
    def _replace(self, *, cells: Sequence[str]) -> Self: ...


class OpenOrder(InputError):
    """The dates so far can be read in two ways. Later rows may yet tell which."""


class Moments(NamedTuple):
    """Stamps as whole seconds, with a column for each of the `ORDERS`, and nanoseconds."""

    seconds: Array  # NaN where a date cannot be read in that order
    nanoseconds: Array

    def since(self, origin: "Moments") -> Array:
        """The seconds since one moment. Counted in nanoseconds, they are exact for a hundred days."""
        nanoseconds = (self.seconds - origin.seconds) * 1e9 + (self.nanoseconds - origin.nanoseconds)[:, None]
        return nanoseconds / 1e9

    def rows(self, rows: Any) -> "Moments":
        """Some of them."""
        return Moments(self.seconds[rows], self.nanoseconds[rows])


def _joined(parts: Sequence[Moments]) -> Moments:
    return Moments(*map(np.concatenate, zip(*parts, strict=True)))


class Remedies(NamedTuple):
    """What a message advises. In `state`, {} stands for an example of a format."""

    state: str
    mend: str


class Clock:
    """Reads one column, block by block. Numbers and durations stay as they are, and stamps count from the first.

    `dt` is the step that the rows should have, or 0. With `report`, a unit that is in doubt is questioned; without,
    the caller will check the steps against `dt`. `numbers` reads cells that are plain numbers.
    """

    def __init__(
        self,
        stated: TimeFormat,
        dt: float,
        remedies: Remedies,
        numbers: Callable[[Any], Array],
        report: Callable[[str], None] | None,
    ) -> None:
        self.stated, self.dt, self._remedies, self._numbers, self._report = stated, dt, remedies, numbers, report
        self.first, self.kind = "", ""  # the first cell, which shows the kind of all
        self.orders: Mask = np.ones(len(ORDERS), bool)  # those in which every date so far can be read
        self.origin: Moments | None = None
        self._last: Moments | None = None
        self._last_of_day = 0.0, 0.0, 0.0  # the last time of day as written, its period, and what was added to it
        self._questioned = False

    @property
    def has_plain_numbers(self) -> bool:
        """Whether the cells are numbers that take their unit from the header."""
        return self.kind == NUMBERS and not _duration(self.first)

    def seconds(self, column: Cells) -> Array:
        """The time of each of the next rows. After an `OpenOrder`, give the same rows again with more after them."""
        if self.kind_of(column) == NUMBERS:
            return self._counted(column)
        moments = self.moments(column)
        origin = self.origin or moments.rows([0])
        both = _joined([origin, self._last or origin, moments])
        self.orders = _chosen(self, column, both, self.orders, in_order=True)
        self.origin, self._last = origin, moments.rows([-1])
        return moments.since(origin)[:, self.orders.argmax()]

    def kind_of(self, column: Cells) -> str:
        """What the column's times are, which its first cell shows."""
        if not self.kind:
            self.first = first = column.cells[0].strip()
            is_compact = self.stated.order == "YMD" and PACKED.fullmatch(first)
            if not is_compact and (_duration(first) or not looks_like_stamp(first)):
                self.kind = NUMBERS
            elif stamp := read_stamp(first, self.stated.leading):
                self.kind = stamp.kind
            else:
                raise self.no_time(column, 0)
        return self.kind

    def scaled(self, numbers: Array, column: Cells) -> Array:
        """Plain numbers as seconds. `column` needs only its first cell."""
        if self._report and self.stated.unit is None and not self._questioned:
            self._question_unit(numbers, column, self._report)
        self._questioned = True
        return numbers * (self.stated.unit or 1.0)

    def moments(self, column: Cells) -> Moments:
        """The stamps in every order that they allow."""
        if self._report and not self._questioned and _BEARS_ON_DATES.search(self.stated.puzzle):
            doubt = column.fault(
                0, f"is read without the header's {self.stated.puzzle!r:.40}, which is not understood."
            )
            self._report(f"{doubt} Write the dates as in 2024-01-31 12:00:00+01:00.")
            self._questioned = True
        if (moments := _plain_iso(column.cells, self.kind)) is not None:
            return moments
        stamps = []
        for row, cell in enumerate(column.cells):
            stamp = read_stamp(cell.strip(), self.stated.leading)
            if stamp is None or all(day != day for day in stamp.days):
                raise self.no_time(column, row)
            if stamp.kind != self.kind:
                raise column.fault(
                    row, f"does not go with {self.first!r}: the column has {self.kind}, and {stamp.kind}. Use one kind."
                )
            stamps.append(stamp)
        _, days, within, nanoseconds, periods, has_year, is_bare = map(np.array, zip(*stamps, strict=True))
        seconds = days.astype(float) * DAY + within[:, None]
        if self.stated.order:
            seconds = np.repeat(seconds[:, [ORDERS.index(self.stated.order)]], len(ORDERS), axis=1)
        if is_bare[0] and self._report and not self._questioned:
            self._question_pair(column, within, self._report)
        self._questioned = True
        if self.kind.startswith(TIMES_OF_DAY):
            seconds += self._passed_midnights(seconds[:, 0], periods)[:, None]
        if not has_year.all():
            self._require_no_leap_day(column, seconds)
        return Moments(seconds, nanoseconds.astype(float))

    def no_time(self, column: Cells, row: int) -> InputError:
        """The error for a cell that cannot be read."""
        return column.fault(row, f"is not a time. {self._remedies.mend}")

    def ask(self, example: str) -> str:
        """The advice to state a unit or a format, such as `example`."""
        return self._remedies.state.format(example)

    def _counted(self, column: Cells) -> Array:
        if _duration(self.first):
            parts = [_duration(cell.strip()) or ("nan", 1.0) for cell in column.cells]
            times = self._numbers(column._replace(cells=[number for number, _ in parts])) * [unit for _, unit in parts]
        else:
            times = self._numbers(column)
        if not (is_time := np.isfinite(times)).all():
            raise self.no_time(column, int(is_time.argmin()))
        return self.scaled(times, column) if self.has_plain_numbers else times

    def _passed_midnights(self, seconds: Array, periods: Array) -> Array:
        """What to add to times of day, which start again at midnight. A step back of under 12 hours is no midnight."""
        last, period, passed = self._last_of_day if self._last else (seconds[0], 0.0, 0.0)
        periods = np.r_[period, periods]
        starts_again = np.diff(seconds, prepend=last) < -periods[:-1] / 2
        added = passed + np.cumsum(np.where(starts_again, periods[:-1], 0))
        self._last_of_day = seconds[-1], periods[-1], added[-1]
        return added

    def _require_no_leap_day(self, column: Cells, seconds: Array) -> None:
        """Without a year, the step from February to March is unknown, unless the log has a 29th of February."""
        if self._last is not None:
            seconds = np.vstack([self._last.seconds, seconds])
        seconds = seconds[:, np.isfinite(seconds).all(axis=0)]
        passes = (seconds[:-1] < _MARCH_1 - DAY) & (seconds[1:] >= _MARCH_1)
        if passes.size and passes.any(axis=0).all():
            row = int(passes[:, 0].argmax()) + (self._last is None)
            raise column.fault(row, "has no year, so the length of its February is unknown. Add the year.")

    def _question_unit(self, numbers: Array, column: Cells, report: Callable[[str], None]) -> None:
        """Numbers are seconds, unless the header says something else, or they look like another kind of clock."""
        remedy = self.ask("ms")
        if self.stated.puzzle:
            raise column.fault(0, f"has no known unit, since {self.stated.puzzle!r:.40} is not understood. {remedy}")
        if self.stated.order or self.stated.leading:
            raise column.fault(0, f"is a plain number, though the header gives a pattern of dates or times. {remedy}")
        for problem, is_grave in doubts(numbers, column.label, self.ask):
            if is_grave:
                raise column.fault(0, problem)
            report(str(column.fault(0, problem)))

    def _question_pair(self, column: Cells, seconds: Array, report: Callable[[str], None]) -> None:
        doubt = column.fault(0, f"may be hours and minutes, or minutes and seconds. {self.ask('mm:ss')}")
        if seconds.max() > DAY:
            raise doubt
        report(f"{doubt} It is taken as hours and minutes.")


def common_seconds(columns: Sequence[tuple[Clock, Cells]]) -> list[Array]:
    """The times of several columns of one run, in any order. Stamps count from the earliest of them all."""
    kinds = sorted({clock.kind_of(column) for clock, column in columns})
    if len(kinds) > 1:
        first, second = (kind.replace(DATES, "dates") for kind in kinds[:2])
        raise InputError(f"The logs cannot be merged, since one has {first} and another {second} for its times.")
    if kinds == [NUMBERS]:  # equal times must stay equal, whatever their units were
        return [
            np.array([float(f"{time:.15g}") for time in clock.seconds(column).tolist()]) for clock, column in columns
        ]
    parts = [clock.moments(column) for clock, column in columns]
    if kinds[0].startswith(TIMES_OF_DAY):
        latest = max(part.seconds[0, 0] for part in parts)
        for part in parts:
            # It starts over 12 hours before another, and ends before that starts: midnight came between the two.
            if part.seconds[0, 0] < latest - DAY / 2 and part.seconds.max() < latest < DAY:
                part.seconds[:] += DAY
    orders = np.ones(len(ORDERS), bool)
    for (clock, column), part in zip(columns, parts, strict=True):
        orders = _possible(clock, column, part, orders)
    clock, column = next(
        (pair for pair, part in zip(columns, parts, strict=True) if _is_open(part, orders)), columns[0]
    )
    whole = _joined(parts)
    order = _chosen(clock, column, whole, orders, in_order=False).argmax()
    origin = whole.rows([np.lexsort((whole.nanoseconds, whole.seconds[:, order]))[0]])
    for clock, _ in columns:
        clock.origin, clock.orders = origin, np.arange(len(ORDERS)) == order
    return [part.since(origin)[:, order] for part in parts]


def _is_open(moments: Moments, orders: Mask) -> bool:
    return bool(np.ptp(moments.seconds[:, orders], axis=1).any())


def _possible(clock: Clock, column: Cells, moments: Moments, orders: Mask) -> Mask:
    """Those of the `orders` in which every date exists. The `moments` end with those of the `column`."""
    remaining = orders & np.logical_and.accumulate(np.isfinite(moments.seconds), axis=0)
    if not remaining[-1].any():
        row = max(int(remaining.any(axis=1).argmin()) - len(remaining) + len(column.cells), 0)
        problem = "has its day, month and year in another order than the dates before it."
        raise column.fault(row, f"{problem} {clock.ask('DD/MM/YYYY')}")
    return remaining[-1]


def _chosen(clock: Clock, column: Cells, moments: Moments, orders: Mask, *, in_order: bool) -> Mask:
    """Those of the `orders` that the evidence leaves. They all give the same steps, or this is an `OpenOrder`."""
    orders = _possible(clock, column, moments, orders)
    times = moments.since(moments.rows([0]))

    def agree() -> bool:
        return not np.ptp(times[:, orders], axis=1).any()

    if in_order and (orders & (rising := (np.diff(times, axis=0) >= 0).all(axis=0))).any():
        orders = orders & rising
    if not agree():
        # Read wrongly, a log that runs through midnight jumps by a month or a year. So the right order has the most
        # steps that are short: within three times the usual step of a day's rows, or near dt. Days alone tell nothing.
        steps = np.diff(np.sort(times, axis=0), axis=0)
        is_shared = np.ptp(np.diff(times[:, orders], axis=0), axis=1) == 0
        own = np.abs(np.diff(times[:, orders.argmax()]))[is_shared]
        within_days = own[(own > 0) & (own < DAY)]
        usual = np.median(within_days) if len(within_days) else 0
        short = (steps <= max(_NEAR, 3 * usual)) | (np.abs(steps - clock.dt) <= clock.dt / 2)
        counts = np.where(orders, short.sum(axis=0), -1)
        orders = counts == counts.max()
    if not agree():
        first, second = (_PATTERNS[ORDERS[i]] for i in np.flatnonzero(orders)[::-1][:2])
        raise OpenOrder(str(column.fault(0, f"and the dates after it may be {first} or {second}. {clock.ask(second)}")))
    return orders


def _duration(text: str) -> tuple[str, float] | None:
    """The number and the unit of a cell such as `0.5 sec` or `2 days`."""
    parts = _DURATION.fullmatch(text)
    return (parts[1], unit) if parts and (unit := seconds_per(parts[2])) else None


def _plain_iso(cells: Sequence[str], kind: str) -> Moments | None:
    """The quick way, for the commonest stamps. NumPy's nanoseconds span the years 1678 to 2261."""
    zone = {DATES: "", ZONED_DATES: "Z"}.get(kind)
    if not all((found := _PLAIN_ISO.fullmatch(cell)) and found[1] == zone and "17" < cell < "22" for cell in cells):
        return None
    try:
        seconds, nanoseconds = np.divmod(np.array([cell.rstrip("Z") for cell in cells], "M8[ns]").astype(int), 10**9)
    except ValueError:
        return None
    return Moments(np.repeat(seconds[:, None].astype(float), len(ORDERS), axis=1), nanoseconds.astype(float))
