"""Reads the numbers in cells, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, warn
from .lines import readings

_MISSING = (
    frozenset(
        ("", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nat", "null", "none", "nil", "missing")
    )
    | {"-", "--", "---", "–", "—", "?", ".", "\\n", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind"}
    | {"unavailable", "unknown"}
)
_SWITCHES = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "истина", "on"), 1.0)
_SWITCHES |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar", "ложь", "off"), 0.0)
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d[\d\s.,:/'+\-TZeEdD]*(?:[AP]M|UTC)?|[+-]?inf", re.IGNORECASE)
_OTHER = {".": ",", ",": "."}
# For each decimal mark, a number whose thousands are set apart.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:([{other} '’])\d{{3}})(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in _OTHER.items()
}


class Column(NamedTuple):
    """Cells, with what a message needs to point at one."""

    label: str
    cells: Sequence[str]
    lines: Sequence[int]

    def fault(self, row: int, problem: str) -> InputError:
        """The error for the cell in `row`."""
        cell = readings(self.cells[row].strip())[0]
        return InputError(f"Line {self.lines[row]}, column {self.label}: {cell!r:.40} {problem}")


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual words for that."""
    return cell.strip().lower() in _MISSING


def looks_numeric(cell: str) -> bool:
    """Whether the cell is written like a number, a date or a time of day."""
    return _NUMERIC.fullmatch(cell.strip() if cell.isascii() else _plain(cell)) is not None


def is_value(cell: str) -> bool:
    """Whether the cell could be a signal's: a number, a switch, or missing."""
    return looks_numeric(cell) or is_missing(cell) or cell.strip().lower() in _SWITCHES


class NumberReader:
    """Reads a table's columns block by block. A column keeps the decimal mark that it first shows."""

    def __init__(self, separator: str, decimal: str | None = None, report: Callable[[str], None] = warn) -> None:
        self._separator, self._decimal, self._report = separator, decimal, report
        self._marks: dict[str, str] = {}
        self._proven: set[str] = set()

    def read(self, columns: Sequence[Column]) -> Array:
        """The columns side by side, with NaN for missing cells."""
        if self._decimal is None:
            self._settle([column for column in columns if column.label not in self._marks])
        values = np.empty((len(columns[0].cells), len(columns)))
        for index, column in enumerate(columns):
            values[:, index] = _numbers(column, self._decimal or self._marks.get(column.label, "."))
        return values

    def _settle(self, columns: list[Column]) -> None:
        marked = [column for column in columns if re.search("[.,]", "".join(column.cells))]
        for column in marked:
            if mark := next(filter(None, map(_proven_mark, column.cells)), None):
                self._marks[column.label] = mark
                self._proven.add(mark)
        for column in marked:
            rows = (row for row, cell in enumerate(column.cells) if re.search(r"\d[.,]\d", cell))
            if column.label not in self._marks and (row := next(rows, None)) is not None:
                self._marks[column.label] = self._likely_mark(column, row)

    def _likely_mark(self, column: Column, row: int) -> str:
        """For a column with nothing but the likes of 1,234 or 1.234, the rest of the table decides."""
        mark = "," if "," in column.cells[row] else "."
        doubt = column.fault(
            row, f"is ambiguous: {mark!r} may mark decimals or thousands. State the decimal mark (--decimal)."
        )
        if _OTHER[mark] in self._proven or not (mark == "." or mark in self._proven or self._separator == ";"):
            raise doubt
        if mark not in self._proven and self._separator != ",":
            cells = [cell.strip() for cell in column.cells]
            foreign = mark == "." and self._separator == ";"  # semicolons go with decimal commas
            padded = any(mark in cell and cell.endswith("0") for cell in cells)
            if (foreign or padded) and any(re.fullmatch(r"[+-]?[1-9]\d{0,2}", cell) for cell in cells):
                raise doubt  # whoever writes 1.500 for one and a half would write 950.000
            if foreign:
                self._report(f"{doubt} It is taken as a decimal.")
        return mark


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", readings(cell)[0]).strip().replace("−", "-")


def _proven_mark(cell: str) -> str | None:
    """The decimal mark, if the cell is a number with that mark and none with the other."""
    fitting = [mark for mark in _OTHER if _number(cell, mark) is not None]
    return fitting[0] if len(fitting) == 1 else None


def _numbers(column: Column, mark: str) -> Array | list[float]:
    cells = column.cells
    text = "\0".join(cells)
    if "_" not in text and _OTHER[mark] not in text:  # float() would take 1_2 for 12
        with suppress(ValueError):
            plain = cells if mark == "." else text.replace(",", ".").split("\0")
            return np.fromiter(map(float, [cell or "nan" for cell in plain] if "" in plain else plain), float)
    values = []
    for row, cell in enumerate(cells):
        if (value := _number(cell, mark)) is None:
            if _number(cell, _OTHER[mark]) is not None:
                raise column.fault(row, f"does not fit the column's decimal mark, {mark!r}. Use one mark throughout.")
            raise column.fault(row, "is not a number. Correct it, or leave the cell empty if the value is missing.")
        values.append(value)
    return values


def _number(cell: str, mark: str) -> float | None:
    text = (cell.strip() if cell.isascii() else _plain(cell)).lower()
    if text in _MISSING:
        return np.nan
    if grouped := _GROUPED[mark].fullmatch(text):
        text = text.replace(grouped[1], "")
    if _OTHER[mark] in text or "_" in text:
        return None
    try:
        return float(text.replace(",", ".").replace("d", "e"))  # Fortran writes 1.5D+03
    except ValueError:
        return _SWITCHES.get(text)
