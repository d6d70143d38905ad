"""A window's bounds, as rows over the signals of one sample."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError
from ..model.bounds import Bounds
from ..model.checks import as_matrix, as_vector
from ..model.noise import Noise
from ..model.system import System
from .layout import Layout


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

    def __init__(self, system: System, bounds: Bounds, layout: Layout, horizon: int, huber: bool = False) -> None:
        self._system, self._bounds, self._layout = system, bounds, layout
        noise_names = [
            [f"{letter}{i + 1}" for i in range(len(at))] for letter, at in (("w", layout.w), ("v", layout.v))
        ]
        rows = [*self._on_states(0), *self._on("w", layout.w, noise_names[0]), *self._on("v", layout.v, noise_names[1])]
        rows += self._on("f", layout.f(), system.unknowns)
        self.huber = len(layout.v) * huber
        rows += [_Row("", row, -np.inf, np.inf, 0.0, 0.0, 0) for row in layout.select(layout.v[: self.huber])]
        self.each, needs = len(rows), [1] * len(rows)
        lags = [lag for terms in (system.lagged.A, system.lagged.C) for lag in terms]
        for back in range(1, layout.depth + 1):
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

    def hard_box(self) -> tuple[Array, Array]:
        """The hard limits on `(x, f)`, in physical units."""
        parts = []
        for signal, size in (("x", self._layout.n), ("f", self._layout.nf)):
            low, high, softness = self._limits(signal, size)
            parts.append(np.where(softness == 0, [low, high], [[-np.inf], [np.inf]]))
        low, high = np.hstack(parts)
        return low, high

    def _on_states(self, lag: int) -> Iterator[_Row]:
        at, x_op = self._layout.x(lag), self._system.operating_point["x"]
        for row in self._on("x", at, self._system.states):
            yield row._replace(offset=float(row.coefficients[at] @ x_op), lag=lag)
        if self._bounds.linear is not None:
            G = as_matrix(self._bounds.linear[0], "G of linear", None, len(at), "a column per state")
            h, softness = (
                as_vector(self._bounds.linear[1], "h of linear", len(G), infinite=True),
                self._soft("linear", len(G)),
            )
            for i in np.flatnonzero(np.isfinite(h)):
                row = G[i] @ self._layout.select(at)
                yield _Row(f"row {i + 1} of linear", row, -np.inf, h[i], G[i] @ x_op, softness[i], lag)

    def _on(self, signal: str, at: Indices, names: Sequence[str]) -> Iterator[_Row]:
        low, high, softness = self._limits(signal, len(at))
        for i in np.flatnonzero(np.isfinite(low) | np.isfinite(high)).tolist():
            yield _Row(names[i], self._layout.select(at[[i]])[0], low[i], high[i], 0.0, softness[i], 0)

    def _limits(self, signal: str, size: int) -> tuple[Array, Array, Array]:
        pair = getattr(self._bounds, signal)
        if pair is not None and size == 0:
            raise InputError(f"There are bounds on {signal}, but the plant has no {signal}. Remove them.")
        low, high = (
            as_vector(side, f"The {name} bound on {signal}", size, infinite=True)
            for name, side in zip(("low", "high"), pair or (-np.inf, np.inf), strict=True)
        )
        return low, high, self._soft(signal, size)

    def _soft(self, name: str, size: int) -> Array:
        return 1 / self._bounds._weights(name, size)


def huber_variances(system: System, noise: Noise) -> Array:
    """The variance of each entry of `v`, which a Huber loss needs to be independent of all other noise."""
    joint, nw = noise.covariance(system), system.Bw.shape[1]
    variances = np.diag(joint)[nw:].copy()
    if np.count_nonzero(joint[nw:]) > np.count_nonzero(variances):
        raise InputError("huber needs a diagonal R and no S. Whiten the outputs through Dv, or leave huber out.")
    return variances
