"""Samples a continuous plant whose delays are not all whole samples, or whose state acts on itself late.

Time is counted in samples, and `z` stands for a delay of one. With `P` the projector on the slow part, the plant is

    P x' = F x + G(z) x + (the drives' slow share),      (I - P) x = H(z) x + (the drives' fast share).

A state delay that is not whole is first shared between the two nearest samples. From there on, all is exact but for
the cut of a series: `x` at any time within a sample is a combination of the samples of `x` and `u`.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..errors import InputError
from ..limits import MAX_DELAY, require_within
from ..linalg.delay_series import (
    balancing_units,
    cut,
    entry_sizes,
    flow_integral,
    geometric_sum,
    negligible_lags,
    product,
    response,
    scaled,
)
from ..linalg.lagged import Lagged, added, applied, delayed
from .plant import Plant
from .white_noise import separated

_WHOLE = 1e-9  # a delay that is this near to whole samples, beside its length, is whole
_FIRST_ORDER = 4  # times that a delay acts on a delayed state, in the first series tried; then half as many again
_RECOVERY_ORDER = 13  # past this, a further state that keeps f is simpler than the series that recovers it
_MOST_LAGS = 1500  # of a series: a product of two takes about a second there
_SPARE = 1e-2  # the series is summed this much further than it is kept, so that the error of the cut can be measured


def in_samples(terms: Lagged, dt: float, name: str) -> Lagged:
    """The same terms, with their delays counted in samples."""
    require_within(max(terms) / dt, MAX_DELAY, f"The longest delay of {name}, in samples,", "Sample more slowly.")
    return added(*({_rounded(seconds / dt): matrix} for seconds, matrix in terms.items()))


def _rounded(samples: float) -> float:
    """`samples`, as an int if only rounding keeps it from being one."""
    return round(samples) if abs(samples - round(samples)) <= _WHOLE * max(abs(samples), 1) else samples


def is_whole(terms: Lagged) -> bool:
    """Whether the result of `in_samples` has whole delays alone."""
    return all(isinstance(lag, int) for lag in terms)


def interpolated(terms: Lagged) -> Lagged:
    """Each delay shared between the two nearest whole ones, as if the signal moved linearly between them."""
    parts = []
    for delay, matrix in terms.items():
        lag, fraction = math.floor(delay), delay % 1
        parts.append({lag: (1 - fraction) * matrix, lag + 1: fraction * matrix} if fraction else {lag: matrix})
    return added(*parts)


def held_at(terms: Lagged, time: float = 0) -> Lagged:
    """Which samples a held signal with these delays has, just after that `time` within a sample."""
    return added(*({math.ceil(_rounded(delay - time)): matrix} for delay, matrix in terms.items()))


class Shares(NamedTuple):
    """How a term of the state equation acts: on the rate of the slow part, and on the value of the fast part."""

    slow: Lagged
    fast: Lagged


class SplitPlant:
    """A plant as its slow and its fast part. `A`, `B` and `C` have their delays in samples."""

    def __init__(self, system: Plant, P: Array, dt: float, A: Lagged, B: Lagged, C: Lagged) -> None:
        self.P, self.C, self._dt = P, C, dt
        whole = interpolated(A)
        self._undelayed = system.replace(A=whole[0])
        self.F = dt * separated(self._undelayed, P, dt, P[:, :0])[0]
        self.feedback = self.shares(whole | {0: 0 * whole[0]})
        self.true_feedback = self.shares(A | {0: A[0] - whole[0]})
        self.inputs, self.unknowns = self.shares(B), self.shares({0: system.Bf})
        self.delays = [lag for lag, matrix in whole.items() if lag and matrix.any()]
        if self.delays:
            self._require_no_derivative(system, whole)
            self._require_fading_echoes()

    def shares(self, terms: Lagged) -> Shares:
        """The shares of a term of the state equation."""
        _, slow, fast = separated(self._undelayed, self.P, self._dt, np.hstack([*terms.values()]))
        return Shares(*(dict(zip(terms, np.hsplit(M, len(terms)), strict=True)) for M in (self._dt * slow, fast)))

    def _require_fading_echoes(self) -> None:
        """Where the fast part reads itself late, each jump comes round again and again."""
        if not entry_sizes(self.feedback.fast).any():
            return
        gains = np.linalg.eigvals(response(self.feedback.fast, 1j * np.linspace(0, np.pi, 50)))
        if (gain := np.abs(gains).max()) >= 1:
            raise InputError(
                f"An algebraic loop through a delay has the gain {gain:.3g}, so its jumps never die away. It needs a "
                "gain below 1 to be sampled. Give the loop a time constant, or state the plant in discrete time."
            )

    def _require_no_derivative(self, system: Plant, A: Lagged) -> None:
        """At an index above 1, some fast states are derivatives of others. A delay must not meet those."""

        def derivative_of(fast: Lagged) -> Array:
            values = np.hstack([*fast.values()])
            return self.shares({0: _swept_product(system.E, values)}).fast[0]

        impulses = np.hstack([derivative_of(self.inputs.fast), derivative_of(self.unknowns.fast)])
        if derivative_of(self.feedback.fast).any() or any(
            _swept_product(A[lag], impulses).any() for lag in self.delays
        ):
            raise InputError(
                "The plant's index is above 1, and a delayed state is differentiated or holds an impulse. That cannot "
                "be sampled. Differentiate the constraint yourself, so that the index is 1."
            )


def _swept_product(left: Array, right: Array) -> Array:
    """The product, with zeros where it cancels to what the split into slow and fast parts leaves of a zero."""
    result = left @ right
    return np.where(np.abs(result) > 1e-8 * np.abs(left) @ np.abs(right), result, 0.0)


class Sampled(NamedTuple):
    """A sampled plant: `E x[k+1] = E x[k] + motion x + B u + Bf f`, and `y = C x + D u` before any direct terms."""

    E: Array
    motion: Lagged
    B: Lagged
    C: Lagged
    D: Lagged
    Bf: Array

    def cut(self, tolerance: float) -> "Sampled":
        """Without the lags that matter less than `tolerance`."""
        motion, B, C, D = (cut(series, tolerance) for series in (self.motion, self.B, self.C, self.D))
        return Sampled(self.E, motion, B, C, D, self.Bf)


class Flow:
    """The motion of a plant within one sample, as series that are summed over the lags `kept`."""

    def __init__(self, plant: SplitPlant, kept: Indices) -> None:
        self._plant, self._kept, self._integrals = plant, kept, dict[float, Lagged]()
        # The fast part reads delayed states, which have fast parts too: x = echoes (P x + the drives' fast share).
        self._echoes = geometric_sum(plant.feedback.fast, kept)
        self._through_delays = product(plant.feedback.slow, self._echoes, kept)
        self.A = added({0: plant.F}, product(self._through_delays, {0: plant.P}))

    def has_converged(self, last_lags: set[int], tolerance: float) -> bool:
        """Whether the terms at the `last_lags` are negligible in the plant's own motion."""
        return all(_ends_small(series, last_lags, tolerance) for series in (self._integral(1), self._echoes))

    def recovers_unknowns(self, last_lags: set[int], tolerance: float) -> bool:
        """Whether `f` is a convergent series in what it has done to the state, so far as that is needed."""
        if not self._plant.delays and is_whole(self._plant.C):
            return True
        effect = self._unknown_motion(1)
        acts = entry_sizes(effect).any(axis=0)
        shows = np.diag(self._recovery[0] @ effect[0]) > 1 - 1e-6
        return bool(shows[acts].all()) and _ends_small(self._recovery, last_lags, tolerance)

    def sampled(self) -> Sampled:
        """The plant from one sample to the next."""
        plant, (on_x, on_u) = self._plant, self._unexplained
        motion, B = self._free_motion(1), self._input_motion(1)
        # Through a state delay, f[k] also acts at later samples. A System has no place for that, so there it is
        # replaced by what it has done to the state.
        effect = self._unknown_motion(1)
        if later := {lag: matrix for lag, matrix in effect.items() if lag and matrix.any()}:
            later = product(later, self._recovery)
            motion, B = added(motion, product(later, on_x)), added(B, product(later, on_u))
        # The fast part's equation, which has no x[k + 1], is added to the slow part's.
        motion = added(motion, {0: plant.P - np.eye(len(plant.P))}, plant.feedback.fast)
        B = added(B, held_at(plant.inputs.fast))
        readings = [self._reading(delay, C) for delay, C in plant.C.items()]
        C, D = (added(*parts) for parts in zip(*readings, strict=True))
        return Sampled(plant.P, motion, B, C, D, effect[0] + plant.unknowns.fast[0])

    def held_noise(self, matrix: Array) -> Array:
        """The effect of a noise that is held over a sample, within that sample."""
        slow, fast = self._plant.shares({0: matrix})
        return self._integral(1)[0] @ slow[0] + fast[0]

    def _reading(self, delay: float, C: Array) -> tuple[Lagged, Lagged]:
        """`C x(k - delay)`, as terms in `x` and in `u`."""
        plant, lag = self._plant, math.ceil(delay)
        if lag == delay:
            return {lag: C}, {0: np.zeros((len(C), plant.inputs.slow[0].shape[1]))}
        # The reading is of the state some `time` after the sample k - lag. What the next sample shows beyond the
        # plant's own motion came from f and from noise. The share of f is exact, and noise is taken to have grown
        # evenly. So the reading tends to x[k - lag + 1] as the time tends to 1, and a fit meets no jump there.
        time = lag - delay
        uneven = added(self._unknown_motion(time), scaled(-time, self._unknown_motion(1)))
        share = added({0: time * np.eye(len(plant.P))}, product(uneven, self._recovery, self._kept))
        on_x, on_u = (product(share, terms) for terms in self._unexplained)
        jumps = added(held_at(plant.inputs.fast, time), scaled(-1, held_at(plant.inputs.fast)))
        on_x, on_u = added(on_x, self._free_motion(time)), added(on_u, self._input_motion(time), jumps)
        seen = delayed(applied(C, self._echoes), lag)
        return added({lag: C}, product(seen, on_x)), product(seen, on_u)

    def _integral(self, time: float) -> Lagged:
        if time not in self._integrals:
            self._integrals[time] = flow_integral(self.A, time, self._kept)
        return self._integrals[time]

    def _held_motion(self, time: float, slow: Array, fast: Array) -> Lagged:
        """How far the slow part has moved after that `time`, for a constant drive with these shares."""
        drive = added({0: slow}, product(self._through_delays, {0: fast}))
        return product(self._integral(time), drive, self._kept)

    def _free_motion(self, time: float) -> Lagged:
        return product(self._integral(time), self.A, self._kept)

    def _unknown_motion(self, time: float) -> Lagged:
        return self._held_motion(time, self._plant.unknowns.slow[0], self._plant.unknowns.fast[0])

    def _input_motion(self, time: float) -> Lagged:
        """An input that is `lag + fraction` late has its earlier value until `fraction`, and then its later one."""
        parts = []
        for delay, slow in self._plant.inputs.slow.items():
            lag, fraction, fast = math.floor(delay), delay % 1, self._plant.inputs.fast[delay]
            throughout = self._held_motion(time, slow, fast)
            if not fraction:
                parts.append(delayed(throughout, lag))
                continue
            parts.append(delayed(throughout, lag + 1))
            if time > fraction:
                later = self._held_motion(time - fraction, slow, fast)
                parts += [delayed(later, lag), delayed(scaled(-1, later), lag + 1)]
        return added(*parts)

    @cached_property
    def _unexplained(self) -> tuple[Lagged, Lagged]:
        """What `f` and the noise have added to the slow part in one sample, as terms in `x` and in `u`."""
        P = self._plant.P
        return added({-1: P, 0: -P}, scaled(-1, self._free_motion(1))), scaled(-1, self._input_motion(1))

    @cached_property
    def _recovery(self) -> Lagged:
        """The series that gives `f` from what it has added to the slow part."""
        effect, units = self._unknown_motion(1), balancing_units(self.A)
        now = effect[0] / units[:, None]
        sizes = np.linalg.norm(now, axis=0)
        sizes[sizes == 0] = 1
        inverse = {0: np.linalg.pinv(now / sizes, rcond=1e-10) / sizes[:, None] / units}
        return product(geometric_sum(scaled(-1, product(inverse, effect)), self._kept), inverse)


