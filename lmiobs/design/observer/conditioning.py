"""Coordinates and units in which a solver can cope with the LMI: those in which a Riccati solution is the identity."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...linalg.modes import hidden_modes
from ...linalg.rank import Ranks, svd
from ...runtime.observer.error import ErrorModel
from .direct import gain_in_disc, main_disc, placed_gains
from .models import closed, gramian_root, in_coordinates, inverse, lower_factor
from .task import FLOORS, Gain, Task

_EVERY_STATE = 1e-2  # the weight of each state's error in deviations, beside the norm's own, so that all count a little


class Frame(NamedTuple):
    """A model for `e' = inv(L) e`, the innovation `whiten @ ν` and the error in `x` over `unit`."""

    model: ErrorModel
    poles: ErrorModel  # the same, but the states that only gather a lagged error have a pole inside the region
    L: Array
    whiten: Array
    unit: float
    room: float  # the largest margin that the fixed modes leave


def conditioned(task: Task) -> Frame:
    """The task's model with `P` near the identity at the optimum, and with the optimum near 1."""
    model, disc, order = task.noisy(FLOORS[1]), main_disc(task), task.form.order
    guide = gain_in_disc(task, model, disc) if task.request.norm else None
    guide = guide or (None if len(model.A) > order else next(placed_gains(task), None))
    L = guide.L if guide else np.abs(model.B).max() * np.eye(len(model.A))
    if not task.request.norm:
        model = model._replace(T=np.pad(inverse(L), ((0, 0), (0, model.A.shape[1] - len(L)))))
    local = in_coordinates(model, L)
    unit = float(np.linalg.norm(np.hstack([local.T, local.S]), 2)) or 1.0
    if guide and task.request.norm != "hinf" and not task.has_delays:
        with suppress(np.linalg.LinAlgError):
            L, model = _for_h2(task, model, guide, unit)
    elif guide and not task.has_delays:
        L = L / np.sqrt(2)
    whiten = _whitening(in_coordinates(model, L))
    model = model._replace(C=whiten @ model.C, D=whiten @ model.D, T=model.T / unit, S=model.S / unit)
    A = model.A.copy()
    A[order:, order : len(A)] = disc[0] * np.eye(len(A) - order)
    model, poles = in_coordinates(_narrowed(model), L), in_coordinates(model._replace(A=A), L)
    return Frame(model, poles, L, whiten, unit, _room(task))


def _for_h2(task: Task, model: ErrorModel, guide: Gain, unit: float) -> tuple[Array, ErrorModel]:
    """The coordinates of the guide's observability Gramian, and the model with its noise scaled to a cost of 1."""
    loop = in_coordinates(closed(model.in_disc(*main_disc(task)), guide.K), guide.L)
    root = gramian_root(loop.A.T, np.hstack([loop.T.T / unit, _EVERY_STATE * np.eye(len(loop.A))]))
    size = np.linalg.norm(root.T @ loop.B) or 1.0
    return guide.L @ inverse(lower_factor(root)), model._replace(B=model.B / size, D=model.D / size, S=model.S / size)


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
    noise = np.linalg.qr(np.vstack([model.D, model.B, model.S]).T, mode="r").T
    D, B, S = np.split(noise, [len(model.D), len(model.D) + len(model.B)])
    return model._replace(B=B, D=D, S=S)


def _room(task: Task) -> float:
    modes = np.zeros(0) if task.has_delays else hidden_modes(task.poles.A, task.poles.C, Ranks()).modes
    return float(min(1 - np.abs(modes - centre).max(initial=0) / radius for centre, radius in task.region.all_discs))
