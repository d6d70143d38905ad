"""A window's bounds, as rows over the signals of one sample."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...errors import InputError
from ...model.bounds import Bounds
from ...model.checks import as_matrix
from ..recursion.equations import EquationTables
from ..recursion.layout import Layout


class ActiveBound(NamedTuple):
    """A bound that holds an estimate: `name`, at `sample`, is at its "low" or "high" `side`, which is `limit`."""

    name: str
    sample: int
    side: str
    limit: float

    def __str__(self) -> str:
        return f"{self.name} {'>=' if self.side == 'low' else '<='} {self.limit:g} at sample {self.sample}"


class _Row(NamedTuple):
    name: str
    coefficients: Array
    low: float
    high: float
    offset: float  # the row's value at the operating point
    softness: float  # 1 / weight; 0 for a hard bound
    lag: int


class BoundRows:
    """`low <= matrix @ signals <= high`, about the operating point, for the signals of a `Layout`.

    The first `each` rows hold at every sample of a window. With a Huber loss, the last `huber` of those pick `v`, and
    take their limits from each sample's noise. The remaining rows bound the states before the window, and are read at
    its first sample: row `i` applies once the window has `needs[i]` samples, for then a delay refers to that state.
    """

    def __init__(
        self, equations: EquationTables, bounds: Bounds, layout: Layout, horizon: int, huber: bool = False
    ) -> None:
        system, lags = equations.system, equations.state_lags
        if equations.has_white_noise and bounds.w is not None:
            raise InputError("A continuous w is white, so bounds on it mean nothing. Remove them, or use discretize.")
        self._system, self._bounds, self._layout = system, bounds, layout
        noise_names = [
            [f"{letter}{i + 1}" for i in range(len(at))] for letter, at in (("w", layout.w), ("v", layout.v))
        ]
        rows = [*self._on_states(0), *self._on("w", layout.w, noise_names[0]), *self._on("v", layout.v, noise_names[1])]
        rows += self._on("f", layout.f(), system.unknowns)
        self.huber = len(layout.v) * huber
        rows += [_Row("", row, -np.inf, np.inf, 0.0, 0.0, 0) for row in layout.select(layout.v[: self.huber])]
        self.each, needs = len(rows), [1] * len(rows)
        for back in range(1, max(lags) + 1):
            if (length := min(lag - back for lag in lags if lag >= back) + 1) <= horizon + 1:
                rows += self._on_states(back)
                needs += [length] * (len(rows) - len(needs))
        self._rows, self.needs = rows, np.array(needs, dtype=np.int64)
        self.matrix = np.reshape([row.coefficients for row in rows], (len(rows), layout.signals))
        self.low = np.array([row.low - row.offset for row in rows])
        self.high = np.array([row.high - row.offset for row in rows])
        self.softness = np.array([row.softness for row in rows])
        self.earlier = len(rows) - self.each

    def count(self, samples: int) -> int:
        """How many bounds a window of `samples` has. Those on earlier states come first, then each sample's."""
        return self.earlier + samples * self.each

    def listed(self, samples: int) -> tuple[Indices, Indices]:
        """For each bound of a window of `samples`, its row and the sample at which it is read."""
        sample, row = np.divmod(np.arange(samples * self.each), max(self.each, 1))
        return np.r_[self.each : len(self.low), row], np.r_[np.zeros(self.earlier, int), sample]

    def describe(self, index: int, side: float, start: int) -> ActiveBound:
        """The bound at `index` in the window that begins at sample `start`; `side` is positive for high."""
        sample, at = (0, self.each + index) if index < self.earlier else divmod(index - self.earlier, self.each)
        row = self._rows[at]
        name, limit = ("high", row.high) if side > 0 else ("low", row.low)
        return ActiveBound(row.name, int(start + sample - row.lag), name, float(limit))

    def hard_box(self) -> Array:
        """The hard lows of `(x, f)` above their highs, in physical units."""
        parts = []
        for signal, size in (("x", self._layout.n), ("f", self._layout.nf)):
            low, high, price = self._bounds.limits(signal, size)
            parts.append(np.where(np.isinf(price), [low, high], [[-np.inf], [np.inf]]))
        return np.hstack(parts)

    def _on_states(self, lag: int) -> Iterator[_Row]:
        at, x_op = self._layout.x(lag), self._system.operating_point["x"]
        for row in self._on("x", at, self._system.states):
            yield row._replace(offset=float(row.coefficients[at] @ x_op), lag=lag)
        if self._bounds.linear is not None:
            G = as_matrix(self._bounds.linear[0], "G of linear", None, len(at), "a column per state")
            _, h, price = self._bounds.limits("linear", len(G))
            for i in np.flatnonzero(np.isfinite(h)):
                row = G[i] @ self._layout.select(at)
                yield _Row(f"row {i + 1} of linear", row, -np.inf, h[i], G[i] @ x_op, 1 / price[i], lag)

    def _on(self, signal: str, at: Indices, names: Sequence[str]) -> Iterator[_Row]:
        low, high, price = self._bounds.limits(signal, len(at))
        for i in np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
            yield _Row(names[i], self._layout.select(at[[i]])[0], low[i], high[i], 0.0, 1 / price[i], 0)


def require_independent(covariances: Array, count: int | None) -> None:
    """A Huber loss needs the last `count` noises, those of `v`, independent of all others. None stands for an `S`."""
    others = covariances if count is None else (covariances * (1 - np.eye(covariances.shape[-1])))[..., -count:]
    if count != 0 and (np.abs(others) > 0).any():
        raise InputError("huber needs a diagonal R and no S. Whiten the outputs through Dv, or leave huber out.")
