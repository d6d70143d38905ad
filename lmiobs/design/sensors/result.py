"""What `place_sensors` returns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .candidates import Candidates, Choice, with_outputs
from .search import ranked


class _Row(NamedTuple):
    name: str
    so_far: float  # the RMS error with this sensor and those before it
    without: float  # and with all of the chosen but this one


class Placement:
    """A choice of sensors. It prints as a table of what each one buys.

    Attributes:
        outputs: The names of the chosen outputs, in the plant's order.
        rms: The steady filter's RMS error with them: the root of the summed variances of the entries of `L x`.
        lower_bound: No choice of as many outputs has a smaller `rms`.
        system: The plant with those outputs alone.
        noise: Its noise.

    Examples:
        >>> import lmiobs
        >>> placement = lmiobs.place_sensors(lmiobs.System(0, C=[[1], [1]]), lmiobs.Noise(1, [1, 3]), 1)
        >>> placement.outputs, round(placement.rms**2, 6)
        (('y1',), 0.5)
    """

    def __init__(self, candidates: Candidates, chosen: Choice, kept: Choice, bound: float) -> None:
        self._candidates, self._chosen, self._kept = candidates, chosen, kept
        self.system, self.noise = with_outputs(candidates.system, candidates.noise, chosen)
        self.outputs = self.system.outputs
        self.rms = self._rms(chosen)
        self.lower_bound = min(float(np.sqrt(bound)), self.rms)  # where the two are equal, but for rounding

    def plot(self) -> Any:
        """A Matplotlib figure of the error as the sensors are added, and of the error if each one is left out."""
        import matplotlib.pyplot as plt

        names, so_far, without = zip(*self._rows, strict=True)
        figure, panel = plt.subplots(figsize=(7, 2 + 0.35 * len(names)), layout="constrained")
        places = np.arange(len(names))
        for shift, errors, label in ((-0.2, so_far, "with it and those above"), (0.2, without, "with all but it")):
            panel.barh(places + shift, np.where(np.isfinite(errors), errors, 0), 0.38, label=label)
            for place in places[np.isinf(errors)]:
                panel.annotate(" no estimator", (0, place + shift), va="center", fontsize="small")
        panel.axvline(self.lower_bound, color="k", linestyle="--", linewidth=1, label=f"bound for any {len(names)}")
        panel.set_yticks(places, ["".join(filter(str.isprintable, name)) for name in names], parse_math=False)
        panel.invert_yaxis()
        panel.set_xlabel("RMS error")
        figure.legend(loc="outside upper center", ncols=3, frameon=False)
        return figure

    def _rms(self, choice: Choice) -> float:
        return float(np.sqrt(self._candidates.variance(choice)))

    @cached_property
    def _rows(self) -> list[_Row]:
        """Those that had to be kept come first, and then each one is the most useful of the rest."""
        added = self._chosen - self._kept
        order = [*sorted(self._kept), *ranked(self._candidates, self._kept, added, len(added))]
        names = self._candidates.system.outputs
        return [
            _Row(names[i], self._rms(frozenset(order[: place + 1])), self._rms(self._chosen - {i}))
            for place, i in enumerate(order)
        ]

    def __repr__(self) -> str:
        def cell(error: float) -> str:
            return f"{error:.4g}" if np.isfinite(error) else "no estimator"

        count, total = len(self.outputs), len(self._candidates.system.outputs)
        width = max(len("Sensor"), *map(len, self.outputs))
        lines = [
            f"{count} of {total} sensors give an RMS error of {self.rms:.4g}. "
            f"No choice of {count} gives less than {self.lower_bound:.4g}.",
            f"  {'Sensor':<{width}}  With it and those above  With all but it",
            *(f"  {row.name:<{width}}  {cell(row.so_far):>23}  {cell(row.without):>15}" for row in self._rows),
        ]
        return "\n".join(lines)
