"""No gain and no refusal rests on a solver's word, and a certificate fails once anything is changed."""

import json
import os
import signal
import threading
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from lmiobs import (
    InfeasibleError,
    InputError,
    LmiobsWarning,
    Noise,
    NotEstimableError,
    Observer,
    SolverError,
    System,
    design_observer,
    load,
    save,
)
from lmiobs.design import observer_lmi
from lmiobs.design.sdp import interior_point
from lmiobs.design.solvers import solve_verified
from lmiobs.structure.explicit import explicit_form

from .plants import case, in_other_units, random_plant

REQUESTS = {
    "ordinary": lambda: design_observer(System([[1.1, 1e3], [0, 0.9]], C=[[1e-2, 0]]), decay=0.8, noise=Noise(1, 1)),
    "delays": lambda: design_observer(case("ma_cheng").system, decay=0.9, noise=Noise(1, 1), objective="hinf"),
    "a lag": lambda: design_observer(
        case("unknown_degree2").system, noise=Noise(1, 1), objective="hinf", region={"discs": [(0.1, 0.85)]}
    ),
}


@pytest.fixture(scope="module", params=REQUESTS)
def designed(request):
    return REQUESTS[request.param]()


def test_a_changed_certificate_fails(designed):
    certificate = designed.certificate
    assert certificate.verify() is True and 0 < certificate.margin < 1
    identity = np.eye(designed.order)
    for change in (
        {"decay": 0.99 * designed.spectral_radius},
        {"decay": np.nan},
        {"decay": -certificate.decay},
        {"bound": 0.9 * certificate.bound},
        {"bound": -certificate.bound},
        {"margin": 10 * certificate.margin},
        {"P": -certificate.P},
        {"P": 1.001 * certificate.P},
        {"P": 0 * identity, "Q": 0 * certificate.Q},
        {"P": -certificate.P, "Q": -certificate.Q},
        {"P": np.eye(9)},
        {"basis": 0 * identity},
        {"norm": None},
        {"noise_root": 2 * certificate.noise_root},
        {"discs": [(0.0, 1e-3, certificate.norm)]},
    ):
        assert replace(certificate, **change).verify() is False, change


def test_a_changed_gain_or_plant_fails(designed):
    observer, system = Observer.from_record(designed.system, designed.record()), designed.system
    assert observer.certificate.verify()
    observer.gain = designed.gain * (1 + 1e-9)
    assert not observer.certificate.verify()
    for name in "AC":
        changed = system.replace(**{name: {lag: 1.001 * M for lag, M in getattr(system.lagged, name).items()}})
        assert not Observer.from_record(changed, designed.record()).certificate.verify()


def test_a_bad_gain_fails_even_if_the_whole_record_is_rebuilt_for_it():
    good = design_observer(case("ma_cheng").system, decay=0.9)
    bad = Observer(good.system, good.form, 5 * good.gain, method="delay")
    bad.certificate = replace(good.certificate, _observer=bad)
    assert bad.spectral_radius > 1 and not bad.certificate.verify()


@pytest.mark.filterwarnings("ignore::lmiobs.LmiobsWarning")
@pytest.mark.parametrize("entry", ["K", "certificate/P", "certificate/Q", "certificate/decay", "certificate/bound"])
def test_a_changed_file_is_refused_or_fails(designed, entry, tmp_path):
    save(designed, path := tmp_path / "observer.json")
    assert load(path).certificate.verify()
    saved = json.loads(path.read_text())
    *outer, name = entry.split("/")
    table = saved[outer[0]] if outer else saved
    table[name] = (0.5 * np.array(table[name])).tolist()
    path.write_text(json.dumps(saved))
    try:
        assert not load(path).certificate.verify()
    except InputError as error:
        assert "damaged" in str(error) or "changed" in str(error)


def test_the_margin_does_not_depend_on_units():
    A, C, x = np.array([[1.1, 1], [0, 0.9]]), np.array([[1.0, 0]]), np.array([2.0**40, 2.0**-30])
    first, second = (
        design_observer(plant, decay=0.5) for plant in (System(A, C=C), System(x[:, None] * A / x, C=C / x))
    )
    assert second.certificate.verify() and min(first.certificate.margin, second.certificate.margin) > 0.1
    P = first.certificate.P * np.outer(1 / x, 1 / x)
    same = Observer(second.system, *_scaled(second, x[:, None] * first.gain), method="delay")
    assert replace(first.certificate, _observer=same, P=P, Q=P[None])._margin() == pytest.approx(
        first.certificate.margin
    )


