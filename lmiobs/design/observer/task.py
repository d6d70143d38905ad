"""What a design is asked for, and what its routes hand back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError, warn
from ...model.checks import as_choice, as_instance
from ...model.noise import Noise, as_start
from ...model.system import System, as_discrete
from ...runtime.observer.error import ErrorModel, error_model, pole_model
from ...runtime.observer.lyapunov import Lyapunov
from ...runtime.observer.poles import spiral_rate
from ...structure.explicit import ExplicitForm
from .models import with_floor
from .region import Region, as_region

FLOORS = (1e-7, 1e-4, 1e-1)  # noise added everywhere, beside the true noise, so that every mode gets some gain
_STILL, _INTEGRATOR = 1e-7, 0.1  # a plant that moves less than the first in a sample is given the second as its speed


@dataclass(frozen=True)
class Request:
    """The checked arguments of a design. `norm` is "h2", "hinf" or None, for the noise `(w, v) = root n`."""

    system: System
    region: Region
    norm: str | None
    root: Array
    fastest: bool
    method: str
    x0: Array


def as_request(system: Any, decay: Any, region: Any, objective: Any, noise: Any, method: Any, x0: Any) -> Request:
    """Check the arguments that `design_observer` and `observer_problem` share."""
    system = as_discrete(system)
    root = np.zeros((0, 0)) if noise is None else as_instance(noise, "noise", Noise)._root(system)
    if objective is None:
        objective = None if noise is None else "h2"
    elif as_choice(objective, "objective", ("h2", "hinf", "fastest")) != "fastest" and noise is None:
        raise InputError(f"objective={objective!r} is a norm from the noise to the error. Give noise=Noise(Q, R).")
    elif objective == "fastest" and noise is not None:
        warn('objective="fastest" does not use the noise. For a bound too, design again with the decay that it finds.')
    fastest, method = objective == "fastest", as_choice(method, "method", ("auto", "delay", "stacked"))
    x0 = as_start(system, x0)
    return Request(system, as_region(decay, region), None if fastest else objective, root, fastest, method, x0)


@dataclass(frozen=True)
class Task:
    """A request, for one explicit form of its plant; `method` names that form."""

    request: Request
    form: ExplicitForm
    method: str

    @cached_property
    def poles(self) -> ErrorModel:
        """The model without noise."""
        return pole_model(self.form)

    @property
    def has_delays(self) -> bool:
        """Whether the error has delays, so that Theorem 1 is only sufficient."""
        return len(self.poles.lags) > 1

    @cached_property
    def region(self) -> Region:
        """The request's region. With delays Theorem 1 knows only discs, and gets a damping by a decay."""
        region = self.request.region
        if not (self.has_delays and region.damping):
            return region
        return Region(min(region.decay, float(np.exp(-np.pi * spiral_rate(region.damping)))), region.discs)

    @property
    def is_posed(self) -> bool:
        """Whether the form allows the region at all. Theorem 1's has poles about the origin, unless it is minimal."""
        if self.has_delays:
            return self.region.radius_at(0.0) > 0
        return bool(self.method == "stacked" or len(self.form.state) == 1 or self.region.contains(np.zeros(1))[0])

    @cached_property
    def plain(self) -> ErrorModel:
        """The model whose best H2 gain is the moderate gain.

        Each scaled innovation has unit noise, and each scaled state so much that a Kalman filter would be about as
        quick as the decay asks or, if none is asked, as the plant itself.
        """
        n, p, asked = len(self.poles.A), len(self.poles.C), (1 - self.region.decay) / 2
        own = np.abs(sum(self.form.A.values()) - np.eye(n)).max(initial=0)
        own = min(own, 1.0) if own > _STILL else _INTEGRATOR
        B, D = (max(asked, own / 10) if asked else own) * np.eye(n, n + p), np.eye(p, n + p, n)
        return self.poles._replace(B=B, D=D, T=np.eye(*self.poles.A.shape), S=0 * B)

    def noisy(self, floor: float = FLOORS[0]) -> ErrorModel:
        """The model that a gain is chosen for: with the request's noise and a `floor` under it, or else `plain`."""
        return with_floor(error_model(self.form, self.request.root), floor) if self.request.norm else self.plain

    def at_decay(self, decay: float) -> "Task":
        """The same task for another decay."""
        return replace(self, request=replace(self.request, region=replace(self.request.region, decay=decay)))


class Gain(NamedTuple):
    """A gain that is yet to be verified, in the terms of `ErrorModel`. `e = L e'` are coordinates that suit it.

    Without an `M`, `x` takes the corrections of least variance for `K`, or none where there are delays.
    With delays it brings its proofs, for each of the region's discs and then for the norm; without, they are found.
    """

    K: Array
    M: Array | None
    L: Array
    proofs: tuple[Lyapunov, ...] = ()
