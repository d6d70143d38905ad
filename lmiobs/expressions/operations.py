"""The operations that a graph may hold, and the names under which people write them."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _ratio(numerator: Any, denominator: Any) -> Any:
    return numerator / np.where(numerator == 0, 1.0, denominator)


def _above(left: Any, right: Any) -> Any:
    return np.where(left > right, 1.0, 0.0)


_ARITHMETIC = {
    "add": np.add,
    "subtract": np.subtract,
    "multiply": np.multiply,
    "divide": np.divide,
    "negative": np.negative,
    "power": np.power,
}
_FUNCTIONS = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "hypot": np.hypot,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": np.minimum,
    "max": np.maximum,
}

# What each operation computes, on numbers or arrays. The last two appear only in derivatives and in sampled plants:
# `ratio` is a quotient that is 0 wherever its numerator is, and `above` is 1 where its first operand is the larger.
# A graph also holds "number", "variable", "table" and "table_slope", which carry data of their own.
OPERATIONS: dict[str, Callable[..., Any]] = {**_ARITHMETIC, **_FUNCTIONS, "ratio": _ratio, "above": _above}

# The functions that a formula may call: each spelling, with its operation.
SPELLINGS = {name: name for name in _FUNCTIONS} | {function.__name__: name for name, function in _FUNCTIONS.items()}
SPELLINGS["ln"] = "log"

# Those that only multiply their argument.
FACTORS = {"radians": np.pi / 180, "degrees": 180 / np.pi}

CONSTANTS = {"pi": np.pi}


def operand_count(operation: str) -> int:
    """How many arguments one of the `SPELLINGS`' operations takes."""
    return _FUNCTIONS[operation].nin
