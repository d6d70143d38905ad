"""The kinds of estimator that a file can name, and the models that their designs take."""

from collections.abc import Callable
from typing import Any

from ..design.diagnosis import design_diagnoser
from ..design.kalman import design_kalman, design_predictor
from ..design.mhe import design_mhe
from ..design.observer import design_observer
from ..design.robust.predictor import design_robust_predictor
from ..model.bounds import Bounds
from ..model.noise import Noise
from ..model.uncertainty import Uncertainty

KINDS: dict[str, Callable[..., Any]] = {
    "observer": design_observer,
    "kalman": design_kalman,
    "predictor": design_predictor,
    "mhe": design_mhe,
    "diagnoser": design_diagnoser,
    "robust_predictor": design_robust_predictor,
}
MODELS: dict[str, Any] = {"noise": Noise, "bounds": Bounds, "uncertainty": Uncertainty}
