"""The three ways to state a plant."""

from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, Numbers
from .family import Family
from .noise import Noise
from .nonlinear.equations import Equations
from .system import System, as_system

AnyPlant: TypeAlias = System | Family | Equations


def as_any_plant(plant: Any) -> AnyPlant:
    """The plant that a design was given, which may be another library's model."""
    return plant if isinstance(plant, Family | Equations) else as_system(plant)


def system_of(plant: AnyPlant) -> System:
    """A `System` with the plant's names, sizes and sample time."""
    return plant if isinstance(plant, System) else plant.system


def start_of(plant: AnyPlant, x0: Numbers) -> Numbers:
    """`x0` for the plant's `system_of`. Equations have a default of their own; others take the operating point."""
    if not isinstance(plant, Equations):
        return x0
    added = len(plant.system.states) - len(plant.states)  # sampling a late unknown input adds a state
    if added and x0 is not None and np.size(x0) == len(plant.system.states):
        return x0
    return np.pad(plant.as_point(x0, "x0", plant.states), (0, added))


def covariance_of(plant: AnyPlant, noise: Noise) -> Array:
    """`[[Q, S], [S', R]]` at the plant's sizes."""
    return plant.covariance(noise) if isinstance(plant, Equations) else noise.covariance(system_of(plant))
