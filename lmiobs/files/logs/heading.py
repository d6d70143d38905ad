"""Finds where a log's table starts, and which column is which. It never looks ahead, so a live log need not wait."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ...errors import InputError, suggest
from ..tables.cells import SEPARATORS, is_data, is_remark, separator_of, split, trimmed
from ..tables.lines import Lines
from ..tables.numbers import is_missing, looks_numeric
from .names import Match, date_column, match_header, time_unit
from .request import TIME, Request

_MAX_PREAMBLE = 2_000  # lines above the table
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Layout:
    """The shape of a log's table. Columns count from 0."""

    separator: str
    labels: list[str]
    columns: dict[str, int]  # of the signals, and of the truths that are there
    time: tuple[int, ...]  # none, one, or a date and a time of day
    unit: float | None = None  # of the time, in seconds, if the file states it
    header: str | None = None  # the line itself

    def label(self, column: int) -> str:
        """The column, for a message."""
        return f"{column + 1} ({self.labels[column]:.40})" if self.labels[column] else str(column + 1)


@dataclass(frozen=True)
class _Header:
    """A line that may be the header."""

    number: int
    text: str
    separator: str
    match: Match
    absent: list[str]
    named: int  # how many of its cells were recognised


def find_table(blocks: Iterator[Lines], request: Request) -> tuple[Layout, Lines]:
    """The layout, and those lines of the table that have been taken from `blocks` to find it."""
    best: _Header | None = None
    below: list[tuple[int, str]] = []  # the lines since the best header
    for block in blocks:
        for index, (number, text) in enumerate(zip(*block, strict=True)):
            if number > _MAX_PREAMBLE:
                raise _no_header(best, request, f"The first {_MAX_PREAMBLE:,} lines have no row of numbers.")
            header = _as_header(number, text, request)
            if (header.absent or not header.named) and _starts_table(text, best, request):
                rest = zip(block.numbers[index:], block.texts[index:], strict=True)
                return _table(best, [*below, *rest], len(below), request)
            if header.match.labels and (best is None or _rank(header) >= _rank(best)):
                best, below = header, []
            else:
                below.append((number, text))
    if best is not None and not best.absent and any(_has_number(text, best.separator) for _, text in below):
        return _table(best, below, len(below) - 1, request)
    raise _no_header(best, request, "The log has no rows of numbers." if best else "The log is empty.")


def _rank(header: _Header) -> tuple[bool, int, bool]:
    """Words set apart by spaces are more often a title than a header."""
    return not header.absent, header.named, header.separator != " "


def _as_header(number: int, text: str, request: Request) -> _Header:
    """The line split in the way that finds the most signals."""
    line = re.sub(r"^\s*(?:#+|%+|//) *", "", text) if is_remark(text) else text
    headers = []
    for separator, cells in _splits(line):
        match = match_header(cells, request)
        by_name = [name for name in match.columns if isinstance(request.columns.get(name, name), str)]
        found = {*match.columns, *([TIME] if match.time is not None else [])}
        absent = [name for name in dict.fromkeys((*request.signals, *request.columns)) if name not in found]
        named = len(by_name) + (match.time is not None and isinstance(request.columns.get(TIME, TIME), str))
        headers.append(_Header(number, text, separator, match, absent, named))
    return max(headers, key=lambda header: (*_rank(header), len(header.match.labels)))


def _splits(line: str) -> list[tuple[str, list[str]]]:
    """The ways to split a header. A name may have spaces in it, so they separate only where nothing else does."""
    marks = [mark for mark in SEPARATORS[:-1] if mark in line.strip()]
    splits = [(mark, trimmed(split(line, mark))) for mark in marks or ["\t"]]
    if marks in ([], ["\t"]):
        splits.append((" ", _words(re.split(r"\s{2,}|\t", line.strip()))))
    return splits if marks else [*splits, (" ", _words(split(line, " ")))]


def _words(words: list[str]) -> list[str]:
    """Names that white space sets apart, each with the unit that follows it."""
    return list(filter(None, re.sub(r"\0(?=[(\[])", " ", "\0".join(words)).split("\0")))


def _has_number(text: str, separator: str) -> bool:
    return not is_remark(text) and any(map(looks_numeric, split(text, separator)))


def _starts_table(text: str, header: _Header | None, request: Request) -> bool:
    """Whether the line has values where the header or the mapping puts them, or else is a row of numbers."""
    if is_remark(text) or not text.strip():
        return False
    if header is not None and header.named and not header.absent:
        match, cells = header.match, split(text, header.separator)
        fits = len(cells) == len(match.labels) and _is_sample(cells, match)
    else:
        match, cells = match_header([], request), split(text, separator_of(text, request.decimal))
        fits = any(map(looks_numeric, cells))
    if fits and all(_holds_value(cells, match.columns.get(name)) for name in request.signals):
        return True
    cells = split(text, separator_of(text, request.decimal))
    only_a_date = all(re.search(r"\d[-:/]\d", cell) for cell in cells)
    return len(cells) >= len(request.signals) and is_data(cells) and not only_a_date


