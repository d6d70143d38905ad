"""What a user asks of the gain, through `observer_problem`, holds for the observer that is returned."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lmiobs import Family, LmiobsWarning, Noise, Parameter, SolverError, System, design_observer
from lmiobs.design import observer_problem

CART = System([[1, 0.1], [0, 1]], C=np.eye(2))
NOISE = Noise(1e-4, 1e-2)
CARTS = Family(lambda a: System([[1, a], [0, 1]], C=np.eye(2)), parameters={"a": Parameter([0.1, 0.2, 0.3])})
pytestmark = pytest.mark.filterwarnings("error::lmiobs.LmiobsWarning")


@pytest.mark.parametrize("objective", ["h2", "hinf"])
def test_a_sensor_that_is_left_out_of_the_gain_is_left_out_of_the_estimate(objective):
    lmi = observer_problem(CART, decay=0.8, noise=NOISE, objective=objective)
    lmi.constraints.append(lmi.W[:, 1] == 0)
    observer = lmi.solve()
    assert observer.certificate.verify()
    assert_array_equal(observer.run([[0, 0], [0, 1], [0, 0]]).x, 0)
    assert observer.run([[0, 0], [1, 0]]).x[1, 0] > 0.1
    alone = design_observer(CART.replace(C=[[1, 0]]), decay=0.8, noise=NOISE, objective=objective, solver="CLARABEL")
    assert observer.certificate.bound == pytest.approx(alone.certificate.bound, rel=0.02)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_zeros_and_ties_of_the_gain_carry_over_in_any_units(unit):
    plant = System([[1, 0.1 / unit], [0.02 * unit, 0.9]], C=np.diag([1, 1 / unit]))
    noise = Noise([1e-4, 1e-4 * unit**2], 1e-2)
    apart = observer_problem(plant, decay=0.8, noise=noise, estimate=None)
    apart.constraints += [apart.P[0, 1] == 0, apart.W[0, 1] == 0, apart.W[1, 0] == 0]
    observer = apart.solve()
    assert_array_equal([observer.gain != 0, observer.correction != 0], [np.eye(2)] * 2)
    tied = observer_problem(plant, decay=0.95, noise=noise)
    tied.constraints.append(tied.W[:, 0] == tied.W[:, 1])
    assert_allclose(*tied.solve().correction.T, rtol=1e-5)


def test_an_unknown_input_does_not_take_the_sensor_either():
    plant = System(np.diag([0.9, 0.8]), C=[[1, 0], [0, 1], [1, 1]], Df=[[1], [0], [0]])
    lmi = observer_problem(plant, noise=NOISE)
    lmi.constraints.append(lmi.W == 0)
    estimate = lmi.solve().run([[0, 1, 1], [0, 1, -1]])
    assert_allclose(np.hstack([estimate.x, estimate.f]), 0, atol=1e-12)


def test_a_constraint_that_m_does_not_follow_is_announced():
    lmi = observer_problem(System(0.1), noise=Noise(1, 1))
    lmi.constraints.append(lmi.W <= 0.1 * lmi.P)
    with pytest.warns(LmiobsWarning, match="constrain the problem's M"):
        assert lmi.solve().correction > 0.4
    lmi.constraints.append(lmi.M <= 0.1)
    observer = lmi.solve()
    assert_allclose([observer.correction, lmi.M.value], 0.1, rtol=1e-5)
    assert_allclose(observer.step(1.0).x, 0.1, rtol=1e-5)


@pytest.mark.parametrize("gaps", [0, 1])
def test_a_family_takes_constraints_on_its_tables(gaps):
    lmi = observer_problem(CARTS, decay=0.9, noise=NOISE, gaps=gaps)
    assert lmi.W.shape == lmi.M.shape == (gaps + 1, 3, 2, 2)
    lmi.constraints += [lmi.W[..., 1] == 0, lmi.W[0, 0] == lmi.W[0, 1]]
    with pytest.warns(LmiobsWarning, match="M too"):  # which has the zeros, but is not the same for two members
        observer = lmi.solve()
    assert observer.certificate.verify() and not (observer.gain[..., 1].any() or observer.correction[..., 1].any())
    assert_allclose(observer.gain_at(a=0.1), observer.gain_at(a=0.2), rtol=1e-5)
    assert_allclose(lmi.P.value @ observer.gain, lmi.W.value, atol=1e-9 * np.abs(lmi.W.value).max())
    assert_allclose(lmi.M.value, observer.correction, atol=1e-12)


def test_a_familys_problem_as_it_stands_gives_the_designs_bound():
    lmi = observer_problem(CARTS, noise=NOISE)
    lmi.problem.solve("CLARABEL", canon_backend="SCIPY")
    assert lmi.observer().certificate.bound == pytest.approx(
        design_observer(CARTS, noise=NOISE).certificate.bound, 1e-3
    )


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_an_answer_that_breaks_an_added_constraint_is_not_returned(unit):
    lmi = observer_problem(System(1.1, C=1 / unit), decay=0.8)
    lmi.problem.solve("CLARABEL")
    lmi.constraints.append(cp.abs(lmi.W) <= 0.99 * np.abs(lmi.W.value))
    with pytest.raises(SolverError):
        lmi.observer()
