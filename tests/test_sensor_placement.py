"""`place_sensors` is near an exhaustive search, and its bound is that of the LMI and never above the best."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from lmiobs import LmiobsError, Noise, NotEstimableError, System, design_kalman, steady_state
from lmiobs.design.sensors import place_sensors, search

from .test_command_line import command  # noqa: F401 (a fixture)

KINDS = ["ordinary", "unstable", "descriptor", "index 2", "unknown", "late unknown", "delay", "correlated", "exact"]


def random_problem(kind, seed, p=7):
    """Sensors that each read one or two states, so that some choices give no estimator, or another lag."""
    rng, n = np.random.default_rng(seed), 5
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.6)
    A *= (1.15 if kind == "unstable" else 0.9) / max(np.abs(np.linalg.eigvals(A)).max(), 0.3)
    C = np.eye(n)[np.arange(p) % n] + rng.normal(size=(p, n)) * (rng.random((p, n)) < 0.15)
    plant, R, S = {"A": A, "C": C}, np.diag(10 ** rng.uniform(-2, 0, p)), None
    if kind in ("descriptor", "index 2"):
        A[3:], A[:3, 3:] = np.eye(n)[3:], rng.normal(size=(3, 2))
        plant["E"] = np.diag([1.0, 1, 1, 0, 0])
        plant["E"][3, 4] = kind == "index 2"
        A[3, :3] = rng.normal(size=3) / 5
    elif kind in ("unknown", "late unknown"):
        plant["Bf"] = rng.normal(size=n) if kind == "unknown" else np.eye(n)[0]
    elif kind == "delay":
        plant |= {"A": {0: 0.7 * A, 2: 0.1 * rng.normal(size=(n, n))}, "C": {0: C * (np.arange(p) > 1)[:, None], 1: C}}
    elif kind == "correlated":
        R, S = R + 0.05, np.outer(np.eye(n)[0], np.full(p, 0.05))
    elif kind == "exact":
        R[0, 0] = 0
    return plant, 10 ** rng.uniform(-1, 0, n), R, S


def rms_of(plant, Q, R, S, rows, L):
    """By the public steady filter, for a plant that is built anew."""
    rows, C = list(rows), plant["C"]
    C = {lag: M[rows] for lag, M in C.items()} if isinstance(C, dict) else C[rows]
    noise = Noise(Q, R[np.ix_(rows, rows)], None if S is None else S[:, rows])
    try:
        return np.sqrt(np.trace(L @ steady_state(design_kalman(System(**plant | {"C": C}), noise)).covariance @ L.T))
    except LmiobsError:
        return np.inf


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", KINDS)
def test_it_is_near_the_best_and_its_bound_is_never_above_that(kind, seed, monkeypatch):
    plant, Q, R, S = problem = random_problem(kind, seed)
    count, L = 2 + seed, np.eye(5)[: 5 - 3 * seed]
    best = min(rms_of(*problem, rows, L) for rows in combinations(range(7), count))
    for few, margin in ((2000, 1e-6), (20, 0.02)):  # all choices, and then greedily
        monkeypatch.setattr(search, "_FEW", few)
        placement = place_sensors(System(**plant), Noise(Q, R, S), count, estimate=L)
        assert 0 < placement.lower_bound <= best * (1 + 1e-9) and placement.rms <= best * (1 + margin)
    covariance = steady_state(design_kalman(placement.system, placement.noise)).covariance
    assert placement.rms == pytest.approx(np.sqrt(np.trace(L @ covariance @ L.T))) and len(placement.outputs) == count


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_the_optimum_of_the_lmi(seed):
    import cvxpy as cp

    plant, Q, R, _ = random_problem("unstable", seed)
    A, C, W = plant["A"], plant["C"], np.diag(1 / Q)
    Y, shares = cp.Variable((5, 5), symmetric=True), cp.Variable(7, bounds=[0, 1])
    gained = C.T @ cp.diag(shares / np.diag(R)) @ C
    inequality = cp.bmat([[W - Y + gained, W @ A], [A.T @ W, Y + A.T @ W @ A]])
    constraints = [inequality + inequality.T >> 0, cp.sum(shares) == 3, shares[1] == 1]
    optimum = cp.Problem(cp.Minimize(cp.matrix_frac(np.eye(5), Y)), constraints).solve("CLARABEL")
    placement = place_sensors(System(**plant), Noise(Q, R), 3, keep=["y2"])
    assert placement.lower_bound == pytest.approx(np.sqrt(optimum), rel=2e-3) and "y2" in placement.outputs


@pytest.mark.parametrize("kind", ["descriptor", "unknown"])
def test_units_change_nothing(kind):
    plant, Q, R, _ = random_problem(kind, 3)
    x, y = (10 ** np.random.default_rng(0).uniform(-6, 6, size) for size in (5, 7))
    scaled = plant | {"A": plant["A"] / x, "E": plant.get("E", np.eye(5)) / x, "C": y[:, None] * plant["C"] / x}
    first = place_sensors(System(**plant), Noise(Q, R), 3)
    second = place_sensors(System(**scaled), Noise(Q, R * np.outer(y, y)), 3, estimate=np.diag(1 / x))
    assert first.outputs == second.outputs
    assert (first.rms, first.lower_bound) == pytest.approx((second.rms, second.lower_bound), rel=1e-3)


WALKS = System(np.diag([1, 1, 0.5]), states=["a", "b", "c"], outputs=["on_a", "on_b", "on_c"])


def test_only_what_is_estimated_needs_a_sensor():
    with pytest.raises(NotEstimableError, match="no choice of 1"):
        place_sensors(WALKS, Noise(1, 1), 1)
    placement = place_sensors(WALKS, Noise(1, 1), 1, estimate=["b"])
    assert placement.outputs == ("on_b",) and placement.rms**2 == pytest.approx((np.sqrt(5) - 1) / 2)


def test_it_prints_and_plots_what_each_sensor_buys():
    placement = place_sensors(WALKS, Noise([1, 2, 1], 1), 3)
    *_, first, _, last = repr(placement).splitlines()
    assert first.count("no estimator") == 2 and last.split()[:2] == ["on_c", f"{placement.rms:.4g}"]
    assert placement.plot().axes[0].patches[2].get_width() == placement.rms == pytest.approx(placement.lower_bound)


@pytest.mark.parametrize(
    ("plant", "noise", "options", "message"),
    [
        (WALKS, Noise(1, 1), {"count": 4}, "has 3 outputs"),
        (WALKS, Noise(1, 1), {"count": 1, "keep": ["on_a", "on_b"]}, "count includes"),
        (WALKS, Noise(1, 1), {"count": 2, "keep": ["on_d"]}, "Did you mean"),
        (WALKS.replace(dt=0), Noise(1, 1), {"count": 2}, "Discretise"),
        (WALKS, Noise([0, 1, 1], 1), {"count": 2}, "No noise reaches"),
        (System(np.eye(2), C=[[1, 0], [2, 0]]), Noise(1, 1), {"count": 1}, "not detectable"),
    ],
)
def test_what_cannot_be_done_is_named(plant, noise, options, message):
    with pytest.raises(LmiobsError, match=message):
        place_sensors(plant, noise, **options)


def test_the_command(command):  # noqa: F811
    Path("grid.toml").write_text(command("example power_grid").out)
    printed = command("sensors grid.toml --count 1 --estimate rotor_3 --plot sensors.png").out
    assert printed.startswith("1 of 2 sensors") and "phasor_3" in printed and Path("sensors.png").exists()
    assert "has 2 outputs" in command("sensors grid.toml --count 3", status=2).err
