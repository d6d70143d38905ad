"""A diagnoser keeps both of its probabilities, finds the steps that it says it will, and names their cause."""

import json
import pickle
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lmiobs
from lmiobs import Equations, Family, InputError, Noise, NotEstimableError, Parameter, System, design_diagnoser

from .exports import STRICT
from .plants import data_file
from .test_command_line import command  # noqa: F401 (a fixture)

CASES = Path(__file__).parent / "cases" / "diagnosis"
NOISE = Noise(1e-2, 1e-2)
KINDS = ["ordinary", "descriptor", "delays", "unstable zero", "family"]
FAULTS = ["leak", "pump", "y1"]


def random_plant(kind, seed=0):
    """It has the disturbance `load`, and the fault `leak` among its unknown inputs."""
    rng, n = np.random.default_rng(seed), 5
    A, B, Bf, C = rng.normal(size=(n, n)), rng.normal(size=(n, 1)), rng.normal(size=(n, 2)), rng.normal(size=(4, n))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    more = {"inputs": ["pump"], "unknowns": ["load", "leak"]}
    if kind == "descriptor":
        A[-1] = np.r_[0.1 * A[-1, :-1], 1]
        more["E"] = np.diag([1.0, 1, 1, 1, 0])
    elif kind == "delays":
        A, B = {0: 0.7 * A, 2: 0.1 * np.eye(n)}, {2: B, 3: rng.normal(size=(n, 1))}
    elif kind == "unstable zero":  # a motion that grows by 1.5 a sample, which the load can keep from the outputs
        motion = np.linalg.solve(1.5 * np.eye(n) - A, Bf[:, 0])
        C -= np.outer(C @ motion, motion) / (motion @ motion)
    elif kind == "family":
        return Family(
            lambda speed: System(speed * A, B, C, Bf=Bf, **more), parameters={"speed": Parameter([0.5, 0.7, 1])}
        )
    return System(A, B, C, Bf=Bf, **more)


def simulated(plant, fault, signal, seed=0, x0=100.0):
    """Arguments of `run`, for a log with a large disturbance, from a start far off."""
    rng, count = np.random.default_rng(seed), len(signal)
    u, f = rng.normal(size=count), np.c_[1e3 * rng.normal(size=count), signal * (fault == "leak")]
    more = {"p": np.full(count, 0.7) if x0 == 0 else rng.uniform(0.5, 1, count)} if isinstance(plant, Family) else {}
    y = plant.simulate(u + signal * (fault == "pump"), f=f, x0=x0, noise=NOISE, seed=rng, **more).y
    y[:, 0] += signal * (fault == "y1")
    return {"y": y, "u": u} | more


@pytest.mark.parametrize("kind", KINDS)
def test_both_probabilities_hold(kind):
    plant, rng = random_plant(kind), np.random.default_rng(1)
    diagnoser = design_diagnoser(plant, NOISE, FAULTS, false_alarm=0.02, window=10)
    healthy = simulated(plant, None, np.zeros(30_000))
    healthy["y"][rng.random(healthy["y"].shape) < 0.02] = healthy["y"][5000:5100] = np.nan
    result = diagnoser.run(**healthy)
    assert (
        0.002 < result.alarm.mean() < 0.02 and result.score[:10].max() < 2 and not result.suspects[~result.alarm].any()
    )
    for j, fault in enumerate(FAULTS):
        signal = 50 * rng.normal(size=10_000) * (np.arange(10_000) % 200 < 100)
        result = diagnoser.run(**simulated(plant, fault, signal))
        assert result.alarm.mean() > 0.45 and (result.alarm & ~result.suspects[:, j]).mean() < 0.02
        assert max(result.events(), key=lambda event: event.end - event.start).suspects == (fault,)


@pytest.mark.parametrize("kind", KINDS)
def test_a_step_of_the_smallest_size_is_found_in_9_runs_of_10(kind):
    plant, period = random_plant(kind, 1), 100
    diagnoser = design_diagnoser(plant, NOISE, FAULTS, false_alarm=1e-4, window=12)
    pulses = np.arange(400 * period) % period >= period - 12

    def in_pulses(fault, size):
        result = diagnoser.run(**simulated(plant, fault, size * pulses, x0=0))
        return result.alarm[pulses].reshape(-1, 12), result.suspects[pulses].reshape(-1, 12, 3)

    for i, fault in enumerate(FAULTS):
        assert 0.84 < in_pulses(fault, diagnoser.smallest[i])[0].any(axis=1).mean() < 0.96
    alarm, suspects = in_pulses("leak", diagnoser.smallest_apart[0, 1])
    assert 0.84 < (alarm & ~suspects[:, :, 1]).any(axis=1).mean() < 0.96


