"""Coordinates and units in which a solver can cope with the LMI: those in which a Riccati solution is the identity."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...linalg.modes import hidden_modes
from ...linalg.rank import Ranks, svd
from ...runtime.observer.error import ErrorModel
from .direct import main_disc
from .models import cholesky, closed, corrected, gramian_root, in_coordinates, inverse, lower_factor, lower_root
from .proofs import norm_proof
from .task import Gain, Task

_EVERY_STATE = 1e-2  # the weight of each state's error in deviations, beside the norm's own, so that all count a little


class Frame(NamedTuple):
    """A model for `e' = inv(L) e`, the innovation `whiten @ ν` and the error in `x` over `unit`."""

    model: ErrorModel
    poles: ErrorModel  # the same, but the states that only gather a lagged error have a pole inside the region
    also: Array  # a weight on every state in the H2 cost, which is all of that cost where no norm is asked
    L: Array
    whiten: Array
    unit: float
    room: float  # the largest margin that the fixed modes leave


def conditioned(task: Task, guide: Gain | None) -> Frame:
    """The task's model with `P` near the identity for the `guide`, and with its cost near 1."""
    model, order = task.noisy(), task.form.order
    L = guide.L if guide else np.abs(model.B).max() * np.eye(len(model.A))
    left = corrected(model, guide.M if guide else None)
    unit = float(np.linalg.norm(np.hstack([in_coordinates(left, L).T, left.S]), 2)) or 1.0
    weights = np.full(len(model.lags), _EVERY_STATE)
    weights[0] = _EVERY_STATE if task.request.norm else 1.0
    also, size = _for_each_lag(weights, inverse(L)), 1.0
    with suppress(np.linalg.LinAlgError):
        if guide and task.has_delays and task.request.norm:
            L, unit, size = _with_delays(task, left, guide)
            also = _for_each_lag(weights, inverse(L))
        elif guide and not task.has_delays and task.request.norm != "hinf":
            L, size = _for_h2(task, model._replace(T=np.vstack([left.T / unit, also])), guide)
    model = model._replace(B=model.B / size, D=model.D / size, T=model.T / unit, S=model.S / size / unit)
    whiten = _whitening(in_coordinates(model, L))
    model = model._replace(C=whiten @ model.C, D=whiten @ model.D)
    A = model.A.copy()
    A[order:, order : len(A)] = main_disc(task)[0] * np.eye(len(A) - order)
    model, poles = in_coordinates(_narrowed(model), L), in_coordinates(model._replace(A=A, T=also), L)
    return Frame(model, poles, poles.T.T @ poles.T, L, whiten, unit, _room(task))


def _for_each_lag(weights: Array, matrix: Array) -> Array:
    return scipy.linalg.block_diag(*(weight * matrix for weight in weights))


def _for_h2(task: Task, model: ErrorModel, guide: Gain) -> tuple[Array, float]:
    """The coordinates of the guide's observability Gramian, and the size of the noise in them."""
    loop = in_coordinates(closed(model.in_disc(*main_disc(task)), guide.K), guide.L)
    root = gramian_root(loop.A.T, loop.T.T)
    return guide.L @ inverse(lower_factor(root)), float(np.linalg.norm(root.T @ loop.B)) or 1.0


def _with_delays(task: Task, model: ErrorModel, guide: Gain) -> tuple[Array, float, float]:
    """The coordinates of the guide's proof of its bound, and units for the error and the noise that make it 1."""
    proof, bound = norm_proof(model, guide.K, str(task.request.norm), guide.proofs[-1])
    if not np.isfinite(bound):
        raise np.linalg.LinAlgError
    L = inverse(lower_factor(cholesky(proof.P)) @ proof.basis)
    return (L, 1.0, bound) if task.request.norm == "h2" else (L, bound, 1.0)


def _whitening(model: ErrorModel) -> Array:
    """Rows that make `[C, D]` orthonormal. A model without innovations gets one that is zero, for cvxpy's sake."""
    if not len(model.C):
        return np.zeros((1, 0))
    rows = np.hstack([model.C, model.D])
    sizes = np.linalg.norm(rows, axis=1)
    U, values, _ = svd(rows / sizes[:, None], full=False)
    return (U / values).T / sizes


def _narrowed(model: ErrorModel) -> ErrorModel:
    """The same model with no more noises than it has rows for them to reach."""
    noise = lower_root(np.vstack([model.D, model.B, model.S]))
    D, B, S = np.split(noise, [len(model.D), len(model.D) + len(model.B)])
    return model._replace(B=B, D=D, S=S)


def _room(task: Task) -> float:
    modes = np.zeros(0) if task.has_delays else hidden_modes(task.poles.A, task.poles.C, Ranks()).modes
    return float(min(1 - np.abs(modes - centre).max(initial=0) / radius for centre, radius in task.region.all_discs))