def _scaled(observer, K):
    """The explicit form of an ordinary plant, and `K` in its units."""
    form = explicit_form(observer.system)
    return form, K / form.scales.states[:, None] * form.scales.outputs


def test_a_margin_that_is_only_rounding_is_not_accepted():
    observer = design_observer(System([[0.5]], C=np.zeros((0, 1))), decay=0.6)
    assert replace(observer.certificate, decay=0.5 + 1e-12, margin=1e-20).verify()
    assert not replace(observer.certificate, decay=np.nextafter(0.5, 1), margin=1e-20).verify()


@pytest.mark.parametrize("seed", range(24))
def test_no_undetectable_plant_gets_a_gain(seed):
    rng, lag = np.random.default_rng(seed), (0, 2, 20)[seed % 3]
    A, C, T = 0.4 * rng.normal(size=(4, 4)), rng.normal(size=(2, 4)), rng.normal(size=(4, 4))
    A[:, 0], C[:, 0] = [rng.choice([1, -1, 1 + 1e-6, 1.2]), 0, 0, 0], 0
    terms = {0: A} | ({lag: 0.05 * rng.normal(size=(4, 4)) * [0, 1, 1, 1]} if lag else {})
    system = System({i: T @ M @ np.linalg.inv(T) for i, M in terms.items()}, C=C @ np.linalg.inv(T))
    options = [{}, {"method": "delay"}, {"solver": "CLARABEL"}, {"noise": Noise(1, 1)}][seed % 4]
    with pytest.raises(NotEstimableError):
        design_observer(in_other_units(system, seed)[0], **options)


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
def test_a_fixed_mode_is_named(solver):
    with pytest.raises(NotEstimableError, match=r"mode 1\.2 of x1"):
        design_observer(System(np.diag([1.2, 0.5]), C=[[0, 1]]), solver=solver)
    slow = System(np.diag([0.9, 1.2]), C=[[0, 1]])
    assert design_observer(slow, solver=solver).spectral_radius == pytest.approx(0.9)
    with pytest.raises(InfeasibleError, match=r"this plant.*mode 0\.9 of x1"):
        design_observer(slow, decay=0.8, solver=solver)


def test_a_refusal_says_when_only_theorem_1_is_the_obstacle():
    with pytest.raises(InfeasibleError, match="Only the theorem is the obstacle"):
        design_observer(case("ma_cheng").system, decay=0.78, method="delay")
    with pytest.raises(InfeasibleError, match="Assumption 2"):
        design_observer(random_plant("late_fault", 0)[0], method="delay")
    with pytest.raises(InfeasibleError, match="no real number in common"):
        design_observer(System([[1.0]]), decay=0.3, region={"discs": [(0.8, 0.1)]})


@pytest.mark.parametrize("seed", range(16))
def test_theorem_1_is_refused_exactly_when_its_lmi_has_no_solution(seed):
    rng, n = np.random.default_rng(seed), 3
    shape = np.triu(np.ones((n, n))) if seed % 2 else 1
    A = {lag: 0.35 * rng.normal(size=(n, n)) * shape for lag in (0, 3)}
    C = {0: rng.normal(size=(1, n)), 3: np.zeros((1, n))}
    Q, slack = {lag: cp.Variable((n, n), symmetric=True) for lag in A}, cp.Variable()
    lmi = observer_lmi(A, C, Q, cp.Variable((n, 1)), 0.85)
    cp.Problem(cp.Maximize(slack), [lmi >> slack * np.eye(3 * n), cp.trace(Q[0] + Q[3]) == 1]).solve("CLARABEL")
    try:
        found = design_observer(in_other_units(System(A, C=C), seed)[0], decay=0.85, method="delay")
    except InfeasibleError:
        found = None
    assert (found is not None) == (slack.value > 1e-7)


class Panic(BaseException):
    """What a Rust panic looks like."""