@pytest.mark.parametrize("kind", ["ordinary", "descriptor", "delays"])
def test_the_size_of_a_step_is_told(kind):
    plant = random_plant(kind)
    diagnoser = design_diagnoser(plant, NOISE, FAULTS, false_alarm=1e-6)
    for fault in FAULTS:
        (event,) = diagnoser.run(**simulated(plant, fault, np.repeat([0, 5, 0], 200))).events()
        assert event.size == {fault: pytest.approx(5, rel=0.03)} and 200 <= event.start < 210 and 400 <= event.end < 450


def test_units_change_nothing():
    plant, rng = random_plant("descriptor"), np.random.default_rng(0)
    x, y, f, u = (10 ** rng.uniform(-6, 6, size) for size in (5, 4, 2, 1))
    changes = {"A": plant.A / x, "E": plant.E / x, "C": y[:, None] * plant.C / x, "B": plant.B / u, "Bf": plant.Bf / f}
    first = design_diagnoser(plant, NOISE, FAULTS)
    second = design_diagnoser(plant.replace(**changes), Noise(1e-2, 1e-2 * y**2), FAULTS)
    assert_array_equal(first.isolable, second.isolable)
    assert_allclose(second.smallest / [f[1], u[0], y[0]], first.smallest, rtol=0.03)
    log = simulated(plant, "pump", np.repeat([0, 1], 100))
    assert_allclose(second.run(log["y"] * y, log["u"] * u).score[40:], first.run(**log).score[40:], rtol=1e-5)


def test_the_published_case():
    case = json.loads((CASES / "yuan1997.json").read_text())
    plant, patterns = System(case["A"], case["B"], case["C"], Bf=case["Bf"], dt=0), np.array(case["weak"], bool)
    expected = (patterns[:, :, None] & ~patterns[:, None, :]).any(axis=0)
    euler = plant.replace(A=np.eye(4) + 0.01 * plant.A, B=0.01 * plant.B, Bf=0.01 * plant.Bf, dt=0.01)
    for each, noise in ((plant, Noise(1, 1, density=True)), (euler, NOISE)):
        diagnoser = design_diagnoser(each, noise, plant.unknowns)
        assert diagnoser.detectable.all()
        assert_array_equal(diagnoser.isolable, expected)


def test_the_report_says_what_is_hidden_and_what_differs_only_on_paper():
    Bf = np.array([[1, 0, 0], [1, 1e-3, 0], [0, 0, 1], [0, 0, 2]]).T
    plant = System(0.5 * np.eye(3), Bf=Bf, unknowns=["a", "b", "c", "load"])
    diagnoser = design_diagnoser(plant, NOISE, ["a", "b", "c"])
    report = " ".join(str(diagnoser).split())
    assert diagnoser.detectable.tolist() == [True, True, False] and diagnoser.smallest[2] == np.inf
    assert "can mimic c" in report and "a differs from one of b only on paper" in report
    with pytest.raises(NotEstimableError, match="None of the faults"):
        design_diagnoser(plant, NOISE, ["c"])


TANKS = Equations(
    """
    der(upper) = pump - 0.5 * sqrt(upper) - leak
    der(lower) = 0.5 * sqrt(upper) - 0.4 * sqrt(lower)
    flow = 0.4 * sqrt(lower)
    """,
    states=["upper", "lower"],
    inputs=["pump"],
    outputs=["upper", "lower", "flow"],
    unknowns=["leak"],
    ranges={"upper": (0.1, 8), "lower": (0.1, 12), "pump": (0, 2)},
)


def example(kind):
    """A diagnoser, and a log in which its last fault, of a sensor, steps at sample 100."""
    count, u = 200, 1 + 0.3 * np.sin(np.arange(200) / 9)
    if kind in ("equations", "timed equations"):
        noise = Noise(1e-5, 1e-4, density=True)
        sampled, gathered = lmiobs.discretize(TANKS, noise, 0.5)
        y = sampled.simulate(u, noise=gathered, seed=0).y + np.outer(np.arange(count) >= 100, [0, 0, 0.3])
        plant, noise, more = (
            (sampled, gathered, {}) if kind == "equations" else (TANKS, noise, {"t": np.arange(200) / 2})
        )
        return design_diagnoser(plant, noise, ["leak", "pump", "flow"], false_alarm=1e-5), {"y": y, "u": u} | more
    if kind == "timed":
        plant, noise = System([[-1, 0], [1, -0.5]], [1, 0], dt=0), Noise(1e-3, 1e-3, density=True)
        sampled, gathered = lmiobs.discretize(plant, noise, 0.1)
        kept = np.sort(np.random.default_rng(0).choice(600, count, replace=False))
        y = sampled.simulate(np.ones(600), noise=gathered, seed=0).y[kept] + np.outer(np.arange(count) >= 100, [0, 1])
        return design_diagnoser(plant, noise, ["u1", "y2"], false_alarm=1e-5), {
            "y": y,
            "u": np.ones(count),
            "t": kept / 10,
        }
    plant = random_plant(kind)
    return design_diagnoser(plant, NOISE, FAULTS, false_alarm=1e-5), simulated(plant, "y1", np.repeat([0, 5], 100))


