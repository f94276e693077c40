"""Models as filterpy's users write them."""

import math
import pickle

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import pbkn
from pbkn.statespace.model import system_of
from tests.systems import quick_fit, random_covariance

NAMES = {"states": ["a", "b", "c"], "observations": ["p", "q"], "inputs": ["v"], "dt": 0.2}
START = np.array([1.0, 0.5, 0.3])


def with_math(x, u, dt):
    a, b, heading = x
    return [a + dt * u[0] * math.cos(heading), b + dt * u[0] * math.sin(heading), heading + dt]


def into_zeros(x, u, dt):
    F = np.zeros((3, 3))
    F[0, :2], F[1, 1], F[2, 2] = [1, dt], 0.9, np.cos(x[0])
    moved = F @ x
    moved[1] += dt * u[0]
    return moved


def in_columns(x, u, dt):
    return x + dt * np.array([[x[1, 0]], [-np.sin(x[0, 0])], [u[0, 0]]])


def with_branches(x, u, dt):
    drag = np.where(x[1] > 0.4, 0.5, 0.1) * x[1] if x[0] < 1.5 else 0.0
    return np.array([x[0] + dt * x[1], x[1] + dt * (np.clip(u[0], -0.5, 0.5) - drag), max(x[2], 0)])


def implicit(x, u, dt):
    return [brentq(lambda a: a + dt * a**3 - x[0] - dt * u[0], -99, 99, xtol=1e-15), x[1], x[2]]


def radar(x):
    east, north = np.ravel(x)[:2] + 3
    return np.array([np.linalg.norm([east, north]), math.atan2(north, east)])


def slope(function, at):
    return np.transpose([function(at + d) - function(at - d) for d in 1e-6 * np.eye(3)]) / 2e-6


def assert_equals_filterpy(ss, f):
    controls = np.random.default_rng(0).normal(0.5, 0.5, (25, 1))
    data = pbkn.simulate(ss, trajectories=1, steps=25, controls=controls, initial_state=START)
    filt, oracle = pbkn.fit(ss, data, method="ekf"), ExtendedKalmanFilter(3, 2)
    oracle.x, oracle.P, oracle.R = data.initial_state.values[0], ss.initial_covariance, ss.R
    found, shape = filt.predict(data).isel(trajectory=0), (-1, 1) if f is in_columns else -1
    for step, (y, u) in enumerate(zip(data.observed.values[0], controls, strict=True)):

        def moved(x, u=u):
            return np.ravel(f(x.reshape(shape), u.reshape(shape), 0.2))

        F = slope(moved, oracle.x)
        oracle.x, oracle.P = moved(oracle.x), F @ oracle.P @ F.T + ss.Q
        oracle.update(y, lambda x: slope(radar, x), radar)
        assert_allclose(found.estimate[step], oracle.x, atol=1e-5)
        assert_allclose(found.covariance[step], oracle.P, atol=1e-5)
    return filt, data


def model(f):
    rng = np.random.default_rng(1)
    noise = {"Q": 0.01 * random_covariance(rng, 3), "R": 0.05 * random_covariance(rng, 2)}
    return pbkn.StateSpace.from_numpy(f, radar, **NAMES, **noise, initial_covariance=0.1)


@pytest.mark.parametrize("f", [with_math, into_zeros, in_columns, with_branches])
def test_ekf_gives_filterpys_numbers_and_needs_no_code_afterwards(f, tmp_path):
    filt, data = assert_equals_filterpy(model(f), f)
    filt.save(tmp_path / "filter")
    found = pbkn.load(tmp_path / "filter").predict(data, backend="compiled")
    assert_allclose(found.estimate, filt.predict(data, backend="torch").estimate)
    assert (math.__name__, np.__name__, type(math)) == ("math", "numpy", type(pickle))


def test_what_cannot_be_traced_runs_and_fits_with_one_warning():
    with pytest.warns(pbkn.PbknWarning, match=r"test_from_numpy.py, line \d+") as said:
        ss = model(implicit)
        _, data = assert_equals_filterpy(ss, implicit)
        found = quick_fit(ss, data, 2, method="ekf_tuned").predict(data)
    assert len(said) == 1
    assert pbkn.score(found, data).rmse < 1


