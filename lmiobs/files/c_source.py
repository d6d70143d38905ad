"""Writes a fixed-gain observer as C99. The loop is in the templates; this fills in their tables."""

import re
import textwrap
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..runtime.observer import Observer
from ..runtime.observer.poles import spectral_radius
from ..runtime.observer.taps import packed

PRECISIONS: dict[str, Any] = {"double": np.float64, "float": np.float32}
_RUNAWAY = {"double": 1e150, "float": 1e18}


def c_files(observer: Observer, path: Path, precision: str) -> dict[Path, bytes]:
    """The source `path` and its header. The names in them start with the file's."""
    header = path.with_suffix(".h")
    if not re.fullmatch(r"[\w .+()-]+", header.name):
        raise InputError(f"A C file cannot include {header.name!r}. Choose a name of letters, digits and underscores.")
    if not observer._recursion.start.size:
        raise InputError("This observer has no state and reads no signal, so there is nothing to write as C.")
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")
    name = name if name[:1].isalpha() else f"observer_{name}".rstrip("_")
    fields = {"name": name, "NAME": name.upper(), "header": header.name, "real": precision}
    fields |= _sizes(observer) | _tables(observer, precision)
    if precision == "float":
        _check_rounding(observer)
    templates = files(__package__) / "templates"
    return {
        target: Template((templates / template).read_text()).substitute(fields).encode()
        for target, template in ((path, "observer.c.in"), (header, "observer.h.in"))
    }


def _sizes(observer: Observer) -> dict[str, Any]:
    system = observer.system
    signals = {"u": system.inputs, "y": system.outputs, "x": system.states, "f": system.unknowns}
    lines = [f' *   {letter}[{i}]  "{_comment(name)}"' for letter in signals for i, name in enumerate(signals[letter])]
    return {kind: len(getattr(system, kind)) for kind in ("inputs", "outputs", "states", "unknowns")} | {
        "signals": "\n".join(lines),
        "dt": f"{system.dt:.15g}",
        "order": observer.order,
        "lag": observer.lag,
        "f_lag": observer.f_lag,
        "longest_lag": max(observer.lag, observer.f_lag, 0),
        "ring": observer._depth * len(observer._recursion.start),
    }


def _tables(observer: Observer, precision: str) -> dict[str, Any]:
    recursion = observer._recursion
    vectors = {f"{name}_op": vector for name, vector in observer.system.operating_point.items()}
    tables: dict[str, Any] = {
        name: _initialiser([_literals(vector, precision)])
        for name, vector in (vectors | {"start": recursion.start}).items()
    }
    tables["known"] = _initialiser([[str(int(known)) for known in observer._form.known]])
    limits = np.array([_RUNAWAY[precision], np.finfo(PRECISIONS[precision]).max * np.float64(1 - 1e-7)])
    tables["runaway"], tables["largest"] = _literals(limits, precision)
    for name, taps in (("update", recursion.update), ("prediction", recursion.prediction)):
        weights, back = packed(taps)
        used = weights.any(axis=1)
        tables[f"{name}_terms"] = used.sum()
        tables[f"{name}_back"] = _initialiser([list(map(str, back[used]))])
        tables[f"{name}_weights"] = _initialiser([_literals(line, precision) for line in weights[used]])
    return tables


def _literals(values: Array, precision: str) -> list[str]:
    """The shortest decimals that give back each number's bits."""
    if np.abs(values).max(initial=0) > np.finfo(PRECISIONS[precision]).max:
        raise InputError(f"The observer holds numbers too large for a {precision}. Use double, or other units.")
    return [str(value) + "f" * (precision == "float") for value in values.astype(PRECISIONS[precision])]


def _initialiser(lines: list[list[str]]) -> str:
    """C has no empty arrays, so an empty table gets one entry that nothing reads."""
    texts = [", ".join(line) for line in lines if line] or ["0"]
    if len(texts) == 1 and len(texts[0]) < 80:
        return f"{{{texts[0]}}}"
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 4, "break_on_hyphens": False}
    return "{\n" + ",\n".join(textwrap.fill(text, 116, **indents) for text in texts) + "\n}"


def _comment(name: str) -> str:
    """`name` with nothing that could end a comment, start one, or join two lines."""
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)


def _check_rounding(observer: Observer) -> None:
    rounded = {lag: taps.astype(np.float32).astype(float) for lag, taps in observer._error_taps().items()}
    exact, radius = observer.spectral_radius, spectral_radius(rounded)
    if radius >= (1 + exact) / 2:
        effect = "makes the observer unstable" if radius >= 1 else "takes most of the observer's margin of stability"
        warn(
            f"Rounding the gains to float {effect}: its spectral radius goes from {exact:.10g} to {radius:.10g}. "
            "Use double."
        )
