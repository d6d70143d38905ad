"""The units in which a plant is well scaled."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.equations import JointEquations, joint_equations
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
    size = None if noise is None else np.linalg.norm(joint.noise @ noise._root(system), axis=1)
    rows, columns = joint.scales(m, n, size)
    return Scales(columns[:n], rows[:m], rows[m:], columns[n:])


def scaled_equations(system: System, scales: Scales) -> JointEquations:
    """The equations of `system` in these `scales`."""
    states, equations, outputs, unknowns = scales
    return joint_equations(system).scaled(np.concatenate([equations, outputs]), np.concatenate([states, unknowns]))
