"""Reads the TOML of a design file, and the matrices that it names in other files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ..errors import InputError
from .access import naming, read_bytes
from .matrices import SUFFIXES, TABLE_SUFFIXES, read_matrix
from .tables.lines import as_unicode, readings

_REFERENCE = re.compile(rf"(.+(?:{'|'.join(map(re.escape, SUFFIXES))}))(?::\s*(.+?))?(')?", re.IGNORECASE)
_NAMES = ("states", "inputs", "outputs", "unknowns")
_LOGS = (("simulation", "u"), ("simulation", "f"))  # a text file for these is read later, by the signals' names
# Files have no vectors or numbers, only matrices of one row or column. For these keys, that is what such a one means.
_VECTORS = ("Q", "R", "P0", "x0", "x", "w", "v", "f", "u", "y", "horizon")
_SLIPS = {
    r'"[^"]*\\': "Write a path with /, or in single quotes.",
    "[\u2018\u2019\u201c\u201d\u201e\u2013\u2212]": "Use plain quotation marks and minus signs.",
    r"\[[^\]]*\d[ ;]+-?\d": "Write a matrix as [[1, 2], [3, 4]].",
    r"\d\s*[*/^]\s*-?\d": "TOML does no arithmetic: write the result.",
    r"(?<!\d)\.\d|\d\.(?!\d)": "A number needs a digit on each side of its point.",
    r"=\s*[^\W\d]|\b(Inf|None|True|False)\b": "Text needs quotes, and true, false and inf are in lower case.",
}


def read_tables(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """The file's tables with every matrix in place, and the other files that were read for them."""
    if path.suffix.lower() in (".json", ".npz", ".mat", ".csv"):
        raise InputError(f"A design file is needed here, which is TOML; this is a {path.suffix} file.")
    text = as_unicode(read_bytes(path))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}.{_culprit(text, str(error))}") from None
    sources: list[Path] = []

    def resolved(value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            _require_quoted_lags(value, keys)
            return {key: resolved(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [resolved(item, keys) if isinstance(item, str | list) else item for item in value]
        if isinstance(value, str) and len(readings(value)) > 1:
            raise InputError(f"{'.'.join(keys)} has text in an unknown encoding. Save the file as UTF-8.")
        if not isinstance(value, str) or keys[-1] in _NAMES or not (reference := _REFERENCE.fullmatch(value.strip())):
            return value
        sources.append(path.parent / reference[1].replace("\\", "/"))
        if keys in _LOGS and sources[-1].suffix.lower() in TABLE_SUFFIXES and reference.lastindex == 1:
            return sources[-1]
        with naming(".".join(keys)):
            matrix = read_matrix(sources[-1], reference[2])
        matrix = matrix.T if reference[3] else matrix
        return matrix.squeeze()[()] if keys[-1] in _VECTORS else matrix

    return resolved(tables, ()), sources


def _require_quoted_lags(table: dict[str, Any], keys: tuple[str, ...]) -> None:
    """TOML reads the key 0.3 as the key 3 in a table 0."""
    if keys and keys[-1].isdigit() and table:
        lag = f"{keys[-1]}.{next(iter(table))}"
        raise InputError(f'{".".join(keys[:-1])} has the lag {lag} without quotes. Write "{lag}" = ....')


def _culprit(text: str, message: str) -> str:
    """The line that TOML's message points at, with the likely cause."""
    if not (place := re.search(r"at line (\d+)", message)):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = next((f" {hint}" for pattern, hint in _SLIPS.items() if re.search(pattern, line)), "")
    return f" The line is {line!r:.80}.{hint}"