def _ends_small(series: Lagged, last_lags: set[int], tolerance: float) -> bool:
    is_finite = bool(np.isfinite([*series.values()]).all())
    return is_finite and last_lags & series.keys() <= negligible_lags(series, tolerance)


def converged_flow(plant: SplitPlant, tolerance: float, dt: float) -> Flow | None:
    """The flow, with as many terms as `tolerance` asks for; None if the states do not tell what `f` has been."""
    lags, newest, order, next_try = {0}, {0}, 0, _FIRST_ORDER
    while len(lags) <= _MOST_LAGS:
        newest = {lag + delay for lag in newest for delay in plant.delays} - lags
        lags, order = lags | newest, order + 1
        if order < next_try:
            continue
        next_try += order // 2
        with np.errstate(over="ignore", invalid="ignore"):
            flow = Flow(plant, np.array(sorted(lags)))
            if not flow.has_converged(newest, _SPARE * tolerance):
                continue
            if flow.recovers_unknowns(newest, _SPARE * tolerance):
                return flow
        if order >= _RECOVERY_ORDER:
            return None
    raise InputError(
        f"The delayed states act too strongly to be sampled at dt={dt:g}: their series does not reach the tolerance "
        f"{tolerance:g} within {_MOST_LAGS:,} lags. Reduce dt, or raise the tolerance."
    )
