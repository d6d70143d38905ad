"""A continuous plant as equations that the core samples anew for each step.

The length of a step is known only once it has ended. So sample `k` takes the state `ξ = (x, f)` from `t[k-1]` to
`t[k]`, and its readings speak of the end of that step: what the recursion calls `ξ[k+1]` is the state at `t[k]`.
The slow part of `x` follows its flow. Free sources then let `f` and the fast part of `x` jump, and algebraic
equations tie the fast part to the inputs.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ...arrays import Array
from ...errors import InputError
from ...linalg.balancing import pencil_scales
from ...linalg.rank import swept
from ...model.discretization import sample_with_noise
from ...model.noise import Noise
from ...model.system import System
from ...model.white_noise import density_root, separated
from ...structure.scaling import Scales, plant_scales
from .equations import EquationTables, Pace

_TERMS = 34  # of a series, past its first that is not zero: enough for the longest step that the core sums it over
_LONGEST_LEAD = 40
_FEW_STATES = 5


def typical_sampling(system: System, noise: Noise) -> tuple[System, Noise]:
    """The plant sampled at its own pace. Its scales and its lags serve for every step."""
    if system.input_delay or system.state_delay or system.Bv.any():
        raise InputError(
            "A log with its own times needs a continuous plant without delays, and without Bv. "
            "Sample this one regularly, with lmiobs.discretize(system, noise, dt)."
        )
    density_root(system, noise)
    rows, columns = pencil_scales(system.E, system.lagged.A[0], *system.E.shape)
    size_E, size_A = (np.abs(M / rows[:, None] * columns).max() for M in (system.E, system.lagged.A[0]))
    step = size_E / size_A if size_E and size_A else 1.0
    try:
        return sample_with_noise(system, noise, step)
    except InputError:  # the fastest modes may be too near the algebraic ones to tell apart
        return sample_with_noise(system, noise, 1e4 * step)


def pace_of(sampled: System, noise: Noise) -> Pace:
    """What a `typical_sampling` tells of a plant."""
    slow, (states, _, outputs, unknowns) = sampled.E, plant_scales(sampled, noise)
    jumps, ties = _fast_bases((np.eye(len(slow)) - slow) / states[:, None] * states)
    free, units = scipy.linalg.block_diag(states[:, None] * jumps, np.diag(unknowns)), np.r_[states, unknowns]
    scales = Scales(units, np.r_[units, np.ones(len(ties))], outputs, np.ones(free.shape[1]))
    return Pace(slow, sampled.dt, scales, free, ties / states)


class Motion(NamedTuple):
    """All that a continuous plant's state equation and its noise decide."""

    flow: dict[str, Any]  # the core's fields
    covariance: Array  # of the noise that a step gathers, which the core fills in, and of `v`
    fast: Array  # how the fast part follows `f` and `u`


def motion_of(system: System, noise: Noise, pace: Pace, hold: str) -> Motion:
    """The motion of a continuous plant."""
    (n, nf), units, nw = system.Bf.shape, pace.scales.states, system.Bw.shape[1]
    order, known = n + nf, nf + len(system.inputs)
    drives = np.concatenate([system.Bf, system.lagged.B[0], density_root(system, noise)], axis=1)
    A, slow, fast = separated(system, pace.slow, pace.dt, drives)
    rates = _placed(np.concatenate([A, slow], axis=1), order) / units[:, None]
    A, B, G = rates[:, :order] * units, rates[:, order : n + known], rates[:, n + known :]
    covariance = np.eye(order + system.Dv.shape[1])
    covariance[order:, order:] = noise.covariance(system)[nw:, nw:]
    return Motion(_series(A, B, G.dot(G.T), pace.dt) | {"ramps": hold == "linear"}, covariance, fast[:, :known])


