"""The online state of a moving-horizon estimator, and how it is saved and restored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.noise import Noise
from ..model.system import System
from .recursion import Recursion
from .stage import Stage
from .window import CALM, DONE, HEAD, KEPT, OPEN, STREAK, TIME, Outcome, Window

_DAMAGED = "This state is damaged. Pass what get_state() returned for an estimator of the same design."


class Model(NamedTuple):
    """One sample's plant and noise, with what the kernels need of them."""

    system: System
    noise: Noise
    stage: Stage
    varies: bool  # it is not the design's
    variances: Array  # of v, for a Huber loss


class Online:
    """A window, the way into its compiled code, and the models of those of its samples that had their own."""

    def __init__(self, window: Window, signals: Array) -> None:
        self.window = window
        self.signals = signals  # the latest window's (x, f, w, v), where cvxpy found them
        self.models: dict[int, Model] = {}
        self.checked = False  # a sample has been checked against the default prior
        self._connect()

    @property
    def time(self) -> int:
        """The number of the next sample."""
        return int(self.window.chain.clock[DONE, TIME])

    def _connect(self) -> None:
        """Make the handle, and compile what every step calls."""
        from .kernels.handle import bound, new_handle
        from .kernels.horizon import advance, renew

        self.handle = new_handle(self.window)
        self.advance: Callable[[bool, bool], Outcome] = bound(advance, self.handle, True, True)
        self.renew: Callable[..., None] = bound(renew, self.handle, self.window.chain.stage, True, self.window.y)

    def remember(self, model: Model) -> None:
        """Note the latest sample's model, and forget those that have left the window."""
        oldest = self.time - self.window.chain.shape.horizon - 1
        self.models = {time: kept for time, kept in self.models.items() if time >= oldest} | {self.time - 1: model}

    def pack(self, recursion: Recursion) -> dict[str, Array]:
        """The window as finite arrays. Its records are large, so only the factor before them is kept."""
        chain, samples, active = self.window.chain, self.window.samples, self.window.active
        return recursion.pack(samples.arrivals, chain.records, chain.clock[DONE, HEAD]) | {
            "clock": chain.clock[DONE, [TIME, STREAK, CALM]].astype(float),
            "y": np.nan_to_num(samples.y),
            "seen": 1.0 - np.isnan(samples.y),
            "history": samples.history,
            "active": active.kept[: active.counts[KEPT]],
        }

    def unpack(self, recursion: Recursion, arrays: dict[str, Array], design: Model) -> None:
        """Fill a new window from what `pack` gave, making its records again from `models` and the `design`."""
        window, kept, time = self.window, arrays["active"], int(arrays["clock"][0])
        chain, samples, count = window.chain, window.samples, min(time, window.chain.shape.horizon + 1)
        rows = np.intersect1d(kept[:, 0], np.arange(chain.shape.earlier + count * chain.shape.each))
        if not 0 <= time < 2**62 or len(rows) != len(kept) or len(kept) >= len(window.active.kept):
            raise InputError(_DAMAGED)
        samples.arrivals[:] = recursion.unpack(arrays, chain.records, 0)
        samples.y[:], samples.history[:] = np.where(arrays["seen"], arrays["y"], np.nan), arrays["history"]
        chain.clock[DONE, TIME] = time - count
        for sample in range(time - count, time):
            model = self.models.get(sample, design)
            window.y[:], window.u[:] = (
                samples.y[sample % len(samples.y)],
                samples.history[sample % len(samples.history)],
            )
            self.renew(model.stage._replace(u_op=0 * window.u), model.varies, model.variances)
            chain.clock[DONE] = chain.clock[OPEN]
        window.active.kept[: len(kept)], window.active.counts[KEPT] = kept, len(kept)
        chain.clock[:, [TIME, STREAK, CALM]] = np.clip(arrays["clock"], 0, time)
        self.checked = time > 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("handle", "advance", "renew")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ |= state
        self._connect()


def models_to_json(models: dict[int, Model]) -> dict[str, Any]:
    """The plants and noises of samples that had their own, as plain data."""
    return {str(time): [_plain(part._arguments()) for part in model[:2]] for time, model in models.items()}


def models_from_json(models: Any) -> dict[int, tuple[System, Noise]]:
    """The plant and noise of each sample in what `models_to_json` gave."""
    try:
        return {int(time): (System(**system), Noise(**noise)) for time, (system, noise) in models.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError(_DAMAGED) from None


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()
