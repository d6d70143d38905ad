"""Estimators whose plant and noise may change from sample to sample."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np

from ..arrays import Array, Numbers
from ..errors import InputError, warn
from ..model.noise import Noise, Prior
from ..model.signals import as_log
from ..model.system import System
from .estimate import Estimate
from .estimator import Estimator, State

_IMPLAUSIBLE = 5.0  # standard deviations

Span = tuple[slice, System | None, Noise | None]  # samples that share a plant and a noise; None is the design's


class VaryingEstimator(Estimator[State]):
    """An estimator that starts from a prior, and takes a plant and a noise for each sample."""

    def __init__(self, system: System, prior: Prior, lag: int, f_lag: int, design: dict[str, Any]) -> None:
        self._prior = prior
        self._design: dict[str, Any] = design | {"x0": prior.x0, "P0": None if prior.assumed else prior.P0}
        super().__init__(system, lag, f_lag)

    @abstractmethod
    def step(
        self, y: Numbers, u: Numbers = None, *, system: System | None = None, noise: Noise | None = None
    ) -> Estimate:
        """Take one sample. `system` and `noise`, if given, hold both equations of this sample alone.

        NaN in `y` is a missing output. A step that raises changes nothing.
        """

    def run(
        self,
        y: Numbers,
        u: Numbers = None,
        *,
        systems: Iterable[System | None] | None = None,
        noises: Iterable[Noise | None] | None = None,
    ) -> Estimate:
        """Estimate a whole log from the initial state, leaving the online state alone.

        `systems` and `noises`, if given, have an entry for each sample.
        """
        y, u = as_log(self.system, y, u)
        block = self._advance_spans(self._start(), y, u, spans(len(y), systems, noises))
        return self._aligner().push(block, last=True)

    def _advance(self, state: State, y: Array, u: Array) -> Estimate:
        return self._advance_spans(state, y, u, spans(len(y), None, None))

    @abstractmethod
    def _advance_spans(self, state: State, y: Array, u: Array, spans: Iterable[Span]) -> Estimate:
        """`_advance`, with a plant and a noise for each span of samples."""


def spans(count: int, systems: Any, noises: Any) -> Iterator[Span]:
    """Split `count` samples into the runs over which `systems` and `noises` stay the same objects."""
    if systems is None and noises is None:
        yield slice(0, count), None, None
        return
    models = zip(each_sample(systems, "systems", count), each_sample(noises, "noises", count), strict=True)
    start = 0
    for _, group in groupby(models, key=lambda model: (id(model[0]), id(model[1]))):
        run = list(group)
        yield slice(start, start + len(run)), *run[0]
        start += len(run)


def each_sample(models: Any, name: str, count: int) -> list[Any]:
    """`models` as a list with an entry for each of `count` samples."""
    if models is None:
        return [None] * count
    if not isinstance(models, Iterable):
        raise InputError(f"{name} must be a list with an entry for each sample; got {type(models).__name__}.")
    entries = list(models)
    if len(entries) != count:
        raise InputError(f"{name} has {len(entries)} entries, but the log has {count} samples; give one for each.")
    return entries


def warn_if_implausible(system: System, innovation: Array) -> None:
    """Say so if the first sample's whitened `innovation` shows that the default prior does not fit."""
    sizes = np.nan_to_num(np.abs(innovation))
    if sizes.max(initial=0) > _IMPLAUSIBLE:
        warn(
            f"The first sample of {system.outputs[sizes.argmax()]!r} is {sizes.max():.3g} standard deviations from "
            "what x0 and the default P0 = I allow, so the early estimates will be poor. "
            "Give x0 and P0, or P0=inf if the start is unknown."
        )
