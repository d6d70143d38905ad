"""Reads the saved estimators of earlier releases. Nothing else knows that there are versions.

| Version | Release | What it added |
|---|---|---|
| 1 | 0.1.0 | |
| 2 | 0.2.0 | Families, noise densities, continuous observers, and an MHE's own plants as tables |
| 3 | 0.3.0 | Equations, `estimate`, bounds on the error, and a checksum that covers text and names too |

Each version has only added entries, so an older record is a record of today's. Only its checksum differs.
"""

import zlib
from typing import Any

import numpy as np

from .formats.npz import leaves
from .records import checksum, split


def checksum_in(version: float, record: dict[str, Any]) -> str:
    """The checksum that a file of that format version has for its record."""
    if version >= 3:
        return checksum(record)
    total = 0
    for _, leaf in leaves(split(record)[0]):  # of the numbers alone, with NaN as 0
        if isinstance(leaf, np.ndarray):
            total = zlib.crc32(np.nan_to_num(leaf + 0.0).astype("<f8").tobytes(), total)
    return f"{total:08x}"
