"""The design of fixed gains, for every plant: explicit form, graph, claims, routes that propose, one check."""

from .design import design_observer, observer_problem
from .user_problem import ObserverProblem, observer_lmi

__all__ = ["ObserverProblem", "design_observer", "observer_lmi", "observer_problem"]
