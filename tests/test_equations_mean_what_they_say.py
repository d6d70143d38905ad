"""Equations are read, differentiated and sampled as other libraries would, and a mistake in them is named."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import lmiobs
from lmiobs import Equations, InputError, LmiobsWarning, Noise, System, analyze, design_kalman, design_mhe
from lmiobs.expressions.operations import SPELLINGS, operand_count

from .nonlinear import random_plant, reactor

CASADI = {"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax, "log2": lambda x: ca.log(x) / math.log(2)}


@pytest.mark.parametrize("operation", sorted({*SPELLINGS.values(), "power", "root", "table"}))
def test_each_function_has_casadis_value_and_slopes(operation):
    x = ca.SX.sym("x", 2)
    a, b = x[0] * x[1] + (1.2 if operation == "acosh" else 0), x[1] / (1 + x[0])
    first, second = "(a * b + 1.2)" if operation == "acosh" else "(a * b)", "(b / (1 + a))"
    special = {
        "power": (f"{first} ** {second} + {first} ** -3 + 2 ** a", a**b + a**-3 + 2 ** x[0]),
        "root": (f"{first} ** 0.3 + {second} ** 0.5 + a ** 20", a**0.3 + b**0.5 + x[0] ** 20),
        "table": (f"table({first}, [0, 0.3, 0.4], [1, 2, 0])", ca.if_else(a < 0.3, 1 + a / 0.3, 2 - 20 * (a - 0.3))),
    }
    if operation in special:
        text, value = special[operation]
    else:
        count = operand_count(operation)
        text = f"{operation}({', '.join([first, second][:count])})"
        value = (CASADI.get(operation) or getattr(ca, operation))(*[a, b][:count])
    plant = Equations(f"next(a) = 0\nnext(b) = 0\ny = {text}", states=["a", "b"], outputs=["y"])
    witness = ca.Function("y", [x], [value, ca.jacobian(value, x)])
    for point in np.random.default_rng(0).uniform(0.2, 0.95, (5, 2)):
        y, C = map(np.array, witness(point))
        assert_allclose(plant.linearize(point).C, C, rtol=1e-12, atol=1e-15)
        first_step = design_kalman(plant, Noise(1, 1), x0=point, P0=1).step(y[0] + 1)  # through the core's tape
        assert_allclose(first_step.residual, 1, rtol=1e-12)
        assert_allclose(first_step.x - point, C[0] / (1 + C[0] @ C[0]), rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_plants_tangent_is_casadis(seed):
    plant = random_plant(seed)
    (g, h), x = plant.functions, np.random.default_rng(seed).normal(size=len(plant.units)) * plant.units
    tangent = plant.equations.linearize(x, 0.4)
    for found, expected in zip((tangent.A, tangent.Bw, tangent.C), (*g(x, 0.4, 0)[1:], h(x, 0.4)[1]), strict=True):
        assert_allclose(found, np.array(expected), rtol=1e-10)


def test_linear_equations_are_their_system_in_any_order():
    text = """
    y = a + 0.5 * delay(b, 1) + u            # an output
    0.2 * a + delay(u, 2) = 2 * next(b) - f
    c = a - b
    next(a) = (0.9 * a +
               0.1 * c)
    """
    plant = Equations(text, states=["a", "b", "c"], inputs=["u"], unknowns=["f"], outputs=["y", "b"], dt=0.1)
    expected = System(
        [[0.9, 0, 0.1], [1, -1, -1], [0.2, 0, 0]], {2: [[0], [0], [1]]},
        {0: [[1, 0, 0], [0, 1, 0]], 1: [[0, 0.5, 0], [0, 0, 0]]}, [[1], [0]],
        E=[[1, 0, 0], [0, 0, 0], [0, 2, 0]], Bf=[[0], [0], [1]], Bw=[[1, 0], [0, 0], [0, 1]], dt=0.1,
    )  # fmt: skip
    for name in ("A", "B", "C", "D", "E", "Bf", "Bw", "dt"):
        np.testing.assert_equal(getattr(plant.linearize(), name), getattr(expected, name))
    run = expected.simulate(np.sin(np.arange(30)), noise=Noise(1, 1), seed=0)
    assert_array_equal(*(design_kalman(each, Noise(1, 1)).run(run.y, run.u).x for each in (plant, expected)))
    assert lmiobs.design_observer(plant).certificate.verify() and analyze(plant).estimable


@pytest.mark.parametrize("drift", ["3 - 0.1 * x", "3", "3 + u"])
def test_constant_terms_need_no_operating_point(drift):
    plant = Equations(f"next(x) = x + {drift}\ny = x + 5", states=["x"], inputs=["u"], outputs=["y"])
    x = [0.0]
    for _ in range(9):
        x.append(x[-1] + eval(drift, {"x": x[-1], "u": 0}))
    run = plant.simulate(steps=10)
    assert_allclose(np.c_[run.x, run.y - 5], np.c_[x, x], atol=1e-12)
    assert_allclose(design_kalman(plant, Noise(1, 1)).run(run.y, run.u).x[:, 0], x, atol=1e-12)


def test_linear_continuous_equations_are_sampled_as_their_system():
    plant = Equations(
        "2 * der(a) = b - a + delay(u, 0.25)\nder(b) = -3 * b + u", states=["a", "b"], inputs=["u"], outputs=["a"]
    )
    expected = System([[-1, 1], [0, -3]], {0: [[0], [1]], 0.25: [[1], [0]]}, [[1, 0]], E=np.diag([2, 1]), dt=0)
    for name in ("A", "B", "Bw"):
        np.testing.assert_equal(getattr(plant.discretize(0.1).system, name), getattr(expected.discretize(0.1), name))


def integrated(rates, x0, u, dt, method="DOP853"):
    x = [np.array(x0, float)]
    for held in u[:-1]:
        x.append(solve_ivp(lambda _, x, u=held: rates(x, u), (0, dt), x[-1], method, rtol=1e-11, atol=1e-14).y[:, -1])
    return np.array(x)


@pytest.mark.parametrize("dt", [0.01, 0.3, 5])
@pytest.mark.parametrize("unit", [1, 1e-8])
def test_sampling_agrees_with_solve_ivp(dt, unit):
    text = "der(a) = b / unit\nder(b) / unit = (1 - a**2) * b / unit - a + u"
    plant = Equations(text, states=["a", "b"], inputs=["u"], outputs=["a"], constants={"unit": unit}).discretize(dt)
    u, units = np.sin(np.arange(6)), np.array([1, unit])

    def rates(x, u):
        return [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u]

    assert_allclose(plant.simulate(u, x0=[1, 0]).x / units, integrated(rates, [1, 0], u, dt), atol=1e-8)
    changes = [integrated(rates, np.array([1, 0]) + side * 1e-5 * np.eye(2)[0], u[:2], dt)[1] for side in (1, -1)]
    assert_allclose(plant.linearize([1, 0], 0).A[:, 0] / units, (changes[0] - changes[1]) / 2e-5, atol=1e-5)


@pytest.mark.parametrize("last", ["0 = a + b + c - 1", "der(c) = 3e7 * b**2"])
def test_robertsons_stiff_kinetics(last):
    text = f"der(a) = 1e4 * b * c - 0.04 * a\nder(b) = 0.04 * a - 1e4 * b * c - 3e7 * b**2\n{last}"
    plant = Equations(text, states=["a", "b", "c"], outputs=["a"]).discretize(10)

    def rates(x, _):
        return [1e4 * x[1] * x[2] - 0.04 * x[0], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    expected = integrated(rates, [1, 0, 0], range(4), 10, "LSODA")
    assert_allclose(plant.simulate(steps=4, x0=[1, 0, 0]).x, expected, rtol=1e-7)
    blind = design_kalman(plant, Noise(1e-20, 1e-12), x0=[1, 0, 0], P0=1e-20).run(np.full(4, np.nan))
    assert_allclose(blind.x, expected, rtol=1e-5, atol=1e-12)


def test_the_slopes_are_right_at_rest_where_the_state_has_no_error():
    plant = Equations("der(x) = -8 * sin(x)", states=["x"], outputs=["x"]).discretize(1)
    assert_allclose(plant.linearize(0).A, np.exp(-8), rtol=1e-4)


@pytest.mark.parametrize("start", [0, -0.3])
def test_a_slope_may_begin_at_a_corner(start):
    """The ramp passes the valve's setting at the start of the step or within it. Only then does the setting matter."""
    text = "der(ramp) = 1\nder(x) = min(ramp, setting) - x"
    plant = Equations(text, states=["ramp", "x"], inputs=["setting"], outputs=["x"]).discretize(1)
    assert_allclose(plant.linearize([start, 0], 0).B[:, 0], [0, 1 - np.exp(-1 - start)], atol=1e-6)


