"""Scales a plant's equations into the core's model, and moves what is known of `z` in and out of an engine."""

from enum import IntFlag
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...core.binding import PADDING, Engine, Fields
from ...errors import warn
from ...limits import require_memory
from ...model.covariance import finite_part, square_root
from ...model.noise import Prior
from ..compiled import schedule_fields
from .equations import EquationTables
from .layout import Layout

# The core calls a deviation zero below 1e-10 of the sizes that it came from, and the largest scaled noise is near 1. So
# a scaled prior deviation past this would hide the noise. Its weight beside a reading, 1e-18, is lost in rounding.
_UNINFORMED = 1e9
_TIED = 1e-3  # of their deviations: states that the prior fixes this closely to others are not simply unknown


class Part(IntFlag):
    """The parts of a plant that the core can make anew one without another."""

    LOADINGS = 1
    NOISE_LOADINGS = 2
    COVARIANCE = 4
    E = 8
    NOISE_EFFECTS = 16


class Model:
    """A plant as the recursion takes it: each member has a row for each source, over the equations.

    `rows` names the first row of each group of sources. `units` are those of the signals of `layout`.
    """

    def __init__(self, equations: EquationTables, layout: Layout) -> None:
        self.equations, self.layout, self.system = equations, layout, equations.system
        scales, (count, width, _), (_, self.m, order) = equations.scales, equations.curves.shape, equations.E.shape
        self.lags, zero = list(equations.inputs), np.zeros((count, width, order))
        require_memory(count * width * layout.stacked, "The members of this family", "Thin the parameters' points.")
        groups = {
            "E": [np.concatenate([equations.E, zero[:, self.m :]], axis=1)],
            "states": [equations.states.get(lag, zero) for lag in range(layout.depth, -1, -1)],
            **{name: [getattr(equations, name)] for name in ("unknowns", "noises", "curves", "constant")},
            "inputs": list(equations.inputs.values()),
        }
        sizes = [sum(table.shape[2] for table in tables) for tables in groups.values()]
        self.rows = dict(zip(groups, accumulate(sizes, initial=0), strict=False))
        states, unknowns = scales.states, scales.unknowns
        self.row_scales = _padded([*[states] * (layout.depth + 2), unknowns], sum(sizes), 1)
        self.equation_scales = 1 / _padded([scales.equations, scales.outputs], width, 1)
        self.scale = self.row_scales[:, None] * self.equation_scales
        members = np.concatenate([table for tables in groups.values() for table in tables], axis=2)
        self.members = members.swapaxes(1, 2) * self.scale
        stacked = [states] * (layout.depth + 1) + [unknowns] * (layout.f_depth + 1)
        self.units = _padded([*stacked, states], layout.signals, 1)
        self.offsets = _padded([self.system.operating_point["x"]], layout.n + layout.nf, 0)
        self.input_delay = max(self.lags)

    @property
    def signals(self) -> dict[str, int]:
        """The width of each row of data that a sample brings."""
        family, system = self.equations.family, self.system
        parameters = len(family.parameters) if family else 0
        return {"y": len(system.outputs), "u": len(system.inputs), "p": parameters, "h": int(system.dt == 0)}

    @property
    def ahead(self) -> Array:
        """The scaled loadings of the outputs on `ξ[k+1]`."""
        scales, ahead = self.equations.scales, self.equations.ahead
        shape = len(scales.outputs), len(scales.states)
        return np.zeros(shape) if ahead is None else ahead * scales.states / scales.outputs[:, None]

    def fields(self, readout: Array, prior: Prior, *, smoothing: bool, spare_inputs: int = 0) -> Fields:
        """The core's model. `readout` has a row over the signals for each quantity, in physical units."""
        equations, layout, system, family = self.equations, self.layout, self.system, self.equations.family
        p, weights, next_state = len(system.outputs), readout * self.units, layout.state(-1)
        point = family and (
            family.tables.point["y"][family.curve_arguments],
            family.tables.point["u"][family.curve_inputs],
        )
        return {
            "padding": PADDING,
            **{"states": layout.order, "equations": self.m, "outputs": p, "inputs": len(system.inputs)},
            **{"unknowns": layout.free, "noises": len(equations.covariance)},
            **{"depth": layout.depth, "f_depth": layout.f_depth, "quantities": len(readout), "smoothing": smoothing},
            "most_algebraic": self.m - len(equations.tangents.sample_map.E) if equations.tangents else self.m,
            "varying": self.varying,
            **{"history": self.input_delay + 1 + spare_inputs, "lag_count": len(self.lags), "lags": self.lags},
            **{"row_scales": self.row_scales, "equation_scales": self.equation_scales},
            **self.plant_fields(weights[:, next_state]),
            "direct": as_terms(np.delete(weights, next_state, axis=1), first=p),
            "prior_copies": max(equations.states) + 1,
            **dict(zip(("prior_mean", "prior_factor", "prior_free"), self.scaled_prior(prior), strict=True)),
            **schedule_fields(family, point),
        }

    def plant_fields(self, *readout: Array) -> Fields:
        """Those that differ for another plant of the same sizes, scales and prior. Any `readout` weighs `ξ[k+1]`."""
        equations, point = self.equations, self.system.operating_point
        fields = {"members": self.members, "covariance": equations.covariance, "u_op": point["u"], "y_op": point["y"]}
        return fields | {"ahead": as_terms(np.concatenate([self.ahead, *readout])), "flow": equations.flow}

    def start_fields(self, prior: Prior) -> Fields:
        """Those that differ for a prior with another mean."""
        return {"prior_mean": self.scaled_prior(prior)[0]}

    def scaled_prior(self, prior: Prior) -> tuple[Array, Array, Mask]:
        """The mean of one `ξ`, its factor `F`, and which rows of that are free."""
        (mean, P0), units = self.equations.prior(prior), self.equations.scales.states
        n, unknown = len(mean), np.isinf(P0.diagonal())
        root = square_root(finite_part(P0)).T / units
        if (vast := self._as_good_as_unknown(root)).any():
            root = square_root(finite_part(P0 + np.diag(np.where(vast, np.inf, 0)))).T / units
        F, is_free = np.zeros((n, n)), np.arange(n) >= n - np.count_nonzero(unknown | vast)
        F[: len(root)] = np.linalg.qr(root, mode="r") if np.count_nonzero(root) > len(root) else root
        F[is_free, unknown | vast] = 1
        if self.equations.tangents is None:  # for nonlinear equations, the x0 of an unknown state is the first guess
            mean = np.where(unknown, 0.0, mean)
        return mean / units, F, is_free

    def _as_good_as_unknown(self, root: Array) -> Mask:
        """The states whose prior variance must count as infinite. `root` is the prior's, with a column for each."""
        sizes = np.abs(root).max(axis=0, initial=0)
        vast, none = sizes > _UNINFORMED, np.zeros(len(sizes), bool)
        if not vast.any() or self._carries_any_variance():
            return none
        root = root / np.where(sizes > 0, sizes, 1)
        own = root[:, vast] - root[:, ~vast] @ np.linalg.lstsq(root[:, ~vast], root[:, vast])[0]
        if np.linalg.matrix_rank(own, tol=_TIED) == own.shape[1]:
            return vast
        warn(
            "P0 is vast beside the noise, and yet ties some states closely to others. Rounding errors may then spoil "
            "the estimates. Use smaller variances, or inf on the diagonal for the states that are unknown."
        )
        return none

    def _carries_any_variance(self) -> bool:
        """Whether the plant has no delayed state, algebraic equation or exact output. In those, vast terms cancel."""
        members, rows, order = self.members, self.rows, self.layout.order
        if self.layout.depth or self.m != order:
            return False
        E, noises = members[:, :order, : self.m], members[:, rows["noises"] : rows["curves"], self.m :]
        outputs = square_root(self.equations.covariance).T @ noises[:, :, : len(self.system.outputs)]
        return all((np.linalg.matrix_rank(part) == part.shape[2]).all() for part in (E, outputs))

    @cached_property
    def varying(self) -> int:
        """The parts that the parameters, the curves or the length of a step can change."""
        if self.equations.flow:
            return Part.LOADINGS | Part.COVARIANCE
        if self.equations.family is None:
            return 0
        differs, rows = (self.members != self.members[0]).any(axis=(0, 2)), self.rows
        parts = Part.LOADINGS
        if differs[rows["noises"] : rows["curves"]].any():
            parts |= Part.NOISE_LOADINGS
        if differs[: rows["states"]].any():
            parts |= Part.E
        return parts

    def record(self, engine: Engine, slot: int) -> tuple[Array, Any, Any]:
        """Views of a record's `F`, of which rows of that are free, and of which outputs it had."""
        recursion, size = recursion_of(engine), self.layout.size
        first, reals, ints = recursion.records.first, slot * recursion.records.reals, slot * recursion.records.ints
        factor = engine.view(first.factor + reals, size, recursion.columns.width)[:, recursion.columns.next :][:, :size]
        seen = engine.view(first.seen + ints, len(self.system.outputs))
        return factor, engine.view(first.is_free + ints, size), seen

    def history(self, engine: Engine) -> Array:
        """A view of the ring of inputs, about the operating point. Sample `k` is in row `k` modulo its length."""
        recursion = recursion_of(engine)
        return engine.view(recursion.history, recursion.model.history, len(self.system.inputs))

    def pack(self, engine: Engine, mean: Array, slot: int) -> dict[str, Array]:
        """What is known of `z`, in physical units, so that a saved state does not depend on the scaling."""
        (factor, is_free, _), units = self.record(engine, slot), self.units[: self.layout.size]
        known = {"mean": mean * units, "factor": factor * units, "is_free": is_free.astype(float)}
        return known | {"history": self.history(engine).copy()}

    def unpack(self, engine: Engine, mean: Array, arrays: dict[str, Array]) -> None:
        """Put what `pack` gave in `mean` and in slot 0."""
        (factor, is_free, _), units = self.record(engine, 0), self.units[: self.layout.size]
        with np.errstate(over="ignore"):
            mean[:], factor[:], is_free[:] = arrays["mean"] / units, arrays["factor"] / units, arrays["is_free"] != 0
        self.history(engine)[:] = arrays["history"]


