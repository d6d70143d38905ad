"""Writes out, as equations, what two Python functions compute."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...expressions.graph import Graph
from ...expressions.parsing import Mistake
from ...expressions.printing import written_with_definitions
from ...expressions.tracing import expression_of, traced_vector
from .form import Names


def traced_text(f: Callable[..., Any], h: Callable[..., Any], names: Names, is_continuous: bool) -> str:
    """The equations of a plant whose states move by `f`, and are read through `h`."""
    graph = Graph()
    further = [group for group in (names.unknowns, names.noises) if group]
    moves = _traced(graph, f, "f", [names.states, names.inputs, *further], names.states, "states")
    reads = _traced(
        graph, h, "h", [names.states, names.inputs, *further[: bool(names.unknowns)]], names.outputs, "outputs"
    )
    prefix = "part_"
    while any(name.startswith(prefix) for group in names for name in group):
        prefix += "_"
    lines, texts = written_with_definitions(graph, moves + reads, prefix)
    operator = "der" if is_continuous else "next"
    lines += [f"{operator}({name}) = {text}" for name, text in zip(names.states, texts, strict=False)]
    for name, text in zip(names.outputs, texts[len(moves) :], strict=True):
        if name not in names.states:
            lines.append(f"{name} = {text}")
        elif text != name:
            raise InputError(
                f"The output {name!r} has the name of a state, but h does not return that state. Rename it."
            )
    return "\n".join(lines)


def _traced(
    graph: Graph, function: Any, label: str, arguments: list[tuple[str, ...]], results: Sequence[str], kind: str
) -> list[int]:
    """The expression of each value that `function` returns."""
    try:
        returned = function(*(traced_vector(graph, names) for names in arguments))
        values = _flattened(returned)
        if len(values) != len(results):
            raise Mistake(f"returns {len(values)} values, but there are {len(results)} {kind}. Return one for each")
        return [expression_of(graph, value) for value in values]
    except InputError:
        raise
    except Exception as error:
        cause = error if isinstance(error, Mistake) else error.__cause__  # NumPy wraps what an entry raises
        if isinstance(cause, Mistake):
            raise InputError(f"The function {label}{_line_in(function, error)} {cause}.") from None
        raise InputError(
            f"The function {label}{_line_in(function, error)} cannot be traced: {type(error).__name__}: {error}. "
            f"It gets {len(arguments)} vectors, and may use arithmetic and NumPy's functions on them."
        ) from error


def _flattened(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [entry for item in value for entry in _flattened(item)]
    return [value]


def _line_in(function: Any, error: Exception) -> str:
    """The last line of the function's own file that was running when `error` arose."""
    file, line, trace = getattr(getattr(function, "__code__", None), "co_filename", None), "", error.__traceback__
    while trace is not None:
        if trace.tb_frame.f_code.co_filename == file:
            line = f", in line {trace.tb_lineno},"
        trace = trace.tb_next
    return line
