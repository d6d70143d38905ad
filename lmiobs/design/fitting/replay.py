"""The innovations of one log under one plant after another, without the cost of designing a filter for each."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Numbers
from ...core.binding import Data, Engine, Fields, Program
from ...model.noise import Noise, as_prior
from ...model.nonlinear.equations import Equations
from ...model.plants import AnyPlant, start_of
from ...model.system import System
from ...runtime.kalman.extended import extended_fields
from ...runtime.recursion.continuous import continuous_equations, motion_of
from ...runtime.recursion.equations import EquationTables, plant_equations
from ...runtime.recursion.estimator import refusal
from ...runtime.recursion.layout import Layout
from ...runtime.recursion.model import Model
from ..recursion import prepared

_DRIFT = 256.0  # the factor by which an entry may change before the plant is scaled anew
_FAVOUR = 2.0**-16  # on an output's scale, for each rank by which it is sooner spent
_RANKS = 6


class _Entries(NamedTuple):
    """What tells whether one plant's program can serve another."""

    outline: Any
    sizes: Array  # of its entries, and of the noise's deviations
    readings: bytes  # the output equation and the operating point


class _Scaled(NamedTuple):
    """A plant that was scaled, and what was made of it."""

    entries: _Entries
    model: Model
    program: Program

    def suits(self, other: _Entries) -> bool:
        """Whether its scales suit another plant."""
        sizes, others = self.entries.sizes, other.sizes
        is_alike = other.outline == self.entries.outline
        return is_alike and not np.count_nonzero(np.maximum(sizes, others) > _DRIFT * np.minimum(sizes, others))


class Replay:
    """The Kalman recursion with nothing read out. `samples` are the checked fields of the core's data."""

    def __init__(self, samples: Fields, x0: Numbers, P0: Numbers, hold: str) -> None:
        self._samples, self._prior, self._hold = samples, (x0, P0), hold
        self._scaled: _Scaled | None = None
        self._favours = np.ones(samples["y"].shape[1])
        self._data: dict[tuple[int, ...], Data] = {}  # by the widths of the signals, which were checked

    def anchor(self, plant: AnyPlant, noise: Noise) -> bool:
        """From now on, spend the outputs that this plant's filter spends. Returns whether that is a change.

        What is wholly unknown takes up the output that it loads most, once scaled. The likelihood is that of the
        others, and would jump wherever the choice changed. So the scales of the chosen outputs make them win.
        """
        if len(self._favours) < 2:  # there is no choice
            return False
        before, self._favours = self._favours, np.ones(len(self._favours))
        self._scaled = None
        spent = (np.isnan(self.innovations(plant, noise)[0]) & ~np.isnan(self._samples["y"])).sum(axis=0)
        if (ranks := np.unique(spent, return_inverse=True)[1]).any():
            self._favours, self._scaled = _FAVOUR ** (ranks - max(ranks.max() - _RANKS, 0)).clip(0), None
        return not np.array_equal(self._favours, before)

    def innovations(self, plant: AnyPlant, noise: Noise) -> tuple[Array, Array]:
        """The whitened innovations, and each sample's term of the log-likelihood. The next call overwrites them."""
        model, program = self._program(plant, noise)
        if (data := self._data.get(widths := tuple(program.signals.values()))) is None:
            data = self._data[widths] = Data(program, len(self._samples["y"]), self._samples)
        if (taken := (engine := Engine(program)).run(data, 0, data.count)) < data.count:
            raise refusal(model, engine, data.results["status"][taken], None, taken, taken)
        return data.results["innovation"], data.results["log_density"]

    def _program(self, plant: AnyPlant, noise: Noise) -> tuple[Model, Program]:
        """In the scales of an earlier plant, while they suit: finding them takes longer than filtering a short log."""
        x0, P0 = self._prior
        if isinstance(plant, Equations) and plant.is_linear:
            self._prior = start_of(plant, x0), P0  # its System would start at its operating point
            plant = plant.system
        entries = _entries(plant, noise) if isinstance(plant, System) else None
        if isinstance(plant, System) and entries and self._scaled and self._scaled.suits(entries):
            return self._scaled.model, self._changed(self._scaled, plant, noise, entries)
        ready = prepared(plant, noise, self._hold, *self._prior)
        equations = self._favoured(ready.equations)
        if equations.is_nonlinear:
            f_lag = ready.lags(varying=True)[1] if equations.tangents else 0
            model = Model(equations, Layout(equations, 0, f_lag))
            fields = {**extended_fields(model, ready.prior, 0, f_lag, True), "states": 0, "unknowns": 0}
            return model, Program("extended", fields, model.signals, _results(model))
        program = self._new_program(model := Model(equations, Layout(equations)))
        if entries and not (equations.pace and len(equations.pace.ties)):  # a fast part moves with the entries
            self._scaled = _Scaled(entries, model, program)
        return model, program

    def _changed(self, scaled: _Scaled, plant: System, noise: Noise, entries: _Entries) -> Program:
        """The program of a `scaled` plant, with no more made anew than must be."""
        known, like, program = scaled
        if not (pace := like.equations.pace):
            model = Model(plant_equations(plant, noise, like.equations.scales), like.layout)
        elif entries.readings != known.readings:
            model = Model(continuous_equations(plant, noise, pace, self._hold), like.layout)
        else:
            flow, covariance, _ = motion_of(plant, noise, pace, self._hold)
            return program.changed({"model": {"flow": flow, "covariance": covariance}})
        if np.array_equal(model.offsets, like.offsets):
            return program.changed({"model": model.plant_fields()})
        return self._new_program(model)  # the prior counts from the operating point

    def _favoured(self, equations: EquationTables) -> EquationTables:
        scales = equations.scales._replace(outputs=equations.scales.outputs * self._favours)
        return replace(equations, scales=scales, pace=equations.pace and equations.pace._replace(scales=scales))

    def _new_program(self, model: Model) -> Program:
        prior, nothing = as_prior(model.system, *self._prior), np.zeros((0, model.layout.signals))
        fields = {"model": model.fields(nothing, prior, smoothing=False), "use_algebraic": True}
        return Program("filter", fields, model.signals, _results(model))


def _results(model: Model) -> dict[str, tuple[int, ...]]:
    return {"innovation": (model.signals["y"],), "log_density": ()}


def _entries(system: System, noise: Noise) -> _Entries:
    A, B, C, D = system.lagged
    readings = [*C.values(), *D.values(), system.Df, system.Dv]
    matrices = [*readings, *A.values(), *B.values(), system.E, system.Bf, system.Bw, system.Bv, system.Dw]
    matrices += [np.sqrt(np.abs(M)) for M in (noise.Q, noise.R)]
    if system.dt:  # all the motion of a plant that is sampled quickly
        matrices.append(A[0] - system.E)
    outline = system.dt > 0, noise.density, [[*terms] for terms in system.lagged], [M.shape for M in matrices]
    exact = b"".join(M.tobytes() for M in (*readings, *system.operating_point.values()))
    return _Entries(outline, np.abs(np.concatenate(matrices, axis=None)), exact)
