"""A log's column of times: how it is read, how it is described, and how times are written out again."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from ...arrays import Array
from ...model.clock import NUMBERS, Clock, Remedies
from ...model.time_format import SECONDS_PER, TimeFormat
from ..tables.cells import as_text
from ..tables.numbers import NumberReader
from .request import Request

_STATE = "State its unit or its format, as in --time-unit {0} or time_unit='{0}'."


def new_clock(stated: TimeFormat, request: Request, numbers: NumberReader, *, quiet: bool = False) -> Clock:
    """The clock for a column whose header has `stated` that. What the request states goes before it."""
    dt = request.system.dt
    mend = "take the rows as they come (--no-check-time)" if dt else "delete the row"
    is_checked = quiet or (dt and not request.resample)  # steps that are not dt would show a wrong unit
    return Clock(
        request.time_format or stated,
        dt,
        Remedies(_STATE, f"Correct it, or {mend}."),
        lambda column: numbers.read([column])[:, 0],
        None if is_checked else request.report,
    )


def unit_of(clock: Clock) -> str:
    """How a clock has read its cells, for a message: `in ms`, or `as dates with a time zone`."""
    if not clock.has_plain_numbers:
        return "as durations" if clock.kind == NUMBERS else f"as {clock.kind}"
    unit = clock.stated.unit or 1.0
    return next((f"in {name}" for name, seconds in SECONDS_PER.items() if seconds == unit), f"in units of {unit:g} s")


def stamps(clock: Clock, seconds: Array) -> list[str]:
    """Text for times that the log does not have, in the log's own terms where that is safe."""
    if start := _iso_origin(clock):
        is_whole = clock.dt and clock.dt.is_integer() and not start.microsecond
        precision = "seconds" if is_whole else "microseconds"
        return [(start + timedelta(seconds=time)).isoformat(timespec=precision) for time in seconds.tolist()]
    unit = (clock.stated.unit or 1.0) if clock.has_plain_numbers else 1.0
    return [f"{time:.15g}" for time in (seconds / unit).tolist()]


def _iso_origin(clock: Clock) -> datetime | None:
    """What the times count from, in the zone of the first stamp, if that is written as ISO 8601 has it."""
    if clock.origin is not None and re.match(r"\d{4}-\d\d-\d\d|\d{8}T", clock.first):
        with suppress(ValueError, OverflowError):
            zone = datetime.fromisoformat(clock.first).tzinfo
            seconds, nanoseconds = clock.origin.seconds[0, clock.orders.argmax()], clock.origin.nanoseconds[0]
            start = datetime(1970, 1, 1) + timedelta(seconds=seconds, microseconds=nanoseconds // 1000)
            return start.replace(tzinfo=UTC).astimezone(zone) if zone else start
    return None


def carried(cells: Sequence[str]) -> list[str]:
    """Time stamps as cells of our own CSV."""
    if not re.search(r"[^\d.:/\0eT]", "\0".join(cells)):
        return list(cells)
    return [as_text(re.sub(r"^([-\d:/. T]*\d),(?=\d+([eE][+-]?\d+)?$)", r"\1.", cell.strip())) for cell in cells]
