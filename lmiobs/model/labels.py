"""Matches labels to a plant's signals, and finds the time among them: in a file's header and in a frame alike."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from .time_format import CLOCK_WORDS, format_of, seconds_per, words_of

TIME = "time"  # its key in a column mapping
# In order of preference, and in the form that `_loose` gives.
_TIME_NAMES = (
    *("time", "t", "elapsedtime", "elapsed", "timestamp", "datetime", "timeutc", "unixtime"),
    *("zeit", "uhrzeit", "zeitstempel", "tiempo", "temps", "xvalue", "tout", "date", "datum", "year"),
    *("lastchanged", "lastupdated"),
)
_DATE_NAMES = ("date", "datum")
_UNIT = re.compile(r"\s*(?:\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]|\s/\s.*)$")


class Match(NamedTuple):
    """Where things are in a row, counting from 0."""

    labels: list[str]
    columns: dict[str, int]  # of signals and truths
    time: int | None
    clashes: dict[str, list[int]]  # signals that several columns fit equally well


def date_column(match: Match) -> int | None:
    """The column of dates that goes with a column of times of day."""
    free = (i for i in range(len(match.labels)) if i != match.time and i not in match.columns.values())
    return next((i for i in free if _loose(without_unit(match.labels[i])) in _DATE_NAMES), None)


def match_labels(labels: list[str], names: Iterable[str], mapping: Mapping[str, str | int]) -> Match:
    """Finds `names` as they are spelt, or else without a unit or in another case. `mapping` gives other labels."""
    wanted: dict[str, str | int] = {name: name for name in names}
    own_time = TIME in wanted
    wanted |= mapping
    columns = {name: int(place) - 1 for name, place in wanted.items() if not isinstance(place, str)}
    clashes: dict[str, list[int]] = {}

    def claim(of_label: Callable[[str], str], of_name: Callable[[str], str]) -> None:
        """A name that is mapped takes its column first, and a column that is taken fits nothing else."""
        by_key: dict[str, list[int]] = {}
        for i, label in enumerate(labels):
            by_key.setdefault(of_label(label), []).append(i)
        taken = set(columns.values())
        for name in sorted(wanted, key=lambda name: name not in mapping):
            if name not in columns:
                mapped = name in mapping
                fitting = [i for i in by_key.get(of_name(str(wanted[name])), ()) if mapped or i not in taken]
                if len(fitting) > 1:
                    clashes[name] = fitting
                if fitting:
                    columns[name] = fitting[0]
                    taken.add(fitting[0])

    claim(str, str.strip)
    claim(without_unit, str.strip)
    time = _time_column(labels, set(columns.values()))
    if time is not None and labels[time].startswith("t") and len(without_unit(labels[time])) == 1:
        columns[""] = time  # so that a time called t is never taken for a temperature called T
    claim(_loose, _loose)
    claim(lambda label: _loose(without_unit(label)), _loose)
    columns.pop("", None)
    named = TIME in mapping and not own_time
    time = columns.pop(TIME, None) if named else _time_column(labels, set(columns.values()))
    return Match(labels, columns, time, clashes)


def possible_clocks(match: Match) -> list[int]:
    """Free columns that may be the time, such as `Test Time` or `Relative (s)`. Only their values can tell."""

    def may_be_clock(label: str) -> bool:
        name = without_unit(label)
        has_unit = seconds_per(label[len(name) :].strip(" /")) is not None
        return has_unit or any(word.endswith((*CLOCK_WORDS, "seconds")) for word in words_of(label[:500]))

    return [i for i, label in enumerate(match.labels) if i not in match.columns.values() and may_be_clock(label)]


def own_clocks(match: Match) -> dict[str, int]:
    """Each signal's column of times, where signals have clocks of their own; otherwise nothing.

    Such clocks are named alike, but for a number or their signal's name. Each serves the signals up to the next.
    """
    signal_words = {word for name in match.columns for word in words_of(name)}

    def stem(label: str) -> str:
        words = words_of(without_unit(label))
        kept = [word for word in words if not word.isdigit() and (word not in signal_words or word in ("t", "time"))]
        return " ".join(word for word in kept if not seconds_per(word))

    stems = {i: stem(label) for i, label in enumerate(match.labels) if i not in match.columns.values()}
    main = next((stems[i] for i in (match.time, *stems) if i in stems and _time_rank(stems[i]) is not None), None)
    # A capital T is a temperature.
    clocks = [i for i in stems if stems[i] == main and (main != "t" or match.labels[i].startswith("t"))]
    if len(clocks) < 2:
        return {}
    precedes = clocks[0] < min(match.columns.values(), default=0)  # or else each clock follows its signals
    found = {}
    for name, place in match.columns.items():
        before, after = [i for i in clocks if i < place], [i for i in clocks if i > place]
        named = [i for i in clocks if set(words_of(name)) <= set(words_of(match.labels[i])) - {main}]
        found[name] = named[0] if len(named) == 1 else before[-1] if precedes or not after else after[0]
    return found if len(set(found.values())) > 1 else {}


def _time_column(labels: list[str], taken: set[int]) -> int | None:
    ranks = {i: rank for i, label in enumerate(labels) if i not in taken and (rank := _time_rank(label)) is not None}
    return min(ranks, key=ranks.__getitem__, default=None)


def _time_rank(label: str) -> float | None:
    """The place in `_TIME_NAMES` of a label that is one of those, with or without a unit."""
    name = without_unit(label)
    words = words_of(name)
    if len(words) > 1 and seconds_per(words[-1]):
        words = words[: -2 if words[-2] == "in" else -1]
    if words == ["t"] and name.startswith("T") and not format_of(label).unit:  # a temperature
        return None
    if (joined := "".join(words)) in _TIME_NAMES:
        return _TIME_NAMES.index(joined)
    is_counter = len(joined) > 3 and 0 < (seconds_per(joined) or 0) <= 1  # such as seconds, millis or usec
    return len(_TIME_NAMES) if is_counter else None


def without_signals(label: str, names: Iterable[str]) -> str:
    """The label of a clock, less the name of the signal that it serves: that is no unit."""
    for name in names:
        if not seconds_per(name) and _time_rank(name.lower()) is None:
            label = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", "", label, flags=re.IGNORECASE)
    return label


def without_unit(label: str) -> str:
    """The name without its unit, and without apostrophes, which quote it or keep it from being a formula."""
    return _UNIT.sub("", label[:500].strip("'"))


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+|(?<=\w)-(?=[^\W\d])", "", unicodedata.normalize("NFKC", name.removeprefix("'"))).casefold()