def test_a_state_may_die_away_into_the_rounding_of_its_rate():
    plant = Equations("der(x) = 1 - exp(p)\n0 = exp(p) - 1 - x", states=["x", "p"], outputs=["x"]).discretize(4)
    assert_allclose(plant.simulate(steps=14, x0=[1, 0]).x[:, 0], np.exp(-4 * np.arange(14)), rtol=1e-6, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*state delays are approximated")
@pytest.mark.parametrize("delay", [0.04, 0.1, 0.37])
def test_delays_of_any_length_agree_with_a_fine_simulation(delay):
    u, fine, lag = np.sin(np.arange(40) / 3), 1e-3, round(delay * 1000)
    names = {"states": ["x"], "inputs": ["u"], "outputs": ["x"]}
    late_input = Equations(f"der(x) = delay(u, {delay}) - sin(x)", **names).discretize(0.1)
    held = np.r_[np.zeros(round(delay * 100)), np.repeat(u, 10)][:400]
    assert_allclose(
        late_input.simulate(u, x0=1).x, integrated(lambda x, u: u - np.sin(x), [1], held, 0.01)[::10], atol=1e-9
    )

    late_state, x = Equations(f"der(x) = u - x - tanh(delay(x, {delay}))", **names).discretize(0.1), [0.0] * (lag + 1)
    for held in np.repeat(u, 100):  # Heun's method
        first = held - x[-1] - np.tanh(x[-1 - lag])
        x.append(x[-1] + fine / 2 * (first + held - x[-1] - fine * first - np.tanh(x[-lag])))
    assert_allclose(late_state.simulate(u).x[:, 0], x[lag:-1:100], atol=2e-3)


def test_a_delayed_plant_that_nothing_drives_is_judged_as_if_it_were_pushed():
    text, names = (
        "der(x) = 0.2 * delay(x, 17) / (1 + delay(x, 17) ** 10) - 0.1 * x",
        {"states": ["x"], "outputs": ["x"]},
    )
    Equations(text, **names).discretize(0.3)
    for plant in (Equations(text, **names), Equations(f"{text} + u", inputs=["u"], **names)):
        with pytest.warns(LmiobsWarning, match="off by up to 5.2%"):
            plant.discretize(3)


@pytest.mark.parametrize(("acid", "guess", "dt"), [(0.1, 7, 1), (1e-3, 11, 1), (1e-3, 3, 20), (-0.1, 3, 20)])
def test_algebraic_states_are_found_from_the_flat_side_of_an_exponential(acid, guess, dt):
    """A titration, in which the pH leaps as the acid runs out."""
    text = "der(acid) = 0.1 * (feed - acid)\n0 = acid - 10**-ph + 10 ** (ph - 14)"
    plant = Equations(text, states=["acid", "ph"], inputs=["feed"], outputs=["ph"]).discretize(dt)
    left = acid * (2 * np.exp(-0.1 * dt * np.arange(12)) - 1)
    ph = 7 - np.arcsinh(left / 2e-7) / np.log(10)
    run = plant.simulate(np.full(12, -acid), x0=[acid, guess])
    assert_allclose(run.x[:, 1], ph, atol=1e-7)
    noise, prior = Noise((1e-4 * acid) ** 2, 1e-4), {"x0": [acid, ph[0]], "P0": [(0.1 * acid) ** 2, np.inf]}
    windows = [design_mhe(plant, noise, horizon=4, iterations=count, **prior) for count in (None, 1)]
    for estimator in (design_kalman(plant, noise, **prior), *windows):
        estimate = estimator.run(run.y, run.u)
        assert_allclose(estimate.x[:, 1], ph, atol=1e-3)
        assert_allclose(estimate.residual, 0, atol=1e-3)


def test_a_step_that_is_too_long_is_refused_and_changes_nothing():
    plant = Equations("der(x) = x**2", states=["x"], outputs=["x"])
    with pytest.raises(InputError, match="sample 0 of the simulation, the step is too long"):
        plant.discretize(2).simulate(steps=2, x0=1)
    for design in (design_kalman, lambda *given, **prior: design_mhe(*given, horizon=2, **prior)):
        estimator = design(plant, Noise(1e-6, 1e-6, density=True), x0=1)
        estimator.step(1, t=0)
        with pytest.raises(InputError, match="At sample 1, the step is too long"):
            estimator.step(1, t=5)
        assert_allclose(estimator.step(2, t=0.5).x, 2, rtol=1e-4)


def test_beyond_its_range_a_term_goes_straight_on():
    plant = Equations("next(x) = x\ny = sqrt(x) + x", states=["x"], outputs=["y"], ranges={"x": (1, 4)})
    assert_allclose([plant.simulate(steps=1, x0=x).y.item() for x in (-3, 2.25, 8)], [-4, 3.75, 11])
    assert plant.simulate(steps=1).x == 2.5
    tank = Equations("der(x) = -sqrt(x)", states=["x"], outputs=["x"], ranges={"x": (0, 4)}).discretize(0.5)
    assert_allclose(tank.simulate(steps=8, x0=1).x[:, 0], [1, 0.5625, 0.25, 0.0625, 0, 0, 0, 0], atol=1e-5)


@pytest.mark.parametrize("design", [design_kalman, lambda *given, **prior: design_mhe(*given, horizon=2, **prior)])
def test_a_value_that_is_not_finite_names_its_equation_unless_it_is_missing(design):
    plant = Equations("next(x) = x\ny = x\nz = x + log(u)", states=["x"], inputs=["u"], outputs=["y", "z"])
    estimator, twin = (design(plant, Noise(1, 1)) for _ in range(2))
    for each in (estimator, twin):
        each.step([1, np.nan], -1)
    with pytest.raises(InputError, match=r"At sample 1, the equation in line 3, 'z = x \+ log\(u\)'"):
        estimator.step([1, 2], -1)
    assert estimator.step([1, 2], 1).x == twin.step([1, 2], 1).x


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("next(level) = levl", r"line 1, 'next\(level\) = levl', has the unknown name 'levl'. Did you mean 'level'"),
        ("a = b\nb = 2 * a\nnext(level) = a", "loop of definitions: . needs . needs .*List one of these in states"),
        ("0 = level - 1", "No equation has der"),
        ("\nnext(level) = 1 if level > 0 else 2", "line 2.*branches on a value.*min, max"),
        ("next(level) = sine(level)", "unknown function 'sine'. Did you mean 'sin'"),
        ("next(level) = np.sin(level)", "Leave that out"),
        ("next(level) = level ^ 2", r"written \*\*"),
        ("level * der(level) = 1", "coefficient that is not constant"),
        ("sign(der(level)) + der(level) = 1", "nonlinear term"),
        ("next(pump) = level", "pump is none. List it in states"),
        ("next(level) = der(level)", "mixes der and next"),
        ("next(level) = delay(pump, 1.5)", "whole samples"),
        ("next(level) = delay(pump, level)", "not a constant"),
        ("a = 1\na = 2\nnext(level) = a", "line 2.*defines 'a' again, after line 1"),
        ("pump = 2\nnext(level) = pump", "'pump', which is an input"),
        ("next(level) = level / (2 - 2)", "no finite value"),
        ("next(level) = (level\nb = 2", "line 1.*Check its brackets"),
        ("next(level)", "exactly one ="),
        ("level' = -level", r"Write der\(x\)"),
        ("next(level) = table(level, [0, 0], [1, 2])", "do not rise"),
        ("next(level) = level[0]", "has an index"),
        ("next(level) = __import__('os')", "another notation|no arithmetic"),
        ("next(level) = " + "sin(" * 150 + "level" + ")" * 150, "nested deeper"),
        ("next(level) = level" + " " * 3_000_000, "length of the equations"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message):
        Equations(text, states=["level"], inputs=["pump"], outputs=["level"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"states": ["a", "b", "c", "d"]}, r"state 'd' has no equation. Add der\(d\)"),
        ({"outputs": ["yy"]}, "output 'yy' has no equation.*Did you mean 'y'"),
        ({"ranges": {"aa": (0, 1)}}, "Did you mean 'a'"),
        ({"ranges": {"a": (1, 0)}}, "low end first"),
        ({"angles": ["r1"]}, "no state or output"),
        ({"inputs": ["a"]}, "both states and inputs"),
        ({"constants": {"k": 1}}, "no constant 'k'"),
        ({"inputs": ["my pump"]}, "cannot stand in an equation"),
        ({"text": "der(a) = b\nder(b) = c * a\n0 = a**2 - 1\ny = a"}, "index is above 1"),
    ],
)
def test_a_wrong_declaration_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        reactor()[0].replace(**changes)


