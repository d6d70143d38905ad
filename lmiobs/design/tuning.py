"""Fits the noise variances alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Numbers
from ..errors import InputError, NotEstimableError
from ..model.checks import as_instance
from ..model.noise import Noise, as_prior
from ..model.plants import AnyPlant, as_any_plant, covariance_of, system_of
from ..model.system import System
from ..structure.analysis import require_estimable
from .fitting import fit_model


def tune_noise(
    system: AnyPlant,
    noise: Noise,
    y: Numbers = None,
    u: Numbers = None,
    *,
    runs: Sequence[Any] | None = None,
    x0: Numbers = None,
    P0: Numbers = np.inf,
    t: Any = None,
    p: Numbers = None,
    hold: str = "zero",
) -> Noise:
    """The noise under which the log is most likely: `fit_model` for the variances.

    Args:
        system: The plant.
        noise: The start, which may be far off. Its zero variances and its correlations stay as they are.
        y: The outputs, with NaN for gaps.
        u: The known inputs.
        runs: Several separate runs, in place of `y`, `u`, `t` and `p`, as for `fit_model`.
        x0: The mean of the first state.
        P0: Its covariance. By default nothing is known of it. Where it is finite, the plant need not be detectable.
        t: The times, for a continuous plant.
        p: The parameters, for a family.
        hold: How a continuous plant's inputs move between times: "zero" or "linear".

    Returns:
        The fitted `Noise`, with `Q` and `R` as full matrices.

    Raises:
        InputError: Every variance is zero, or the log is too short.
        NotEstimableError: Neither the prior nor the data could determine the state.

    Examples:
        >>> import lmiobs
        >>> noise = lmiobs.tune_noise(lmiobs.System(0), lmiobs.Noise(0, 1), [2, -2, 2, -2], P0=0)
        >>> round(noise.R.item(), 2)
        4.0
    """
    plant, noise = as_any_plant(system), as_instance(noise, "noise", Noise)
    if isinstance(plant, System) and plant.dt:
        _require_determined(plant, x0, P0)
    joint = covariance_of(plant, noise)
    nw = len(joint) - system_of(plant).Dv.shape[1]
    free = np.flatnonzero(variances := np.diag(joint))
    if not free.size:
        raise InputError("Every variance of noise is zero, and those stay zero. Start from positive ones, such as 1.")
    guess = {f"Q[{i}, {i}]" if i < nw else f"R[{i - nw}, {i - nw}]": variances[i] for i in free}

    def model(**values: float) -> tuple[Any, Noise]:
        factors = np.ones(len(joint))
        factors[free] = np.sqrt([*values.values()] / variances[free])
        new = joint * np.outer(factors, factors)
        return plant, Noise(
            new[:nw, :nw], new[nw:, nw:], None if noise.S is None else new[:nw, nw:], density=noise.density
        )

    bounds = dict.fromkeys(guess, (0, None))
    return fit_model(model, guess, y, u, runs=runs, t=t, p=p, bounds=bounds, x0=x0, P0=P0, hold=hold).noise


def _require_determined(plant: System, x0: Numbers, P0: Numbers) -> None:
    """A mode that the outputs do not show is no obstacle over a finite log, if its start is known."""
    try:
        require_estimable(plant)
    except NotEstimableError as error:
        if not error.fixed_modes.size:
            raise
        if np.isinf(as_prior(plant, x0, P0).P0).any():
            raise NotEstimableError(
                f"{error} For a finite log it is enough to give a finite P0.", error.fixed_modes
            ) from None
