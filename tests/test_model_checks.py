"""Models are checked and copied once, and a wrong one is refused with its cause."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from lmiobs import (
    Bounds,
    InputError,
    LmiobsWarning,
    Noise,
    NotEstimableError,
    System,
    design_kalman,
    design_mhe,
    design_predictor,
)

I2 = np.eye(2)


@pytest.mark.parametrize(
    "store",
    [
        *(lambda M, kind=kind: M.astype(kind) for kind in ("uint8", "int16", ">f8", ">i4", "float32")),
        scipy.sparse.csc_matrix,
        scipy.sparse.dok_array,
        np.asfortranarray,
        np.ndarray.tolist,
    ],
)
def test_any_storage_gives_the_same_as_float64(store):
    A, C, y = np.array([[0.0, 200], [1, 0]]), np.array([[200.0, 0]]), np.array([[1.0], [200], [3]])
    expected = design_kalman(System(A, C=C), Noise(200 * I2, 1)).run(y)
    assert_array_equal(
        design_kalman(System(store(A), C=store(C)), Noise(store(200 * I2), 1)).run(store(y)).x, expected.x
    )


def test_a_model_keeps_its_own_read_only_copy():
    A = 0.5 * I2
    system = System(A)
    A[0, 0] = 9
    assert system.A[0, 0] == 0.5
    with pytest.raises(ValueError, match="read-only"):
        system.A[0, 0] = 9
    with pytest.raises(AttributeError, match="cannot be changed"):
        system.A = A


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_rounding_in_a_covariance_is_accepted_and_more_is_not(scale):
    Q = Noise(scale * np.array([[2, 1 + 4.5e-16], [1, 2]]), 1).Q
    assert_array_equal(Q, Q.T)
    for wrong, message in (
        ([[1, 5], [0, 1]], "not symmetric"),
        ([[1, 2], [2, 1]], "semidefinite"),
        ([1, -1], "negative"),
    ):
        with pytest.raises(InputError, match=message):
            Noise(scale * np.array(wrong), 1)
    with pytest.raises(InputError, match="semidefinite"):
        Noise([[1e12 * scale, 2 * scale], [2 * scale, 1e-12 * scale]], 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: System([[1, 2], [3]]), "rows of equal length"),
        (lambda: System([[1, 2, 3], [4, 5, 6]]), "must be square"),
        (lambda: System([[1, np.nan], [0, 1]]), r"A\[0, 1\] is nan"),
        (lambda: System(I2, [[1, 2]]), r"B has shape \(1, 2\).*transpose"),
        (lambda: System(I2, C=[1, 2, 3]), "a column per state"),
        (lambda: System(I2, [1, 2], D=np.ones((2, 2))), "the columns of B"),
        (lambda: System({0: I2, 1: np.eye(3)}), r"A\[1\] has shape"),
        (lambda: System(0.9, C={1.5: 1}), "whole samples"),
        (lambda: System({-1: 1}), "zero or more"),
        (lambda: System({10**9: 1}), "past the limit"),
        (lambda: System(scipy.sparse.eye_array(10**6)), "past the limit"),
        (lambda: System(I2, Bf={1: I2}), "cannot have lags"),
        (lambda: System(I2, states=["a"]), "1 names"),
        (lambda: System(I2, states=["a", "a"]), "twice"),
        (lambda: System(1, 1, inputs="a", outputs="a"), "both inputs and outputs"),
        (lambda: System(I2, operating_point={"X": 1}), "Did you mean 'x'"),
        (lambda: System(1, dt=-1), "sample time"),
        (lambda: Noise(1, 1, 2), "semidefinite"),
        (lambda: Noise(np.inf, 1), "Q is inf"),
        (lambda: Bounds(x=(1, 0)), "no room"),
        (lambda: Bounds(x=5), "pair"),
        (lambda: Bounds(x=(0, np.nan)), "is nan"),
        (lambda: Bounds(x=(0, 1), soft={"w": 1}), "has no bounds"),
        (lambda: Bounds(x=(0, 1), soft={"x": 0}), "positive"),
        (lambda: design_kalman(System(1, dt=0), Noise(1, 1)), "Discretise it"),
        (lambda: design_kalman(System(1), (1, 1)), "lmiobs.Noise"),
        (lambda: design_kalman(System(I2), Noise(1, 1), x0=[1, 2, 3]), "x0 has shape"),
        (lambda: design_kalman(System(I2), Noise(1, 1), P0=[[1, np.inf], [np.inf, 1]]), "diagonal only"),
        (lambda: design_kalman(System(1), Noise(1, 1), lag=1.5), "whole number"),
        (lambda: design_kalman(System(1), Noise(1, 1), lag=10**7), "past the limit"),
    ],
)
def test_a_wrong_model_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("design", [design_kalman, design_predictor, lambda *model: design_mhe(*model, horizon=3)])
def test_an_undetectable_plant_gets_the_reason(design):
    with pytest.raises(NotEstimableError, match=r"1\.2") as caught:
        design(System(np.diag([1.2, 0.5]), C=[0, 1]), Noise(1, 1))
    assert "x1" in str(caught.value) and caught.value.fixed_modes == pytest.approx([1.2])


def test_defaults_follow_a_replaced_matrix():
    system = System(I2, [1, 0], states=["a", "b"]).replace(Bw=[0, 1], C=[1, 0])
    assert (system.Dw.shape, system.D.shape, system.outputs, system.states) == ((1, 1), (1, 1), ("y1",), ("a", "b"))


def test_an_operating_point_without_its_outputs_is_reported():
    with pytest.warns(LmiobsWarning, match='Give "y" too'):
        System(I2, operating_point={"x": [20, 0]})
