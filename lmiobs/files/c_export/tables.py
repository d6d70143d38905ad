"""Writes one of the core's structs, and the arrays that it points to, as constant C."""

import textwrap
from typing import Any

import numpy as np

from ...core.binding import Core, Fields
from ...errors import InputError


class TableWriter:
    """Collects the arrays of a struct while its initialiser is written."""

    def __init__(self, build: Core) -> None:
        self._build, self._arrays = build, list[str]()

    def constant(self, kind: str, name: str, fields: Fields) -> str:
        """The definition of `name`, a struct of that `kind`. A field given as text is written as it is."""
        initialiser = self.initialiser(kind, fields, depth=1)
        return "".join(self._arrays) + f"\nstatic const {kind} {name} = {initialiser};\n"

    def initialiser(self, kind: str, fields: Fields, depth: int) -> str:
        """The braces that give a struct of that `kind` its `fields`, with this `depth` of indentation."""
        return self._struct(self._build.ffi.typeof(kind), fields, "table", depth)

    def _struct(self, kind: Any, fields: Fields, path: str, depth: int) -> str:
        # Every field is written, in order: C++ before C++20 cannot name them, and warns of those left out.
        lines = []
        for name, field in kind.fields:
            value = self._value(field.type, fields.get(name), f"{path}_{name}", depth)
            lines.append(f"{'    ' * depth}/* {name} */ {value},\n")
        return "{\n" + "".join(lines) + "    " * (depth - 1) + "}"

    def _value(self, kind: Any, value: Any, path: str, depth: int) -> str:
        if isinstance(value, str):
            return value
        if kind.kind == "struct":
            return self._struct(kind, value or {}, path, depth + 1)
        if value is None:
            return "0"
        if kind.kind == "primitive":
            return literals(np.array([value]), kind.cname)[0]
        if kind.item.kind == "struct":
            items = [self._struct(kind.item, item, f"{path}_{i}", 1) for i, item in enumerate(value)]
            self._arrays.append(f"static const {kind.item.cname} {path}[] = {{{', '.join(items)}}};\n")
            return path
        array = np.atleast_2d(value if np.size(value) else [0])  # C has no empty arrays
        rows = [", ".join(literals(row, kind.item.cname)) for row in array.reshape(-1, array.shape[-1])]
        body = rows[0]
        if len(rows) > 1 or len(body) + len(path) > 90:
            indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 4, "break_on_hyphens": False}
            body = "\n" + ",\n".join(textwrap.fill(row, 116, **indents) for row in rows) + "\n"
        self._arrays.append(f"static const {'int' if kind.item.cname == 'int' else 'real'} {path}[] = {{{body}}};\n")
        return path


def literals(values: Any, kind: str) -> list[str]:
    """The shortest decimals that give back each number's bits."""
    if kind == "int":
        return [str(int(value)) for value in values]
    dtype = np.float32 if kind == "float" else np.float64
    if np.abs(values[np.isfinite(values)]).max(initial=0) > np.finfo(dtype).max:
        raise InputError(f"The estimator holds numbers too large for a {kind}. Use double, or other units.")
    texts = [str(value) for value in values.astype(dtype)]
    return [text.replace("inf", "UNBOUNDED") if "inf" in text else text + "F" * (kind == "float") for text in texts]
