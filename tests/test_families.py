"""A family is the interpolation of its members, with its curves' loops closed."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

from lmiobs import Curve, Family, InputError, LmiobsWarning, Noise, Parameter, System

from .plants import random_plant

TWO = {"a": Parameter([0, 1])}


def affine(plant):
    """The constants of both equations in physical units."""
    x, u, y = (plant.operating_point[key] for key in "xuy")
    return np.r_[(plant.E - plant.A) @ x - plant.B @ u, y - plant.C @ x - plant.D @ u]


def random_members(seed, count):
    rng = np.random.default_rng(seed)
    shapes = {"A": (3, 3), "B": (3, 1), "C": (2, 3), "D": (2, 1)}
    return [
        System(
            **{name: 0.3 * rng.normal(size=shape) for name, shape in shapes.items()},
            operating_point={"x": rng.normal(size=3), "u": rng.normal(), "y": rng.normal(size=2)},
        )
        for _ in range(count)
    ]


@pytest.mark.parametrize("seed", range(3))
def test_matrices_and_offsets_are_interpolated(seed):
    members, axes = random_members(seed, 12), ([0, 1, 3], [-1, 0, 2, 5])
    family = Family(members, parameters={"a": Parameter(axes[0]), "b": Parameter(axes[1])})
    rng = np.random.default_rng(seed)
    p, u = rng.uniform([0, -1], [3, 5], (20, 2)), rng.normal(size=(20, 1))

    def between(of):
        values = np.array([of(member) for member in members])
        return RegularGridInterpolator(axes, values.reshape(3, 4, *values.shape[1:]))(p)

    blocks, offsets = between(lambda m: np.block([[m.A, m.B], [m.C, m.D]])), between(affine)
    run, x = family.simulate(u, p={"b": p[:, 1], "a": p[:, 0]}, x0=[1, 2, 3]), np.array([1.0, 2, 3])
    for k in range(20):
        plant = family.at(a=p[k, 0], b=p[k, 1])
        assert_allclose(np.block([[plant.A, plant.B], [plant.C, plant.D]]), blocks[k], atol=1e-12)
        assert_allclose(affine(plant), offsets[k], atol=1e-9)
        assert_allclose(run.x[k], x, atol=1e-12)
        x, y = np.split(blocks[k] @ np.r_[x, u[k]] + offsets[k], [3])
        assert_allclose(run.y[k], y, atol=1e-12)


@pytest.mark.parametrize("kind", ["ordinary", "correlated", "delays", "index1", "index2", "fault"])
def test_one_member_simulates_as_the_plant_does(kind):
    system, noise = random_plant(kind, 1)
    u = np.random.default_rng(0).normal(size=(30, len(system.inputs)))
    ours, theirs = (model.simulate(u, noise=noise, seed=3) for model in (Family(system), system))
    assert_allclose(ours.x[:25], theirs.x[:25], atol=1e-8)
    assert_allclose(ours.y[:25], theirs.y[:25], atol=1e-8)


def loop(a=0.0, **changes):
    A, names = [[0.9, 0.1], [-0.1 * a, 0.8]], {"inputs": ["drive", "force"], "outputs": ["slip", "angle"]}
    return System(A, [[0, 0], [1, -0.2]], [[1, 1], [1, 0]], **names).replace(**changes)


FORCE = {"force": Curve("slip", [-1, 0, 1], [-0.5, 0, 2])}


def test_a_curve_closes_its_loop_and_its_signals_leave():
    family = pickle.loads(pickle.dumps(Family(lambda a: loop(a), parameters=TWO, curves=FORCE)))
    assert (family.inputs, family.outputs) == (("drive",), ("angle",))
    log = pd.DataFrame({"a": np.linspace(0, 1, 40), "drive": np.sin(np.arange(40) / 4)})
    run = family.simulate(log, noise=Noise([1e-4, 1e-4], [0.01]), seed=0)
    slip = run.x.sum(axis=1)
    assert slip.max() > 1 > -1 > slip.min()
    pull = -0.1 * log.a * run.x[:, 0] + 0.8 * run.x[:, 1] + log.drive - 0.2 * np.where(slip > 0, 2, 0.5) * slip
    assert_allclose(run.x[1:, 1], (pull + run.w[:, 1])[:-1], atol=1e-12)
    assert_allclose(run.y, run.x[:, :1] + run.v)


def test_a_descriptor_family_keeps_its_algebraic_equation():
    def model(a):
        names = {"inputs": ["drive", "force"], "outputs": ["slip", "angle"]}
        return System([[0.5, 0.1], [1 + a, -1]], np.eye(2), np.eye(2), E=np.diag([1 + a, 0]), **names)

    p = np.linspace(0, 1, 20)
    run = Family(model, parameters=TWO, curves=FORCE).simulate(np.ones(20), p=p, x0=[2, 0])
    assert run.x[0, 0] == pytest.approx(2)
    assert_allclose(run.x[:, 1], (1 + p) * run.x[:, 0] + 2 * run.x[:, 0])
    assert_allclose(((1 + p[:-1]) * run.x[1:, 0]), (run.x @ [0.5, 0.1] + 1)[:-1])
    with pytest.raises(InputError, match="algebraic loop"):
        Family(model(0).replace(C=[[0, 1], [1, 0]]), curves=FORCE)


def test_a_delay_may_switch():
    family = Family(lambda d: System(2.0, C={d: 1}), parameters={"d": Parameter(range(3), switching=True)})
    assert family.simulate(p=[0, 0, 2, 1, 2], x0=1).y.ravel().tolist() == [1, 2, 1, 4, 4]
    assert [array.tolist() for array in family.weights(1.0)[:2]] == [[1], [1.0]]
    assert family.weights(1.4)[2] and not family.weights(2)[2]
    with pytest.raises(InputError, match="switches between 0, 1, 2"):
        family.at(d=0.5)


@pytest.mark.parametrize("dt", [1, 1e-6])
def test_a_coarse_grid_is_reported_whatever_the_sample_time(dt):
    def model(speed):
        return System(1 - dt / speed, dt=dt)

    with pytest.warns(LmiobsWarning, match=r"A\[0, 0\] at speed=39"):
        coarse = Family(model, parameters={"speed": Parameter([15, 63])})
    assert coarse.interpolation_error == pytest.approx(15 * ((1 / 15 + 1 / 63) / 2 - 1 / 39))
    fine = Family(model, parameters={"speed": Parameter([15, 20, 27, 35, 45, 63])})
    assert 0 < fine.interpolation_error < 0.02
    with pytest.warns(LmiobsWarning, match="clamped"):
        assert fine.at(speed=100) is fine.members[-1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Family(lambda a: System(np.eye(1 + int(a))), parameters=TWO), "differ in states.*a=1"),
        (lambda: Family(lambda a: System(0, outputs=[f"y{a}"]), parameters=TWO), "differ in outputs"),
        (lambda: Family(lambda a: System(1 / a), parameters=TWO), "a=0: ZeroDivisionError"),
        (lambda: Family(lambda b: System(b), parameters=TWO), "TypeError.*'a'"),
        (lambda: Family(lambda a: System(a, dt=0), parameters=TWO), "continuous"),
        (lambda: Family(lambda a: System({int(a): 1}), parameters=TWO), "switching=True"),
        (lambda: Family(lambda: System(0, dt=0)), "fails: The plant is continuous"),
        (lambda: Family(System(0), parameters=TWO), "2 points"),
        (lambda: Family(loop, parameters=dict.fromkeys("abcde", Parameter(range(99)))), "Thin"),
        (lambda: Family(loop, parameters={"a": [0, 1]}), "lmiobs.Parameter"),
        (lambda: Family(loop, curves={"forse": FORCE["force"]}), "Did you mean 'force'"),
        (lambda: Family(loop(D=[[0, 1], [0, 0]]), curves=FORCE), "algebraic loop"),
        (lambda: Curve("slip", [0, 1, 1], [0, 1, 2]), "'slip' must rise"),
        (lambda: Curve("slip", [0, 1], [0, 1, 2]), "a y for each x"),
        (lambda: Parameter([1, 0]), "must rise"),
        (lambda: Parameter([0, 1], rate=-1), "rate is -1"),
        (lambda: Family(loop, parameters=TWO).simulate(steps=3), "p is missing"),
        (lambda: Family(loop, parameters=TWO).simulate(p=[0, np.nan]), "p is nan at sample 1"),
        (lambda: Family(loop, parameters=TWO).at(b=1), "no parameter 'b'"),
    ],
)
def test_a_wrong_family_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("back", "message"), [(0, "'second' depends on the curve 'a'.*no chain"), (1, "algebraic loop")]
)
def test_a_chain_of_curves_is_not_called_a_loop(back, message):
    names = {"inputs": ["a", "b"], "outputs": ["first", "second", "y"]}
    plant = System(0.5, [[0, 1]], [[1], [0], [1]], [[0, back], [1, 0], [0, 0]], **names)
    with pytest.raises(InputError, match=message):
        Family(plant, curves={"a": Curve("first", [0, 1], [0, 1]), "b": Curve("second", [0, 1], [0, 1])})
