"""The fixed-gain predictor whose RMS error has the least bound that holds for every `Δ`."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import Array, frozen
from ...errors import SolverError
from ...linalg.factors import steady_root
from ...linalg.lagged import applied
from ...lmi.certificate import Certificate
from ...lmi.claims.guaranteed import CostLMI, GuaranteedCost, rms_bound
from ...model.joint import joined
from ...model.noise import Noise
from ...model.system import System
from ...model.uncertainty import Uncertainty, as_factors
from ...runtime.observer import Observer
from ...runtime.observer.given import given_predictor
from ...structure.scaling import plant_scales
from ...structure.uncertain import UncertainPlant, solved_for_next, uncertain_plant
from ..progress import showing_progress
from ..sdp import solutions
from .covariances import Covariances, best_multipliers, covariances_for
from .stability import require_explicit, require_robustly_stable

_MOST_LMI_STATES = 12  # for a larger plant a finer search gives the multipliers, in a fraction of the time
_COARSE, _FINE = 1.0, 5e-3  # the tolerances of that search, in the logarithms of the multipliers
_RAISES = 10.0 ** np.arange(-4, 1.1, 0.5)  # of the multipliers
_SHARES = (1e-8, 1e-10, 1e-6, 1e-4, 1e-2)  # of each variance, given up for a margin
_AGREE = 1.002  # the most that a margin may add to the variance which the LMI reached
_LEAST_DEVIATION = 1e-6  # beside the largest, in a scaled plant


class _Scaled(NamedTuple):
    """A plant in which every signal has a deviation near 1, and the units and multipliers that make it so."""

    plant: UncertainPlant
    states: Array
    outputs: Array
    mu: Array


def design_guaranteed(system: System, noise: Noise, uncertainty: Uncertainty, x0: Array) -> Observer:
    """The LMI gives the multipliers, the Riccati equations the exact solution for them, and NumPy the verdict."""
    require_explicit(system, "guaranteed")
    root, scales = noise.root(system), plant_scales(system, noise)
    plant = uncertain_plant(system, root, as_factors(system, uncertainty))
    require_robustly_stable(plant.in_units(scales.states, scales.outputs))
    scaled = _scaled(plant, scales.states)

    def certified(mu: Array | None) -> Observer | None:
        for raised, found in () if mu is None else _with_margins(scaled.plant, mu):
            F, K = (scaled.states[:, None] * gain for gain in (found.F / scaled.states, found.K / scaled.outputs))
            observer = linear_predictor(system, F, K, x0, "guaranteed")
            if _certify(observer, scaled, found, raised, root, uncertainty):
                return observer
        return None

    with showing_progress("Designing"):
        observer = _by_lmi(scaled, certified) or certified(best_multipliers(scaled.plant, scaled.states**2, _FINE))
    if observer is None:
        raise SolverError(
            "No guaranteed-cost predictor passed verification. The plant may be only just robustly stable; "
            'reduce the uncertainty, or use method="recursive".'
        )
    return observer


def _by_lmi(scaled: _Scaled, certified: Callable[[Array], Observer | None]) -> Observer | None:
    """The predictor for the LMI's multipliers, if the verified bound is what the solver claims."""
    plant, weights = scaled.plant, scaled.states**2
    if not plant.blocks or len(plant.A) > _MOST_LMI_STATES:
        return None
    start = best_multipliers(plant, weights, _COARSE)
    if start is None or (near := covariances_for(plant, start)) is None:
        return None
    lmi, coarse = CostLMI(plant.weighted(start), near.state, near.error, weights), weights @ np.diag(near.error)
    for _ in islice(solutions(lmi.statement), 2):  # SCS, which would be next, is too inexact to better the search
        observer = certified(start * lmi.multipliers())
        if observer and observer.certificate and observer.certificate.bound**2 <= _AGREE * coarse * min(lmi.cost(), 1):
            return observer
    return None


def _with_margins(plant: UncertainPlant, mu: Array) -> Iterator[tuple[Array, Covariances]]:
    """Solutions that step ever further back from `mu`, since the best may lie on the edge of what is feasible."""
    for raised in mu * (1 + _RAISES[:, None]):
        spare = covariances_for(plant, raised)
        for share in _SHARES if spare else ():
            if found := covariances_for(plant, raised, spare, share):
                yield raised, found


def _scaled(plant: UncertainPlant, units: Array) -> _Scaled:
    """Each multiplier is the variance of its `q`, once any earlier `p` has been added as noise of such a variance."""
    mu, (A, B, C, D, N, J, columns, rows) = np.zeros(plant.blocks), plant.in_units(units, np.ones(len(plant.C)))

    def deviations(on_x: Array, on_omega: Array) -> Array:
        drive = np.sqrt(np.r_[np.ones(plant.noises), mu[columns]])
        floor = _LEAST_DEVIATION * (np.abs(B * drive).max(initial=0) or 1.0) * np.eye(len(A))
        if (root := steady_root(A, np.hstack([B * drive, floor]))) is None:
            raise SolverError("The plant's steady covariance could not be computed; it is all but unstable.")
        return np.linalg.norm(np.hstack([on_x @ root, on_omega * drive]), axis=1)

    for block in range(plant.blocks):
        mu[block] = (deviations(N, J)[rows == block] ** 2).sum() or 1.0
    states, outputs = deviations(np.diag(units), 0 * B), deviations(C, D)
    states, outputs = (np.exp2(np.round(np.log2(np.where(size > 0, size, 1.0)))) for size in (states, outputs))
    return _Scaled(plant.weighted(mu).in_units(states, outputs), states, outputs, mu)


def linear_predictor(system: System, F: Array, K: Array, x0: Array, method: str) -> Observer:
    """`x̂⁺ = F x̂ + K y`. What the inputs do to the nominal plant is tracked apart, so that they cause no error there."""
    n, (A, B, C, D) = len(x0), system.lagged
    data, G = joined([applied(-K, D), {0: K}], axis=1), np.eye(n)
    if any(matrix.any() for matrix in B.values()):
        nominal = {lag: np.pad(solved_for_next(system, M), ((0, 0), (0, K.shape[1]))) for lag, M in B.items()}
        F = np.block([[F, -K @ C[0]], [np.zeros((n, n)), solved_for_next(system, A[0])]])
        data, G = joined([data, nominal], axis=0), np.hstack([G, G])
    return given_predictor(system, F, data, G, np.eye(len(F), n), x0, method)


def _certify(
    observer: Observer, scaled: _Scaled, found: Covariances, mu: Array, root: Array, uncertainty: Uncertainty
) -> bool:
    """Give `observer` its certificate, in which `x̂` and `x - x̂` are uncorrelated, and say whether that holds."""
    identity = np.diag(1 / scaled.states)
    try:
        factor = np.linalg.cholesky(scipy.linalg.block_diag(found.state - found.error, found.error))
    except np.linalg.LinAlgError:
        return False
    R = scipy.linalg.solve_triangular(factor, np.block([[0 * identity, identity], [identity, -identity]]), lower=True)
    decay, bound = 0.01 + 0.99 * observer.spectral_radius, rms_bound(R) * (1 + 1e-7)
    arrays = frozen(R), frozen(scaled.mu * mu), frozen(root)
    observer.certificate = Certificate.of(observer, [GuaranteedCost(decay, bound, *arrays, uncertainty)])
    return observer.certificate is not None
