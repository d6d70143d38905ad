"""The design of a fixed gain, and of its certificate."""

from .design import design_observer, observer_problem
from .lmi import observer_lmi
from .problem import ObserverProblem

__all__ = ["ObserverProblem", "design_observer", "observer_lmi", "observer_problem"]
