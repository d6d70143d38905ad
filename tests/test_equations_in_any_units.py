"""Without ranges, nothing says how large a state is. What is read off the equations must not depend on its unit."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import Equations, InputError, Noise, analyze, design_diagnoser, design_kalman, design_mhe
from lmiobs.structure.family_reduction import reduce_family
from lmiobs.structure.open_loop import open_loop

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*standard deviations")
UNITS = [1e-9, 1e-4, 1, 1e4]


def in_units(text, unit, **names):
    """Equations in `a` and `b`, restated for states that are `unit` times as large."""
    lines = [f"a = first / {unit}", f"b = second / {unit}", text]
    text = "\n".join(lines).replace("der(a)", f"der(first) / {unit}").replace("der(b)", f"der(second) / {unit}")
    return Equations(text.replace("late", f"(delay(first, 1.3) / {unit})"), states=["first", "second"], **names)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    "rates",
    [
        "der(a) = 0.3 * a * a - a + leak\nder(b) = a - b",
        "der(a) = b * b - a + leak\nder(b) = 8 * a * b - b",  # the slopes in the products are zero at rest
    ],
)
def test_an_unknown_input_is_found_though_the_plant_would_run_away_from_a_state_of_one(rates, unit):
    plant = in_units(f"{rates}\ny = a\nz = b", unit, outputs=["y", "z"], unknowns=["leak"]).discretize(0.5)
    run = plant.simulate(f=0.05 * np.sin(np.arange(12)), x0=[0, 0.1 * unit])
    kalman = design_kalman(plant, Noise((1e-6 * unit) ** 2, 1e-12), P0=(0.1 * unit) ** 2)
    assert kalman.f_lag == 1
    assert_allclose(kalman.run(run.y).f[:-1], run.f[:-1], atol=1e-5)


@pytest.mark.parametrize("unit", UNITS)
def test_a_short_step_under_a_state_delay_is_not_questioned(unit):
    """The plant does not rest where it is judged, and its slopes change much within a step."""
    rates = "der(a) = 2 - a * (1 + b * b) + 0.2 * sin(late) + u\nder(b) = 3 + a - b * (1 + a * a)\ny = a"
    assert in_units(rates, unit, inputs=["u"], outputs=["y"]).discretize(0.1).dt == 0.1


def test_nor_is_it_for_an_undriven_plant_with_an_algebraic_state():
    text = "der(a) = -a + 0.2 * z + 0.2 * sin(delay(a, 1.3))\n0 = z + 0.1 * z**3 - a"
    assert Equations(text, states=["a", "z"], outputs=["z"]).discretize(0.1).dt == 0.1


def test_a_window_with_linear_outputs_resumes_to_the_last_digit():
    text = "der(a) = b - sin(a)\nder(b) = -a * a - b\ny = 0.3 * a - 0.7 * b + 0.1"
    plant, noise = Equations(text, states=["a", "b"], outputs=["y"]).discretize(0.2), Noise(1e-3, 1e-3)
    y = plant.simulate(steps=20, x0=[0.3, 0.1], noise=noise, seed=0).y
    running, resumed = (design_mhe(plant, noise, horizon=4, x0=[0.37, 0.11]) for _ in range(2))
    for reading in y[:10]:
        running.step(reading)
    resumed.set_state(json.loads(json.dumps(running.get_state())))
    assert_array_equal(*([mhe.step(reading).x for reading in y[10:]] for mhe in (running, resumed)))


@pytest.mark.parametrize("design", [design_kalman, design_mhe])
@pytest.mark.parametrize("variance", [1e-6, 1e2, 1e8])
def test_an_algebraic_equation_is_met_however_vast_the_noise_is_beside_the_states(design, variance):
    """From above, Newton's method comes down a diode's exponential by only 26 mV a step."""
    text = "current = 1e-14 * exp(drop / 0.026)\nnext(held) = 0.5 * held\n0 = supply - drop - held - 50 * current"
    plant = Equations(text, states=["held", "drop"], inputs=["supply"], outputs=["held"])
    options = {"horizon": 2} if design is design_mhe else {}
    estimator = design(plant, Noise(variance, 1e-4), x0=[0, 0.5], P0=[0.01, np.inf], **options)
    supply = np.array([1, 0.2, 2, 0.2, 1.5])
    result = estimator.run(np.full(5, 0.1), supply)
    held, drop = result.x.T
    assert not result.status.any()
    assert_allclose(drop + held + 50e-14 * np.exp(drop / 0.026), supply, atol=1e-4)


def test_a_plant_with_no_tangent_near_zero_asks_for_a_point():
    text = "der(radius) = speed\nder(speed) = -4e14 / radius**2"
    plant = Equations(text, states=["radius", "speed"], outputs=["radius"]).discretize(10)
    with pytest.raises(InputError, match="Name a point"):
        analyze(plant)
    assert analyze(plant, x=[7e6, 0]).x[0] == 7e6


def laser(**options):
    """A laser diode in SI units. Its gain and its losses are each 30 times the sample rate, and nearly cancel."""
    text = """
    gain = 1e4 * (carriers - 1e8) * photons
    der(carriers) = current / 1.6e-19 - carriers / 2e-9 - gain
    der(photons) = gain - photons / 2e-12 + 1e-5 * carriers / 2e-9
    power = 1e-8 * photons
    """
    names = {"states": ["carriers", "photons"], "inputs": ["current"], "outputs": ["power"]}
    return Equations(text, **names, **options).discretize(2e-11), Noise([1e8, 1e4], 1e-10)


def test_a_filter_that_would_have_to_invert_the_plant_unstably_raises_no_alarm():
    plant, noise = laser()
    current = 0.02 + 0.002 * np.sin(np.arange(50) / 4)
    y = plant.simulate(current, x0=[1.507e8, 1.07e5], noise=noise, seed=1).y
    diagnoser = design_diagnoser(plant, noise, ["power", "current"], x0=[1.5e8, 1e5], P0=[1e12, 1e8])
    healthy = diagnoser.run(y, current)
    assert not healthy.alarm.any() and not healthy.status.any()
    y[30:] += 1e-3
    for sample in zip(y[:40], current[:40], strict=True):
        diagnoser.step(*sample)
    diagnoser.set_state(diagnoser.get_state())
    assert diagnoser.step(y[40], current[40]).suspects.all()


def test_terms_that_nearly_cancel_a_vast_linear_part_are_no_reason_to_lose_a_state():
    plant, _ = laser(ranges={"carriers": (1.49e8, 1.52e8), "photons": (2e4, 2e5), "current": (0.018, 0.022)})
    assert reduce_family(open_loop(plant), stacked=True, gaps=False).stairs.A.shape == (2, 2)