def test_hundreds_of_equations_and_long_sums_are_taken():
    states = [f"x{i}" for i in range(400)]
    lines = [f"d{i} = {f'd{i - 1}' if i else 0} + 1\nnext(x{i}) = sin(x{i}) * d{i}" for i in range(400)]
    plant = Equations("\n".join([*lines, f"y = {' + '.join(states)}"]), states=states, outputs=["y"])
    assert_allclose(plant.simulate(steps=2, x0=1).y[1], np.sin(1) * 400 * 401 / 2)


def test_functions_are_traced_to_what_they_compute():
    def f(x, u):
        result = np.array([[1, 0.1], [0, 0.9]]) @ x + np.array([0, u[0] - np.sin(x[0])])
        result += np.maximum(x, 0.2) * np.linalg.norm(x) / 9 - np.linalg.solve([[2, 1], [0, 3]], np.tanh(x)) / 7
        return result - (-x[1]) ** 2 / 5 - 2 ** -x[0] / (3 - x[0] * x[1])

    def h(x, u):
        return [
            x[0],
            np.clip(x[1], -0.3, 0.5) + np.interp(x[0], [0, 0.5], [2, 3]),
            np.sum(np.abs(x) * np.sign(x)) % 1,
            2,
        ]

    plant = Equations.from_functions(f, h, states=["a", "b"], inputs=["u"], outputs=["a", "y", "z", "two"], dt=0.1)
    run = pickle.loads(pickle.dumps(plant)).simulate(np.cos(np.arange(12)) / 2, x0=[0.3, -0.6])
    assert_allclose(run.x[1:], [f(*sample) for sample in zip(run.x[:-1], run.u[:-1], strict=True)], rtol=1e-12)
    assert_allclose(run.y, [h(*sample) for sample in zip(run.x, run.u, strict=True)], rtol=1e-12)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u: x if x[0] > 0 else -x, "in line .*branches on a value.*min, max.*sign"),
        (lambda x, u: np.where(x > 0, x, 0), "branches on a value"),
        (lambda x, u: [max(x[0], 0)], "branches on a value"),
        (lambda x, u: [math.sin(x[0])], "NumPy's functions in place of those of math"),
        (lambda x, u: [x[0], x[0]], "returns 2 values, but there are 1 states"),
        (lambda x, u: u[0], "IndexError"),
    ],
)
def test_a_function_that_cannot_be_traced_is_refused(f, message):
    with pytest.raises(InputError, match=message):
        Equations.from_functions(f, lambda x, u: x, states=["x"], outputs=["y"], dt=1)


