"""Matches the cells of a header to a plant's signals."""

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from ..tables.lines import readings
from .request import TIME, Request, seconds_per

# In order of preference, and in the form that `_loose` gives.
_TIME_NAMES = (
    *("time", "t", "elapsedtime", "elapsed", "timestamp", "datetime", "date/time", "timeutc", "unixtime"),
    *("zeit", "uhrzeit", "zeitstempel", "tiempo", "temps", "xvalue", "date", "datum", "year"),
)
_DATE_NAMES = ("date", "datum")
_UNIT = re.compile(r"\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]|\s/\s.*)$")


class Match(NamedTuple):
    """Where things are in a row, counting from 0."""

    labels: list[str]
    columns: dict[str, int]  # of signals and truths
    time: int | None
    clashes: dict[str, list[int]]  # signals that several columns fit equally well


def match_header(cells: list[str], request: Request) -> Match:
    """The best match, over the code pages that the header may be in."""
    texts = readings("\0".join(cells))
    matches = [_match([label.strip() for label in text.split("\0")] if cells else [], request) for text in texts]
    return max(matches, key=lambda match: len(match.columns))


def time_unit(label: str) -> float | None:
    """The unit that a time column's name states, in seconds: `time (ms)`, `t/s`, `time_ms` or `millis`."""
    return next(filter(None, map(seconds_per, re.split(r"[\W_]+", label))), None)


def date_column(match: Match) -> int | None:
    """The column of dates that goes with a column of times of day."""
    free = (i for i in range(len(match.labels)) if i != match.time and i not in match.columns.values())
    return next((i for i in free if _loose(_bare(match.labels[i])) in _DATE_NAMES), None)


def _match(labels: list[str], request: Request) -> Match:
    wanted = {name: name for name in (*request.signals, *request.truth)} | dict(request.columns)
    columns = {name: int(place) - 1 for name, place in wanted.items() if not isinstance(place, str)}
    clashes: dict[str, list[int]] = {}
    own_time = TIME in request.signals or TIME in request.truth

    def claim(of_label: Callable[[str], str], of_name: Callable[[str], str]) -> None:
        """A name that is mapped takes its column first, and a column that is taken fits nothing else."""
        by_key: dict[str, list[int]] = {}
        for i, label in enumerate(labels):
            by_key.setdefault(of_label(label), []).append(i)
        taken = set(columns.values())
        for name in sorted(wanted, key=lambda name: name not in request.columns):
            if name not in columns:
                mapped = name in request.columns
                fitting = [i for i in by_key.get(of_name(str(wanted[name])), ()) if mapped or i not in taken]
                if len(fitting) > 1:
                    clashes[name] = fitting
                if fitting:
                    columns[name] = fitting[0]
                    taken.add(fitting[0])

    claim(str, str.strip)
    claim(_bare, str.strip)
    time = _time_column(labels, set(columns.values()))
    if time is not None and labels[time].startswith("t") and len(_bare(labels[time])) == 1:
        columns[""] = time  # so that a time called t is never taken for a temperature called T
    claim(_loose, _loose)
    claim(lambda label: _loose(_bare(label)), _loose)
    columns.pop("", None)
    if TIME in request.columns and not own_time:
        time = columns.pop(TIME, None)
    else:
        time = _time_column(labels, set(columns.values()))
    return Match(labels, columns, time, clashes)


def _time_column(labels: list[str], taken: set[int]) -> int | None:
    ranks = {i: rank for i, label in enumerate(labels) if i not in taken and (rank := _time_rank(label)) is not None}
    return min(ranks, key=ranks.__getitem__, default=None)


def _time_rank(label: str) -> float | None:
    words = [word for word in re.split(r"[\s_/]+", _bare(label)) if word]
    if len(words) > 1 and time_unit(words[-1]):
        words = words[: -2 if words[-2] == "in" else -1]
    name = _loose("".join(words))
    if words == ["T"] and not time_unit(label):
        return None
    if name in _TIME_NAMES:
        return _TIME_NAMES.index(name)
    return len(_TIME_NAMES) if name in ("seconds", "secs", "millis", "milliseconds", "micros") else None


def _bare(label: str) -> str:
    """The name without its unit, and without apostrophes, which quote it or keep it from being a formula."""
    return _UNIT.sub("", label[:500].strip("'"))


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+|(?<=\w)-(?=[^\W\d])", "", unicodedata.normalize("NFKC", name.removeprefix("'"))).casefold()