EXAMPLES = ["delays", "family", "timed", "equations", "timed equations"]


@pytest.mark.parametrize("kind", EXAMPLES)
def test_steps_blocks_and_saved_states_all_give_what_a_run_does(kind, tmp_path):
    diagnoser, log = example(kind)
    whole = diagnoser.run(**log)
    (event,) = whole.events()
    assert (event.start, event.suspects) == (100, diagnoser.faults[-1:]) and "Detected from" in str(diagnoser)

    def part(rows):
        return {name: signal[rows] for name, signal in log.items()}

    for k in range(95):
        diagnoser.step(**part(k))
    lmiobs.save(diagnoser, tmp_path / "bank.mat")
    for each in (lmiobs.load(tmp_path / "bank.mat"), pickle.loads(pickle.dumps(diagnoser)), diagnoser):
        steps = [each.step(**part(k)) for k in range(95, 130)]
        assert_allclose([step.score for step in steps], whole.score[95:130], rtol=1e-9)
        assert_array_equal([step.suspects for step in steps], whole.suspects[95:130])
    blocks = [(each.pop("y"), each.pop("u"), each) for each in (part(slice(77)), part(slice(77, None)))]
    assert_allclose(np.vstack([block.size for block in diagnoser.stream(blocks)]), whole.size, rtol=1e-9)


def test_a_refused_sample_changes_nothing():
    diagnoser, log = example("delays")
    diagnoser.step(log["y"][0], log["u"][0])
    before = diagnoser.get_state()
    with pytest.raises(InputError, match="inf"):
        diagnoser.step([np.inf, 0, 0, 0], [0.0])
    assert diagnoser.get_state() == before


def test_two_faults_at_once_leave_no_suspect():
    diagnoser, log = example("ordinary")
    log["u"][100:] += 5 * np.sin(np.arange(100))
    frame = pd.DataFrame(np.c_[log["y"], log["u"]], np.arange(200.0), ["y1", "y2", "y3", "y4", "pump"])
    result = diagnoser.run(frame)
    assert [event.suspects for event in result.events()] == [()] and "no single fault" in str(result.events()[0])
    assert result.to_frame().index.equals(frame.index) and result.to_frame().alarm.sum() == 100
    assert len(result.plot().axes) == 4


def test_calibration_quiets_errors_that_are_not_white(tmp_path):
    plant, rng = System(0.9, C=[[1], [1], [1]]), np.random.default_rng(0)

    def log():
        drift = System(0.95 * np.eye(3)).simulate(steps=60_000, noise=Noise(1e-2, 0), seed=rng).y
        return plant.simulate(steps=60_000, noise=NOISE, seed=rng).y + drift

    theory = design_diagnoser(plant, NOISE, plant.outputs, false_alarm=0.02)
    lmiobs.save(theory.calibrate(log()), tmp_path / "calibrated.json")
    calibrated = lmiobs.load(tmp_path / "calibrated.json")
    assert theory.run(log()).alarm.mean() > 0.9 and 0.001 < calibrated.run(log()).alarm.mean() < 0.02
    assert (calibrated.smallest > 2 * theory.smallest).all() and "healthy log" in str(calibrated)
    with pytest.warns(lmiobs.LmiobsWarning, match="too few to show a false-alarm rate"):
        theory.calibrate(log()[:200])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faults": ["lek"]}, "Did you mean 'leak'"),
        ({"faults": []}, "list of names"),
        ({"faults": ["y1", "y1"]}, "twice"),
        ({"faults": FAULTS, "false_alarm": 5}, "probability"),
        ({"faults": FAULTS, "window": 0}, "window"),
    ],
)
def test_a_wrong_request_is_named(options, message):
    with pytest.raises(InputError, match=message):
        design_diagnoser(random_plant("ordinary"), NOISE, **options)


