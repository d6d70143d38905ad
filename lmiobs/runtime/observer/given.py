"""An observer from the matrices of a predictor that was designed as a whole, and not as a gain on the plant."""

import numpy as np

from ...arrays import Array, Numbers
from ...model.system import Lagged, System
from ...structure.explicit import ExplicitForm, Formula
from ...structure.scaling import plant_scales
from .observer import Observer
from .taps import added, applied, joined


def given_predictor(system: System, A: Array, B: Lagged, G: Array, start: Array, x0: Numbers, method: str) -> Observer:
    """`z[k+1] = A z[k] + Σ B[j] (u, y)[k-j]` and `x̂[k] = G z[k]`, from `z[0] = start x0`, about the operating point.

    The plant has no unknown inputs and no delayed states. The `gain` is how `y[k]` enters `z[k+1]`.
    """
    p, inputs = len(system.outputs), len(system.inputs)
    K, CG = B[0][:, inputs:], system.lagged.C[0] @ G
    data = joined([system.lagged.D, {0: -np.eye(p)}], axis=1)

    def formula(on_z: Array, on_data: Lagged) -> Formula:
        noises = system.Bw.shape[1] + system.Bv.shape[1]
        return Formula({0: on_z}, on_data or {0: np.zeros((len(on_z), inputs + p))}, {0: np.zeros((len(on_z), noises))})

    form = ExplicitForm(
        advance=formula(A + K @ CG, added(B, applied(K, data))),
        innovation=formula(CG, data),
        x=formula(G, {}),
        f=formula(G[:0], {}),
        lag=-1,
        f_lag=0,
        known=np.zeros(0, dtype=bool),
        state={0: start},
        scales=plant_scales(system)._replace(outputs=np.ones(p)),
        ordinary=False,
    )
    return Observer(system, form, K, x0, method=method)
