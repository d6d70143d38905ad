"""The extended Kalman filter and predictor, for plants in equations and for families with curves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...core.binding import Fields
from ...model.noise import Prior
from ..compiled import Online, as_counter
from ..recursion.kept import KeptSamples
from ..recursion.model import Model
from ..recursion.nonlinear import Linearisation
from .filter import KalmanFilter, Predictor


def extended_fields(model: Model, prior: Prior, lag: int, f_lag: int, use_algebraic: bool) -> Fields:
    """The core's design of an extended filter."""
    layout, linearisation = model.layout, Linearisation(model)
    iterates = f_lag > 0 and linearisation.is_curved_in_unknowns()
    retaken = f_lag if iterates else int(model.system.dt == 0)
    readout = layout.select(linearisation.signals[layout.stacked :]) / model.units
    curved_constraints, curved_algebraic = linearisation.curved_parts()
    return {
        "model": model.fields(readout, prior, smoothing=False, spare_inputs=retaken),
        "nonlinear": linearisation.fields(retaken + 1),
        "states": layout.n,
        "unknowns": layout.nf,
        "lag": lag,
        "f_lag": f_lag,
        "use_algebraic": use_algebraic,
        "curved_constraints": curved_constraints,
        "curved_algebraic": curved_algebraic,
        "retaken": retaken,
        "iterates_unknowns": iterates,
        "units": model.units[np.r_[layout.x(), layout.f()]],
        "offsets": model.offsets,
    }


class ExtendedFilter(KalmanFilter):
    """Linearises the outputs at the prediction, and the state equations at the estimate."""

    def _core_design(self, model: Model, prior: Prior, lag: int, f_lag: int, use_algebraic: bool) -> tuple[str, Fields]:
        return "extended", extended_fields(model, prior, lag, f_lag, use_algebraic)

    def get_state(self) -> dict[str, Any]:
        kept = self._kept(self._state)
        return super().get_state() | ({"models": kept.models()} if kept else {})

    def _resumed(self, state: Mapping[str, Any]) -> Online:
        arrays = self._arrays_of(state)
        online = self._unpack(arrays)
        if kept := self._kept(online):
            kept.unpack(arrays, state.get("models"))
        return online

    def _kept(self, state: Online) -> KeptSamples | None:
        """The samples that are taken again, if any are."""
        retaken = self._program.fields["retaken"]
        return KeptSamples(self._model, state, retaken) if retaken else None

    def _guesses(self, state: Online) -> Array:
        """The core's guesses of `f`. A family is linear in `f`, and has none."""
        count = self._model.layout.nf if self._model.equations.tangents else 0
        return state.view(state.c.guesses, self._program.fields["retaken"] + 1, count)

    def _pack(self, state: Online) -> dict[str, Array]:
        arrays = {"clock": np.array([state.time, 0.0, 0.0]), **self._pack_place(state)}
        arrays |= self._model.pack(state, self._mean(state), state.c.clock.head)
        if (guesses := self._guesses(state)).size:
            arrays["guesses"] = guesses * self._model.equations.scales.unknowns
        if kept := self._kept(state):
            arrays |= kept.pack()
        return arrays

    def _unpack(self, arrays: dict[str, Array]) -> Online:
        state = self._start()
        self._unpack_place(state, arrays)
        self._model.unpack(state, self._mean(state), arrays)
        if "guesses" in arrays:
            with np.errstate(over="ignore"):
                self._guesses(state)[:] = arrays["guesses"] / self._model.equations.scales.unknowns
        clock = state.c.clock
        clock.seen, clock.input = as_counter(state.time), state.time % len(arrays["history"])
        clock.time = state.time % state.c.plant.design.slots
        return state


class ExtendedPredictor(ExtendedFilter, Predictor):
    """The extended filter's prediction of `x[k + 1]`."""
