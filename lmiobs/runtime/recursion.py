"""Turns a plant and its noise into the stages that the compiled recursion runs."""

from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import InputError
from ..linalg.rank import DUST, TOLERANCE, Ranks, svd
from ..model.checks import as_instance
from ..model.covariance import finite_part, square_root
from ..model.noise import Noise, Prior
from ..model.system import System, as_discrete
from ..structure.scaling import plant_scales, scaled_equations
from .layout import Layout
from .stage import Columns, Records, Scratch, Stage, aligned_zeros, padded


class Recursion:
    """Builds the stages of one design, and the arrays that the compiled recursion works in.

    `readout` has a row for each quantity wanted, over the signals of `layout`, in physical units about the operating
    point. With `smoothing`, each record keeps what a backward pass needs.
    """

    def __init__(self, system: System, noise: Noise, layout: Layout, readout: Array, smoothing: bool) -> None:
        self.system, self.noise = system, as_instance(noise, "noise", Noise)
        self.layout, self._readout = layout, readout
        self.scales = scales = plant_scales(system, noise)
        self.units = np.concatenate(
            [np.tile(scales.states, layout.depth + 1), np.tile(scales.unknowns, layout.f_depth)]
        )
        starts = np.cumsum([layout.size, layout.size * smoothing, len(readout), len(system.outputs)])
        self.columns = Columns(*starts.tolist())
        self.width = padded(self.columns.algebraic + len(system.E))  # enough for any E of this shape
        self.stage = self._build(system, noise)

    def stage_for(self, system: System | None, noise: Noise | None) -> Stage:
        """The stage of a sample whose plant or noise differs from the design's."""
        if system is None and noise is None:
            return self.stage
        return self._build(*self.model_for(system, noise))

    def model_for(self, system: System | None, noise: Noise | None) -> tuple[System, Noise]:
        """One sample's plant and noise, checked against the design's, which stand in for None."""
        system = self.system if system is None else as_discrete(system)
        require_alike(system, self.system)
        return system, self.noise if noise is None else as_instance(noise, "noise", Noise)

    def record_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each array in one slot of `Records`, in their order."""
        size, constraints = self.layout.size, len(self.system.outputs) + len(self.system.E)
        return {
            "factor": (size, padded(self.columns.outputs)),
            "is_free": (size,),
            "gains": (constraints + size, self.width),
            "pivots": (constraints + size,),
            "spreads": (constraints,),
            "rest": (size + len(self.layout.w) + len(self.layout.v), self.width),
            "lost": (self.width,),
            "counts": (2,),
            "seen": (len(self.system.outputs),),
        }

    def record_size(self) -> int:
        """How many numbers one slot holds."""
        return sum(int(np.prod(shape)) for shape in self.record_shapes().values())

    def records(self, slots: int) -> Records:
        """Empty records."""
        types = {"is_free": bool, "seen": bool, "pivots": np.int64, "counts": np.int64}
        return Records._make(
            np.zeros((slots, *shape), types[name]) if name in types else aligned_zeros(slots, *shape)
            for name, shape in self.record_shapes().items()
        )

    def scratch(self) -> Scratch:
        """New working space."""
        free = aligned_zeros(self.layout.size + self.layout.n + self.layout.nf, self.width)
        return Scratch(free, *aligned_zeros(4, self.width))

    def history(self, extra: int = 0) -> Array:
        """A ring for the inputs that the delays refer to, and `extra` more, all at the operating point."""
        return np.zeros((self.system.input_delay + 1 + extra, len(self.system.inputs)))

    def start(self, prior: Prior, records: Records, slot: int) -> Array:
        """Put the prior's factor in `slot`, and return its mean. Each delayed state has that prior, independently."""
        n, units = self.layout.n, self.scales.states
        unknown = np.isinf(np.diag(prior.P0))
        root = square_root(finite_part(prior.P0)).T / units
        F, is_free = np.zeros((n, n)), np.arange(n) >= n - unknown.sum()
        F[: len(root)] = np.linalg.qr(root, mode="r") if np.count_nonzero(root) > len(root) else root
        F[is_free] = np.eye(n)[unknown]
        mean = np.zeros(self.layout.size)
        records.factor[slot], records.is_free[slot] = 0.0, False
        for lag in range(self.system.state_delay + 1):
            at = self.layout.x(lag)
            records.factor[slot][np.ix_(at, at)], records.is_free[slot, at] = F, is_free
            mean[at] = np.where(unknown, 0.0, prior.x0 - self.system.operating_point["x"]) / units
        return mean

    def pack(self, mean: Array, records: Records, slot: int) -> dict[str, Array]:
        """What is known of `z`, in physical units, so that a saved state does not depend on the scaling."""
        factor = records.factor[slot, :, : self.layout.size] * self.units
        return {"mean": mean * self.units, "factor": factor, "is_free": records.is_free[slot].astype(float)}

    def unpack(self, arrays: dict[str, Array], records: Records, slot: int) -> Array:
        """Put what `pack` gave in `slot`, and return the mean."""
        records.factor[slot, :, : self.layout.size] = arrays["factor"] / self.units
        records.is_free[slot] = arrays["is_free"]
        return arrays["mean"] / self.units

    def _build(self, system: System, noise: Noise) -> Stage:
        layout, scales, (m, n) = self.layout, self.scales, system.E.shape
        joint = scaled_equations(system, scales)
        root = noise._root(system)
        solve, algebraic, open_states = _solve_for_next(joint.E[:m, :n])
        inputs = [matrix[:, : len(system.inputs)] for matrix in joint.data.values()]
        # The sources, in order: z, f, what E leaves open, white noise, inputs.
        first_free, first_open = layout.size, layout.size + layout.nf
        first_white = first_open + open_states.shape[1]
        first_input = first_white + root.shape[1]
        rows = np.hstack([np.zeros((len(joint.A), first_white)), joint.noise @ root, *inputs])
        rows[:, layout.x()], rows[:, layout.f()] = joint.A[:, :n], joint.A[:, n:]
        for lag, matrix in joint.delayed.items():
            rows[:, layout.x(lag)] = matrix

        signals = np.eye(layout.signals, rows.shape[1])
        signals[first_open:] = 0.0
        signals[layout.x_next] = _product(solve, rows[:m], DUST)
        signals[layout.x_next, first_open:first_white] = open_states
        signals[first_open + n :, first_white:first_input] = root
        moved = np.r_[n : layout.states, layout.x_next, layout.states + layout.nf : first_open]
        units = np.concatenate([self.units, scales.unknowns, scales.states, np.ones(len(root))])
        constraints = np.vstack([rows[m:], _product(algebraic, rows[:m], 100 * DUST)])
        sources = np.zeros((self.columns.quantities - self.columns.sources, rows.shape[1]))
        variables = np.vstack([signals[moved], sources, (self._readout * units) @ signals, constraints])
        loadings = aligned_zeros(rows.shape[1], padded(len(variables)))
        loadings[:, : len(variables)] = variables.T

        reach = np.linalg.norm(loadings[:first_white], axis=0)
        reach[self.columns.sources : self.columns.quantities] = 1.0
        exact = _without_own_noise(constraints[:, first_white:first_input])
        return Stage(
            self.columns,
            loadings[:first_free],
            _spans(loadings[:first_free]),
            layout.states - n,
            loadings[first_white:first_input],
            loadings[first_free:first_white],
            loadings[first_input:],
            np.array(list(joint.data), dtype=np.int64),
            reach,
            exact,
            bool(exact.any()),
            scales.outputs.copy(),
            system.operating_point["u"].copy(),
            system.operating_point["y"].copy(),
        )


