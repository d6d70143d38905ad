"""State estimation for descriptor, time-delay and unknown-input plants."""

from .design.kalman import design_kalman, design_predictor, smooth
from .errors import InfeasibleError, InputError, LmiobsError, LmiobsWarning, NotEstimableError, SolverError
from .model.bounds import Bounds
from .model.noise import Noise
from .model.system import System
from .runtime.estimate import Estimate, Status
from .runtime.estimator import Estimator
from .runtime.observer import Certificate, Observer

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Certificate",
    "Estimate",
    "Estimator",
    "InfeasibleError",
    "InputError",
    "LmiobsError",
    "LmiobsWarning",
    "Noise",
    "NotEstimableError",
    "Observer",
    "SolverError",
    "Status",
    "System",
    "design_kalman",
    "design_predictor",
    "smooth",
]
