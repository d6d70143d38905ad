"""What the signals of a continuous plant do between two samples, in terms of their values at the samples.

Time counts in shares of the step, from 0 to 1. A held input that is `whole + part` samples late jumps at the share
`part`, so the step is integrated in pieces that end there. That is exact. A delayed state is read from the cubic
through the four nearest samples, which is not. But an algebraic state that follows held signals alone is held too.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ...errors import InputError
from ...expressions.derivatives import gradients
from ...expressions.graph import Graph
from ...limits import MAX_DELAY, require_within
from .form import Form, Signal
from .ranges import Row

_WHOLE = 1e-9  # of a sample: a delay that is this near a whole number of them is that number, but for rounding
_POINTS = 4  # of the interpolation


class Moving(NamedTuple):
    """The key of a state during the step. `Signal(name)` is its value at the start."""

    name: str


# The keys of the share of the step that has passed, and of the share at the middle of the present piece.
SHARE, PIECE = "share of the step", "middle of the piece"


class Hold:
    """Replaces continuous signals by sampled ones, for the sample time `dt`; 0 stands for a log's own times.

    With `ramps`, an input moves linearly to its next value, which has the lag -1.
    """

    def __init__(self, graph: Graph, form: Form, dt: float, ramps: bool) -> None:
        self._graph, self._dt, self._ramps = graph, dt, ramps
        self._states, self._inputs, self._held_states = set(form.names.states), set(form.names.inputs), form.held_states

    def breaks(self, signals: Iterable[Signal]) -> list[float]:
        """The shares at which the pieces of a step end."""
        return sorted({1.0, *(self._in_samples(signal)[1] for signal in signals)} - {0.0})

    def during_step(self, rows: list[Row]) -> list[Row]:
        """The rows as functions of `SHARE`, `PIECE`, the `Moving` states and the sampled signals."""
        return self._replaced(rows, self._graph.variable(SHARE), self._graph.variable(PIECE), is_moving=True)

    def at_sample(self, rows: list[Row]) -> list[Row]:
        """The rows just after a sample, as functions of the sampled signals."""
        return self._replaced(rows, self._graph.zero, self._graph.zero, is_moving=False)

    def _replaced(self, rows: list[Row], share: int, piece: int, *, is_moving: bool) -> list[Row]:
        graph = self._graph
        everything = [each for row in rows for each in (row.value, *row.slopes.values())]
        signals = {*graph.variables(everything), *(signal for row in rows for signal in row.slopes)}
        sampled = {signal: self._sampled(signal, share, piece, is_moving) for signal in sorted(signals)}
        keys = set(graph.variables(sampled.values())) - {SHARE, PIECE}
        weights = dict(zip(sampled, gradients(graph, list(sampled.values()), keys), strict=True))
        new = dict(zip(everything, graph.substituted(everything, sampled.get), strict=True))
        result = []
        for row in rows:
            slopes: dict[object, int] = {}
            for signal, slope in row.slopes.items():  # the chain rule
                for key, weight in weights[signal].items():
                    slopes[key] = graph.add(slopes.get(key, graph.zero), graph.multiply(new[slope], weight))
            result.append(Row(new[row.value], slopes))
        return result

    def _in_samples(self, signal: Signal) -> tuple[int, float]:
        """A signal's delay, as whole samples and a part of one."""
        if not signal.lag:
            return 0, 0.0
        if not self._dt:
            raise InputError(
                f"A log with its own times needs a plant without delays, and this one has {signal}. "
                "Sample it regularly, with discretize(dt)."
            )
        samples = signal.lag / self._dt
        require_within(samples, MAX_DELAY, f"The number of samples in {signal}", "Sample more slowly.")
        whole = math.floor(samples + _WHOLE)
        return whole, samples - whole if samples - whole > _WHOLE else 0.0

    def _sampled(self, signal: Signal, share: int, piece: int, is_moving: bool) -> int:
        graph, name, (whole, part) = self._graph, signal.name, self._in_samples(signal)
        now = graph.variable(Signal(name))
        if name in self._states and not whole and not part:
            return graph.variable(Moving(name)) if is_moving else now
        if name in self._inputs and self._ramps:
            return self._between(now, graph.variable(Signal(name, -1)), share)
        if name not in self._states or name in self._held_states:
            before, after = (graph.variable(Signal(name, lag)) for lag in (whole + 1, whole))
        else:
            time = graph.subtract(share, graph.number(whole + part))
            before = self._interpolated(name, time, whole + 1)
            if whole:
                after = self._interpolated(name, time, whole)
            else:  # a time within this very step: on the line from the step's start to the moving state
                elapsed = graph.apply("max", share, graph.number(part))
                after = self._between(now, graph.variable(Moving(name)), graph.divide(time, elapsed))
        return self._between(before, after, graph.apply("above", piece, graph.number(part))) if part else after

    def _between(self, start: int, end: int, share: int) -> int:
        graph = self._graph
        return graph.add(graph.multiply(graph.subtract(graph.one, share), start), graph.multiply(share, end))

    def _interpolated(self, name: str, time: int, lag: int) -> int:
        """Lagrange's polynomial for a state, at a `time` between the samples with the lags `lag` and `lag - 1`."""
        graph, total = self._graph, self._graph.zero
        newest = max(lag - _POINTS // 2, 0)
        lags = range(newest, newest + _POINTS)
        for own in lags:
            weight = graph.one
            for other in (other for other in lags if other != own):
                factor = graph.divide(graph.add(time, graph.number(other)), graph.number(other - own))
                weight = graph.multiply(weight, factor)
            total = graph.add(total, graph.multiply(weight, graph.variable(Signal(name, own))))
        return total