def window_of(engine: Engine) -> Any:
    """The core's struct of a moving-horizon estimator's window."""
    return engine.c.window if engine.program.kind == "iterated" else engine.c


def recursion_of(engine: Engine) -> Any:
    """The core's struct of an estimator's recursion."""
    return window_of(engine).recursion


def exported_model(engine: Engine, fields: Fields, padding: int) -> Fields:
    """The model `fields` of a new `engine`, with no room for matrices that come with the samples, nor for saving."""
    algebraic = recursion_of(engine).stage.counts.algebraic + fields.get("opening", {}).get("equations", 0)
    if fields["varying"] & Part.E:
        algebraic = fields["equations"]
    history = fields["history"] if "nonlinear" in engine.program.fields else max(fields["lags"]) + 1
    return {**fields, "padding": padding, "most_algebraic": algebraic, "history": history}


def _padded(parts: list[Array], size: int, fill: float) -> Array:
    return np.concatenate([*parts, [fill] * (size - sum(map(len, parts)))])


def as_terms(weights: Array, first: int = 0) -> Fields:
    """The core's terms for a matrix of weights, whose first row is for the target `first`."""
    signals, targets = weights.T.nonzero()
    return {"count": len(targets), "targets": first + targets, "signals": signals, "weights": weights[targets, signals]}
