"""Modes and signals, in the words of a message."""

from collections.abc import Sequence
from decimal import ROUND_CEILING, Context
from itertools import compress

import numpy as np

from ..arrays import Array, Mask

_MOST = 6  # items of a list that are written out
_INVOLVED = 1e-4  # beside the largest entry of a scaled direction


def listed(items: Sequence[str]) -> str:
    """`a, b and c`, cut short if it is long."""
    if len(items) > _MOST + 1:
        items = [*items[:_MOST], f"{len(items) - _MOST} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def rounded_up(bound: float, digits: int) -> float:
    """A bound with so many `digits`, that still holds."""
    return float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal_from_float(bound))


def involved(directions: Array) -> Mask:
    """Which rows take part in each of the scaled columns."""
    return np.abs(directions) > _INVOLVED * np.abs(directions).max(axis=0, initial=0)


def named(names: Sequence[str], directions: Array) -> str:
    """The names of the rows that take part in any of the scaled columns."""
    return listed(list(compress(names, involved(directions).sum(axis=1))))


def mode_text(mode: complex) -> str:
    """A mode, or its conjugate pair, with enough digits to tell it from the unit circle."""
    distance = abs(abs(mode) - 1)
    digits = 6 if distance < 1e-12 else max(6, 2 - int(np.log10(distance)))
    real = f"{mode.real + 0:.{digits}g}"
    return f"{real} ± {abs(mode.imag):.{digits}g}j" if mode.imag else real


def modes_text(modes: Array) -> str:
    """`the mode 1.2`, or `the modes 1.2 and 1 ± 0.5j`."""
    texts = list(dict.fromkeys(mode_text(mode) for mode in modes))
    return f"the mode{'s' * (len(texts) > 1)} {listed(texts)}"
