"""Fits the constants of a plant and of its noise to a log, by maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...arrays import Array, Numbers
from ...errors import InputError, warn
from ..progress import showing_progress
from .likelihood import Likelihood, Model, Problem, as_guess, quietly
from .precision import judge
from .result import Fit
from .search import search

__all__ = ["Fit", "fit_model"]


def fit_model(
    model: Model,
    guess: Mapping[str, float],
    y: Numbers = None,
    u: Numbers = None,
    *,
    runs: Sequence[Any] | None = None,
    t: Any = None,
    p: Numbers = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    x0: Numbers = None,
    P0: Numbers = np.inf,
    hold: str = "zero",
) -> Fit:
    """The constants under which a log is most likely, with their standard errors.

    It warns if the search has not converged, if a constant ends at a bound, if the log cannot tell some apart, and if
    the fitted model's filter flags any sample.

    Args:
        model: A function of the constants, by name, that returns a plant and a `Noise`. The plant is a `System`, a
            `Family` or `Equations`.
        guess: `{name: number}`. A guess also gives its constant's scale, and may be ten times off.
        y: The outputs, with NaN for gaps, or a frame that holds every signal.
        u: The known inputs.
        runs: In place of `y`, `u`, `t` and `p`: a list of separate runs, each a frame or a result of `read_log`. Each
            starts afresh from `x0` and `P0`.
        t: The times, for a continuous plant.
        p: The parameters, for a family.
        bounds: `{name: (low, high)}`, with None where open.
        x0: The mean of the first state.
        P0: Its covariance. By default nothing is known of it.
        hold: How a continuous plant's inputs move between times: "zero" or "linear".

    Returns:
        A `Fit`, with `.values`, `.std`, `.log_likelihood`, `.system` and `.noise`.

    Raises:
        InputError: The model fails at the guess, a guess is outside its bounds, or the log is too short.

    Examples:
        >>> import lmiobs
        >>> def model(pole, variance):
        ...     return lmiobs.System(pole), lmiobs.Noise(variance, 0.01)
        >>> plant, noise = model(0.9, 1.0)
        >>> log = plant.simulate(steps=2000, noise=noise, seed=0)
        >>> fit = lmiobs.fit_model(model, {"pole": 0.1, "variance": 10}, log.y)
        >>> round(fit.values["pole"], 1), round(fit.values["variance"], 1)
        (0.9, 1.0)
    """
    if not callable(model) or hasattr(model, "dt"):
        raise InputError("model must be a function of the constants that returns (plant, Noise).")
    guess, design = as_guess(guess), {"x0": x0, "P0": 1.0 if P0 is None else P0, "hold": hold}
    problem = Problem(model, guess, {"y": y, "u": u, "t": t, "p": p}, runs, design)
    with showing_progress("Fitting"), quietly():
        likelihood = Likelihood(problem, guess, bounds)
        verdict = judge(likelihood, _signs_as_guessed(likelihood, search(likelihood)))
    fit = Fit(likelihood, verdict)
    for remark in fit.remarks:
        warn(remark)
    return fit


def _signs_as_guessed(likelihood: Likelihood, z: Array) -> Array:
    """A deviation, which the model squares, keeps the sign of its guess."""
    for i in np.flatnonzero(~likelihood.positive & (z * likelihood.start < 0)).tolist():
        mirrored = likelihood.moved(z, i, -z[i])
        z = mirrored if likelihood.cost(mirrored) <= likelihood.cost(z) + 1e-9 else z
    return z
