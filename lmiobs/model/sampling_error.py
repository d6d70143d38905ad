"""How far a sampled plant with state delays is from the continuous one, and whether it is as stable.

Frequencies are in radians a sample. Two things are approximate: the cut of the series, and the sharing of a delay
between two samples. The first is measured against the longer series, and the second against the true delays.
"""

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import InputError, warn
from ..linalg.delay_series import balancing_units, response, speed
from ..linalg.winding import unstable_roots
from .delays import Flow, Sampled, Shares, SplitPlant

_ALIASES = 6  # on each side. The error in the k-th falls like 1 / k³, so those left out add about 1%
_SLOWEST = 1e-2  # radians over the longest delay: below this frequency, a delay hardly shows
_POINTS = 60, 400  # the frequencies that are spaced by factors, and the most that are spaced evenly
_FAINT = 1e-6  # a response below this, beside those of its input and of its state, may be rounding
_MARGIN = 1e-6  # growth over the longest delay. A slower mode, such as an integrator, counts as stable in both plants
# On 100 random plants under random held inputs, the largest error in time was up to 1.2 times that in frequency.
_SAFETY = 2.0
_LARGE = 1e-2  # an error that earns a warning
_REMEDY = "Choose a shorter dt, one that divides the delays of the state, or a smaller tolerance."


def judged(plant: SplitPlant, flow: Flow, whole: Sampled, kept: Sampled, dt: float, probes: Indices) -> float:
    """The error of `kept`, beside the `whole` series. Warns of a large one, and refuses a change of stability.

    The inputs at the places `probes` are not the plant's own. There is none, or one on each state.
    """
    _require_same_stability(plant, flow, kept, dt)
    if (error := _error(plant, whole, kept, probes, balancing_units(flow.A))) > _LARGE:
        warn(
            f"Sampled at dt={dt:g}, the plant's response is off by up to {error:.1%}, since its state delays are "
            f"approximated. {_REMEDY}"
        )
    return error


def _error(plant: SplitPlant, whole: Sampled, kept: Sampled, probes: Indices, units: Array) -> float:
    """The relative error in the response of the worst state or output, to the worst input.

    That is the larger of two ratios: of the peaks over frequency, and of the RMS values, which a white input meets.
    """
    longest = max(plant.delays)
    even = np.linspace(0, np.pi, min(4 * longest + 20, _POINTS[1]))[1:]
    frequencies = np.union1d(np.geomspace(_SLOWEST / longest, np.pi, _POINTS[0]), even)
    s = _MARGIN / longest + 1j * frequencies
    exact = _sampled_response(whole, s)
    if plant.true_feedback.slow.keys() != plant.feedback.slow.keys():
        # Holding an input and sampling the response adds up the continuous response at all of a frequency's aliases.
        for alias in range(-_ALIASES, _ALIASES + 1):
            at = s + 2j * np.pi * alias
            gap = _continuous_response(plant, plant.true_feedback, at) - _continuous_response(plant, plant.feedback, at)
            exact += gap * (-np.expm1(-s) / at)[:, None, None]
    errors, sizes = np.abs(_sampled_response(kept, s) - exact), np.abs(exact)
    if len(probes):  # they count as one input, for a state hardly answers to some of them
        errors, sizes = (
            np.dstack([np.delete(M, probes, axis=2), np.linalg.norm(M[:, :, probes] * units, axis=2)])
            for M in (errors, sizes)
        )
    counts = _is_significant(sizes.max(axis=0))
    errors, sizes, widths = errors[:, counts], sizes[:, counts], np.gradient(frequencies)
    peaks, means = errors.max(axis=0) / sizes.max(axis=0), np.sqrt(widths @ errors**2 / (widths @ sizes**2))
    return _SAFETY * float(np.maximum(peaks, means).max(initial=0))


def _is_significant(peaks: Array) -> Mask:
    for axis in (0, 1):
        largest = peaks.max(axis=axis, keepdims=True)
        peaks = peaks / np.where(largest > 0, largest, 1.0)
    return peaks > _FAINT


def _sampled_response(sampled: Sampled, s: Array) -> Array:
    """From `(u, f)` to `(x, y)`, without the direct terms of `y`."""
    drives = np.concatenate([response(sampled.B, s), response({0: sampled.Bf}, s)], axis=2)
    x = np.linalg.solve(np.expm1(s)[:, None, None] * sampled.E - response(sampled.motion, s), drives)
    y = response(sampled.C, s) @ x
    y[:, :, : sampled.B[0].shape[1]] += response(sampled.D, s)
    return np.concatenate([x, y], axis=1)


def _continuous_response(plant: SplitPlant, feedback: Shares, s: Array) -> Array:
    def both(shares: Shares) -> Array:
        return response(shares.slow, s) + response(shares.fast, s)

    pencil = s[:, None, None] * plant.P - plant.F + np.eye(len(plant.P)) - plant.P - both(feedback)
    x = np.linalg.solve(pencil, np.concatenate([both(plant.inputs), both(plant.unknowns)], axis=2))
    return np.concatenate([x, response(plant.C, s) @ x], axis=1)


def _require_same_stability(plant: SplitPlant, flow: Flow, sampled: Sampled, dt: float) -> None:
    """Refuse a sampling that makes a stable plant unstable, or an unstable one stable."""
    P, identity, margin = plant.P, np.eye(len(plant.P)), _MARGIN / max(plant.delays)

    def continuous(s: Array) -> Array:
        slow, fast = (response(share, s) for share in plant.true_feedback)
        A = plant.F + slow @ np.linalg.solve(identity - fast, P[None])
        return (s[:, None, None] * identity - A) / (s[:, None, None] + 1)

    def discrete(s: Array) -> Array:
        z, E = np.exp(s)[:, None, None], sampled.E
        leading = z * E - (E + sampled.motion[0]) @ (identity - P)  # all that is left of it as z grows
        return np.linalg.solve(leading, (z - 1) * E - response(sampled.motion, s))

    # Each of the n eigenvalues of `continuous` is then within 1 / (10 n) of 1.
    highest = 10 * len(P) * (speed(flow.A) + 1)
    before, after = unstable_roots(continuous, margin, highest), unstable_roots(discrete, margin, np.pi)
    if before is None or after is None or (before > 0) == (after > 0):
        return
    change = "unstable, but would be stable" if before else "stable, but would be unstable"
    raise InputError(f"The plant is {change} once sampled at dt={dt:g}. {_REMEDY}")
