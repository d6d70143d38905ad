"""State estimation for descriptor, time-delay and unknown-input plants."""

from .design.diagnosis import design_diagnoser
from .design.fitting import Fit, fit_model
from .design.kalman import design_kalman, design_predictor, smooth
from .design.mhe import design_mhe
from .design.observer import design_observer
from .design.robust.curve import error_curve
from .design.robust.fit import WorstCaseFit, fit_worst_case
from .design.robust.predictor import design_robust_predictor
from .design.sensors import Placement, place_sensors
from .design.steady import steady_state
from .design.tuning import tune_noise
from .errors import InfeasibleError, InputError, LmiobsError, LmiobsWarning, NotEstimableError, SolverError
from .files.design_file import design_from_file
from .files.logs.reader import read_log
from .files.matrices import read_matrix, read_system
from .files.saving import load, save
from .model.bounds import Bounds
from .model.family import Family
from .model.grid import Curve, Parameter
from .model.noise import Noise
from .model.nonlinear.equations import Equations
from .model.simulation import Simulation
from .model.system import System, discretize
from .model.uncertainty import Uncertainty
from .runtime.diagnosis.diagnoser import Diagnoser
from .runtime.diagnosis.result import Diagnosis
from .runtime.estimate import Estimate, Status
from .runtime.estimator import Estimator
from .runtime.observer import Certificate, Observer
from .runtime.robust.curve import ErrorCurve
from .runtime.robust.predictor import RobustPredictor
from .structure.analysis import Analysis, analyze

__version__ = "0.3.0"

__all__ = [
    "Analysis",
    "Bounds",
    "Certificate",
    "Curve",
    "Diagnoser",
    "Diagnosis",
    "Equations",
    "ErrorCurve",
    "Estimate",
    "Estimator",
    "Family",
    "Fit",
    "InfeasibleError",
    "InputError",
    "LmiobsError",
    "LmiobsWarning",
    "Noise",
    "NotEstimableError",
    "Observer",
    "Parameter",
    "Placement",
    "RobustPredictor",
    "Simulation",
    "SolverError",
    "Status",
    "System",
    "Uncertainty",
    "WorstCaseFit",
    "analyze",
    "design_diagnoser",
    "design_from_file",
    "design_kalman",
    "design_mhe",
    "design_observer",
    "design_predictor",
    "design_robust_predictor",
    "discretize",
    "error_curve",
    "fit_model",
    "fit_worst_case",
    "load",
    "place_sensors",
    "read_log",
    "read_matrix",
    "read_system",
    "save",
    "smooth",
    "steady_state",
    "tune_noise",
]
