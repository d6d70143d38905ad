"""The moving-horizon window as a cvxpy problem."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from ...arrays import Array, Mask, Numbers
from ...errors import InputError
from ...model.noise import Noise, as_prior
from ...model.signals import as_log
from ...model.system import System
from ...runtime.bound_rows import BoundRows, huber_variances
from ...runtime.recursion import Recursion
from ...runtime.varying import Span
from ...structure.scaling import scaled_equations


class WindowProblem:
    """One window, as a parametrised quadratic program:

        minimise    ‖ν‖² + Σ ‖e[j]‖² + Σ weight · violation²
        subject to  (x[0] and its delayed states) = prior mean + L ν,     (w[j], v[j]) = N e[j],
                    both equations of the plant at each sample, and the hard bounds,

    where `L L'` is the prior's covariance and `N N'` the noise's. A Huber loss replaces the square for the entries of
    `e` that belong to `v`. Call `set_data`, then solve `problem`, or one made of `objective` and more `constraints`.
    `x`, `f`, `w` and `v` are expressions in physical units, with a row per sample.
    """

    def __init__(self, recursion: Recursion, rows: BoundRows, huber: float | None, models: Iterable[Span]) -> None:
        system, layout, scales = recursion.system, recursion.layout, recursion.scales
        self._recursion, self._rows = recursion, rows
        self._models = [(at, *recursion.model_for(plant, noise)) for at, plant, noise in models]
        self._samples = samples = self._models[-1][0].stop
        size, depth, equations = layout.size, layout.depth, len(system.E) + len(system.outputs)
        self._states = cp.Variable((depth + samples + 1, layout.n))  # scaled, from the oldest delayed one to the next
        self._unknowns = cp.Variable((samples, layout.nf)) if layout.nf else np.zeros((samples, 0))
        self._mean, self._white, self._free = cp.Parameter(size), cp.Parameter((size, size)), cp.Parameter((size, size))
        self._drive, self._seen = cp.Parameter((samples, equations)), cp.Parameter((samples, equations))

        nu, eta = cp.Variable(size), cp.Variable(size)
        prior = cp.vec(self._states[: depth + 1], order="C") == self._mean + nu @ self._white + eta @ self._free
        plant, noises, energies = zip(*(self._span(*model, huber) for model in self._models), strict=True)
        self._equations = [prior, *plant]

        states, noise = self._states @ np.diag(scales.states), cp.vstack(noises)
        self.x = states[depth:-1] + np.tile(system.operating_point["x"], (samples, 1))
        self.f = self._unknowns @ np.diag(scales.unknowns)
        self.w, self.v = (
            noise[:, at - layout.x_next[-1] - 1] if len(at) else np.zeros((samples, 0)) for at in (layout.w, layout.v)
        )
        signals = [states[i : i + samples] for i in range(depth + 1)] + [self.f, states[depth + 1 :], self.w, self.v]
        self._signals = cp.hstack([part for part in signals if part.shape[1]])
        limits, price = self._bounds()
        self.objective = cp.Minimize(cp.sum_squares(nu) + sum(energies) + price)
        self.constraints = self._equations + limits
        self.problem = cp.Problem(self.objective, self.constraints)

    def set_data(self, y: Numbers, u: Numbers = None, *, x0: Numbers = None, P0: Numbers = None) -> None:
        """Set the window's data and its prior, as for `smooth`. Earlier inputs sit at the operating point."""
        system, records = self._recursion.system, self._recursion.records(1)
        y, u = as_log(system, y, u)
        if len(y) != self._samples:
            raise InputError(f"y has {len(y)} samples, but this window has {self._samples}.")
        mean = self._recursion.start(as_prior(system, x0, P0), records, 0)
        inputs = np.vstack([np.zeros((system.input_delay, u.shape[1])), u - system.operating_point["u"]])
        self._set_data(y, inputs, mean, records.factor[0, :, : len(mean)], records.is_free[0])
        self._set_bounds(self._weights)

    def _span(self, at: slice, plant: System, noise: Noise, huber: float | None) -> tuple[Any, Any, Any]:
        """The equations of samples that share a model, their `(w, v)`, and its energy."""
        joint, layout = scaled_equations(plant, self._recursion.scales), self._recursion.layout
        N, n = noise._root(plant), layout.n
        N = N if N.size else np.zeros((max(len(N), 1), 1))  # cvxpy has no empty variables
        e = cp.Variable((at.stop - at.start, N.shape[1]))

        def x(lag: int) -> Any:
            return self._states[layout.depth + at.start - lag : layout.depth + at.stop - lag]

        right = x(0) @ joint.A[:, :n].T + sum(x(lag) @ matrix.T for lag, matrix in joint.delayed.items())
        right += self._unknowns[at] @ joint.A[:, n:].T + e @ (joint.noise @ N[: joint.noise.shape[1]]).T
        equations = cp.multiply(self._seen[at], x(-1) @ joint.E[:, :n].T - right) == self._drive[at]
        robust: Any = np.zeros(N.shape[1], bool)
        if huber is not None:
            robust = N[len(layout.w) + np.flatnonzero(huber_variances(plant, noise))].any(axis=0)
        energy = 0 if robust.all() else cp.sum_squares(e[:, np.flatnonzero(~robust)])
        energy += cp.sum(cp.huber(e[:, np.flatnonzero(robust)], huber)) if robust.any() else 0
        return equations, e @ N.T, energy

    def _bounds(self) -> tuple[list[Any], Any]:
        """The constraints of the hard bounds, and the price of the soft ones. Each finite side is a row of its own."""
        rows, stage, first = self._rows, self._recursion.stage, self._recursion.columns.quantities
        row, sample = rows.listed(self._samples)
        highs, lows = np.flatnonzero(np.isfinite(rows.high[row])), np.flatnonzero(np.isfinite(rows.low[row]))
        self._index, self._side = np.concatenate([highs, lows]), np.repeat([1.0, -1.0], [len(highs), len(lows)])
        self._limit = np.concatenate([rows.high[row[highs]], -rows.low[row[lows]]])
        self._softness = rows.softness[row[self._index]]
        self._hard, soft = np.flatnonzero(self._softness == 0), np.flatnonzero(self._softness > 0)
        sizes = (stage.reach + np.linalg.norm(stage.white, axis=0))[first + row]
        self._weights = 1 / np.where(sizes > 0, sizes, 1.0)
        if not len(self._index):
            return [], 0
        bounded = cp.vec(self._signals @ rows.matrix.T, order="C")[(sample * len(rows.low) + row)[self._index]]
        self._weight, self._room = cp.Parameter(len(self._index)), cp.Parameter(len(self._index))
        self._excess = cp.multiply(self._weight, cp.multiply(self._side, bounded)) - self._room
        price = cp.sum_squares(cp.pos(self._excess[soft])) if soft.size else 0
        return [self._excess[self._hard] <= 0] if self._hard.size else [], price

    def _set_data(self, y: Array, inputs: Array, mean: Array, factor: Array, is_free: Mask) -> None:
        """`inputs` are about the operating point, and begin with those that the delays refer to."""
        system, free = self._recursion.system, is_free[:, None]
        self._mean.value, self._white.value, self._free.value = mean, factor * ~free, factor * free
        drive, seen = np.zeros(self._drive.shape), np.ones(self._drive.shape)
        seen[:, len(system.E) :] = ~np.isnan(y)
        outputs = np.nan_to_num(y - system.operating_point["y"])
        data = np.hstack([inputs, np.pad(outputs, [(system.input_delay, 0), (0, 0)])])
        for at, plant, _ in self._models:
            for lag, matrix in scaled_equations(plant, self._recursion.scales).data.items():
                drive[at] += data[system.input_delay - lag :][at] @ matrix.T
        self._drive.value, self._seen.value = drive * seen, seen

    def _set_bounds(self, weights: Array, room: Array | float = 0.0) -> None:
        """Scale each hard bound by its entry of `weights`, where 0 turns any bound off; widen each side by `room`."""
        if len(self._index):
            weight = weights[self._index]
            soft = (weight > 0) & (self._softness > 0)
            weight[soft] = self._softness[soft] ** -0.5
            self._weight.value, self._room.value = weight, np.where(weight > 0, weight * (self._limit + room), 1.0)