def test_a_function_that_fails_or_has_another_size_is_named():
    with pytest.raises(pbkn.PbknError, match=r"f failed.*IndexError"):
        model(lambda x: x[7])
    with pytest.raises(pbkn.PbknError, match="f returned 2 values"):
        model(lambda x: x[:2])


def plain_model(function):
    """It observes `function` of its one state."""
    return pbkn.StateSpace.from_numpy(
        [[1]], lambda x: function(x[0]), states=["a"], observations=["p"], Q=0.1, R=0.1
    )


@pytest.mark.parametrize(
    ("function", "at"),
    [
        (lambda a: math.hypot(a, 2, 3), 4.0),
        (lambda a: math.log(a, 10), 4.0),
        (lambda a: math.sqrt(a**2 - 100), 12.0),
        (lambda a: math.asin(a), 0.5),
        (lambda a: 2 * a if isinstance(a, float) else a, 4.0),
        (lambda a: np.arccos(a) if abs(a) < 1 else a, 4.0),
        (lambda a: np.log10(a) if a > 0.1 else a, 0.0),
        (lambda a: np.exp(a) if a < 1 else a, 800.0),
        (lambda a: a**-2 if a > 0.1 else a, 0.0),
    ],
)
def test_values_and_slopes_of_maths_other_forms_and_beside_a_branch_that_is_undefined(function, at):
    ss = plain_model(function)
    x, dt = torch.tensor([[at]]).double(), torch.ones(1, 1).double()
    y, H = system_of(ss).observation(x, x[:, :0], dt)
    assert y.item() == pytest.approx(function(at))
    assert H.item() == pytest.approx((function(at + 1e-6) - function(at - 1e-6)) / 2e-6)
    data = pbkn.dataset(ss, observed=[[function(at)]], initial_state=[at])
    found = pbkn.fit(ss, data, method="ekf").predict(data, backend="compiled")
    assert found.estimate.item() == pytest.approx(at)


def test_a_wrong_record_is_noticed_in_a_function_that_is_not_defined_everywhere():
    def slant(a):
        try:
            floor = math.sqrt(a - 9)
        except ValueError:
            floor = 1.0
        return np.sqrt(a - 0.8) + floor

    with pytest.warns(pbkn.PbknWarning, match="other values when it is traced"):
        plain_model(slant)


def test_parameters_are_learned():
    def spring(value):
        return pbkn.StateSpace.from_numpy(
            lambda x, dt, k: [x[0] + dt * x[1], x[1] - dt * k * math.sin(x[0])],
            [[1, 0]],
            states=["angle", "rate"],
            observations=["seen"],
            parameters={"k": value},
            dt=0.05,
        )

    data = pbkn.simulate(spring(4.0), trajectories=8, steps=60, Q=1e-4, R=0.01)
    filt = pickle.loads(pickle.dumps(quick_fit(spring(2.5), data, None, method="ekf_tuned")))
    assert filt.parameters.k.item() == pytest.approx(4.0, rel=0.03)


def test_the_learned_noise_goes_back_into_filterpy():
    F, B, Q = [[1, 0.5], [0, 0.9]], [[0.0], [0.5]], [[0.02, 0.01], [0.01, 0.05]]
    ss = pbkn.StateSpace.linear(F, [[1, 0]], B=B, inputs=["thrust"])
    controls = np.sin(np.arange(100) / 5)[:, None]
    data = pbkn.simulate(ss, trajectories=40, steps=100, Q=Q, R=2.0, controls=controls)
    filt = quick_fit(ss, data, None, method="ekf_tuned")
    assert_allclose(filt.noise.R, [[2.0]], rtol=0.15)
    assert_allclose(filt.noise.Q[1, 1], 0.05, rtol=0.3)
    own = KalmanFilter(2, 1, 1)
    own.x = data.initial_state.values[0]
    own.F = np.array(F)
    own.B = np.array(B)
    own.H = np.eye(1, 2)
    own.Q, own.R = filt.noise.Q.values, filt.noise.R.values
    for y, u in zip(data.observed.values[0], controls, strict=True):
        own.predict(u), own.update(y)
    found = filt.predict(data).isel(trajectory=0, step=-1)
    assert_allclose(found.estimate, own.x, atol=1e-6)
    assert_allclose(found.covariance, own.P, atol=1e-6)
