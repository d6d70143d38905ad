"""Samples a continuous plant, with its inputs held between samples."""

from typing import Any, TypeVar

import numpy as np
import scipy.linalg

from ..arrays import Array, Mask
from ..errors import InputError
from ..linalg.lagged import added, delayed
from ..linalg.rank import Ranks, magnitude
from ..linalg.sampling import sample_pencil
from .checks import as_number
from .delays import SplitPlant, converged_flow, held_at, in_samples, interpolated, is_whole
from .joint import joined, joint_equations
from .noise import Noise
from .plant import Lagged, LaggedMatrices, Plant
from .sampling_error import judged
from .white_noise import gathered_root, slow_dynamics

P = TypeVar("P", bound=Plant)
TOLERANCE = 1e-6


def sample_plant(system: P, dt: Any, tolerance: Any = TOLERANCE) -> P:
    """`system` sampled every `dt` seconds, in the same states. Its `E` projects on the slow part, along the fast."""
    dt, tolerance = as_number(dt, "dt"), as_number(tolerance, "tolerance")
    _require_sampleable(system, dt, tolerance)
    if system.has_late_unknowns:
        late = [matrix.any(axis=0) for terms in system.lagged_unknowns for lag, matrix in terms.items() if lag]
        return _with_late_unknowns(system, dt, tolerance, np.any(late, axis=0))
    A, B, C, D = (in_samples(terms, dt, name) for name, terms in zip("ABCD", system.lagged, strict=True))
    A = joined([A], axis=0)  # without the lags whose matrices are zero
    if len(A) == 1 and is_whole(B) and is_whole(C):
        return _with_whole_delays(system, dt, LaggedMatrices(A, B, C, held_at(D)))
    return _with_any_delays(system, dt, LaggedMatrices(A, B, C, D), tolerance)


def sample_with_noise(system: P, noise: Noise, dt: Any, tolerance: Any = TOLERANCE) -> tuple[P, Noise]:
    """`system` sampled, and the noise that a sample gathers from a white `w`. That has an entry for each state."""
    sampled, n = sample_plant(system, dt, tolerance), len(system.states)
    if system.state_delay:  # within one sample, noise moves by the undelayed terms alone
        system = system.replace(A=interpolated(in_samples(system.lagged.A, sampled.dt, "A"))[0])
    A, G = slow_dynamics(system, noise, sampled.E[:n, :n], sampled.dt)
    root = gathered_root(A, G, sampled.dt)
    return sampled.replace(Bw=sampled.E[:, :n], Dw=None), Noise(root @ root.T, noise.R)


def judge_sampling(system: Plant, sampled: Plant) -> float:
    """The `sampling_error` of a plant that was sampled in another way, in the response of its states to `u` and `f`.

    It warns and refuses as `sample_plant` does. The index of `system` is 1 at most.
    """
    dt, n = sampled.dt, len(system.states)
    A = joined([in_samples(system.lagged.A, dt, "A")], axis=0)
    if len(A) == 1:
        return 0.0
    B = in_samples(joined([system.lagged.B, system.lagged_unknowns[0]], axis=1), dt, "B")
    system, E = system.replace(Bf=None, Df=None, unknowns=None), _slow_projector(system, dt, A)
    probes = np.arange(0 if B[0].size else n)
    if probes.size:  # nothing drives the plant, so the error is that in its response to a push on each slow state
        B = {0: system.E @ E}
    plant = SplitPlant(system, E, dt, A, B, {0: np.eye(n)})
    flow = converged_flow(plant, TOLERANCE, dt)
    assert flow is not None  # the unknown inputs were taken for known ones
    whole = flow.sampled()
    drives = joined([sampled.lagged.B, {0: sampled.Bf}], axis=1)
    if probes.size:  # the sampled plant would feel a push within its own step, and later only through the states
        drives = {0: sampled.E @ whole.B[0]}
    kept = whole._replace(E=sampled.E, motion=added(sampled.lagged.A, {0: -sampled.E}), B=drives)
    return judged(plant, flow, whole, kept, dt, probes)


def _held_noises(system: Plant) -> dict[str, Array]:
    """The matrices of the noises that are held over a sample. A default `Bw` stays the identity."""
    return {"Bv": system.Bv} | ({} if system.is_default("Bw") else {"Bw": system.Bw})


def _with_whole_delays(system: P, dt: float, lagged: LaggedMatrices) -> P:
    """For a plant whose inputs and readings are late by whole samples, and whose `A` has no delay."""
    (A, B, C, D), driven = lagged, {"Bf": system.Bf} | _held_noises(system)
    drives = [*B.values(), *driven.values()]

    def plant(E: Array, Ad: Array, held: Array) -> P | None:
        parts = iter(np.hsplit(held, np.cumsum([matrix.shape[1] for matrix in drives])))
        Bd = {lag: next(parts) for lag in B}
        sampled = system.replace(E=E, A=Ad, B=Bd, C=C, D=D, dt=dt, **{name: next(parts) for name in driven})
        return sampled if _rank_is_clear(sampled) else None

    return sample_pencil(system.E, A[0], np.hstack(drives), dt, plant)


