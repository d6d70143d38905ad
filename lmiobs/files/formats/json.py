"""Strict JSON, with a matrix row to a line. JSON has no infinity, so that is the string "inf"."""

import json
from typing import Any

import numpy as np

from ..access import parsing


def encode(tree: dict[str, Any]) -> bytes:
    """ASCII text that any JSON parser reads."""
    return (_text(tree, "") + "\n").encode("ascii")


def decode(data: bytes) -> Any:
    """The tree, with nested lists for arrays."""
    with parsing("JSON"):
        return json.loads(data)


def _text(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        entries = (f"{inner}{json.dumps(key)}: {_text(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    if not isinstance(value, np.ndarray):
        return json.dumps(value)
    if value.ndim > 1 and value.size:
        return "[\n" + ",\n".join(inner + _text(row, inner) for row in value) + f"\n{indent}]"
    if not (finite := np.isfinite(value)).all():
        value = np.where(finite, value.astype(object), value.astype(str).astype(object))
    return json.dumps(value.tolist(), allow_nan=False)
