"""The likelihood of a log as a function of a model's constants, in coordinates that suit a search."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array, Mask, Numbers
from ...errors import InputError, LmiobsError, suggest
from ...model.checks import as_array, as_instance, as_number
from ...model.family import Family
from ...model.noise import Noise
from ...model.signals import as_log, as_parameter_log, as_times
from ...model.system import System, as_system
from ..kalman import design_kalman
from .replay import Replay

Model = Callable[..., tuple[Any, Noise]]
_RANGE = 150.0  # in natural logarithms: how far a constant may move
_FAILURES = (LmiobsError, ArithmeticError, ValueError)  # of a model, at values that it is not meant for


@contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings that a wrong model earns."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


class Terms(NamedTuple):
    """The negative log-likelihood, and its parts: `cost = innovations² / 2 + Σ spreads`."""

    cost: float
    innovations: Array  # whitened
    spreads: Array  # for each sample, the logarithm of its innovations' deviations, plus a constant


class Problem:
    """A model, a log and a prior. The first evaluation, at the guess, checks them all."""

    def __init__(
        self, model: Model, guess: dict[str, float], log: dict[str, Any], prior: dict[str, Any], hold: str
    ) -> None:
        self._model, self.names = model, list(guess)
        with quietly():
            try:
                plant, _ = self.built(guess)
            except Exception as error:
                reason = error if isinstance(error, LmiobsError) else f"{type(error).__name__}: {error}"
                raise InputError(f"The model fails at the guess: {reason}") from error
        system = plant.system if isinstance(plant, Family) else plant
        self.has_curves = isinstance(plant, Family) and bool(plant.curves)
        self.y, self.u = as_log(system, log["y"], log["u"])
        p = as_parameter_log(getattr(plant, "parameters", ()), log["p"], log["y"], len(self.y))
        self.given: dict[str, Any] = {"p": p} if p.shape[1] else {}
        if system.dt == 0 or log["t"] is not None:
            self.given["t"] = as_times(system, log["t"], log["y"], len(self.y))[0]
        self._design: dict[str, Any] = prior | {"hold": hold}
        steps = {"h": np.diff(t, prepend=t[:1])[:, None]} if (t := self.given.get("t")) is not None else {}
        self.replay = Replay({"y": self.y, "u": self.u, "p": p} | steps, **self._design)

    def built(self, values: Mapping[str, float]) -> tuple[System | Family, Noise]:
        """The plant and the noise."""
        pair = self._model(**values)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"model must return a pair (System or Family, Noise); got {pair!r:.60}.")
        plant = pair[0] if isinstance(pair[0], Family) else as_system(pair[0])
        return plant, as_instance(pair[1], "The second of the model's pair", Noise)

    def filtered(self, plant: Any, noise: Noise, y: Array | None = None) -> Any:
        """The Kalman filter's estimate over the log, or over other outputs `y`."""
        kalman = design_kalman(plant, noise, varying=True, **self._design)
        return kalman.run(self.y if y is None else y, self.u, **self.given)

    def takes(self, values: Mapping[str, float]) -> bool:
        """Whether the model can be built at all."""
        try:
            self.built(values)
        except Exception:
            return False
        return True


