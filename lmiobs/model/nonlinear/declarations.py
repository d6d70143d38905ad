"""Checks what is declared beside a plant's equations: its names, constants, ranges and angles."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, suggest
from ...limits import MAX_SIZE, require_within
from ..checks import as_array, as_names
from ..grid import Parameter
from .form import Names

Range = tuple[float, float] | Parameter


def as_name_list(value: Any, what: str) -> tuple[str, ...]:
    """Distinct names that can stand in an equation. One name may be given without a list."""
    if isinstance(value, set | frozenset):
        raise InputError(f"{what} is a set, which has no order. Give a list.")
    items = (
        ()
        if value is None
        else tuple(value)
        if isinstance(value, Iterable) and not isinstance(value, str)
        else (value,)
    )
    require_within(len(items), MAX_SIZE, f"The number of {what}", "Reduce the model first.")
    names = as_names(items, what, len(items), "")
    for name in (name for name in names if not re.fullmatch(r"[^\W\d]\w*", name)):
        raise InputError(
            f"{what} has {name!r}, which cannot stand in an equation. Use letters, digits and underscores."
        )
    return names


def as_signal_names(**groups: Any) -> Names:
    """The names of all signals. Only an output may share its name, with the state that it reads."""
    names = Names(**{what: as_name_list(value, what) for what, value in groups.items()})
    if not names.states:
        raise InputError("states is empty; a plant needs at least one state.")
    homes: dict[str, str] = {}
    for what, group in names._asdict().items():
        for name in group:
            if (home := homes.setdefault(name, what)) != what and (home, what) != ("states", "outputs"):
                raise InputError(f"{name!r} is in both {home} and {what}; rename one of them.")
    return names


def as_constants(constants: Any, names: Names) -> dict[str, float | Array]:
    """Numbers by name; or lists of them, for a table."""
    if not isinstance(constants, Mapping | None) or not all(isinstance(name, str) for name in constants or ()):
        raise InputError('constants must map names to numbers, as in {"mass": 2.0}.')
    checked: dict[str, float | Array] = {}
    homes = {name: what for what, group in names._asdict().items() for name in group}
    for name, value in (constants or {}).items():
        if name in homes:
            raise InputError(f"{name!r} is in both constants and {homes[name]}; rename one of them.")
        array = as_array(value, f"The constant {name}")
        if array.ndim == 2 and 1 not in array.shape:
            raise InputError(
                f"The constant {name} is a matrix. Give each entry a name, or use Equations.from_functions."
            )
        checked[name] = array.item() if array.size == 1 else array.reshape(-1)
    return checked


def as_angles(angles: Any, names: Names) -> tuple[str, ...]:
    """The states and outputs that wrap."""
    known = [*names.states, *names.outputs]
    checked = as_name_list(sorted(angles) if isinstance(angles, set | frozenset) else angles, "angles")
    for name in (name for name in checked if name not in known):
        raise InputError(f"angles has {name!r}, which is no state or output. {suggest(name, known)}")
    return checked


def as_ranges(ranges: Any, names: Names) -> dict[str, Range]:
    """For states and inputs, the low and the high end. An end that is None or infinite is open."""
    if not isinstance(ranges, Mapping | None):
        raise InputError('ranges must map names to pairs, as in {"level": (0.1, 4)}.')
    known, checked = [*names.states, *names.inputs, *names.unknowns], dict[str, Range]()
    for name, given in (ranges or {}).items():
        if name not in known:
            raise InputError(f"ranges has {name!r}, which is no state or input. {suggest(name, known)}")
        if isinstance(given, Parameter):
            if name not in names.inputs:
                raise InputError(f"Only a known input can be a Parameter, and {name!r} is none. Give it (low, high).")
            checked[name] = given
            continue
        if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
            raise InputError(f"The range of {name} must be a pair (low, high); got {given!r:.60}.")
        ends = [open_end if end is None else end for end, open_end in zip(given, (-np.inf, np.inf), strict=True)]
        low, high = as_array(ends, f"The range of {name}", infinite=True).reshape(-1)[:2].tolist()
        if not low < high:
            raise InputError(
                f"The range of {name} is from {low:g} to {high:g}. Give the low end first, below the high."
            )
        checked[name] = low, high
    return checked


def ends_of(given: Range) -> tuple[float, float]:
    """The low and the high end of a range."""
    return (float(given.points[0]), float(given.points[-1])) if isinstance(given, Parameter) else given
