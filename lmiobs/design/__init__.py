"""Offline design. The only layer that imports cvxpy, and only when a problem is built."""

from .observer import ObserverProblem, observer_lmi, observer_problem

__all__ = [
    "ObserverProblem",
    "observer_lmi",
    "observer_problem",
]
