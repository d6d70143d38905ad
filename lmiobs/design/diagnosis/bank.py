"""The filters of a diagnoser's bank."""

from collections.abc import Collection

import numpy as np

from ...model.noise import Noise, Prior
from ...model.plants import AnyPlant, system_of
from ...runtime.diagnosis.diagnoser import Member
from ...runtime.kalman.extended import ExtendedFilter
from ...runtime.kalman.filter import KalmanFilter
from ...structure.analysis import Analysis
from ..recursion import prepared
from .faults import with_fault

_GROWING = 1 + 1e-6  # a fixed mode beyond this grows. Slower ones, such as an integrator, do the filter no harm


def member_for(
    plant: AnyPlant, noise: Noise, faults: Collection[str], fault: str | None, prior: Prior, hold: str = "zero"
) -> Member:
    """The filter that is blind to `fault` and to the disturbances, and takes the other `faults` to be zero."""
    own = with_fault(plant, faults, fault)
    system = system_of(own)
    added = len(system.states) - len(prior.x0)  # a state that holds the fault, of which nothing is known
    x0, P0 = np.pad(prior.x0, (0, added)), np.pad(prior.P0, (0, added))
    P0[len(prior.x0) :, len(prior.x0) :] = np.inf
    ready = prepared(own, noise, hold, x0, P0)

    analyses = [Analysis(each) for each in ready.plants] if system.unknowns else [Analysis(ready.plants[0])]
    grows = any((np.abs(analysis.fixed_modes) > _GROWING).any() for analysis in analyses)
    if grows:
        # The innovations never see such a mode. But its variance would grow until its rounding errors swamped them,
        # unless it is unknown from the start.
        ready = ready._replace(prior=Prior(x0, np.diag(np.full(len(x0), np.inf)), False))
    f_lag = 0 if fault is None else max(analysis.f_lag or 0 for analysis in analyses)
    kind = ExtendedFilter if ready.equations.is_nonlinear else KalmanFilter
    # Nonlinear equations would be linearised where that mode has run to. If the unknown inputs use up every output,
    # nothing can come of that but innovations that should not be there.
    has_innovations = any(len(analysis.reduction.stairs.D) for analysis in analyses)
    is_idle = fault is not None and ready.equations.is_nonlinear and grows and not has_innovations
    return Member(kind(ready.equations, ready.prior, 0, f_lag, {"noise": noise}), len(system.unknowns) - 1, is_idle)
