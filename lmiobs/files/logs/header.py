"""Reads a line of a log as its header."""

import re
from dataclasses import dataclass

from ...errors import InputError, suggest
from ...model.labels import TIME, Match, without_unit
from ..tables.cells import SEPARATORS, is_remark, split, trimmed
from .request import Request, match_header

_TAGS = ("tag", "tagname", "name", "signal", "channel", "variable", "sensor", "field", "metric", "key", "topic", "id")
_VALUES = ("value", "val", "reading", "wert", "messwert", "valeur", "valor", "state")


@dataclass(frozen=True)
class Header:
    """A line that may be the header."""

    number: int
    text: str
    separator: str
    match: Match
    absent: list[str]
    named: int  # how many of its cells were recognised

    @property
    def rank(self) -> tuple[bool, int, bool]:
        """How likely it is to be the header. Words set apart by spaces are more often a title."""
        return not self.absent, self.named, self.separator != " "


def as_header(number: int, text: str, request: Request) -> Header:
    """The line split in the way that finds the most signals."""
    lines = [re.sub(r"^\s*(?:#+|%+|//) *", "", text), text] if is_remark(text) else [text]
    headers = []
    for separator, cells in (way for line in lines for way in _splits(line)):
        match = match_header(cells, request)
        by_name = [name for name in match.columns if isinstance(request.columns.get(name, name), str)]
        found = {*match.columns, *([TIME] if match.time is not None and TIME not in request.signals else [])}
        absent = [name for name in dict.fromkeys((*request.signals, *request.columns)) if name not in found]
        named = len(by_name) + (match.time is not None and isinstance(request.columns.get(TIME, TIME), str))
        if absent and (long_columns(match) or (request.partial and by_name)):
            absent = []
        headers.append(Header(number, text, separator, match, absent, named))
    # Of equally likely ways, the one with the most cells is taken; but any text has many words.
    return max(headers, key=lambda header: (header.rank, 0 if header.separator == " " else len(header.match.labels)))


def long_columns(match: Match) -> tuple[int, int] | None:
    """The columns of the tags and of the values, if the header is that of a table with one reading a row."""
    words = {i: re.sub(r"[\W_]", "", without_unit(label)).casefold() for i, label in enumerate(match.labels)}
    value = next((i for name in _VALUES for i, word in words.items() if word == name), None)
    if match.time is None or value is None:
        return None
    others = [i for i in words if i not in (match.time, value, *match.columns.values())]
    tags = [i for name in _TAGS for i in others if words[i].endswith(name)] or (others if len(words) == 3 else [])
    return (tags[0], value) if tags else None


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


def no_header(header: Header | None, request: Request, otherwise: str = "") -> InputError:
    """The error for the column that the best header lacks, or `otherwise` if there is nothing like a header."""
    if header is None or not header.absent or (otherwise and not header.named):
        return InputError(otherwise)
    name, match = header.absent[0], header.match
    wanted = request.columns.get(name, name)
    free = [label for i, label in enumerate(match.labels) if label and i not in (*match.columns.values(), match.time)]
    others = f" (nor {', '.join(header.absent[1:]):.120})" if header.absent[1:] else ""
    hint = f"{suggest(wanted, free):.300} " if free else ""
    return InputError(
        f"The header on line {header.number} has no column {wanted!r}{others}. {hint}"
        f"Add the column, say which it is (--column {name}=NAME), or give the file that has it too (--merge)."
    )
