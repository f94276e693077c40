import numpy as np
import pytest

import pbkn
from tests.systems import ROBOT


def test_the_noise_has_each_trajectorys_covariance():
    F, Q = np.array([[0.5, 0.2], [0, 0.7]]), np.array([[2, 0.8], [0.8, 1]])
    ss = pbkn.StateSpace.linear(F, [[1, -1]], Q=Q)
    data = pbkn.simulate(ss, trajectories=2, steps=8000, R=[[[1]], [[9]]])
    x, y = data.truth.values, data.observed.values[..., 0]
    np.testing.assert_allclose(np.cov((x[0, 1:] - x[0, :-1] @ F.T).T), Q, atol=0.1)
    np.testing.assert_allclose((y - x @ [1, -1]).var(axis=1), [1, 9], rtol=0.06)


def test_the_start_lies_one_step_before_the_first_row():
    ss = pbkn.models.constant_velocity(["x"], dt=0.5, Q=0.0, R=1.0)
    data = pbkn.simulate(ss, trajectories=1, steps=2, initial_state=[1, 2])
    np.testing.assert_allclose(data.truth[0], [[2, 2], [3, 2]])


def test_what_is_missing_is_named():
    with pytest.raises(pbkn.PbknError, match="needs Q"):
        pbkn.simulate(pbkn.models.canonical(), trajectories=1, steps=2)
    with pytest.raises(pbkn.PbknError, match="controls"):
        pbkn.simulate(ROBOT, trajectories=1, steps=2)
    with pytest.raises(pbkn.PbknError, match="limit"):
        pbkn.simulate(ROBOT, trajectories=10**6, steps=10**6)
