"""How large a step of each fault must be for the tests to find it, by trials on a linear plant.

The innovations are those of the noise plus those of the step, which grow in proportion to it. So each statistic is a
quadratic in the step's size, and one run of noise serves every size. No plant is simulated, so it may be unstable: a
filter that is told of an input which never came has the same errors as one that is not told of an input which did.
"""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...core.binding import Data, Engine, Program
from ...model.joint import joined
from ...model.noise import Noise, as_prior
from ...model.system import System, discretize
from ...runtime.diagnosis.limits import chi_squared_limits
from ...runtime.recursion.continuous import typical_sampling
from ...runtime.status import Status
from .bank import member_for
from .faults import effect_of

_FOUND = 0.9  # the share of runs in which the step must be found
_TRIALS = 200, 1500  # the fewest and the most. With 1,500, that share is good to about 1%
_NUMBERS = 3e6  # that the trials of one member may take
_SETTLING = 100, 3000  # samples that a filter is given to settle: the fewest, for a large plant, and the most
_RESULTS = ("x", "f", "innovation")  # the covariances of a long run would take much room
_WORK = 3e8  # samples times the cube of the states


class StepTrials:
    """The innovations of each member of the bank: in trials of noise alone, and for a unit step of each fault."""

    def __init__(self, system: System, noise: Noise, faults: Sequence[str], window: int, probability: float) -> None:
        outputs, self._window = len(system.outputs), window
        self._limits = chi_squared_limits(window * outputs, probability), chi_squared_limits(outputs, probability)
        plant, noise, first = _with_causes_as_inputs(system, noise, faults)
        self.dt, inputs, rng = plant.dt, len(plant.inputs), np.random.default_rng(0)
        order = len(plant.states) * (1 + plant.state_delay)
        settling = int(np.clip(_WORK / order**3, *_SETTLING)) + plant.state_delay
        # Each trial has a window before the step, and one after it. They overlap, to keep the run short.
        count = int(np.clip(_NUMBERS / (2 * window * outputs), *_TRIALS))
        starts = settling + max(window // 2, 1) * np.arange(count)
        noisy = np.zeros((starts[-1] + 2 * window, inputs))
        noisy[:, first + len(faults) :] = rng.standard_normal((len(noisy), inputs - first - len(faults)))

        self._noises, self._steps, self._breaks = [], [], []
        for fault in (None, *faults):
            program = member_for(plant, noise, faults, fault, as_prior(plant, None, np.inf)).filter._program
            self._noises.append(_innovations(program, noisy)[0][starts[:, None] + np.arange(2 * window)])
            steps, breaks = [], []
            for i in range(len(faults)):
                stepped = np.zeros((settling + 2 * window, inputs))
                stepped[-window:, first + i] = 1
                innovations, is_broken = _innovations(program, stepped)
                steps.append(np.nan_to_num(innovations[settling:]))
                breaks.append(is_broken)
            self._steps.append(steps)
            self._breaks.append(breaks)

    def least_steps(self, fault: int, others: list[int], factors: Array) -> tuple[float, list[float]]:
        """The least step of a fault that raises the alarm, and that clears each of the `others`."""
        members = [0, *(1 + other for other in others)]
        needed = [self._needed(member, fault, factors[2 * member : 2 * member + 2]) for member in members]
        return _enough(np.min(needed, axis=0)), [_enough(sizes) for sizes in needed[1:]]

    def _needed(self, member: int, fault: int, factors: Array) -> Array:
        """For each trial, the size from which on some test of that member is passed within the window."""
        noise, step, window = self._noises[member], self._steps[member][fault], self._window
        if self._breaks[member][fault]:  # it breaks an equation that has no noise
            return np.zeros(len(noise))

        def summed(values: Array) -> Array:
            """Over the window that ends at each sample from the step on."""
            totals = np.cumsum(values, axis=-2)
            return totals[..., window:, :] - totals[..., :window, :]

        counts, noise = summed(np.isfinite(noise)), np.nan_to_num(noise)
        roots = np.sqrt(counts.clip(min=1))
        of_noise, of_step = summed(noise) / roots, summed(step) / roots
        # Each statistic is a size² + 2 b size + c.
        energy = summed(step**2), summed(noise * step), summed(noise**2)
        means = of_step**2, of_noise * of_step, of_noise**2
        degrees, needed = (counts.sum(axis=-1), (counts > 0).sum(axis=-1)), []
        for terms, limits, degree, factor in zip((energy, means), self._limits, degrees, factors, strict=True):
            a, b, c = (term.sum(axis=-1) for term in terms)
            # A calibration takes the noise to be larger by its factor, as it does the limit.
            with np.errstate(divide="ignore", invalid="ignore"):
                sizes = (np.sqrt(b**2 + a * (limits[degree] - c)) - b) / a * np.sqrt(factor)
            needed.append(np.where(c > limits[degree], 0.0, np.nan_to_num(sizes, nan=np.inf, posinf=np.inf)))
        return np.min(needed, axis=(0, 2))


def _enough(sizes: Array) -> float:
    return float(np.quantile(sizes, _FOUND, method="higher"))


def _with_causes_as_inputs(system: System, noise: Noise, faults: Sequence[str]) -> tuple[System, Noise, int]:
    """The sampled plant about rest, with a further input for each fault and for each noise; and where those start."""
    effects, first = [effect_of(system, fault) for fault in faults], len(system.inputs)
    plant = _with_inputs(system, [effect.states for effect in effects], [effect.outputs for effect in effects])
    if not plant.dt:
        plant, noise = discretize(plant, noise, typical_sampling(system, noise)[0].dt)
    root = noise.root(plant)
    drives = ([{0: np.hstack(pair) @ root}] for pair in ((plant.Bw, plant.Bv), (plant.Dw, plant.Dv)))
    return _with_inputs(plant, *drives), noise, first


def _with_inputs(system: System, B: list[dict[int, Array]], D: list[dict[int, Array]]) -> System:
    drives, feedthrough = joined([system.lagged.B, *B], axis=1), joined([system.lagged.D, *D], axis=1)
    names = [*system.inputs, *(f"cause {i}" for i in range(len(system.inputs), drives[0].shape[1]))]
    return system.replace(B=drives, D=feedthrough, inputs=names, operating_point=None)


def _innovations(program: Program, u: Array) -> tuple[Array, bool]:
    """A filter's whitened innovations while every output is zero, and whether the inputs contradict that."""
    lean = Program(program.kind, program.fields, program.signals, {key: program.results[key] for key in _RESULTS})
    data = Data(lean, len(u), {"y": np.zeros((len(u), program.signals["y"])), "u": u})
    Engine(lean).run(data, 0, len(u))
    return data.results["innovation"], bool((data.results["status"] & Status.INCONSISTENT).any())