def _solve_for_next(E: Array) -> tuple[Array, Array, Array]:
    """`(X, Y, N)` such that `E x = r` exactly when `Y r = 0` and `x = X r + N δ` for some `δ`."""
    m, n = E.shape
    if m == n and np.count_nonzero(E) == n and E.diagonal().all():
        return np.diag(1 / E.diagonal()), np.zeros((0, m)), np.zeros((n, 0))
    U, V, rank = Ranks().split(E, "the rank of E", max(np.abs(E).max(), 1.0))
    U, V = (np.where(np.abs(M) > DUST, M, 0.0) for M in (U, V))
    inverse: Any = np.linalg.solve(U[:, :rank].T @ E @ V[:, :rank], U[:, :rank].T)
    return _product(V[:, :rank], inverse, DUST), U[:, rank:].T, V[:, rank:]


def _product(left: Array, right: Array, dust: float) -> Array:
    """`left @ right`, with zeros where it holds nothing but the rounding errors of `left`."""
    product = left @ right
    errors = ((left != 0) * np.abs(left).max(axis=1, initial=0)[:, None]) @ np.abs(right)
    return np.where(np.abs(product) > dust * errors, product, 0.0)


def _spans(rows: Array) -> Indices:
    present = rows != 0
    stop = np.where(present.any(axis=1), rows.shape[1] - present[:, ::-1].argmax(axis=1), 0)
    return np.column_stack([present.argmax(axis=1), stop]).astype(np.int64)


def _without_own_noise(rows: Array) -> Mask:
    """The rows that take part in some combination in which the noise cancels."""
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    U, values, _ = svd(rows / np.where(sizes > 0, sizes, 1.0))
    return np.linalg.norm(U[:, np.count_nonzero(values > TOLERANCE) :], axis=1) > TOLERANCE


def require_alike(system: System, design: System) -> None:
    """A plant that varies with time keeps its sizes and operating point, and stays within the design's delays."""
    for name in ("E", "Bf", "Dw", "Dv", "inputs"):
        now, then = (np.shape(getattr(plant, name)) for plant in (system, design))
        if now != then:
            raise InputError(f"This sample's system has {name} of shape {now}, but the design's is {then}.")
    if system.state_delay > design.state_delay or system.input_delay > design.input_delay:
        raise InputError(
            "This sample's system has a longer delay than the design's. "
            "Give the design's plant the longest lag that will occur, if need be with a zero matrix."
        )
    if any(not np.array_equal(value, design.operating_point[key]) for key, value in system.operating_point.items()):
        raise InputError(
            "This sample's system has another operating point than the design's. "
            "Make it with system.replace(A=...), which keeps it, and put a moving offset in an input."
        )
