"""The filter, the smoother and the MHE of a family, and of matrices that come with the samples."""

import json
import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import least_squares

import lmiobs
from lmiobs import (
    Bounds,
    Curve,
    Family,
    InputError,
    Noise,
    Parameter,
    Status,
    System,
    design_kalman,
    design_mhe,
    design_predictor,
    smooth,
)

from . import batch
from .plants import FAMILIES, in_other_units, random_family
from .test_optimality import assert_same, random_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*standard deviations")


def interpolated(family, p):
    """The plant at each row of `p`, by SciPy. Its offsets act through one more input, which is always 1."""
    grid = [parameter.points for parameter in family.parameters.values()]

    def at(read):
        table = np.array([read(member) for member in family.members])
        return RegularGridInterpolator(grid, table.reshape(*family.shape, *table.shape[1:]))(p)

    def offsets(m):
        x, y = m.operating_point["x"], m.operating_point["y"]
        return np.r_[(m.E - sum(m.lagged.A.values())) @ x, y - sum(m.lagged.C.values()) @ x]

    first, constants, systems = family.members[0], at(offsets), []
    plain = {name: at(lambda m, name=name: getattr(m, name)) for name in ("E", "Bf", "Df", "Bw")}
    lagged = [{lag: at(lambda m, i=i, lag=lag: m.lagged[i][lag]) for lag in first.lagged[i]} for i in range(4)]
    for k, constant in enumerate(constants):
        A, B, C, D = ({lag: table[k] for lag, table in terms.items()} for terms in lagged)
        B, D = (
            {lag: np.column_stack([M, part * (lag == 0)]) for lag, M in terms.items()}
            for terms, part in zip((B, D), np.split(constant, [len(first.E)]), strict=True)
        )
        systems.append(System(A, B, C, D, **{name: table[k] for name, table in plain.items()}))
    return systems


def wander(family, samples, seed=0):
    """Parameters all over the grid, on its points too."""
    rng = np.random.default_rng(seed)
    columns = [
        np.where((rng.random(samples) < 0.3) | each.switching, rng.choice(each.points, samples), between)
        for each in family.parameters.values()
        for between in [rng.uniform(each.points[0], each.points[-1], samples)]
    ]
    return np.column_stack(columns)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", FAMILIES)
def test_a_family_equals_the_batch_solve_of_its_interpolated_matrices(kind, seed):
    _, noise, y, u, prior = random_problem(kind, seed)
    family = random_family(kind, seed)
    p = wander(family, len(y), seed)
    arguments = interpolated(family, p), noise, y, np.column_stack([u, np.ones(len(u))]), *prior.values()
    arguments = (arguments[0], [noise] * len(y), *arguments[2:])
    designs = design_kalman(family, noise, **prior), design_mhe(family, noise, horizon=3, **prior)
    for estimator in (*designs, design_predictor(family, noise, **prior)):
        result, first = estimator.run(y, u, p=p), int(estimator.lag < 0)
        expected = batch.lagged(*arguments, estimator.lag, estimator.f_lag)
        assert_same(result.x[first:], expected.x[first:], 1e-7)
        assert_same(result.f, expected.f, 1e-7)
        assert not (result.status & Status.UNCERTIFIED).any()
    smoothed, expected = smooth(family, noise, y, u, p=p, **prior), batch.solve(*arguments)
    assert_same(smoothed.x, expected.x[:-1], 1e-7)
    assert_same(smoothed.cov, expected.cov[:-1], 1e-7)


@pytest.mark.parametrize("kind", ["ordinary", "delays", "index1", "fault"])
def test_the_bounded_window_of_a_family_is_the_quadratic_program(kind):
    _, noise, y, u, prior = random_problem(kind, 0, samples=5)
    family = random_family(kind, 0)
    p, nw = wander(family, len(y)), family.system.Bw.shape[1]
    result = design_mhe(family, noise, horizon=5, bounds=Bounds(w=(-0.2, 0.2)), **prior).run(y, u, p=p)
    eq = batch.equations(interpolated(family, p), [noise] * 5, y, np.column_stack([u, np.ones(5)]), *prior.values())
    t, e = cp.Variable(eq.G.shape[1]), cp.Variable(eq.H.shape[1])
    limits = [cp.abs(eq.noise[k][:nw] @ e) <= 0.2 for k in range(5)]
    cp.Problem(cp.Minimize(cp.sum_squares(e)), [eq.G @ t + eq.H @ e == eq.b, *limits]).solve(solver="CLARABEL")
    assert_same(result.x[4], eq.x[4] @ t.value, 1e-5)
    assert result.active[4]


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_family_in_other_units_gives_the_same_estimates(kind):
    _, noise, y, u, prior = random_problem(kind, 0, samples=30)
    family = random_family(kind, 0, offsets=False)
    p, factors = wander(family, len(y)), in_other_units(family.members[0], 1, spread=6)[1]
    other = Family([in_other_units(member, 1, spread=6)[0] for member in family.members], parameters=family.parameters)
    moved = {"x0": prior["x0"] * factors.x, "P0": prior["P0"] * np.outer(factors.x, factors.x)}
    expected = design_kalman(family, noise, **prior).run(y, u, p=p)
    assert_same(design_kalman(other, noise, **moved).run(y * factors.y, u, p=p).x / factors.x, expected.x)


