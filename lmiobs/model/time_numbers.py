"""Plain numbers in a column of times are seconds. These are the signs that they may be another kind of clock."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .stamps import read_stamp

PACKED = re.compile(r"(?:1[6-9]|2[01])\d{6}(?:\d\d){0,3}")  # a date as digits, with any hours, minutes and seconds
# The counts of days whose origin is so long ago that few logs in seconds start among them, from 1900 to 2100.
_DAY_COUNTS = {"a Julian day": (2_415_020, 2_488_070), "MATLAB's date in days": (693_962, 767_011)}
_SPREADSHEET_DAYS = 25_000, 75_000  # the years 1968 to 2105
_TOO_MANY_SECONDS = 1e11  # since 1970, that is the year 5138


class Doubt(NamedTuple):
    """What to say of the column's first cell. If the doubt `is_grave`, the column is refused."""

    problem: str
    is_grave: bool = False


def doubts(numbers: Array, label: str, ask: Callable[[str], str]) -> Iterator[Doubt]:
    """The reasons not to take `numbers` as seconds. `ask` words the advice to state a unit or a format."""
    first, names_a_date = numbers[0], bool(re.search("dat|stamp|stempel", label, re.IGNORECASE))

    def or_else(kind: str, example: str, is_grave: bool) -> Doubt:
        problem = f"may be seconds, or {kind}. {ask(example)}"
        return Doubt(problem if is_grave else f"{problem} It is taken as seconds.", is_grave)

    if layout := _packed_layout(numbers):
        # Seconds can look so by chance for a few rows, but hardly while more than their last two digits change.
        is_sure = abs(first) > _TOO_MANY_SECONDS or np.ptp(numbers // 100) > 0 or (names_a_date and first < 1e8)
        yield or_else("a date", layout, bool(is_sure))
    elif _has_short_years(numbers):
        yield Doubt(
            "and the times after it may be dates, with two digits for the year. They are taken as seconds. If that is "
            "wrong, write the year with four digits."
        )
    for kind, (earliest, latest) in _DAY_COUNTS.items():
        if earliest < first < latest:
            yield or_else(kind, "d", False)
    if abs(first) > _TOO_MANY_SECONDS:
        yield Doubt(f"is too large to be seconds, and may count ms, us or ns from 1970. {ask('ms')}", True)
    has_fine_steps = len(numbers) > 1 and np.median(np.diff(numbers)) < 0.05
    if _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and (names_a_date or has_fine_steps):
        yield or_else("a spreadsheet's date in days", "d", names_a_date)
    names_only_a_date = re.search(r"(?<![a-z])dat(?:e|um)(?![a-z]|.?time)", label, re.IGNORECASE)
    if names_only_a_date and 1000 < first < 1e8:  # from a year to a day, as digits
        yield or_else("a date", "YYYYMMDD", True)
    if _has_packed_minutes(numbers):
        yield Doubt(
            "and the times after it may be hhmmss, since they jump at each minute. They are taken as seconds. If that "
            "is wrong, write them as hh:mm:ss."
        )


def _packed_layout(numbers: Array) -> str | None:
    """A layout such as `YYYYMMDDHH`, if nearly all of the first numbers are dates in it, from 1900 on."""
    texts = [f"{number:.15g}" for number in numbers[:100].tolist()]
    stamps = [read_stamp(text) for text in texts if PACKED.fullmatch(text) and text >= "19"]
    dates = sum(not np.isnan(stamp.days[0]) for stamp in stamps if stamp)
    return "YYYYMMDDHHMMSS"[: len(texts[0])] if dates > 0.9 * len(texts) else None  # a damaged row does not hide it


def _has_short_years(numbers: Array) -> bool:
    """Whether the first numbers are dates such as 2401312359. Seconds may look so, but hardly across a hundred."""
    first = numbers[:100]
    digits = len(f"{first[0]:.15g}")
    if len(first) < 3 or digits not in (6, 8, 10) or np.ptp(first // 100) == 0:
        return False
    return _packed_layout(20 * 10.0**digits + first) is not None


def _has_packed_minutes(numbers: Array) -> bool:
    """Whether numbers such as 125959 and 130000 are all times of day, and lose their longest steps when read so."""
    hours, rest = np.divmod(numbers, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    if len(numbers) < 2 or not ((hours >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)).all():
        return False
    # A minute's end adds at least 40 to a step. That is told from chance where the steps are 10 s or less.
    return bool(np.diff(3600 * hours + 60 * minutes + seconds).max() <= 10 and np.diff(numbers).max() > 40)
