"""The raw samples that a nonlinear estimator keeps, so that it can linearise them again."""

from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..compiled import DAMAGED, Online
from .model import Model, Part


class KeptSamples:
    """Views of an engine's rings, which hold its last `count` samples. Sample `k` is in row `k` modulo their length."""

    def __init__(self, model: Model, state: Online, count: int) -> None:
        self._model, self._state, plant = model, state, state.c.plant
        self._times, slots = range(max(state.time - count, 0), state.time), plant.design.slots
        self.y = state.view(plant.y, slots, len(model.system.outputs))
        self._h, self._inputs, self._own = (state.view(ring, slots) for ring in (plant.h, plant.inputs, plant.own))
        self._scale = model.scale if model.equations.family else np.ones((0, 1))  # only a family's plant is kept
        self._plants = state.view(plant.plants, slots, *self._scale.shape)
        self._covariances = state.view(plant.covariances, slots, *model.equations.covariance.shape)

    def pack(self) -> dict[str, Array]:
        """The samples as finite arrays."""
        steps = {"h": self._h.copy()} if self._model.system.dt == 0 else {}
        return {"y": np.nan_to_num(self.y), "seen": 1.0 - np.isnan(self.y)} | steps

    def models(self) -> dict[str, Any]:
        """The plant and the covariance of each sample that had its own, in physical units and as plain data."""
        models = {}
        for time in self._times:
            if own := self._own[slot := time % len(self._own)]:
                covariance = self._covariances[slot] if own & Part.COVARIANCE else self._model.equations.covariance
                models[str(time)] = [(self._plants[slot] / self._scale).tolist(), covariance.tolist()]
        return models

    def unpack(self, arrays: dict[str, Array], models: Any) -> None:
        """Fill new rings from what `pack` and `models` gave."""
        self.y[:], self._h[:] = np.where(arrays["seen"], arrays["y"], np.nan), arrays.get("h", 0.0)
        if not isinstance(models, dict) or (self._h < 0).any():
            raise InputError(DAMAGED)
        for time in self._times:
            slot = time % len(self._own)
            self._inputs[slot] = time % len(arrays["history"])
            if str(time) in models:
                self._restore(slot, models[str(time)])
            elif self._scale.size:
                raise InputError(DAMAGED)

    def _restore(self, slot: int, saved: Any) -> None:
        """Format version 2 has a family's plants with their curves closed, and perhaps with further columns."""
        try:
            plant, covariance = (np.asarray_chkfinite(part, float) for part in saved)
            self._covariances[slot] = covariance.reshape(self._covariances[slot].shape)
            if self._scale.size:
                with np.errstate(over="ignore"):
                    self._plants[slot] = plant.reshape(len(self._scale), -1)[:, : self._scale.shape[1]] * self._scale
        except (TypeError, ValueError, OverflowError):
            raise InputError(DAMAGED) from None
        self._own[slot] = self._model.varying
        if not np.array_equal(self._covariances[slot], self._model.equations.covariance):
            self._own[slot] |= Part.COVARIANCE
