"""The logs that a model is fitted to. Each run starts afresh, from the same prior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.noise import Noise
from ...model.plants import AnyPlant, system_of
from ...model.signals import as_log, as_parameter_log, as_times
from ...model.simulation import Simulation
from ..kalman import design_kalman
from .replay import Replay


class Run:
    """One log, checked against the plant. `design` has the filter's `x0`, `P0` and `hold`."""

    def __init__(self, plant: AnyPlant, log: dict[str, Any], design: dict[str, Any]) -> None:
        system, self._design = system_of(plant), design
        self.y, self.u = as_log(system, log["y"], log.get("u"))
        p = as_parameter_log(getattr(plant, "parameters", ()), log.get("p"), log["y"], len(self.y))
        self.p = p if p.shape[1] else None
        self.t: Array | None = None
        samples = {"y": self.y, "u": self.u, "p": p}
        if system.dt == 0:
            self.t = as_times(system, log.get("t"), log["y"], len(self.y))[0]
            samples["h"] = np.diff(self.t, prepend=self.t[:1])[:, None]
        elif log.get("t") is not None:
            raise InputError("t is given, but the model's plant is discrete. Leave t out, or return a plant with dt=0.")
        self.replay = Replay(samples, **design)

    def filtered(self, plant: AnyPlant, noise: Noise, y: Array | None = None) -> Any:
        """The Kalman filter's estimate over the log, or over other outputs `y`."""
        kalman = design_kalman(plant, noise, varying=True, **self._design)
        return kalman.run(self.y if y is None else y, self.u, p=self.p, t=self.t)


def checked_runs(plant: AnyPlant, single: dict[str, Any], several: Any, design: dict[str, Any]) -> list[Run]:
    """The runs of a fit: the `single` one that `y`, `u`, `t` and `p` give, or `several`."""
    if several is None:
        if single["y"] is None:
            raise InputError("There is no log to fit. Give its outputs as y, or several logs as runs.")
        return [Run(plant, single, design)]
    if given := [name for name, value in single.items() if value is not None]:
        raise InputError(f"Both runs and {given[0]} are given. With runs, each log holds all of its own signals.")
    if not isinstance(several, Sequence) or isinstance(several, str) or _is_read(several) or not several:
        raise InputError("runs must be a list of logs, each a frame or a result of read_log.")
    runs = []
    for number, log in enumerate(several):
        try:
            runs.append(Run(plant, _signals(log, is_continuous=system_of(plant).dt == 0), design))
        except InputError as error:
            raise InputError(f"runs[{number}]: {error}" if len(several) > 1 else str(error)) from None
    return runs


def _is_read(log: Any) -> bool:
    """Whether it is a result of `read_log`, which lies in a layer above this one."""
    return isinstance(log, tuple) and hasattr(log, "truth")


def _signals(log: Any, *, is_continuous: bool) -> dict[str, Any]:
    if _is_read(log):
        return {"y": log.y, "u": log.u, "p": log.p, "t": log.time if is_continuous else None}
    if isinstance(log, Simulation):
        return {"y": log.y, "u": log.u, "p": log.p}
    if isinstance(log, tuple):
        raise InputError("A tuple does not say which signal is which. Give a frame, or a dict of columns by name.")
    return {"y": log}
