"""MATLAB's files, of every version."""

import io
import math
import struct
import zlib
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import MAX_FILE_BYTES
from ..access import parsing, require_file_size

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = frozenset((1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18))
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3, 16, 17), 5, 17
_COMPLEX = 0x800


def encode(tree: dict[str, Any]) -> bytes:
    """A version 7 file, with structs for tables, column vectors, and doubles for all numbers."""
    from scipy.io import savemat

    stream = io.BytesIO()
    savemat(stream, _for_matlab(tree), do_compression=True, long_field_names=True, oned_as="column")
    return stream.getvalue()


def decode(data: bytes, only: str | None = None) -> dict[str, Any]:
    """The variables, or `only` one: dicts for structs, lists for cell arrays, and None for MATLAB's own objects."""
    from scipy.io import loadmat, matlab

    if data.startswith((b"# Created by Octave", b"\x89HDF", b"Octave-1")):
        raise InputError(
            "The file is not in MATLAB's format, but in one of Octave's own. Save it again with `save -v7`."
        )
    with parsing("a MAT file"):
        version = matlab.matfile_version(io.BytesIO(data))[0]
        if version == 2:
            from .mat73 import decode as decode_hdf5

            return decode_hdf5(data, only)
        if version == 1:
            _check_variables(memoryview(data)[128:], "<" if data[126:128] == b"IM" else ">")
        variables = loadmat(io.BytesIO(data), variable_names=only and [only])
        return {name: _from_matlab(value) for name, value in variables.items() if not name.startswith("__")}


def _for_matlab(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _for_matlab(item) for key, item in value.items()}
    if isinstance(value, list):
        return np.array(value, dtype=object)
    if isinstance(value, str):
        return value
    array = np.asarray(value, dtype=float)
    return array.reshape(-1, 1) if array.ndim < 2 else array


def _from_matlab(value: Any) -> Any:
    if hasattr(value, "toarray"):
        if hasattr(value, "check_format"):
            value.check_format(full_check=True)
        return value
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        structs = [{name: _from_matlab(item[name]) for name in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype.kind == "O":
        return [_from_matlab(item) for item in value.ravel(order="F")]
    return "".join(value.flat) if value.dtype.kind == "U" else value


def _check_variables(data: memoryview, order: str) -> None:
    """SciPy trusts the sizes and types that a file states, so a damaged one could exhaust memory or crash it."""
    unpacked = 0
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        element, data = data[: 8 + size], data[8 + size :]
        if kind == _COMPRESSED:
            unpacked += _unpacked_size(element[8:])
            require_file_size(unpacked)
            element = memoryview(zlib.decompress(element[8:]))
        _check_matrix(_elements(element, order)[0][1], order)


def _unpacked_size(packed: memoryview) -> int:
    unpacker, size = zlib.decompressobj(), 0
    for start in range(0, len(packed), 2**14):
        size += len(unpacker.decompress(packed[start : start + 2**14]))
        if size > MAX_FILE_BYTES:
            break
    return size


def _elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    """The type and content of each element in `data`."""
    elements = []
    while len(data) >= 8:
        kind, size = struct.unpack_from(f"{order}II", data)
        kind, size, start = (kind & 0xFFFF, kind >> 16, 4) if kind >> 16 else (kind, size, 8)
        if (kind != _MATRIX and kind not in _PLAIN_TYPES) or start + size > len(data) + 7:
            raise ValueError("an element is cut short, or of no known type")
        elements.append((kind, data[start : start + size]))
        data = data[(start + size + 7) // 8 * 8 :]
    return elements


def _check_matrix(data: memoryview, order: str) -> None:
    if not (elements := _elements(data, order)):
        return
    flags = struct.unpack_from(f"{order}I", elements[0][1])[0]
    kind, inner = flags & 0xFF, [content for element, content in elements if element == _MATRIX]
    if kind not in (_SPARSE, _OPAQUE):
        shape = np.frombuffer(elements[1][1], f"{order}i4").tolist()
        if min(shape) < 0 or math.prod(shape) > len(data):
            raise ValueError("a matrix is larger than its data")
    parts = (6 if kind == _SPARSE else 4) + bool(flags & _COMPLEX)
    if kind not in _CONTAINERS and (inner or len(elements) < parts):
        raise ValueError("a matrix lacks its data")
    for content in inner:
        _check_matrix(content, order)