@pytest.mark.parametrize(("kind", "precision"), [("delays", "double"), ("timed", "float"), ("equations", "double")])
def test_the_exported_c_raises_the_same_alarms(kind, precision, tmp_path):
    diagnoser, log = example(kind)
    lmiobs.save(diagnoser, tmp_path / "watch.c", precision=precision, example=True)
    subprocess.run(["cc", *STRICT, "watch.c", "watch_main.c", "-lm"], cwd=tmp_path, check=True)
    steps = [np.diff(log["t"], prepend=log["t"][0])] if "t" in log else []
    rows = "".join(",".join(map(repr, row)) + "\n" for row in np.column_stack([log["y"], log["u"], *steps]).tolist())
    printed = subprocess.run([tmp_path / "a.out"], input=rows, text=True, capture_output=True, check=True).stdout
    expected, tolerance = diagnoser.run(**log).to_frame(), 1e-7 if precision == "double" else 1e-3
    assert_allclose(np.loadtxt(printed.splitlines(), delimiter=","), expected.astype(float), tolerance, tolerance)


def test_the_real_offsets_of_the_drive_are_found(command):  # noqa: F811
    healthy, pulses = (data_file(f"drive/{name}.csv.gz") for name in ("healthy", "pulses"))
    assert "healthy log" in command("design -o drive.json --calibrate", healthy, CASES / "drive.toml").err
    told = command("run drive.json -o alarms.csv --plot alarms.png", pulses).err
    log = pd.read_csv(pulses)
    starts, events = np.flatnonzero(np.diff(log.offset) > 0) + 1, lmiobs.load("drive.json").run(log).events()
    assert len(starts) == 25 and pd.read_csv("alarms.csv").alarm[starts + 10].all()
    assert len(events) <= len(starts) + 1 and f"in {len(events)} events" in told
    for start in starts:
        (event,) = (event for event in events if start <= event.start <= start + 10)
        assert event.size == {"voltage": pytest.approx(5, rel=0.1)}


def test_a_bias_that_is_added_to_the_real_cars_yaw_rate_is_found():
    kalman = lmiobs.design_from_file(Path(__file__).parent.parent / "designs" / "car_kalman.toml")
    log, noise = pd.read_csv(data_file("car/stint1.csv")), Noise([5e-4**2, 2e-3**2], [0.6**2, 5e-3**2])
    first, second = log[: len(log) // 2], log[len(log) // 2 :]
    faults = ["steer", "lateral_acceleration", "yaw_rate"]
    diagnoser = design_diagnoser(kalman.family, noise, faults, false_alarm=0.01, P0=1e-2).calibrate(first)
    biased = diagnoser.run(second.assign(yaw_rate=second.yaw_rate + 0.1))
    assert diagnoser.run(second).alarm.mean() < 0.05 and biased.alarm.mean() > 0.9
    assert biased.suspects[biased.alarm, 2].mean() > 0.97


@pytest.mark.parametrize(
    "plant",
    [
        Equations(
            "inflow = 0.5 * pump\nder(upper) = delay(inflow, 1.1) - 0.3 * sqrt(upper)\n"
            "der(lower) = 0.3 * sqrt(upper) - 0.3 * sqrt(lower)",
            states=["upper", "lower"], inputs=["pump"], outputs=["upper", "lower"],
        ).discretize(0.5),
        Equations(
            "next(upper) = upper + 0.2 * delay(pump, 2) + 0.05 * pump - 0.15 * sqrt(upper)\n"
            "next(lower) = lower + 0.15 * sqrt(upper) - 0.15 * sqrt(lower) + 0.01 * delay(pump, 2)",
            states=["upper", "lower"], inputs=["pump"], outputs=["upper", "lower"],
        ),
    ],
    ids=["continuous", "discrete"],
)  # fmt: skip
def test_an_actuator_of_a_nonlinear_plant_may_act_late(plant):
    noise, rng, pump = Noise(1e-6, 1e-5), np.random.default_rng(0), np.full(160, 0.6)
    fault = np.r_[np.zeros(80), rng.uniform(0, 0.4, 80)]
    y = plant.simulate(pump + fault, x0=[1, 1], noise=noise, seed=rng).y
    result = design_diagnoser(plant, noise, ["pump", "lower"], x0=[1, 1], P0=0.01).run(y, pump)
    assert not result.alarm[:80].any() and not result.status.any()
    assert result.suspects[100:].tolist() == [[True, False]] * 60
    assert result.size[-1, 0] == pytest.approx(0.2, abs=0.05)


def test_a_filter_that_goes_astray_on_a_healthy_plant_raises_no_alarm():
    """The input's effect vanishes at times. The filter that is blind to it then solves for it wrongly."""
    text = "next(a) = 0.5 * a + 0.3 * atan(u * b)\nnext(b) = 0.5 * b + 0.3 * cos(a - u)"
    plant, noise = Equations(text, states=["a", "b"], inputs=["u"], outputs=["a", "b"]), Noise(1e-2, 1e-2)
    log = plant.simulate(np.random.default_rng(0).normal(size=300), noise=noise, seed=1)
    assert not design_diagnoser(plant, noise, ["u", "a"], P0=1e-2).run(log.y, log.u).alarm.any()