class Likelihood:
    """The cost at a point `z`. A constant that is never negative is `exp(z)` times its guess, and any other is
    `sinh(z)` times a tenth of its guess: both move by factors, and the second can also change its sign.
    """

    def __init__(self, problem: Problem, guess: dict[str, float], bounds: Any) -> None:
        self.problem, self.names = problem, problem.names
        start = np.array([*guess.values()])
        low, high = self._limits = _limits(bounds, guess)
        for i, name in enumerate(self.names):  # a variance needs no bound to say that it is not negative
            if low[i] < 0 < start[i] and not any(
                problem.takes(guess | {name: max(low[i], -share * start[i])}) for share in (1, 1e-6)
            ):
                low[i] = 0.0
        self.positive: Mask = (low >= 0) & (start > 0)
        self._unit = np.where(self.positive, start, np.where(start == 0, np.minimum(1, high - low), np.abs(start)) / 10)
        self.low, self.high, self.start = (self._point(side).clip(-_RANGE, _RANGE) for side in (low, high, start))
        # A guess may be special, such as a coupling of zero, and then spend fewer outputs on an unknown start.
        nudge = 1e-3 * np.sqrt(np.arange(2, len(start) + 2)) * np.where(self.start + 0.1 < self.high, 1, -1)
        nudged = (self.start + nudge).clip(self.low, self.high)
        self.start = nudged if problem.takes(self.values(nudged)) else self.start
        self.anchor(self.start)
        if self.count <= len(start):
            raise InputError(
                f"The log leaves {self.count} innovations, too few to fit {len(start)} constants. Use a longer log; "
                "or, if the unknown inputs and free states use up every output, add a sensor."
            )

    def anchor(self, z: Array) -> bool:
        """Compare models on the outputs that the filter at `z` predicts. Returns whether that changes the cost."""
        replay, model = self.problem.replay, self.problem.built(self.values(z))
        has_changed = replay.anchor(*model)
        self.count = int(np.isfinite(replay.innovations(*model)[0]).sum())
        return has_changed

    def values(self, z: Array) -> dict[str, float]:
        """The constants at `z`, by name."""
        values = self._unit * np.where(self.positive, np.exp(z), np.sinh(z))
        values = np.minimum(np.maximum(values, self._limits[0]), self._limits[1])
        return dict(zip(self.names, values.tolist(), strict=True))

    def slopes(self, z: Array) -> Array:
        """How fast each constant changes with its `z`."""
        return self._unit * np.where(self.positive, np.exp(z), np.cosh(z))

    def terms(self, z: Array) -> Terms | None:
        """None where the model fails, or explains more or fewer outputs than at the anchor, and cannot be compared."""
        try:
            innovations, densities = self.problem.replay.innovations(*self.problem.built(self.values(z)))
        except _FAILURES:
            return None
        read, cost = np.isfinite(innovations), -float(densities.sum())
        if np.count_nonzero(read) != self.count or not abs(cost) < 1e150:
            return None
        e = np.where(read, innovations, 0.0)
        return Terms(cost, e.ravel(), -densities - (e**2).sum(axis=1) / 2)

    def cost(self, z: Array) -> float:
        """The negative log-likelihood; inf where there is none."""
        return np.inf if (terms := self.terms(z)) is None else terms.cost

    def _point(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.positive, np.log(values / self._unit), np.arcsinh(values / self._unit))


def as_guess(guess: Any) -> dict[str, float]:
    """The guesses that a user passed."""
    if not isinstance(guess, Mapping) or not guess or not all(isinstance(name, str) for name in guess):
        raise InputError('guess must map the name of each constant to a number, such as {"mass": 1000}.')
    return {name: as_number(value, f"The guess of {name}") for name, value in guess.items()}


def _limits(bounds: Any, guess: dict[str, float]) -> Array:
    if not isinstance(bounds, Mapping | None):
        raise InputError('bounds must map names to pairs, such as {"mass": (0, None)}.')
    limits = dict.fromkeys(guess, (-np.inf, np.inf))
    for name, pair in (bounds or {}).items():
        if name not in guess:
            raise InputError(f"bounds has {name!r}, which has no guess. {suggest(name, guess)}")
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"The bounds of {name} must be a pair (low, high); got {pair!r:.60}.")
        low, high = (_side(side, end, name) for side, end in zip(pair, limits[name], strict=True))
        if not low <= guess[name] <= high or low == high:
            raise InputError(
                f"The guess of {name} is {guess[name]:g}, but its bounds, {low:g} to {high:g}, leave it no room."
            )
        limits[name] = low, high
    return np.array([*limits.values()]).T


def _side(value: Numbers, open_end: float, name: str) -> float:
    side = as_array(open_end if value is None else value, f"A bound of {name}", infinite=True)
    if side.size != 1:
        raise InputError(f"A bound of {name} must be one number; got {value!r:.60}.")
    return float(side.item())