def continuous_equations(system: System, noise: Noise, pace: Pace, hold: str) -> EquationTables:
    """The equations of a continuous plant."""
    (n, nf), (flow, covariance, fast) = system.Bf.shape, motion_of(system, noise, pace, hold)
    order, m, tied = n + nf, n + nf + len(pace.ties), pace.ties @ fast

    def table(matrix: Array, first: int = 0) -> Array:
        """One member's rows, over the state equations and then the outputs."""
        return _placed(matrix, m + len(system.outputs), first)[None]

    drive, nothing = table(np.vstack([tied[:, nf:], system.lagged.D[0]]), order), table(np.zeros((0, 1)))
    return EquationTables(
        system,
        np.vstack([np.eye(order), np.hstack([pace.ties, -tied[:, :nf]])])[None],
        {0: table(np.eye(order))},
        table(pace.free),
        np.dstack([table(np.diag(pace.scales.states)), table(system.Dv, m)]),
        nothing[:, :, :0],
        nothing,
        {0: drive, 1: np.zeros(drive.shape)},
        covariance,
        pace.scales,
        [0],
        ahead=np.hstack([system.lagged.C[0], system.Df]),
        flow=flow,
        pace=pace,
    )


def _placed(matrix: Array, height: int, first: int = 0) -> Array:
    """`matrix` from the row `first` on, among rows of zeros."""
    rows = np.zeros((height, matrix.shape[1]))
    rows[first : first + len(matrix)] = matrix
    return rows


def _fast_bases(fast: Array) -> tuple[Array, Array]:
    """Independent columns, and independent rows, of the projector on the fast part."""
    fast, rank = swept(fast, np.abs(fast).max(initial=1.0)), round(np.trace(fast))
    if not rank:
        return fast[:, :0], fast[:0]
    columns, rows = (np.sort(scipy.linalg.qr(M, mode="r", pivoting=True)[1][:rank]) for M in (fast, fast.T))
    return fast[:, columns], fast[rows]


def _series(A: Array, B: Array, W: Array, step: float) -> dict[str, Any]:
    """The coefficients of `(h rate)^j` in `exp(A h) - I`, the effects of `u` and of a ramp, and the gathered noise."""
    sizes, n = np.abs(A), len(A)
    rate = 2 * max(*sizes.sum(axis=0).tolist(), *sizes.sum(axis=1).tolist()) or 1 / step
    lead, A = min(2 * _longest_path((A != 0).tobytes(), n), _LONGEST_LEAD), A / rate
    j = np.arange(1.0, _TERMS + lead + 1)[:, None, None]
    powers = _orbit(np.concatenate([A.T, B.T / rate]), A.T, len(j))
    series = np.concatenate([powers, powers[:, n:] / (j + 1), _noise_terms(A, W / rate, len(j))], axis=1)
    return {"terms": len(series), "lead": lead, "rate": rate, "series": series / j.cumprod(axis=0)}


def _noise_terms(A: Array, W: Array, count: int) -> Array:
    """`W`, and each next term `A N + N A'`. For a few states that map is a small matrix, whose powers are quicker."""
    n, terms = len(A), [(W + W.T) / 2]
    if n <= _FEW_STATES:
        halves = np.eye(n * n).reshape(-1, n, n) @ A.T
        return _orbit(terms[0].reshape(1, -1), (halves + halves.mT).reshape(n * n, -1), count).reshape(-1, n, n)
    for _ in range(count - 1):
        terms.append((half := A.dot(terms[-1])) + half.T)
    return np.array(terms)


def _orbit(rows: Array, matrix: Array, count: int) -> Array:
    """`rows` times each power of `matrix` below `count`, by doubling."""
    shape = rows.shape
    for _ in range((count - 1).bit_length()):
        rows, matrix = np.concatenate([rows, rows.dot(matrix)]), matrix.dot(matrix)
    return rows.reshape(-1, *shape)[:count]


@lru_cache(16)
def _longest_path(pattern: bytes, n: int) -> int:
    """The most steps in which one state first reaches another. Its effect there starts with that power of `h`."""
    edges, reached, steps = np.frombuffer(pattern, bool).reshape(n, n), np.eye(n), 0
    while steps < _LONGEST_LEAD and not np.array_equal(reached, further := np.sign(reached + edges @ reached)):
        reached, steps = further, steps + 1
    return steps
