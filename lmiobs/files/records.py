"""Maps a record to a plain tree that every container can hold, and back.

A record nests dicts, lists and tuples of arrays, numbers, text and None. Containers forget shapes and types: MATLAB has
no vectors, and JSON no empty matrices. So a record is stored as a tree of arrays and text, and a layout that describes
it. In the tree, lags become the keys `lag_0`, `lag_2`, ..., items become `item_0`, ..., and None is left out.
"""

import json
import zlib
from typing import Any

import numpy as np

_SCALARS = {"bool": bool, "int": int, "float": float}


def split(value: Any) -> tuple[Any, Any]:
    """The tree and the layout of a record."""
    if value is None or isinstance(value, str):
        return value, None if value is None else "text"
    if isinstance(value, list | tuple) and value and all(isinstance(item, str) for item in value):
        return list(value), "names"
    if isinstance(value, dict | list | tuple):
        parts = {key: split(item) for key, item in _entries(value).items()}
        tree = {key: part for key, (part, _) in parts.items() if _has_content(part)}
        layouts = {key: layout for key, (_, layout) in parts.items()}
        return tree, layouts if isinstance(value, dict) else list(layouts.values())
    array = np.asarray(value)
    kind = {"b": "bool", "i": "int", "u": "int", "f": "float"}[array.dtype.kind]
    return array, f"{kind}[{','.join(map(str, array.shape))}]" if isinstance(value, np.ndarray) else kind


def join(tree: Any, layout: Any, path: str = "") -> Any:
    """The record again. A `ValueError` names the entry that does not fit its layout."""
    if isinstance(layout, dict | list):
        if not isinstance(tree, dict | None):
            raise ValueError(f"{path} is not a table")
        items = {key: join((tree or {}).get(key), part, f"{path}/{key}") for key, part in _entries(layout).items()}
        if isinstance(layout, list):
            return tuple(items.values())
        return {int(key[4:]) if key.startswith("lag_") and key[4:].isdigit() else key: items[key] for key in items}
    try:
        return None if layout is None else _leaf(tree, layout)
    except (TypeError, ValueError, KeyError):
        raise ValueError(f"the entry {path[1:]} is {'absent' if tree is None else f'not {layout}'}") from None


def checksum(record: Any) -> str:
    """Of all that a record holds: names, shapes, text and numbers. It depends on neither container nor machine."""
    tree, layout = split(record)

    def extended(total: int, part: Any) -> int:
        if isinstance(part, dict):
            for item in part.values():
                total = extended(total, item)
            return total
        if isinstance(part, np.ndarray):  # adding zero makes -0 into 0, and NaN has many patterns of bits
            return zlib.crc32(np.where(np.isnan(part + 0.0), np.nan, part + 0.0).astype("<f8").tobytes(), total)
        return zlib.crc32(json.dumps(part).encode(), total)

    return f"{extended(zlib.crc32(json.dumps(layout).encode()), tree):08x}"


def _entries(value: Any) -> dict[str, Any]:
    if isinstance(value, dict):
        return {key if isinstance(key, str) else f"lag_{key}": item for key, item in value.items()}
    return {f"item_{index}": item for index, item in enumerate(value)}


def _has_content(tree: Any) -> bool:
    return bool(tree) if isinstance(tree, dict) else tree is not None


def _leaf(stored: Any, layout: str) -> Any:
    if layout in ("text", "names"):
        names = tuple(stored) if layout == "names" and isinstance(stored, list) else (stored,)
        if not all(isinstance(name, str) for name in names):
            raise TypeError
        return names if layout == "names" else stored
    kind, is_array, sizes = layout.removesuffix("]").partition("[")
    shape = tuple(int(size) for size in sizes.split(",") if size)
    numbers = np.array(stored, dtype=float, order="C")
    if stored is None or (numbers.size and [n for n in numbers.shape if n != 1] != [n for n in shape if n != 1]):
        raise ValueError
    if kind != "float" and not (np.abs(numbers) <= 2**53).all():
        raise ValueError
    array: Any = numbers.reshape(shape).astype(_SCALARS[kind])
    return array if is_array else array.item()