def _holds_value(cells: list[str], column: int | None) -> bool:
    return column is not None and column < len(cells) and (looks_numeric(cells[column]) or is_missing(cells[column]))


def _is_sample(cells: list[str], match: Match) -> bool:
    """Not a row of units, in which a dash is no missing value, nor a row of settings such as `Range,10,10`."""
    if match.time is not None and match.time < len(cells):
        return re.search(r"\d", cells[match.time]) is not None
    return any(map(looks_numeric, cells)) or all(is_missing(cell) and cell.strip() != "-" for cell in cells)


def _table(header: _Header | None, lines: list[tuple[int, str]], start: int, request: Request) -> tuple[Layout, Lines]:
    """`lines[start]` is plainly a row of the table. Any line before it with a number is one too, though damaged."""
    row = lines[start][1]
    separator = separator_of(row, request.decimal)
    cells = trimmed(split(row, separator))
    if header is None or not (header.named or _heads(header, cells)):
        layout = _without_header(cells, separator, request)
    elif not header.named and any(map(looks_numeric, header.match.labels)):
        raise InputError(f"Line {header.number} is neither a header nor a row of numbers. Correct it, or delete it.")
    elif header.absent:
        raise _no_header(header, request)
    else:
        if header.separator in row or len(cells) != len(header.match.labels):
            separator = header.separator
        start = next((i for i in range(start) if _has_number(lines[i][1], separator)), start)
        layout = _with_header(header, separator, [text for _, text in lines[: start + 1]])
    for name, column in [*layout.columns.items(), *((TIME, column) for column in layout.time)]:
        if column >= len(layout.labels):
            raise InputError(f"{name} is mapped to column {column + 1}, but the log has {len(layout.labels)} columns.")
    return layout, Lines([number for number, _ in lines[start:]], [text for _, text in lines[start:]])


def _heads(header: _Header, cells: list[str]) -> bool:
    """Whether a line with no name that we know still looks like a header, not like a title."""
    return len(header.match.labels) == len(cells) or (header.separator != " " and len(header.match.labels) > 2)


def _with_header(header: _Header, separator: str, below: list[str]) -> Layout:
    """`below` holds any rows of units, and then the first row of the table."""
    match = header.match
    for name, columns in match.clashes.items():
        first, second = (f"{i + 1} ({match.labels[i]!r:.40})" for i in columns[:2])
        raise InputError(
            f"Columns {first} and {second} both fit {name!r}. Choose one (--column {name}={columns[0] + 1})."
        )
    *units, cells = (split(text, separator) for text in below)
    labels = match.labels + [""] * (len(cells) - len(match.labels)) * (len(trimmed(cells)) <= len(match.labels))
    time = match.time
    if time is None and 0 not in match.columns.values() and cells and _ISO_DATE.match(cells[0]):
        time = 0
    if time is None or time >= min(len(cells), len(labels)):
        return Layout(separator, labels, match.columns, () if time is None else (time,), None, header.text)
    date = date_column(match) if re.match(r"\s*\d+:\d", cells[time]) else None
    stated = [labels[time], *(row[time] for row in units if time < len(row))]
    unit = next(filter(None, map(time_unit, stated)), None)
    return Layout(separator, labels, match.columns, (time,) if date is None else (date, time), unit, header.text)


def _without_header(cells: list[str], separator: str, request: Request) -> Layout:
    """The columns that are mapped by number; or else, if the count fits, the time, the inputs and the outputs."""
    match = match_header([], request)
    layout = Layout(separator, [""] * len(cells), match.columns, () if match.time is None else (match.time,))
    signals, extra = request.signals, len(cells) - len(request.signals)
    if set(signals) <= set(match.columns) and len(match.columns) + len(layout.time) == len(request.columns):
        return layout
    if request.columns or extra not in (0, 1):
        example = " ".join(f"--column {name}={i + 1}" for i, name in enumerate(signals[:3]))
        raise InputError(
            f"The log has {len(cells)} columns and no header that names {', '.join(signals):.200}. "
            f"Add a header, or give each signal's column by number ({example})."
        )
    if len(cells) > 1:
        request.report(
            f"The log has no header, so its columns are taken as {', '.join((TIME,) * extra + signals):.200}. "
            "If that is wrong, give each signal's column by number (--column)."
        )
    return replace(layout, columns={name: extra + i for i, name in enumerate(signals)}, time=(0,) * extra)


def _no_header(header: _Header | None, request: Request, otherwise: str = "") -> InputError:
    if header is None or not header.absent or (otherwise and not header.named):
        return InputError(otherwise)
    name, match = header.absent[0], header.match
    wanted = request.columns.get(name, name)
    free = [label for i, label in enumerate(match.labels) if label and i not in (*match.columns.values(), match.time)]
    others = f" (nor {', '.join(header.absent[1:]):.120})" if header.absent[1:] else ""
    hint = f"{suggest(wanted, free):.300} " if free else ""
    return InputError(
        f"The header on line {header.number} has no column {wanted!r}{others}. {hint}"
        f"Add the column, or say which it is (--column {name}=NAME)."
    )
