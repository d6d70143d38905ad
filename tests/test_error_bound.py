"""No noise within its bounds takes the error past `error_bound`, and for one linear plant the worst gets there."""

import json
import re
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import lmiobs
from lmiobs import Bounds, Equations, InputError, Noise, System, design_observer

from .certified_equations import random_equations
from .families import KINDS, lost, random_family, wander
from .plants import ROOT, in_other_units, random_plant
from .test_command_line import command  # noqa: F401
from .test_family_certificates_hold import with_noise_as_input

matplotlib.use("agg")

BOUNDS = Bounds(w=(-0.1, 0.1), v=(-0.5, 0.5))
CART = System([[1, 0.1], [0, 0.95]], C=[[1, 0]], states=["position", "speed"])


def errors(observer, w, v):
    """Those on the plant itself, from an exact start, with the noises given as further inputs."""
    system, u = observer.system, np.zeros((len(w), len(observer.system.inputs)))
    B, D = np.hstack([system.Bw, system.Bv]), np.hstack([system.Dw, system.Dv])
    truth = system.replace(B=B, D=D, inputs=None, operating_point=None).simulate(np.hstack([w, v]))
    return observer.run(truth.y, u).x - truth.x


def worst_errors(observer, low, high, samples):
    """For each state, the largest error of the sequence that its impulse responses call the worst."""
    count, last = observer.system.Bw.shape[1], samples - 5 - observer.lag
    impulses = np.zeros((len(low), samples, len(low)))
    impulses[:, 3] = np.eye(len(low))
    responses = np.array([errors(observer, *np.hsplit(each, [count])) for each in impulses])
    worst = []
    for state in range(responses.shape[2]):
        pushes = np.zeros((samples, len(low)))
        pushes[: last + 4] = np.nan_to_num(responses[:, last + 3 :: -1, state].T)
        found = (
            errors(
                observer,
                *np.hsplit(np.where(sign * pushes > 0, high, low) * (np.arange(samples) > 2)[:, None], [count]),
            )
            for sign in (1, -1)
        )
        worst.append(max(np.nanmax(np.abs(each[:, state])) for each in found))
    return np.array(worst)


@pytest.mark.parametrize("objective", [None, "h2", "peak"])
@pytest.mark.parametrize("family", ["ordinary", "index1", "fault", "late_fault", "delays"])
def test_the_worst_sequence_comes_within_two_percent(family, objective):
    system = in_other_units(random_plant(family, 0)[0], 0)[0]
    options = {"noise": Noise(1, 1)} if objective == "h2" else {}
    observer = design_observer(system, decay=0.9, objective=objective, bounds=BOUNDS, **options)
    high = np.r_[np.full(system.Bw.shape[1], 0.1), np.full(system.Bv.shape[1], 0.5)]
    share = worst_errors(observer, -high, high, 90) / observer.error_bound
    assert observer.certificate.verify() and (share > 0.98).all() and (share <= 1).all()


def test_a_long_delay_and_noises_that_are_one_sided():
    system = System({0: [[0.8, 0.2], [0, 0.7]], 40: [[0, 0], [0.05, 0.02]]}, C=[[1, 0]])
    low, high = np.array([0, -0.2, 0.1]), np.array([0.1, 0.05, 0.3])
    observer = design_observer(system, method="delay", bounds=Bounds(w=(low[:2], high[:2]), v=(low[2], high[2])))
    share = worst_errors(observer, low, high, 600) / observer.error_bound
    assert observer.certificate.verify() and (share > 0.98).all() and (share <= 1).all()


def test_a_very_slow_pole_is_summed_to_its_end():
    observer = design_observer(System(1 - 1e-5, C=np.zeros((0, 1))), bounds=Bounds(w=(-1, 1)))
    assert 1 <= observer.error_bound.item() * (1 - (1 - 1e-5)) < 1.001


def test_a_continuous_plant():
    system = System([[0, 1], [-2, -0.5]], C=[[1, 0]], dt=0)
    for objective in (None, "peak"):
        observer = design_observer(system, rate=1, region={"speed": 20}, objective=objective, bounds=BOUNDS)
        F, G = system.A - observer.gain @ system.C, np.hstack([0.1 * np.eye(2), 0.5 * observer.gain])
        times = np.linspace(0, 15, 3000)
        impulses = np.array(
            [scipy.signal.impulse((F, G[:, [j]], np.eye(2), np.zeros((2, 1))), T=times)[1] for j in range(3)]
        )
        share = np.trapezoid(np.abs(impulses).sum(axis=0), times, axis=0) / observer.error_bound
        assert observer.certificate.verify() and (share > 0.4).all() and (share < 1).all()


@pytest.mark.parametrize("kind", ["ordinary", "late_fault", "delays", "interpolated", "gaps"])
def test_the_peak_is_never_worse_than_that_of_the_h2_gain(kind):
    plant = random_family(0, **KINDS[kind]) if kind in KINDS else random_plant(kind, 1)[0]
    options = {"bounds": BOUNDS, "gaps": 2 if kind == "gaps" else 0}
    peak, h2 = (
        design_observer(plant, objective="peak", **options),
        design_observer(plant, noise=Noise(0.01, 0.25), **options),
    )
    assert peak.certificate.verify() and (peak.certificate.objective, h2.certificate.objective) == ("peak", "h2")
    assert peak.certificate.bound == peak.error_bound.max() <= h2.error_bound.max() * (1 + 1e-6)


