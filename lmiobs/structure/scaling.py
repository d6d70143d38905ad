"""The units in which a plant is well scaled."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..linalg.balancing import pencil_speed
from ..model.joint import JointEquations, joint_equations
from ..model.noise import Noise
from ..model.system import System


class Scales(NamedTuple):
    """Powers of two. The scaled plant has `x / states`, `f / unknowns`, `y / outputs` and its rows `/ equations`."""

    states: Array
    equations: Array
    outputs: Array
    unknowns: Array


def plant_scales(system: System, noise: Noise | None = None) -> Scales:
    """Scales that give the same scaled plant, up to factors of two, whatever units it was stated in.

    Where `E` is the identity it stays so. With `noise`, the largest noise of each connected part is near 1.
    """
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
