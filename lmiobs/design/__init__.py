"""Offline design. The only layer that imports cvxpy, and only when a problem is built."""

from .observer import ObserverProblem, observer_lmi, observer_problem
from .robust.fit import WorstCaseProblem, worst_case_problem

__all__ = [
    "ObserverProblem",
    "WorstCaseProblem",
    "observer_lmi",
    "observer_problem",
    "worst_case_problem",
]