def test_a_known_delay_may_switch():
    A, noise, rng = [[1.1, 0.2], [0, 0.95]], Noise(1, 1), np.random.default_rng(0)
    family = Family(lambda d: System(A, C={d: [[1, 0]]}), parameters={"d": Parameter(range(4), switching=True)})
    d, y = rng.integers(4, size=12), rng.normal(size=(12, 1))
    systems = [System(A, C={3: [[0, 0]]} | {int(lag): [[1, 0]]}) for lag in d]
    expected = batch.lagged(systems, [noise] * 12, y, None, np.zeros(2), np.eye(2), 0, 0)
    assert_same(design_kalman(family, noise, P0=1).run(y, p=d).x, expected.x)
    assert_same(design_mhe(family, noise, horizon=2, P0=1).run(y, p=d).x, expected.x)


def pendulum(lag=0, scale=1.0):
    """A curve in the dynamics, which may act late, and another in the sensor. The angle's unit is 1 / scale."""
    x = np.linspace(-4, 4, 33)
    model = System(
        [[1, 0.1 * scale], [0, 0.98]],
        {0: [[0, 0, 0], [0.1, 0, 0]]} | {lag: [[0, 0, 0], [0.1 * (lag == 0), -0.3, 0]]},
        [[0, 0.2], [1 / scale, 0], [0.5 / scale, 0]],
        [[0, 0, 1], [0, 0, 0], [0.1, 0, 0]],
        Bw=np.diag([scale, 1]),
        inputs=["torque", "gravity", "sensor"],
        outputs=["reading", "angle", "seen"],
    )
    return Family(model, curves={"gravity": Curve("angle", x, np.sin(x)), "sensor": Curve("seen", x, np.tanh(x) + x)})


@pytest.mark.parametrize("scale", [1, 1e-7, 1e7])
@pytest.mark.parametrize("lag", [0, 2])
def test_curves_give_the_extended_kalman_filter(lag, scale):
    family, noise, rng = pendulum(lag, scale), Noise([1e-4, 1e-3], 0.01), np.random.default_rng(0)
    u, (gravity, sensor) = rng.normal(size=60), family.curves.values()
    y = family.simulate(u, x0=[2 * scale, 0], noise=noise, seed=0).y
    # The state is the angle, its speed, and the values of gravity that are on their way.
    x, P, expected = np.r_[1.03, 0, np.zeros(lag)], np.diag(np.r_[1.0, 1, np.zeros(lag)]), []

    def tangent(curve, q):
        return curve(q), (curve(q + 1e-7) - curve(q)) / 1e-7

    for k in range(len(y)):
        s, ds = tangent(sensor, 0.5 * x[0] + 0.1 * u[k])
        H = np.r_[0.5 * ds, 0.2, np.zeros(lag)]
        K = P @ H / (H @ P @ H + 0.01)
        x, P = x + K * (y[k, 0] - 0.2 * x[1] - s), P - np.outer(K, H @ P)
        expected.append(x[:2])
        g, dg = tangent(gravity, x[0])
        F, c = np.eye(2 + lag, k=-1), np.zeros(2 + lag)
        F[:2, :2], c[1] = [[1, 0.1], [0, 0.98]], 0.1 * u[k]
        if lag:
            F[1, -1], F[2, :2], c[2] = -0.3, [dg, 0], g - dg * x[0]
        else:
            F[1, 0], c[1] = -0.3 * dg, c[1] - 0.3 * (g - dg * x[0])
        x, P = F @ x + c, F @ P @ F.T + np.diag(np.r_[1e-4, 1e-3, np.zeros(lag)])
    prior = {"x0": [1.03 * scale, 0], "P0": [scale**2, 1]}
    assert_same(design_kalman(family, noise, **prior).run(y, u).x / [scale, 1], np.array(expected), 1e-6)

    def misfits(values):
        """In deviations, for the angle, its speed, and the noises that these imply."""
        angle, speed = values.reshape(2, -1)
        late = np.r_[np.zeros(lag), gravity(angle)][: len(angle)]
        moved = angle + 0.1 * speed, 0.98 * speed + 0.1 * u[:20] - 0.3 * late
        w = [
            (state[1:] - following[:-1]) / np.sqrt(q)
            for state, following, q in zip((angle, speed), moved, noise.Q, strict=True)
        ]
        return np.r_[
            angle[0] - 1.03, speed[0], *w, (y[:20, 0] - 0.2 * speed - sensor(0.5 * angle + 0.1 * u[:20])) / 0.1
        ]

    mhe = design_mhe(family, noise, horizon=19, **prior)
    for k in range(20):
        mhe.step(y[k], u[k])
    for found in (smooth(family, noise, y[:20], u[:20], **prior).x, mhe.window().x):
        values = (found / [scale, 1]).T.ravel()
        assert np.sum(misfits(values) ** 2) / 2 < least_squares(misfits, values).cost + 1e-4


