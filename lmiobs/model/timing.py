"""Checks a log's times against the plant's sample time."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .time_format import SECONDS_PER

_OPENING = 100  # steps from which the log's rate is judged
_OTHER_RATE = 0.1  # a relative difference from dt that is refused
_DRIFT = 0.01  # and one that is reported
_REMEDY = "The rows are taken as consecutive samples; resample them (--resample) to go by their times."
_FRAME_REMEDY = (
    "The rows are taken as consecutive samples; resample the frame, or design for the continuous plant, "
    "to go by their times."
)


class TimeCheck:
    """Refuses another rate, and reports gaps, repeats and drift. A step within half of dt is jitter."""

    def __init__(self, dt: float, report: Callable[[str], None], row: str = "Line", *, in_file: bool = True) -> None:
        self._in_file, self._row, self._remedy = in_file, row, _REMEDY if in_file else _FRAME_REMEDY
        self._dt, self._report = dt, report
        self._last: float | None = None
        self._opening: Array | None = np.empty(0)  # the first steps, until the rate has been judged
        self._pending: list[str] = []
        self._counts = dict.fromkeys(("gap", "repeated time", "step back"), 0)
        self._regular, self._regular_sum = 0, 0.0

    def take(self, times: Array, lines: Sequence[int]) -> None:
        """Check the next rows."""
        steps = np.diff(times if self._last is None else np.r_[self._last, times]) / self._dt
        lines, self._last = lines[len(times) - len(steps) :], times[-1]
        gap, back = steps >= 1.5, steps < 0
        repeat = (steps <= 0.5) & ~back
        for kind, found in zip(self._counts, (gap, repeat, back), strict=True):
            if found.any() and not self._counts[kind]:
                row = int(found.argmax())
                step = f"it is {steps[row] * self._dt:.6g} s after the row before, and dt is {self._dt:.6g} s"
                self._pending.append(f"{self._row} {lines[row]} has a {kind}: {step}. {self._remedy}")
            self._counts[kind] += int(found.sum())
        regular = steps[~(gap | repeat | back)]
        self._regular, self._regular_sum = self._regular + len(regular), self._regular_sum + regular.sum()
        if self._opening is not None:
            self._opening = np.r_[self._opening, steps[: _OPENING - len(self._opening)]]
        if self._opening is None or len(self._opening) == _OPENING:
            self._judge()

    def finish(self) -> None:
        """Report what shows only over the whole log."""
        self._judge()
        if many := [f"{count:,} rows with a {kind}" for kind, count in self._counts.items() if count > 1]:
            self._report(f"In all, the log has {' and '.join(many)}.")
        elif self._regular and abs(self._regular_sum - self._regular) > _DRIFT * self._regular + 0.5:
            step = self._regular_sum / self._regular * self._dt
            self._report(
                f"The log's rows are {step:.6g} s apart on average, but dt is {self._dt:.6g} s. {self._remedy}"
            )

    def _judge(self) -> None:
        """Gaps and repeats wait for the verdict on the rate, which would explain them all."""
        steps, self._opening = self._opening, None
        if steps is not None and len(steps):
            middle = np.sort(steps)[[(len(steps) - 1) // 2, len(steps) // 2]]
            if np.abs(middle - 1).min() > _OTHER_RATE and abs(steps.mean() - 1) > _OTHER_RATE + 0.4 / len(steps):
                step = (middle[0] or steps.mean()) * self._dt
                raise InputError(
                    f"The log's time moves by {step:.6g} s a row, but the plant's dt is {self._dt:.6g} s. "
                    + (_rate_remedy(step / self._dt) if self._in_file else self._remedy)
                )
        while self._pending:
            self._report(self._pending.pop(0))


def rises(times: Array) -> bool:
    """Whether values run like a clock."""
    steps = np.diff(times)
    return len(steps) > 0 and bool((steps >= 0).all() and 2 * (steps > 0).sum() >= len(steps))


def _rate_remedy(ratio: float) -> str:
    """What to do about a log whose steps are `ratio` times dt."""
    if ratio < 0:
        return "Sort the log so that its oldest row comes first."
    fits = [unit for unit, seconds in SECONDS_PER.items() if abs(ratio * seconds - 1) < _OTHER_RATE]
    guess = f" {fits[0]} would fit" if fits else ""
    return (
        f"State the unit of its time (--time-unit{guess}), design for that rate, resample the log (--resample), "
        "or take the rows as they come (--no-check-time)."
    )
