"""The errors and the warning that lmiobs raises."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import FrameType

import numpy as np
from numpy.typing import ArrayLike


class LmiobsError(Exception):
    """The base of every error that lmiobs raises."""


class InputError(LmiobsError, ValueError):
    """A model, a log or a file is wrong, or past a limit."""


class NotEstimableError(LmiobsError):
    """No estimator exists for the plant. `fixed_modes` holds the modes that no gain can move."""

    def __init__(self, message: str, fixed_modes: ArrayLike = ()) -> None:
        super().__init__(message)
        self.fixed_modes = np.asarray(fixed_modes)


class InfeasibleError(LmiobsError):
    """The request, or the hard bounds, cannot be met."""


class SolverError(LmiobsError):
    """No answer passed verification. This does not claim that none exists."""


class LmiobsWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


def warn(message: str) -> None:
    """Issue an `LmiobsWarning` that points at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "lmiobs":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, LmiobsWarning, stacklevel=level)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt `word`, or else lists them all."""
    choices = list(choices)
    by_lower = {choice.lower(): choice for choice in choices}
    if close := get_close_matches(str(word).lower(), by_lower, n=1):
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from {', '.join(choices)}."
