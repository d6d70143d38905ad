"""The units in which a plant is well scaled."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..linalg.balancing import pencil_speed
from ..model.joint import JointEquations, joint_equations
from ..model.noise import Noise
from ..model.system import System

_FAINT = 1e-8  # a scaled noise below this keeps under half of its digits beside the largest, which is near 1


class Scales(NamedTuple):
    """Powers of two. The scaled plant has `x / states`, `f / unknowns`, `y / outputs` and its rows `/ equations`."""

    states: Array
    equations: Array
    outputs: Array
    unknowns: Array


def plant_scales(system: System, noise: Noise | None = None) -> Scales:
    """Scales that give the same scaled plant, up to factors of two, whatever units it was stated in.

    Where `E` is the identity it stays so. With `noise`, the largest noise of each connected part is near 1.

    Rounding errors in the matrices can lead the scales astray. A part of the plant that acts on the rest only through
    such errors is scaled up by their inverse, so all that moves it becomes tiny. Solving with `E` then mixes it with
    the other states, and rounds it away. The sign is a noise that is tiny in these scales, and is not in those of the
    plant without its tiniest entries. Those are then taken.
    """
    scales = _balanced(system, noise)
    if noise is None or np.count_nonzero(system.E) <= len(system.E):  # there is no sign, or nothing is mixed
        return scales
    drives = np.linalg.norm(np.hstack([system.Bw, system.Bv]) @ noise.root(system), axis=1)

    def faintest(candidate: Scales) -> float:
        return float((drives / candidate.equations)[drives > 0].min(initial=1))

    if faintest(scales) > _FAINT:
        return scales
    A = {lag: _without_tiny_entries(matrix) for lag, matrix in system.lagged.A.items()}
    others = _balanced(system.replace(E=_without_tiny_entries(system.E), A=A), noise)
    return others if faintest(others) > _FAINT else scales


def _without_tiny_entries(matrix: Array) -> Array:
    return np.where(np.abs(matrix) < _FAINT * np.abs(matrix).max(axis=0), 0.0, matrix)


def _balanced(system: System, noise: Noise | None) -> Scales:
    m, n = system.E.shape
    joint = joint_equations(system)
    if system.dt == 0:  # scale its Euler step, over the time in which it moves by about its own size
        step = np.r_[np.full(m, time_unit(system)), np.ones(len(joint.A) - m)][:, None]
        joint = joint._replace(A=joint.E + step * joint.A, noise=np.sqrt(step) * joint.noise)
    size = None if noise is None else np.linalg.norm(joint.noise @ noise.root(system), axis=1)
    rows, columns = joint.scales(m, n, size)
    return Scales(columns[:n], rows[:m], rows[m:], columns[n:])


def time_unit(system: System) -> float:
    """A power of two of seconds, in which a continuous plant has speeds of up to about 1; else 1."""
    return 1.0 if system.dt else 1 / pencil_speed(system.E, system.lagged.A[0])


def scaled_equations(system: System, scales: Scales) -> JointEquations:
    """The equations of `system` in these `scales`."""
    states, equations, outputs, unknowns = scales
    return joint_equations(system).scaled(np.concatenate([equations, outputs]), np.concatenate([states, unknowns]))
