"""What a user asks of the gain, through `observer_problem`, holds for the observer that is returned."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from lmiobs import Noise, System
from lmiobs.design import observer_problem

CART = System([[1, 0.1], [0, 1]], C=np.eye(2))
NOISE = Noise(1e-4, 1e-2)


@pytest.mark.parametrize("objective", ["h2", "hinf"])
def test_a_sensor_that_is_left_out_of_the_gain_is_left_out_of_the_estimate(objective):
    lmi = observer_problem(CART, decay=0.8, noise=NOISE, objective=objective)
    lmi.constraints.append(lmi.W[:, 1] == 0)
    observer = lmi.solve()
    assert observer.certificate.verify()
    assert_array_equal(observer.run([[0, 0], [0, 1], [0, 0]]).x, 0)
    assert observer.run([[0, 0], [1, 0]]).x[1, 0] > 0.1
