"""One estimator of every kind. `python -m tests.estimators` writes those that tests/fixtures lacks.

A fixture stands for the files that users already have, so one that exists is never written again.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np

import lmiobs
from lmiobs import Bounds, Curve, Equations, Family, Noise, Parameter, System, Uncertainty

FIXTURES = Path(__file__).parent / "fixtures"
SUFFIXES = (".json", ".npz", ".mat")
NOISE = Noise([0.02, 0.01], 0.1)
PLANT = System(
    [[0.9, 0.2], [-0.1, 0.7]], {0: [[0], [1]], 2: [[0.3], [0]]}, [[1, 0]], dt=0.1,
    states=["θ (°)", "速度 "], inputs=["=valve"], outputs=["y */ 🌡"], operating_point={"x": [1, 2], "u": 3, "y": 1},
)  # fmt: skip
# A descriptor plant with state and input delays and an unknown input.
DESCRIPTOR = System(
    {0: [[0.5, 0.2, 0], [0, 0.4, 0.3], [0.3, 0, -1]], 2: 0.1 * np.eye(3)}, {0: [[1], [0], [0.5]], 1: [[0], [1], [0]]},
    [[1, 0, 0], [0, 1, 1]], E=np.diag([1, 1, 0]), Bf=[[0], [1], [0]], Df=[[1], [0]],
    operating_point={"x": [1, 2, 3], "u": -1, "y": [1, 5]},
)  # fmt: skip
BOUNDS = Bounds(x=([0.5, -np.inf], None), v=(-2, 2), linear=([[1, 1]], 9), soft={"v": 50})
UNCERTAINTY = Uncertainty(Mx=[[0.1], [0]], NA=[[0, 0.5]])
BLIND = System(0.01, 1, np.zeros((0, 1)))  # no output goes missing, so its window settles
CONTINUOUS = System([[0, 1], [-2, -0.5]], [[0], [1]], [[1, 0]], dt=0)
DENSITY = Noise(1, 0.1, density=True)


def _member(speed, age):
    A, C = [[0.9, 0.1 * speed], [0, 0.7]], {0: [[0, 0], [0, 1]]} | {age: [[1, 0], [0, age == 0]]}
    return System(A, [[0, 0], [1, -0.1]], C, inputs=["u", "drag"], outputs=["y", "q"])


FAMILY = Family(
    _member,
    parameters={"speed": Parameter([1, 2], rate=0.2), "age": Parameter([0, 1], switching=True)},
    curves={"drag": Curve("q", [-1, 0, 2], [-2, 0, 1])},
)

PENDULUM = Equations(
    "der(angle) = speed \n der(speed) = u - sin(angle) - 0.2 * speed",
    states=["angle", "speed"],
    inputs=["u"],
    outputs=["angle"],
).discretize(0.1)
LIMITS = Bounds(w=(-0.1, 0.1), v=(-0.5, 0.5))

FORMAT_1 = {
    "observer": lambda: lmiobs.design_observer(PLANT, decay=0.8, x0=[2, 2]),
    "observer_delay": lambda: lmiobs.design_observer(DESCRIPTOR, method="delay", decay=0.95, x0=[0, 1, 0]),
    "observer_hinf": lambda: lmiobs.design_observer(PLANT, noise=NOISE, objective="hinf", region={"damping": 0.3}),
    "steady_filter": lambda: lmiobs.steady_state(lmiobs.design_kalman(DESCRIPTOR, Noise(0.1, 0.2), lag=2)),
    "steady_predictor": lambda: lmiobs.steady_state(lmiobs.design_predictor(PLANT, NOISE)),
    "kalman": lambda: lmiobs.design_kalman(DESCRIPTOR, Noise(0.1, 0.2), P0=[np.inf, 100, 100], lag=1),
    "predictor": lambda: lmiobs.design_predictor(PLANT, Noise([0.02, 0.01], 0.1, [[0.01], [0]])),
    "mhe": lambda: lmiobs.design_mhe(PLANT, NOISE, horizon=4, bounds=BOUNDS, huber=1.5, relax=True),
    "robust": lambda: lmiobs.design_robust_predictor(PLANT, NOISE, UNCERTAINTY),
    "robust_steady": lambda: lmiobs.steady_state(lmiobs.design_robust_predictor(PLANT, NOISE, UNCERTAINTY, alpha=2)),
    "robust_exact": lambda: lmiobs.design_robust_predictor(PLANT, NOISE, UNCERTAINTY, method="exact", alpha=2),
    "robust_guaranteed": lambda: lmiobs.design_robust_predictor(
        PLANT.replace(B=[[0], [1]]), NOISE, UNCERTAINTY, method="guaranteed"
    ),
}
FORMAT_2 = FORMAT_1 | {
    "observer_gaps": lambda: lmiobs.design_observer(PLANT, decay=0.9, gaps=1),
    "observer_family": lambda: lmiobs.design_observer(FAMILY, noise=NOISE, objective="h2", gaps=1),
    "kalman_family": lambda: lmiobs.design_kalman(FAMILY, NOISE, P0=100),
    "kalman_timed": lambda: lmiobs.design_kalman(CONTINUOUS, DENSITY, hold="linear"),
    "mhe_family": lambda: lmiobs.design_mhe(FAMILY, NOISE, horizon=3, bounds=Bounds(x=(-1, 1)), P0=100),
    "mhe_timed": lambda: lmiobs.design_mhe(CONTINUOUS, DENSITY, horizon=3, bounds=Bounds(x=(-0.5, 0.5))),
    "mhe_steady": lambda: lmiobs.design_mhe(BLIND, Noise(1, 1), horizon=2, bounds=Bounds(x=(0, 1))),
    "robust_minimax": lambda: lmiobs.design_robust_predictor(PLANT, NOISE, UNCERTAINTY, method="minimax"),
}
NEW_IN_FORMAT_3 = {
    "observer_equations": lambda: lmiobs.design_observer(PENDULUM, decay=0.9),
    "observer_peak": lambda: lmiobs.design_observer(PLANT, objective="peak", bounds=LIMITS, estimate=[[1, -1]]),
    "kalman_equations": lambda: lmiobs.design_kalman(PENDULUM, NOISE, P0=1),
    "mhe_equations": lambda: lmiobs.design_mhe(PENDULUM, NOISE, horizon=3, bounds=Bounds(x=(-0.5, 0.5)), P0=1),
}
DESIGNS = FORMAT_2 | NEW_IN_FORMAT_3
DIAGNOSERS = {"diagnoser": lambda: lmiobs.design_diagnoser(PLANT.replace(B=[[0], [1]]), NOISE, PLANT.inputs, window=4)}
# Each release's folder of fixtures, and the estimators in it.
RELEASES = {
    "0.1.0": (FIXTURES, FORMAT_1),
    "0.2.0": (FIXTURES / "0.2.0", FORMAT_2),
    "0.3.0": (FIXTURES / "0.3.0", NEW_IN_FORMAT_3 | DIAGNOSERS),
}


@cache
def designed(name):
    return (DESIGNS | DIAGNOSERS)[name]()


def signals(system, samples=30):
    """`y` and `u` near the operating point, with one output missing. They do not depend on a random generator."""
    k, point = np.arange(samples)[:, None], system.operating_point
    y = point["y"] + np.sin(0.7 * k + np.arange(len(system.outputs)))
    y[12:13, :1] = np.nan
    return y, point["u"] + np.cos(0.3 * k + np.arange(len(system.inputs)))


def further_signals(estimator, samples=30):
    """`p` or `t`, by name, for an estimator that takes them."""
    k = np.arange(samples)
    if estimator.family and estimator.family.parameters:
        return {"p": np.column_stack([1.5 + 0.5 * np.sin(0.3 * k), k % 3 == 0])}
    return {} if estimator.system.dt else {"t": k**1.2 / 10}


def steps(estimator, rows):
    """What `step` returns for these `rows` of the signals, as `[x, f]`; for a diagnoser, the score and the sizes."""
    given = dict(zip("yu", signals(estimator.system), strict=True)) | further_signals(estimator)
    estimates = [estimator.step(**{name: signal[k] for name, signal in given.items()}) for k in rows]
    return np.array([np.r_[e.score, e.size] if isinstance(e, lmiobs.Diagnosis) else np.r_[e.x, e.f] for e in estimates])


def under_way(name):
    """The estimator, having seen 14 samples."""
    estimator = designed(name)
    estimator.reset()
    steps(estimator, range(14))
    return estimator


if __name__ == "__main__":
    folder, names = RELEASES[lmiobs.__version__]
    folder.mkdir(exist_ok=True)
    index = folder / "expected.json"
    expected = json.loads(index.read_text()) if index.exists() else {}
    for name in names.keys() - expected.keys():
        estimator = under_way(name)
        for suffix in SUFFIXES:
            lmiobs.save(estimator, folder / f"{name}{suffix}")
        expected[name] = steps(estimator, range(14, 30))[[0, -1]].tolist()
    index.write_text(json.dumps(expected, indent=1, sort_keys=True) + "\n")
