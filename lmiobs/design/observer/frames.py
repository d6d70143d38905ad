"""Coordinates and units in which a solver can cope with an LMI: those in which an earlier answer is the identity."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...linalg.factors import cholesky, inverse, lower_factor, middle_frequency
from ...linalg.modes import hidden_modes
from ...linalg.rank import Ranks, svd
from ...lmi.candidate import Gain
from ...lmi.graph import Graph
from ...lmi.model import ErrorModel
from ...lmi.regions import Disc
from ...lmi.unknowns import Frame
from .corrections import with_corrections
from .task import FLOORS, Task

# The price of each state's squared error in deviations, beside the norm's own. It keeps P definite where the norm does
# not see a state, and adds about that share to the norm.
_EVERY_STATE = 1e-4
_MARGIN = 1e-3  # of the distance from instability; a solver's errors are far below it, and a bound pays about as much
_MARGIN_WITH_DELAYS = 1e-5  # one plant's proof then has a constant margin too
_REPEATED = 1e-9  # a whitened innovation below this repeats the others


def frame_of_proof(task: Task, near: Gain, room: float | None = None, corrects: bool = True) -> Frame:
    """The frame in which the `P` of the gain `near` the answer is the identity.

    `room` is how far that gain's decay is from 1. Without it, the frame has no noise and no `x`.
    """
    graph, L, unit, size = near.graph or task.graph, near.L, 1.0, 1.0
    model = (task.poles if room is None else task.noisy(FLOORS[1])).in_coordinates(L)
    middle = replace(graph, model=model).frozen(middle=True)[0]
    if room is not None:
        size = _largest(middle.B - inverse(L) @ near.K @ middle.D) / task.cost.noise_size(room)
        unit = _largest(middle.T - near.M @ middle.C if corrects and near.M is not None else middle.T) / np.sqrt(room)
    whiten = _whitening(np.concatenate([middle.C, middle.D / size], axis=-1))
    channels = np.sqrt(near.proofs[-1].multipliers)
    model = _scaled(task, model, whiten, unit, size, channels)
    prices = [(room or 0.0) * share * np.eye(len(L)) for share in _price_shares(task)]
    margin = _MARGIN * (room or 0.0)
    return Frame(replace(graph, model=model), L, whiten, prices, [margin], unit, size, channels=channels, margin=margin)


def frame_of_gain(task: Task, first: Gain | None) -> Frame:
    """For one plant: the frame with `P` near the identity for a `first` gain, and with its cost near 1."""
    model, order = task.noisy(), task.form.order
    L, time = first.L if first else np.abs(model.B).max() * np.eye(model.order), 1.0
    if model.continuous:
        time = 1 / (middle_frequency(first.loop(model).A) if first else task.speed)
        L = L * np.sqrt(time)
    left = model.corrected(first.M if first and not model.continuous else None)
    unit = float(np.linalg.norm(np.hstack([left.in_coordinates(L).T, left.S * time]), 2)) or 1.0
    shares, priced, size = _price_shares(task), inverse(L), 1.0
    with suppress(np.linalg.LinAlgError):
        if first and task.has_delays and task.norm:  # the coordinates of the gain's proof of its bound
            claim = task.norm.proved(with_corrections(task, first), first)
            assert claim.proof is not None
            priced = lower_factor(cholesky(claim.proof.P)) @ claim.proof.basis
            L, (unit, size) = inverse(priced), claim.units(claim.bound)
        elif first and not task.has_delays:
            seen = model._replace(T=np.vstack([left.T / unit, np.sqrt(shares[0]) * priced]))
            part = task.region.first if model.continuous else task.inner
            U, size = task.cost.natural_basis(part.normalised(seen).closed(first.K).in_coordinates(first.L), time)
            L = L if U is None else first.L @ inverse(U)
    model = model._replace(A=model.A * time, B=model.B * time, C=model.C * time, D=model.D * time)
    whiten = _whitening(np.hstack([model.in_coordinates(L).C, model.D / size]))
    poles = model._replace(A=model.A.copy(), C=whiten @ model.C, D=whiten @ model.D)
    if isinstance(task.inner, Disc):  # the states that only gather a lagged error get a pole inside the region
        poles.A[order:, order : model.order] = task.inner.centre * np.eye(model.order - order)
    prices = [share * (priced @ L).T @ (priced @ L) for share in shares]
    graph = Graph(_scaled(task, model.in_coordinates(L), whiten, unit, size, np.ones(0)))
    return Frame(graph, L, whiten, prices, _margins(task), unit, size, time, np.ones(0), poles.in_coordinates(L))


def _price_shares(task: Task) -> list[float]:
    """For each lag. Without a norm, the price of the present error is the whole cost."""
    return [_EVERY_STATE if task.norm or lag else 1.0 for lag in task.poles.lags]


def _scaled(task: Task, model: ErrorModel, whiten: Array, unit: float, size: float, channels: Array) -> ErrorModel:
    """The model in the units of a frame. Only a norm needs its `x`."""
    model = model._replace(C=whiten @ model.C, D=whiten @ model.D)
    model = model.with_outputs(np.eye(model.outputs if task.norm else 0, model.outputs) / unit)
    model = model.with_inputs((np.eye(model.noises) if task.cost.tells_noises_apart(model) else _mixing(model)) / size)
    if not channels.size:
        return model
    rows, columns = np.r_[np.ones(model.outputs), channels][:, None], np.r_[np.ones(model.noises), channels]
    return model._replace(B=model.B / columns, D=model.D / columns, T=rows * model.T, S=rows * model.S / columns)


def _mixing(model: ErrorModel) -> Array:
    """Orthonormal combinations of the noises that have all their effects, and are as few as can be."""
    rows = np.concatenate([model.B, model.D, model.S], axis=-2)[..., : model.noises]
    rows = np.concatenate(rows) if rows.ndim == 3 else rows
    rows = rows[rows.any(axis=1)]
    _, values, Vh = svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full=False)
    return Vh[values > 1e-12].T


def _whitening(seen: Array) -> Array:
    """Rows that make an innovation's matrix orthonormal; for a family, in the mean over its members."""
    if seen.ndim == 3:
        seen = np.concatenate(list(seen), axis=1) / np.sqrt(len(seen))
    sizes = np.linalg.norm(seen, axis=1).clip(1e-300)
    U, values, _ = svd(seen / sizes[:, None], full=False)
    return (U[:, values > _REPEATED] / values[values > _REPEATED]).T / sizes


def _largest(stack: Array) -> float:
    return float(np.linalg.norm(stack, axis=(-2, -1)).max()) or 1.0


def _margins(task: Task) -> list[float]:
    """For each part of one plant's region, as far as the fixed modes allow."""
    parts = task.region.parts
    if task.has_delays:
        return [min(_MARGIN_WITH_DELAYS, task.margins[0])] * len(parts)
    unit, share = task.form.time_unit or 1.0, _MARGIN if task.form.continuous else min(task.margins[0], _MARGIN)
    modes = hidden_modes(task.poles.A * unit, task.poles.C, Ranks(), task.form.continuous).modes / unit
    return [min(share * getattr(part, "rate", 1), part.depth(modes).min(initial=np.inf) / 2) for part in parts]