def _slow_projector(system: Plant, dt: float, A: Lagged) -> Array:
    """For the terms of `A` that act within a sample."""
    undelayed = LaggedMatrices({0: interpolated(A)[0]}, *({0: terms[0]} for terms in system.lagged[1:]))
    return _with_whole_delays(system, dt, undelayed).E


def _with_any_delays(system: P, dt: float, lagged: LaggedMatrices, tolerance: float) -> P:
    A, B, C, D = lagged
    E, inputs = _slow_projector(system, dt, A), len(system.inputs)
    if len(A) > 1:  # further inputs, one on each slow state, show the error where the plant's own inputs do not reach
        B = joined([B, {0: system.E @ E}], axis=1)
    plant = SplitPlant(system, E, dt, A, B, C)
    if (flow := converged_flow(plant, tolerance, dt)) is None:
        return _with_late_unknowns(system, dt, tolerance, system.Bf.any(axis=0))
    kept, error = flow.sampled(), 0.0
    if plant.delays:
        whole, kept = kept, kept.cut(tolerance)
        error = judged(plant, flow, whole, kept, dt, inputs + np.arange(len(E)))

    def of_the_inputs(terms: Lagged) -> Lagged:
        return {lag: matrix[:, :inputs] for lag, matrix in terms.items()}

    A, B, C, D = added({0: E}, kept.motion), of_the_inputs(kept.B), kept.C, added(of_the_inputs(kept.D), held_at(D))
    return system.replace(
        **{name: joined([terms], axis=0) for name, terms in zip("ABCD", (A, B, C, D), strict=True)},
        **{name: flow.held_noise(matrix) for name, matrix in _held_noises(system).items()},
        E=E,
        Bf=kept.Bf,
        dt=dt,
        sampling_error=error,
    )


def _with_late_unknowns(system: P, dt: float, tolerance: float, is_late: Mask) -> P:
    """Each unknown input that `is_late` is sampled like a known one, and a further state keeps its last value."""
    (Bf, Df), inputs = system.lagged_unknowns, len(system.inputs)
    late = np.eye(len(is_late))[is_late]  # picks them from f

    def with_late(known: Lagged, unknown: Lagged) -> Lagged:
        return joined([known, {lag: matrix[:, is_late] for lag, matrix in unknown.items()}], axis=1)

    as_known = system.replace(
        B=with_late(system.lagged.B, Bf),
        D=with_late(system.lagged.D, Df),
        Bf=np.where(is_late, 0.0, Bf[0]),
        Df=np.where(is_late, 0.0, Df[0]),
        inputs=None,
        outputs=None,
        operating_point=None,
    )
    sampled = sample_plant(as_known, dt, tolerance)

    def parted(on_x: Lagged, on_u: Lagged, on_f: Array) -> tuple[Lagged, Lagged, Array]:
        """One equation's terms. `f[k - lag]` is the further state at the lag before."""
        earlier = {lag: matrix[:, inputs:] for lag, matrix in on_u.items() if lag} or {1: 0 * on_u[0][:, inputs:]}
        known = joined([{lag: matrix[:, :inputs] for lag, matrix in on_u.items()}], axis=0)
        return joined([on_x, delayed(earlier, -1)], axis=1), known, on_f + on_u[0][:, inputs:] @ late

    def taller(matrix: Array) -> Array:
        return np.pad(matrix, ((0, len(late)), (0, 0)))

    A, B, now = parted(sampled.lagged.A, sampled.lagged.B, sampled.Bf)
    C, D, direct = parted(sampled.lagged.C, sampled.lagged.D, sampled.Df)
    names = [f"{name}_before" for name in np.array(system.unknowns)[is_late]]
    return sampled.replace(
        E=scipy.linalg.block_diag(sampled.E, np.eye(len(late))),
        A={lag: taller(matrix) for lag, matrix in A.items()},
        B={lag: taller(matrix) for lag, matrix in B.items()},
        C=C,
        D=D,
        Bf=np.vstack([now, late]),
        Df=direct,
        Bw=taller(sampled.Bw),
        Bv=taller(sampled.Bv),
        states=[*system.states, *names],
        inputs=system.inputs,
        outputs=system.outputs,
        operating_point=system.operating_point | {"x": np.pad(system.operating_point["x"], (0, len(late)))},
    )


def _rank_is_clear(sampled: Plant) -> bool:
    """Whether a design, which scales the plant anew, will see the projector `E` with the rank that its trace gives."""
    n = len(sampled.E)
    if np.array_equal(sampled.E, np.eye(n)):
        return True
    joint = joint_equations(sampled)
    E = joint.scaled(*joint.scales(n, n)).E
    return Ranks().rank(E / magnitude(E), "E") == round(np.trace(sampled.E))


def _require_sampleable(system: Plant, dt: float, tolerance: float) -> None:
    if system.dt:
        raise InputError(f"The plant is already discrete, with dt={system.dt:g}. State a continuous plant with dt=0.")
    if dt <= 0:
        raise InputError(f"dt is {dt:g}; the sample time must be above zero.")
    if len(system.E) != len(system.states):
        raise InputError(
            f"E has shape {system.E.shape}, and only a plant with as many equations as states can be discretised. "
            "Put an unknown signal in Bf, and a further known relation in C."
        )
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is {tolerance:g}; give the share at which a series is cut, between 0 and 1.")
