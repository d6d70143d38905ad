"""A plant with all of its candidate sensors, and the error that each choice of them leaves."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np

from ...arrays import Array, Mask
from ...errors import InfeasibleError, NotEstimableError, SolverError
from ...linalg.modes import growth, hidden_modes, is_marginal, noise_zeros
from ...linalg.rank import Ranks
from ...model.noise import Noise
from ...model.system import System
from ...structure.analysis import require_estimable
from ...structure.estimable import estimable_part
from ...structure.explicit import ExplicitForm, explicit_form
from ...structure.reduction import reduce_plant
from ...structure.wording import modes_text
from ..newton import SteadyGain, kalman_gain
from .steady_error import SteadyError, sources_of

Choice = frozenset[int]
_DEAF = 1e4  # a deviation, beside the plant's noise, with which a sensor tells next to nothing
_MOST_REDUCTIONS = 300  # that are spent on finding the longest lag


def with_outputs(system: System, noise: Noise, chosen: Collection[int]) -> tuple[System, Noise]:
    """The plant and its noise, with only those outputs."""
    rows, nw = sorted(chosen), system.Bw.shape[1]
    C, D = ({lag: matrix[rows] for lag, matrix in terms.items()} for terms in (system.lagged.C, system.lagged.D))
    point = system.operating_point | {"y": system.operating_point["y"][rows]}
    changes = {"C": C, "D": D, "Df": system.Df[rows], "Dw": system.Dw[rows], "operating_point": point}
    changes["outputs"] = [system.outputs[i] for i in rows]
    if system.Bv.any() or not np.array_equal(system.Dv, np.eye(len(system.outputs))):
        return system.replace(**changes, Dv=system.Dv[rows]), noise  # an entry of v belongs to no one output
    covariance, v = noise.covariance(system), nw + np.array(rows, dtype=np.int64)
    S = None if noise.S is None else covariance[:nw, v]
    return system.replace(**changes, Bv=None, Dv=None), Noise(noise.Q, covariance[np.ix_(v, v)], S)


class Candidates:
    """Judges choices of outputs: exactly, or quickly by a lower bound.

    The quick way needs no new reduction of the plant. It takes readings out of the form for all of the outputs, or
    where that fails, makes them very noisy.
    `L` weighs the states, and is None for all of them.
    """

    def __init__(self, system: System, noise: Noise, L: Array | None, kept: Choice, count: int) -> None:
        self.system, self.noise, self._L = system, noise, L
        self._variances: dict[Choice, float] = {}
        self._bounds: dict[Choice, float] = {}
        form = self._form(system)
        if form is None:
            require_estimable(system)  # it gives the reason
            raise NotEstimableError("No estimator exists, even with all of the outputs.")
        self.order = form.order
        # A filter of a longer lag has a smaller error. So a bound must be for the longest lag that any choice needs.
        lag = max(form.lag, self._longest_lag(kept, count))
        self._all, inputs = self._steady_error(form, system, noise, lag), len(system.inputs)
        self._units = form.scales.outputs
        scaled_outputs = np.eye(inputs + len(system.outputs))[:, inputs:] * self._units
        self._readings = sources_of(form, self._weights, "data", lag).times(scaled_outputs)
        self._rank = self._innovation_rank(self._all)
        self._size = np.abs(np.vstack(self._all.noise[:2])).max(initial=0) or 1.0

    @property
    def _weights(self) -> Array:
        return np.eye(len(self.system.states)) if self._L is None else self._L

    def variance(self, choice: Choice) -> float:
        """The variance of the steady filter's error with these outputs, at its least lag; inf if there is no filter."""
        if choice not in self._variances:
            system, noise = with_outputs(self.system, self.noise, choice)
            self._variances[choice] = np.inf
            if (form := self._form(system)) is not None:
                error = self._steady_error(form, system, noise, form.lag)
                with suppress(InfeasibleError, SolverError):  # its filter never settles, or a mode is all but hidden
                    self._variances[choice] = error.variance(_verified_gain(error, self._innovation_rank(error)))
        return self._variances[choice]

    def bound(self, choice: Choice) -> float:
        """A quick lower bound on `variance`. Where that is inf, it still tells how near an estimator is."""
        if choice not in self._bounds:
            self._bounds[choice] = self._quick_variance(choice)
        return self._bounds[choice]

    def _quick_variance(self, choice: Choice) -> float:
        dropped = [i for i in range(len(self.system.outputs)) if i not in choice]
        error = self._all.without(self._readings.picked(dropped))
        if error is None or (gain := error.quick_gain(self._size)) is None:
            deviations = np.zeros(len(self.system.outputs))
            deviations[dropped] = _DEAF * self._size
            gain = (error := self._noisier(deviations)).quick_gain(self._size)
        return self.variance(choice) if gain is None else error.variance(gain)

    def with_more_noise(self, variances: Array, *, verified: bool) -> tuple[float, Array]:
        """The error's variance if all outputs are read, with these further `variances`; and its slope in each."""
        error = self._noisier(np.sqrt(variances) / self._units)
        gain = None if verified else error.quick_gain(self._size)
        if gain is None:
            gain = _verified_gain(error, self._rank)
        return error.variance(gain), error.sensitivities(gain, self._readings) / self._units**2

    def _noisier(self, deviations: Array) -> SteadyError:
        return self._all._replace(noise=self._all.noise.beside(self._readings, deviations))

    def _form(self, system: System) -> ExplicitForm | None:
        """The explicit form of what is to be estimated; None if the outputs do not show all of that."""
        try:
            form = explicit_form(system)
        except NotEstimableError:
            return None
        if self._L is not None:
            form = estimable_part(form, self._L, _is_lasting)
        return None if _is_lasting(hidden_modes(form.A[0], form.C[0], Ranks(), False)[0]).any() else form

    def _steady_error(self, form: ExplicitForm, system: System, noise: Noise, lag: int) -> SteadyError:
        sources = sources_of(form, self._weights, "noise", lag).times(noise.root(system))
        return SteadyError(form.A[0], form.C[0], self._weights @ form.x.s[0], sources)

    @staticmethod
    def _innovation_rank(error: SteadyError) -> int:
        G, H = error.noise.state, error.noise.innovation
        sizes = np.linalg.norm(np.vstack([G, H]), axis=0)
        G, H = (matrix[:, sizes > 0] / sizes[sizes > 0] for matrix in (G, H))
        modes, rank = noise_zeros(error.A, error.C, G, H, Ranks())
        if (unexcited := modes[is_marginal(modes, False)]).size:
            raise InfeasibleError(
                f"No noise reaches {modes_text(unexcited)} on the unit circle, so the filter never settles, and has no "
                "steady error to compare. Give that mode some noise in Q."
            )
        return rank

    def _longest_lag(self, kept: Choice, count: int) -> int:
        """A lag that suffices for every choice. A further output never makes the lag longer."""
        longest, waiting, seen = 0, [kept], {kept}
        while waiting:
            choice = waiting.pop()
            reduction = reduce_plant(with_outputs(self.system, self.noise, choice)[0])
            if not reduction.stairs.free.shape[1]:
                longest = max(longest, reduction.lags()[0])
            elif len(choice) < count:
                larger = {choice | {i} for i in range(len(self.system.outputs))} - seen
                waiting, seen = [*waiting, *larger], seen | larger
            if len(seen) > _MOST_REDUCTIONS:  # each step of the staircase removes a state, so no lag is longer
                return len(self.system.states) * (1 + self.system.state_delay)
        return longest


def _verified_gain(error: SteadyError, rank: int) -> SteadyGain:
    return kalman_gain(error.A, error.C, error.noise.state, error.noise.innovation, rank)


def _is_lasting(modes: Array) -> Mask:
    return is_marginal(modes, False) | (growth(modes, False) > 0)
