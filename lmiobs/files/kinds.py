"""The kinds of estimator that a file can name, and the models that their designs take."""

from collections.abc import Callable
from typing import Any

import lmiobs

from ..model.bounds import Bounds
from ..model.noise import Noise

KINDS = ("observer", "kalman", "predictor", "mhe", "robust_predictor")
MODELS: dict[str, Any] = {"noise": Noise, "bounds": Bounds}


def designer(kind: str) -> Callable[..., Any]:
    return getattr(lmiobs, f"design_{kind}", lambda system: None)
