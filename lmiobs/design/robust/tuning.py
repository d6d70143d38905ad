"""Chooses the recursion's `alpha` offline, for the least error variance at the worst constant `Δ`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ...arrays import Array, Mask
from ...errors import InfeasibleError, SolverError, warn
from ...model.noise import Noise
from ...model.system import System
from ...model.uncertainty import Factors, perturbed
from ...runtime.robust.augmented import WHITE, augmented, noise_roots, require_covered
from ...runtime.robust.predictor import Tuning
from ...structure.reduction import Reduction, reduce_plant
from ...structure.scaling import plant_scales
from ..steady import steady_gain
from .deltas import Deltas, climb, spread
from .variance import Linear, early_variances, is_stable, response, steady_variances

FALLBACK = 0.5
HORIZON = 30  # samples
_EXPONENTS = np.arange(-3.0, 9.0)  # of alpha
_HALVINGS = 5
_PREFER_SMALL = 1e-4  # the share of the variance that a tenfold alpha must save, since it costs conditioning
_ROUNDS = 3
_NOTICEABLE = 1.01


def tune(system: System, noise: Noise, factors: Factors) -> Tuning:
    """The best `alpha` by the first rule that applies: the steady variance, that at the `HORIZON`, the `FALLBACK`."""
    if factors.certain:
        return Tuning(FALLBACK, "certain")
    require_covered(system, *noise_roots(system, noise), factors)
    judge = _Judge(system, noise, factors)
    if not judge.plants or not judge.predicted.any():
        return Tuning(FALLBACK, "fallback")
    for _ in range(_ROUNDS):
        alpha, variance = _best_alpha(judge.worst_for)
        if not np.isfinite(variance):
            return Tuning(FALLBACK, "fallback")
        if not judge.finds_worse(alpha):
            break
    if (ratio := judge.worst_for(alpha) / max(judge.worst_of(system, noise), 1e-300)) > _NOTICEABLE:
        warn(
            f"With the best alpha the worst-case error variance is {ratio:.3g} times that of the nominal predictor, "
            "so the recursion does harm on this plant. Use design_predictor, or compare the methods with error_curve."
        )
    return Tuning(alpha, "steady" if judge.stable else "horizon")


def _best_alpha(worst: Callable[[float, float], float]) -> tuple[float, float]:
    """By decades, and then by halving the step about the best. `worst` may give up at its second argument."""
    best, least = 0.0, np.inf

    def consider(exponent: float) -> None:
        nonlocal best, least
        weight = 1 + _PREFER_SMALL * exponent
        if (
            _EXPONENTS[0] <= exponent <= _EXPONENTS[-1]
            and (cost := weight * worst(10**exponent, least / weight)) < least
        ):
            best, least = exponent, cost

    for exponent in _EXPONENTS:
        consider(exponent)
    for step in 0.5 ** np.arange(1, _HALVINGS + 1):
        for exponent in (best - step, best + step):
            consider(exponent)
    return float(10**best), least


class _Judge:
    """Measures steady predictors on a growing set of perturbed plants, by the states that can be predicted."""

    def __init__(self, system: System, noise: Noise, factors: Factors) -> None:
        self._system, self._noise, self._factors = system, noise, factors
        self._roots, self._scales = noise_roots(system, noise), plant_scales(system, noise)
        self.predicted: Mask = reduce_plant(system).stairs.leads[: len(system.states)] < 0
        self.plants = [(deltas, plant) for deltas in spread(factors) if (plant := self._plant(deltas))]
        self.stable = all(is_stable(plant.A) for _, plant in self.plants)

    def worst_for(self, alpha: float, enough: float = np.inf) -> float:
        """`worst_of` the recursion with this `alpha`."""
        return self.worst_of(augmented(self._system, self._noise, self._factors, alpha), WHITE, enough)

    def worst_of(self, model: System, noise: Noise, enough: float = np.inf) -> float:
        """The largest variance of the steady predictor for `model`, or the first that is `enough`.

        The plant that gave it moves to the front, where it will settle most later questions at once.
        """
        if (predictor := self._predictor(model, noise)) is None:
            return np.inf
        variances = []
        for _, plant in self.plants:
            variances.append(self._variance(predictor, plant))
            if variances[-1] >= enough:
                break
        self.plants.insert(0, self.plants.pop(int(np.argmax(variances))))
        return max(variances)

    def finds_worse(self, alpha: float) -> bool:
        """Whether a search from the worst plant for `alpha` finds a worse one, which then joins the set."""
        known = self.worst_for(alpha)
        predictor = self._predictor(augmented(self._system, self._noise, self._factors, alpha), WHITE)
        deltas, variance = climb(lambda deltas: self._variance(predictor, self._plant(deltas)), self.plants[0][0])
        if variance <= _NOTICEABLE * known or not (plant := self._plant(deltas)):
            return False
        self.plants.insert(0, (deltas, plant))
        self.stable &= is_stable(plant.A)
        return True

    def _plant(self, deltas: Deltas) -> Linear | None:
        return response(perturbed(self._system, self._factors, deltas), *self._roots, self._scales, 0)

    def _variance(self, predictor: Linear | None, plant: Linear | None) -> float:
        if predictor is None or plant is None:
            return 0.0
        measure = steady_variances if self.stable else partial(early_variances, samples=HORIZON)
        return float(measure(plant, predictor)[self.predicted].sum())

    def _predictor(self, model: System, noise: Noise) -> Linear | None:
        """From the plant's outputs to `x̂[k | k-1]`; None if `model` has no steady gain."""
        reduction = reduce_plant(model)
        if not reduction.stairs.free.shape[1]:
            with suppress(InfeasibleError, SolverError):
                return _from_outputs(reduction, steady_gain(reduction, noise._root(model)).K, self._system)
        return None


def _from_outputs(reduction: Reduction, K: Array, system: System) -> Linear:
    stairs, n, p, inputs = reduction.stairs, len(system.states), len(system.outputs), len(system.inputs)
    B = (stairs.B - K @ stairs.D) @ reduction.joint.data[0][:, inputs : inputs + p]
    return Linear(stairs.A - K @ stairs.C, B, reduction.scales.states[:, None] * stairs.T[:n], np.zeros((n, p)))
