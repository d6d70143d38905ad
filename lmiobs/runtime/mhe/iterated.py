"""The moving-horizon estimator of a nonlinear plant, which iterates each window to a local optimum."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...arrays import Array
from ...core.binding import Fields
from ...errors import InputError
from ...model.noise import Prior
from ...model.nonlinear.angles import wrapped
from ..arguments import WindowArguments
from ..compiled import DAMAGED, Online
from ..recursion.kept import KeptSamples
from ..recursion.model import Model, exported_model
from ..recursion.nonlinear import Linearisation, exported_nonlinear
from .estimator import MovingHorizonEstimator, Trajectory
from .window import pack_window, unpack_window

# Of one step. From the last window's solution it takes two to five, and from a poor start or at a corner a few dozen.
_MOST_ITERATIONS = 200
_POINTS = ("solved", "anchors", "estimates")


class IteratedEstimator(MovingHorizonEstimator):
    """Finds at each sample a trajectory of locally least noise energy that meets the equations and the bounds."""

    def _core_design(
        self, model: Model, prior: Prior, lag: int, f_lag: int, design: WindowArguments
    ) -> tuple[str, Fields]:
        layout, rows = model.layout, self._rows
        self._linearisation = linearisation = Linearisation(model, len(model.equations.covariance))
        estimated = layout.select(layout.x(), layout.f())
        if np.array_equal(rows.matrix[: len(estimated)], estimated):
            first_x, quantities = 0, rows.matrix
        else:
            first_x, quantities = len(rows.matrix), np.vstack([rows.matrix, estimated])
        readout, point_at = linearisation.readout(quantities)
        window = {**self._window_fields(model, readout, prior, lag, f_lag, design), "first_x": first_x}
        bounded = np.pad(rows.matrix[:, layout.x()].any(axis=0), (0, layout.order - layout.n))
        return "iterated", {
            "window": window,
            "nonlinear": linearisation.fields(window["horizon"] + 3, point_at, bounded, abreast=True),
            "iterations": min(design.get("iterations") or _MOST_ITERATIONS, 30_000),  # an int may have 16 bits
            "is_limited": design.get("iterations") is not None,
        }

    def window(self) -> Trajectory:
        """The whole trajectory of the window that the latest `step` solved.

        Where the noise is white, `w` is what each differential state gathers from one sample to the next.
        """
        trajectory = super().window()
        return trajectory._replace(x=wrapped(trajectory.x, self.system.states, getattr(self.plant, "angles", ())))

    def _signals(self, state: Online) -> Array:
        layout, linearisation = self._model.layout, self._linearisation
        slots = np.arange(state.time - state.c.window.counts.done.count, state.time) % state.c.window.slots
        points = np.where(self._ring(state, "blanks"), np.nan, self._ring(state, "solved") * linearisation.units)
        return points[slots][
            :, np.searchsorted(linearisation.signals, np.r_[layout.x(), layout.f(), layout.w, layout.v])
        ]

    def _ring(self, state: Online, name: str) -> Any:
        return state.view(getattr(state.c, name), state.c.window.slots, len(self._linearisation.units))

    def _kept(self, state: Online) -> KeptSamples:
        return KeptSamples(self._model, state, state.c.window.design.horizon + 1)

    def _models(self, state: Online) -> dict[str, Any]:
        return self._kept(state).models()

    def _exported(self, padding: int) -> Fields:
        fields = self._program.fields
        window = {**fields["window"], "model": exported_model(self._start(), fields["window"]["model"], padding)}
        return {**fields, "window": window, "nonlinear": exported_nonlinear(fields["nonlinear"], padding)}

    def _pack(self, state: Online) -> dict[str, Array]:
        points = {name: self._ring(state, name) * self._linearisation.units for name in _POINTS}
        points["blanks"] = self._ring(state, "blanks").astype(float)
        return pack_window(self._model, state) | self._kept(state).pack() | points | self._pack_place(state)

    def _resumed(self, state: Mapping[str, Any]) -> Online:
        if not (self.family and isinstance(state, Mapping) and "solved" not in state):
            return self._unpack(self._arrays_of(state), state.get("models"))
        # Format version 2 has no points. Its plants are linear, and stay so until they have left the window.
        zeros = np.zeros(self._ring(self._start(), "solved").shape)
        online = self._unpack(
            self._arrays_of(dict.fromkeys((*_POINTS, "blanks"), zeros) | dict(state)), state.get("models")
        )
        if online.call("resume") < 0:
            raise InputError(DAMAGED)
        return online

    def _unpack(self, arrays: dict[str, Array], models: Any = None) -> Online:
        state = self._start()
        self._unpack_place(state, arrays)
        unpack_window(self._model, state, arrays, state.time)
        state.c.window.counts.done.count = min(state.time, state.c.window.design.horizon + 1)
        self._kept(state).unpack(arrays, models)
        with np.errstate(over="ignore"):
            for name in _POINTS:
                self._ring(state, name)[:] = arrays[name] / self._linearisation.units
        self._ring(state, "blanks")[:] = arrays["blanks"] != 0
        return state
