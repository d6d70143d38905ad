"""The fixed-interval smoother."""

from functools import cached_property
from math import isqrt
from typing import Any

import numpy as np

from ...arrays import Array, Numbers
from ...core.binding import Data, Engine, Fields, Program
from ...errors import InputError, warn
from ...limits import require_memory
from ...model.noise import Prior
from ...model.signals import as_signal, index_of
from ..compiled import Online
from ..estimate import DeferredCovariance, Estimate, Status
from ..recursion.equations import EquationTables
from ..recursion.estimator import data_fields, read_samples, refusal, warn_if_implausible
from ..recursion.layout import Layout
from ..recursion.model import Model
from ..recursion.nonlinear import Linearisation
from ..recursion.reduced import ReducedModel, reduced_model
from .extended import extended_fields
from .newton import NewtonPlan

_BLOCK_NUMBERS = 2**20  # the records of one block take about this many numbers, and so stay in the cache
_NONLINEAR_BLOCK_NUMBERS = 2**25  # a block that is made again must be linearised again, which costs more than memory
_LINK_NUMBERS = 2**25  # Newton's method keeps a link for each sample. Beyond this, Gauss-Newton goes on alone
_MOST_PASSES = 200  # over a nonlinear plant's log. From the filter's estimates it usually takes three to ten


def smooth_log(equations: EquationTables, prior: Prior, f_lag: int, y: Numbers, u: Numbers, **given: Any) -> Estimate:
    """Every `x[j]` and `f[j]` of one log, from all of its samples. `given` has the other arguments of `smooth`.

    A nonlinear plant's trajectory starts from the estimates of the filter that has this `f_lag`.
    """
    model, system = Model(equations, Layout(equations)), equations.system
    if all(given.get(name) is None for name in ("changes", "systems", "noises")):
        model = reduced_model(model, _readout(model), prior) or model
    count = len(as_signal(y, "y", system.outputs, missing=True, beside=system.inputs))
    defers = isinstance(model, ReducedModel)
    passes = _Passes(model, prior, count, y, u, given, with_cov=not defers)
    if equations.is_nonlinear and count:
        has_converged = passes.iterate(_filtered_points(equations, prior, f_lag, passes))
    else:
        has_converged = True
        passes.smooth()
    rows = passes.data.results
    warn_if_implausible(system, rows["innovation"], 0, prior.assumed, True)
    if passes.spoiled.size or not has_converged:
        rows["status"] |= Status.NOT_CONVERGED
    if passes.spoiled.size:
        warn(
            f"At sample {passes.spoiled[0]}, rounding errors may have passed for information, so the whole trajectory "
            "is flagged NOT_CONVERGED. If an unstable plant grew over a gap there, smooth the log before the gap and "
            "the log after it apart. If an equation has no noise, give it a little."
        )
    elif not has_converged:
        warn(
            f"The smoother has not converged in {_MOST_PASSES} passes, so the whole trajectory is flagged "
            "NOT_CONVERGED. It starts from the filter's estimates: check those, and give a better x0 or P0."
        )
    if defers:
        log = _LogCovariances(model, prior, passes.samples.y)
        rows["cov"] = np.array([_SampleCovariance(log, k) for k in range(count)], dtype=object)
    estimate = Estimate(system, rows["x"], rows["f"], rows["cov"], rows["status"].astype(np.int64))
    estimate.index = index_of(y)
    return estimate


class _LogCovariances:
    """Those of a large plant cost many times what its estimates do. When one is read, the log is smoothed again."""

    def __init__(self, model: Model, prior: Prior, y: Array) -> None:
        self._model, self._prior, self._is_missing = model, prior, np.isnan(y)

    @cached_property
    def matrices(self) -> Array:
        """They depend on which outputs were present, and not on the values."""
        point, count = self._model.system.operating_point, len(self._is_missing)
        y, u = np.where(self._is_missing, np.nan, point["y"]), np.tile(point["u"], (count, 1))
        passes = _Passes(self._model, self._prior, count, y, u, {})
        passes.smooth()
        return passes.data.results["cov"]


class _SampleCovariance(DeferredCovariance):
    __slots__ = ("_log", "_sample")

    def __init__(self, log: _LogCovariances, sample: int) -> None:
        self._log, self._sample = log, sample

    def matrix(self) -> Array:
        return self._log.matrices[self._sample]