def test_a_curve_of_an_algebraic_state_is_that_of_the_reduced_plant():
    x, B = np.linspace(-4, 4, 33), [[0.1, 0], [0.1, -0.3]]
    curves, names = {"g": Curve("q", x, np.sin(x))}, {"inputs": ["u", "g"], "outputs": ["y", "q"]}
    A, C = np.array([[1, 0.1], [0, 0.98]]), np.array([[0.3, 1], [1, 0.5]])
    plain = Family(System(A, B, C, [[0, 0], [0.2, 0]], **names), curves=curves)
    whole = np.block([[A, np.zeros((2, 1))], [C[1], -1]])  # the argument is a third state
    model = System(whole, [*B, [0.2, 0]], [[0.3, 1, 0], [0, 0, 1]], E=np.diag([1, 1, 0]), Bw=np.eye(3, 2), **names)
    noise, u = Noise(1e-3, 0.01), np.sin(np.arange(80) / 5)
    y = plain.simulate(u, x0=[2, 0], noise=noise, seed=0).y
    tied, prior = Family(model, curves=curves), {"x0": [1.5, 0, 0], "P0": [1, 1, np.inf]}
    # An MHE's estimate may lie on a corner, where either slope will do for the prior. A full window has none.
    for design, tolerance in ((design_kalman, 1e-8), (partial(design_mhe, horizon=80), 1e-3)):
        expected = design(plain, noise, x0=[1.5, 0], P0=1).run(y, u).x
        assert_same(design(tied, noise, **prior).run(y, u).x[:, :2], expected, tolerance)


@pytest.mark.parametrize("design", [design_kalman, lambda *plant: design_mhe(*plant, horizon=2)])
def test_leaving_the_grid_or_the_rate_is_flagged_and_clamped(design):
    parameters = {"a": Parameter([0, 1], rate=0.3), "gear": Parameter([1, 2], switching=True)}
    estimator = design(Family(lambda a, gear: System(0.5 + 0.2 * a, C=gear), parameters=parameters), Noise(1, 1))
    p = np.array([[0.9, 1], [1.1, 1], [1, 2], [0.5, 2], [0.5, 1.4], [0.5, 1]])
    result, y = estimator.run(np.ones(6), p=p), np.ones(6)
    assert np.flatnonzero(result.status == Status.UNCERTIFIED).tolist() == [1, 3, 4]
    assert_same(result.x, estimator.run(y, p=np.column_stack([p[:, 0].clip(0, 1), p[:, 1].round()])).x, 1e-15)
    frame = pd.DataFrame({"gear": p[:, 1], "y1": y, "a": p[:, 0]})
    assert_same(estimator.run(frame).x, result.x, 0)
    for bad, message in ((None, "a, gear|'a'"), ([np.nan, 1], "p is nan"), ([1], "shape|2")):
        with pytest.raises(InputError, match=message):
            estimator.step(1, p=bad)
    assert estimator.step(1, p={"gear": 1, "a": 0.9}).x == result.x[0]


@pytest.mark.parametrize(
    "design", [design_kalman, lambda *plant: design_mhe(*plant, horizon=3, bounds=Bounds(w=(0, 1)))]
)
@pytest.mark.parametrize("kind", ["delays", "index2", "fault", "curves"])
def test_a_family_resumes_from_a_state_a_pickle_and_a_file(design, kind, tmp_path):
    family, noise = (pendulum(2), Noise(1, 1)) if kind == "curves" else (random_family(kind, 0), Noise(1, 1))
    rng, estimator = np.random.default_rng(0), design(family, noise)
    y, u = (rng.normal(size=(16, len(names))) for names in (family.outputs, family.inputs))
    p = wander(family, 16) if family.parameters else [None] * 16
    for k in range(8):
        estimator.step(y[k], u[k], p=p[k])
    twins = [design(family, noise), pickle.loads(pickle.dumps(estimator))]
    twins[0].set_state(json.loads(json.dumps(estimator.get_state())))
    for suffix in ("json", "npz", "mat"):
        lmiobs.save(estimator, tmp_path / f"saved.{suffix}")
        twins.append(lmiobs.load(tmp_path / f"saved.{suffix}"))
    expected, *others = (np.array([e.step(y[k], u[k], p=p[k]).x for k in range(8, 16)]) for e in (estimator, *twins))
    for other in others:
        assert_same(other, expected, 1e-12)
    blocks = [(y[at], u[at], {"p": p[at]} if family.parameters else {}) for at in (slice(5), slice(5, 16))]
    streamed = np.vstack([part.x for part in estimator.stream(blocks)])
    assert_same(streamed[8 - estimator.lag : 16 - estimator.lag], expected, 1e-12)