def test_analyze_names_its_point_and_the_filter_does_not_refuse():
    text = "next(east) = east + speed * cos(heading)\nnext(heading) = heading"
    plant = Equations(text, states=["east", "heading"], inputs=["speed"], outputs=["east"])
    assert not analyze(plant).estimable and "east=0, heading=0, speed=0" in repr(analyze(plant))
    assert analyze(plant, x=[0, 1], u=1).estimable
    run = plant.simulate(np.ones(30), x0=[0, 1])
    assert_allclose(design_kalman(plant, Noise(1e-6, 1e-4), x0=[0, 0.8]).run(run.y, run.u).x[-1], run.x[-1], atol=1e-2)


def test_messages_point_to_what_would_work():
    with pytest.raises(InputError, match=r"discretize.*density=True"):
        design_kalman(System(-1, dt=0), Noise(1, 1))
    assert "further sensor" in analyze(System(np.diag([1.2, 0.5]), Df=[[1], [0]])).reason
    plant, noise, _ = reactor()
    with pytest.raises(InputError, match="design_observer"):
        lmiobs.steady_state(design_kalman(plant, noise))
    with pytest.raises(InputError, match="may change only the noise"):
        design_kalman(plant, noise).step(1, changes={"A": np.eye(3)})


def test_a_delayed_state_that_follows_an_input_is_held_as_that_is():
    names, u = {"inputs": ["u"], "outputs": ["x"]}, np.random.default_rng(0).normal(size=20)
    direct = Equations("der(x) = tanh(delay(u, 0.25)) - x", states=["x"], **names).discretize(0.1)
    through = Equations("der(x) = delay(flow, 0.25) - x\n0 = flow - tanh(u)", states=["x", "flow"], **names)
    u[0] = 0  # so that both have the same past
    assert_allclose(through.discretize(0.1).simulate(u).y, direct.simulate(u).y, atol=1e-9)
