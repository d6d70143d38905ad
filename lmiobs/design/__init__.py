"""Offline design. The only layer that imports cvxpy, and only when a problem is built."""

from .mhe import mhe_problem
from .observer import ObserverProblem, observer_lmi, observer_problem
from .robust.fit import WorstCaseProblem, worst_case_problem

__all__ = [
    "ObserverProblem",
    "WorstCaseProblem",
    "mhe_problem",
    "observer_lmi",
    "observer_problem",
    "worst_case_problem",
]
