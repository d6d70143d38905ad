"""NumPy's archives. A table's entries are named `table/entry`, and nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..access import parsing, require_file_size


def encode(tree: dict[str, Any]) -> bytes:
    """An archive that `np.load` reads."""
    stream = io.BytesIO()
    arrays: Any = {path: np.array(leaf, dtype=str) if isinstance(leaf, list) else leaf for path, leaf in leaves(tree)}
    np.savez_compressed(stream, **arrays)
    return stream.getvalue()


def decode(data: bytes) -> dict[str, Any]:
    """The tree in an archive, with None for pickled entries."""
    tree: dict[str, Any] = {}
    with parsing("a .npz file"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_file_size(sum(member.file_size for member in archive.infolist()))
        for member in archive.infolist():
            *tables, name = member.filename.removesuffix(".npy").split("/")
            branch = tree
            for table in tables:
                branch = branch.setdefault(table, {})
            with archive.open(member) as stream:
                branch[name] = decode_array(stream.read(member.file_size))
    return tree


def decode_array(data: bytes) -> Any:
    """The content of a .npy file."""
    stream, header = io.BytesIO(data), np.lib.format
    with parsing("a .npy file"):
        first_version = header.read_magic(stream) == (1, 0)
        shape, _, dtype = (header.read_array_header_1_0 if first_version else header.read_array_header_2_0)(stream)
        if dtype.hasobject:
            return None
        if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
            raise ValueError("an array is larger than its data")
        array = np.load(io.BytesIO(data), allow_pickle=False)
    return array.tolist() if dtype.kind == "U" else array


def leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each leaf of a tree, with its path."""
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from leaves(value, f"{prefix}{key}/")
        else:
            yield prefix + key, value