class _Passes:
    """The core's smoother, with one log.

    The forward pass keeps only what is known at each cut, and the backward pass makes each block's records again.
    """

    def __init__(
        self,
        model: Model,
        prior: Prior,
        count: int,
        y: Numbers,
        u: Numbers,
        given: dict[str, Any],
        with_cov: bool = True,
    ) -> None:
        self._model, self._state = model, Online(_program(model, prior, count, with_cov))
        self.samples = samples = read_samples(model, self._state, y, u, **given)
        self.fields = {"y": samples.y, "u": samples.u, "p": samples.p, **data_fields(model, self._state, samples)}
        self.data = Data(self._state.program, count, self.fields)
        self.spoiled = np.zeros(0, int)  # the samples at which rounding may have passed for information
        self._mean = self._state.view(self._state.c.mean, model.layout.size)
        self._cuts = {0: model.pack(self._state, self._mean, 0)}  # what is known before each block

    def smooth(self) -> None:
        """Go over the log and back."""
        self._go_forward()
        self._go_back(self.data.c)

    def iterate(self, points: Array) -> bool:
        """Smooth a nonlinear plant's log again and again, from these points. Returns whether that has converged."""
        state = self._state
        search, trajectory = state.c.search, state.c.trajectory
        trial, base = state.view(trajectory.trial, *points.shape), state.view(trajectory.base, *points.shape)
        trial[:] = state.view(state.c.centres, *points.shape)[:] = points
        curved = int(np.count_nonzero(state.program.fields["curved"]))
        plan = NewtonPlan(curved, is_integrated=state.c.plant.evaluator.design.integrator.pieces > 0)
        for _ in range(_MOST_PASSES):
            state.c.newton.is_on = plan.is_on
            try:
                self._go_forward()
                self._go_back(state.program.core.ffi.NULL)
                is_solved = True
            except InputError:
                if not search.accepted:
                    raise
                is_solved = False
            if state.call("search", is_solved):
                trial[:] = base  # where the last pass was linearised
                self._go_back(self.data.c)
                return True
            if plan.jumps(search.size, search.rejections > 0):
                state.call("jump")
        trial[:] = base  # the last trial may have had no value
        state.c.newton.is_on = False
        self.smooth()
        return False

    def _go_forward(self) -> None:
        state, clock = self._state, self._state.c.clock
        for start in range(0, self.data.count, state.program.fields["block"]):
            if start:
                self._cuts[start] = self._model.pack(state, self._mean, (start - clock.start) % 2)
            self._filter_block(start)
        # The way back flags only single samples.
        self.spoiled = np.flatnonzero(self.data.results["status"] & Status.NOT_CONVERGED)

    def _go_back(self, data: Any) -> None:
        """Write the results into the core's `data`. If that is null, only find a nonlinear plant's points."""
        state, clock = self._state, self._state.c.clock
        for start in reversed(range(0, self.data.count, state.program.fields["block"])):
            if start != clock.start:
                self._filter_block(start)
            if clock.seen == self.data.count:
                state.call("turn")
            state.call("return", data, start, clock.seen)

    def _filter_block(self, start: int) -> None:
        state, clock, p = self._state, self._state.c.clock, self.samples.p
        self._model.unpack(state, self._mean, known := self._cuts[start])
        clock.seen = clock.start = start
        clock.input = start % len(known["history"])
        state.view(state.c.recursion.cell.last, p.shape[1])[:] = p[start - 1]
        stop = min(start + state.program.fields["block"], self.data.count)
        if (k := state.run(self.data, start, stop)) < stop:
            raise refusal(self._model, state, self.data.results["status"][k], self.samples.changes, k, k)


def _readout(model: Model) -> Array:
    """The rows of `x` and `f`."""
    return model.readout if isinstance(model, ReducedModel) else model.layout.select(model.layout.x(), model.layout.f())


def _program(model: Model, prior: Prior, count: int, with_cov: bool) -> Program:
    layout, n, p = model.layout, model.layout.n, len(model.system.outputs)
    results = {"x": (n,), "f": (layout.nf,), "innovation": (p,)} | ({"cov": (n, n)} if with_cov else {})
    # The most that a sample's trace takes. A reduced model reads out more states than it has signals.
    record = (2 * layout.size + layout.signals) * (layout.size + max(layout.signals, n + layout.nf))
    budget = _NONLINEAR_BLOCK_NUMBERS if model.equations.is_nonlinear else _BLOCK_NUMBERS
    balanced = isqrt(count * layout.size**2 // record)  # the cuts between such blocks take as much room as one
    block = max(min(count, budget // record), balanced, 1)
    numbers = 2 * block * record + count * (n * n if with_cov else n)
    require_memory(numbers, "Smoothing this log", "Smooth it in shorter pieces.")
    readout = _readout(model)
    fields: dict[str, Any] = {"states": n, "unknowns": layout.nf, "block": block, "offsets": model.offsets}
    if model.equations.is_nonlinear:
        linearisation = Linearisation(model)
        readout, point_at = linearisation.readout(readout)
        nonlinear = linearisation.fields(1, point_at)
        curved = linearisation.curved_groups() * (nonlinear["weights"] > 0)  # a noise without a variance stays at zero
        if count * (layout.size + 1) * (layout.size + 1 + len(curved)) > _LINK_NUMBERS:
            curved[:] = 0
        fields |= {"nonlinear": nonlinear, "points": count, "curved": curved, "links": count if curved.any() else 0}
    # Where u moves linearly, a nonlinear plant's step reads the next u too.
    fields["model"] = model.fields(readout, prior, smoothing=True, spare_inputs=int(model.equations.is_nonlinear))
    return Program("smoother", fields, model.signals, results)


def _filtered_points(equations: EquationTables, prior: Prior, f_lag: int, passes: _Passes) -> Array:
    """The extended filter's estimates over the log, as points. Along them, an angle does not jump."""
    model = Model(equations, layout := Layout(equations, 0, f_lag))
    fields: Fields = extended_fields(model, prior, 0, f_lag, True)
    results = {"x": (layout.n,), "f": (layout.nf,), "points": (len(fields["nonlinear"]["weights"]),)}
    engine = Engine(Program("extended", fields, model.signals, results))
    data = Data(engine.program, passes.data.count, passes.fields)
    if (k := engine.run(data, 0, data.count)) < data.count:
        raise refusal(model, engine, data.results["status"][k], passes.samples.changes, k, k)
    points = data.results["points"]
    for state, turn in enumerate(fields["nonlinear"]["turns"]):
        if turn:
            newest = points[:, layout.state(0)[state]]
            points[:, state : layout.stacked : layout.order] += (np.unwrap(newest, period=turn) - newest)[:, None]
    return points