@pytest.mark.parametrize("kind", FAMILIES)
def test_changes_give_the_batch_solve_of_those_matrices(kind):
    system, noise, y, u, prior = random_problem(kind, 0)
    rng, count = np.random.default_rng(1), len(y)
    now = dict(zip("ABCD", (terms[0] for terms in system.lagged), strict=True))
    now |= {name: getattr(system, name) for name in ("E", "Bf", "Df", "Bw", "Bv", "Dw", "Dv")}
    changes = {name: M * rng.uniform(0.7, 1.3, (count, 1, 1)) for name, M in now.items()}
    changes["D"] = rng.normal(size=changes["D"].shape)
    systems = [
        system.replace(
            **{name: changes[name][k] for name in now if name not in "ABCD"},
            **{name: terms | {0: changes[name][k]} for name, terms in zip("ABCD", system.lagged, strict=True)},
        )
        for k in range(count)
    ]
    changes |= {name: getattr(noise, name) * rng.uniform(1, 2, (count, 1, 1)) for name in "QR"}
    noises = [Noise(changes["Q"][k], changes["R"][k], noise.S) for k in range(count)]
    for estimator in (design_kalman(system, noise, **prior), design_mhe(system, noise, horizon=3, **prior)):
        expected = batch.lagged(systems, noises, y, u, *prior.values(), estimator.lag, estimator.f_lag).x
        assert_same(estimator.run(y, u, changes=changes).x, expected)
        assert_same(estimator.run(y, u, systems=systems, noises=noises).x, expected)
        steps = [
            estimator.step(y[k], u[k], changes={name: M[k] for name, M in changes.items()}).x for k in range(count)
        ]
        assert_same(np.array(steps[estimator.lag :]), expected[: count - estimator.lag])
    expected = batch.solve(systems, noises, y, u, *prior.values()).x[:-1]
    assert_same(smooth(system, noise, y, u, **prior, changes=changes).x, expected)


def test_a_change_lasts_for_its_own_sample_only():
    system, noise, y, u, prior = random_problem("ordinary", 0)
    odd = system.replace(A=2 * system.A, B={0: system.B, 1: system.B})
    design = system.replace(B={0: system.B, 2: 0 * system.B})
    systems = [design, design, system.replace(A=2 * system.A), design, odd, *[design] * 4]
    expected = batch.lagged(systems, [noise] * 9, y, u, *prior.values(), 0, 0).x
    for estimator in (design_kalman(design, noise, **prior), design_mhe(design, noise, horizon=3, **prior)):
        own = [{}, {}, {"changes": {"A": 2 * system.A}}, {}, {"system": odd}, {}, {}, {}, {}]
        assert_same(np.array([estimator.step(y[k], u[k], **own[k]).x for k in range(9)]), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([1], "must map"),
        ({"a": np.eye(2)}, "A key of changes"),
        ({"A": np.eye(3)}, r"needs \(2, 2\)"),
        ({"A": [[1, np.nan], [0, 1]]}, "not finite at sample 3"),
        ({"R": -1}, "not positive semidefinite"),
        ({"Q": [[1, 2], [2, 1]]}, "not positive semidefinite"),
        ({"Q": [[1, 0.5], [0, 1]]}, "not symmetric"),
        ({"S": [[5], [0]]}, "not positive semidefinite"),
        ({"A": 1j * np.eye(2)}, "real|complex"),
    ],
)
@pytest.mark.parametrize("design", [design_kalman, lambda *plant: design_mhe(*plant, horizon=2)])
def test_a_bad_change_is_named_and_changes_nothing(design, changes, message):
    estimator, twin = (design(System([[0.9, 0.1], [0, 0.5]], C=[1, 0]), Noise(1, 1)) for _ in range(2))
    for y in range(3):
        assert (estimator.step(y).x == twin.step(y).x).all()
    with pytest.raises(InputError, match=message):
        estimator.step(1, changes=changes)
    for y in range(5):
        assert_same(estimator.step(y).x, twin.step(y).x, 1e-14)
