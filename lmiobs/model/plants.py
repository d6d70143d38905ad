"""The three ways to state a plant."""

from typing import Any, TypeAlias

from .family import Family
from .nonlinear.equations import Equations
from .system import System, as_system

AnyPlant: TypeAlias = System | Family | Equations


def as_any_plant(plant: Any) -> AnyPlant:
    """The plant that a design was given, which may be another library's model."""
    return plant if isinstance(plant, Family | Equations) else as_system(plant)


def system_of(plant: AnyPlant) -> System:
    """A `System` with the plant's names, sizes and sample time."""
    return plant if isinstance(plant, System) else plant.system