def searched(error, shape, rng, rounds=3):
    """The largest error of each state that is found by giving each noise the sign that the last response favours."""
    largest = 0
    for state in range(3):
        signs = rng.choice([-1.0, 1.0], shape)
        for _ in range(rounds):
            now = error(signs)
            steps = 1e-6 * np.eye(signs.size).reshape(-1, *shape)
            largest = np.maximum(largest, np.abs(now).max(axis=0))
            signs = (
                np.sign([error(signs * (1 - step))[-1, state] - now[-1, state] for step in steps]).reshape(shape)
                * -signs
            )
    return largest


@pytest.mark.parametrize(
    "kind", ["interpolated", "rate", "switching", "curves", "seven curves", "gaps", "delay", "unknown input"]
)
def test_no_sequence_that_a_search_finds_exceeds_a_familys_bound(kind):
    family, rng, samples = random_family(0, **KINDS[kind], units=True), np.random.default_rng(0), 7
    options = {"objective": "peak"} if kind in ("switching", "curves") else {"noise": Noise(1, 1), "decay": 0.8}
    observer = design_observer(family, gaps=KINDS[kind].get("gaps", 0), bounds=BOUNDS, **options)
    twin, u = with_noise_as_input(family), np.zeros((samples, 1))
    p, missing = wander(family, samples, rng) if family.parameters else None, lost(observer.gaps, samples, rng)

    def error(signs):
        truth = twin.simulate(np.hstack([u, 0.1 * signs[:, :3]]), p=p)
        y = np.where(missing[:, None], np.nan, truth.y + 0.5 * signs[:, 3:] @ family.system.Dv.T)
        return (observer.run(y, u, p=p).x - truth.x)[: samples - observer.lag]

    share = searched(error, (samples, 5), rng, rounds=2) / observer.error_bound
    assert observer.certificate.verify() and share.max() > 0.25 and (share <= 1).all()


@pytest.mark.parametrize("seed, terms", [(0, 2), (1, 7)])
def test_nor_that_of_equations(seed, terms):
    plant, rng, u = random_equations(seed, terms), np.random.default_rng(0), np.full((7, 1), 0.9)
    observer = design_observer(plant, objective="peak", bounds=BOUNDS)
    text = "\n".join(f"{line} + w{line[6]}" if line.startswith("next") else line for line in plant.text.splitlines())
    twin = Equations(text, states=plant.states, outputs=plant.outputs, inputs=["u", "w0", "w1", "w2"])

    def error(signs):
        truth = twin.simulate(np.hstack([u, 0.1 * signs[:, :3]]))
        return observer.run(truth.y + 0.5 * signs[:, 3:], u).x - truth.x

    share = searched(error, (7, 5), rng, rounds=2) / observer.error_bound
    assert observer.certificate.verify() and share.max() > 0.4 and (share <= 1).all()


@pytest.mark.filterwarnings("ignore::lmiobs.LmiobsWarning")
@pytest.mark.parametrize("gaps", [0, 1])
@pytest.mark.parametrize("entry", ["error_bound", "bound", "peak/noise_root", "peak/limits", "peak/speed"])
def test_it_is_saved_and_verified_with_the_certificate(entry, gaps, tmp_path):
    observer = design_observer(CART, objective="peak", bounds=BOUNDS, gaps=gaps, estimate=["speed"])
    lmiobs.save(observer, path := tmp_path / "observer.json")
    assert lmiobs.load(path).certificate.verify() and lmiobs.load(path).error_bound == observer.error_bound
    tree, (*outer, name) = json.loads(path.read_text()), entry.split("/")
    table = tree["certificate"][outer[0]] if outer else tree["certificate"]
    table[name] = (np.array(table[name]) * (1.1 if name in ("noise_root", "limits") else 0.9)).tolist()
    path.write_text(json.dumps(tree))
    assert not lmiobs.load(path).certificate.verify()


def test_it_is_drawn_as_a_band():
    observer = design_observer(CART, objective="fastest", bounds=BOUNDS)
    estimate = observer.run(np.zeros(20))
    for panel, bound in zip(estimate.plot().axes, observer.error_bound, strict=True):
        assert_allclose(np.abs(panel.collections[0].get_paths()[0].vertices[:, 1]), bound)
    plt.close("all")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"objective": "peak"}, "Give bounds"),
        ({"bounds": Bounds(w=(-1, 1))}, "every entry of v"),
        ({"bounds": Bounds(w=(0, None), v=(0, 0))}, "every entry of w"),
        ({"bounds": Bounds(x=(0, 1), w=(0, 1), v=(0, 1))}, "design_mhe"),
        ({"bounds": (0, 1)}, "Bounds"),
    ],
)
def test_bounds_that_cannot_serve_are_named(options, message):
    with pytest.raises(InputError, match=message):
        design_observer(CART, **options)


def test_the_command_prints_it_and_the_header_has_it(command):  # noqa: F811
    report = command("design -o tanks.json -o tanks.c", ROOT / "designs/four_tanks.toml").err
    bound, header = lmiobs.load("tanks.json").error_bound, Path("tanks.h").read_text()
    for text in (re.search(r"error bound is: (.*)", report)[1], re.search(r"TANKS_ERROR_BOUND {(.*)}", header)[1]):
        shown = np.array([float(entry.split()[-1]) for entry in text.split(",")])
        assert (bound <= shown).all() and (shown < 1.002 * bound).all()