def sabotage(monkeypatch, fault, solvers):
    solve = cp.Problem.solve

    def faulty(problem, solver, **options):
        if solver not in solvers:
            return solve(problem, solver=solver, **options)
        warnings.warn("Solution may be inaccurate.", stacklevel=1)
        os.write(2, b"thread panicked")
        if fault == "stops early":
            return solve(problem, solver="SCS", max_iters=1)
        if fault == "lies":
            for variable in problem.variables():
                variable.save_value(np.ones(variable.shape))
        elif fault != "finds nothing":
            raise {"raises": cp.SolverError, "panics": Panic, "is interrupted": KeyboardInterrupt}[fault]
        return None

    monkeypatch.setattr(cp.Problem, "solve", faulty)
    if "structured" in solvers:
        lie = fault == "lies"
        monkeypatch.setattr(interior_point, "minimise", lambda programme: np.ones(programme.size) if lie else None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", ["stops early", "raises", "panics", "lies", "finds nothing"])
def test_a_failing_solver_never_means_infeasible(fault, monkeypatch, capfd):
    system = case("descriptor_delay_unknown").system  # the Riccati route fails here, and the LMI is feasible
    sabotage(monkeypatch, fault, ["CLARABEL", "SCS"])
    assert design_observer(system, method="delay").certificate.verify()
    monkeypatch.undo()
    sabotage(monkeypatch, fault, ["CLARABEL", "structured"])
    assert design_observer(system, method="delay").certificate.verify()
    with pytest.raises(SolverError, match="CLARABEL"):
        design_observer(system, method="delay", solver="CLARABEL")
    monkeypatch.undo()
    sabotage(monkeypatch, fault, ["CLARABEL", "SCS", "structured"])
    with pytest.raises(SolverError) as caught:
        design_observer(system, method="delay")
    assert "infeasible" not in str(caught.value) and capfd.readouterr() == ("", "")
    assert design_observer(system).method == "stacked"


def test_an_interrupt_gets_through(monkeypatch):
    sabotage(monkeypatch, "is interrupted", ["CLARABEL"])
    with pytest.raises(KeyboardInterrupt):
        design_observer(System([[1.2]]), solver="CLARABEL")


@pytest.mark.skipif(os.name != "posix", reason="sends itself SIGINT")
def test_an_interrupt_that_scs_catches_gets_through():
    X, A = cp.Variable((10, 10), symmetric=True), np.random.default_rng(0).normal(size=(10, 10)) / 5
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X - A @ X @ A.T >> np.eye(10)])
    problem.get_problem_data("SCS")
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    endless = {"SCS": ({"eps": 0.0, "max_iters": 10**9},)}
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_verified(problem, lambda: None, "a test", ["SCS"], endless, seconds=20)
    finally:
        timer.cancel()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": 1.5}, "at most 1"),
        ({"decay": 0}, "above 0"),
        ({"decay": "fast"}, "decay"),
        ({"objective": "h2"}, "Give noise"),
        ({"objective": "h_inf", "noise": Noise(1, 1)}, "Did you mean 'hinf'"),
        ({"noise": 0.1}, "lmiobs.Noise"),
        ({"method": "stack"}, "Did you mean 'stacked'"),
        ({"solver": "clarabell"}, "Did you mean 'CLARABEL'"),
        ({"solver": "OSQP"}, "cannot solve this kind"),
        ({"region": [(0, 1)]}, "mapping"),
        ({"region": {"disks": []}}, "Did you mean 'discs'"),
        ({"region": {"discs": [(0, -1)]}}, "radius above 0"),
        ({"region": {"discs": [(0.1j, 0.5)]}}, "real axis"),
        ({"region": {"damping": 1}}, "below 1"),
        ({"x0": [1, 2, 3]}, "x0"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(InputError, match=message):
        design_observer(System([[1.2]]), **options)


def test_a_continuous_plant_and_a_huge_lmi_are_refused():
    with pytest.raises(InputError, match="Give rate.*discretise"):
        design_observer(System([[1.0]], dt=0), decay=0.5)
    with pytest.raises(InputError, match=r"GiB.*Leave out solver="):
        design_observer(System(0.5 * np.eye(150)), solver="CLARABEL")


def test_a_best_gain_that_never_corrects_is_pointed_out():
    with pytest.warns(LmiobsWarning, match="hardly decays"):
        design_observer(System([[1.0]]), noise=Noise(0, 1))
