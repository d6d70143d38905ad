"""State estimation for descriptor, time-delay and unknown-input plants."""

from .errors import InfeasibleError, InputError, LmiobsError, LmiobsWarning, NotEstimableError, SolverError
from .model.bounds import Bounds
from .model.noise import Noise
from .model.system import System
from .runtime.estimate import Estimate, Status
from .runtime.estimator import Estimator

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Estimate",
    "Estimator",
    "InfeasibleError",
    "InputError",
    "LmiobsError",
    "LmiobsWarning",
    "Noise",
    "NotEstimableError",
    "SolverError",
    "Status",
    "System",
]
