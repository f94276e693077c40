"""With its network idle, a member is a Kalman filter on the enlarged state."""

import numpy as np
import pytest
import torch
from filterpy.kalman import ExtendedKalmanFilter, rts_smoother
from numpy.testing import assert_allclose

import pbkn
from pbkn.inference.program.guide import draw_members
from tests.systems import quick_fit, with_parts

SS = pbkn.models.constant_velocity(["x"], dt=0.5, Q=[0.02, 0.05], R=1.0)
CASES = [
    (),
    ("push", "drift", "damping"),
    ("delay", "drift"),
    ("push", "drift", "damping", "delay"),
]


@pytest.fixture(scope="module")
def untrained():
    """Its constants are far from their first values, and its network is as it was built."""
    filt = quick_fit(SS, pbkn.simulate(SS, trajectories=8, steps=12), steps=0, folds=2)
    method, generator = filt._fitted.method, torch.Generator().manual_seed(0)
    for part in (method.noise, method.push, method.drift, method.delay):
        for value in part.parameters():
            value += 0.4 * torch.randn(value.shape, generator=generator, dtype=torch.float64)
    method.damping.log_rate.fill_(-2.0)
    method.damping.log_reach.fill_(50.0)  # the reach acts on the report alone
    return filt._with(left_out=None)


@pytest.fixture(scope="module")
def track():
    rng = np.random.default_rng(0)
    y, steps = rng.normal(size=(15, 1)).cumsum(0), np.r_[0.5, rng.uniform(0.2, 0.7, 14)]
    y[5:8] = np.nan
    return pbkn.dataset(SS, observed=[y], time=[steps.cumsum()], initial_state=[[0.3, -0.5]])


def constants(method, members):
    """Those of the last member, as plain numbers. A part that is not in use has zeros."""
    member = method.member(draw_members(method, members, seed=0))
    names = ("push", "push_rate", "drift", "drift_rate", "delay", "damping")
    found = {name: float(member[name][-1, -1]) if name in member else 0.0 for name in names}
    return found | {
        "Q": method.noise.Q(member)[-1].numpy(),
        "R": method.noise.R(member)[-1].numpy(),
        "start": member["given_variance"][-1].numpy(),
        "resting_speed": float(method.scales.centre[1]),
    }


def kalman_filter(c, track):
    """Of position, speed, push and drift: x, P, and the F and Q that led there, at each row."""
    oracle, rows, gap = ExtendedKalmanFilter(4, 1), [], 0.0
    oracle.x = np.r_[track.initial_state.values[0], 0, 0]
    oracle.P, oracle.R = np.diag([*c["start"], 1, 1]), c["R"]
    delay = c["delay"] * SS.dt
    H = np.array([[1, -delay, 0, c["drift"]]])
    for y, dt in zip(track.observed.values[0], np.diff(track.time[0], prepend=0), strict=True):
        steps, speed = dt / SS.dt, oracle.x[1]
        D, a, b = np.exp(-steps * np.array([c["damping"], c["push_rate"], c["drift_rate"]]))
        D = D if gap > 0.9 else 1.0  # damping sets in once a reading has been missed
        gap = gap + steps if np.isnan(y).all() else 0.0
        oracle.F = np.diag([1, D, a, b])
        oracle.F[0, 1], oracle.F[1, 2] = dt, c["push"] * steps
        oracle.Q = np.diag([0, 0, 1 - a**2, 1 - b**2])
        oracle.Q[:2, :2] = c["Q"] * steps
        oracle.predict()
        oracle.x[1] += (1 - D) * c["resting_speed"]
        if np.isfinite(y).all():
            # The sensor looks back along this step's path, which had the speed before the step.
            expected = oracle.x[0] - delay * speed + c["drift"] * oracle.x[3]
            oracle.update(y, lambda _: H, lambda _, expected=expected: np.array([expected]))
        rows.append((oracle.x.copy(), oracle.P.copy(), oracle.F, oracle.Q))
    return [np.array(each) for each in zip(*rows, strict=True)]


@pytest.mark.parametrize("parts", CASES, ids="-".join)
def test_a_member_equals_filterpy(untrained, track, parts):
    filt = with_parts(untrained, {*parts, "network"})
    x, P, *_ = kalman_filter(constants(filt._fitted.method, 1), track)
    for backend in ("compiled", "torch"):
        found = filt.predict(track, members=1, backend=backend).isel(trajectory=0)
        assert_allclose(found.estimate, x[:, :2], atol=1e-9)
        assert_allclose(found.covariance, P[:, :2, :2], atol=1e-9)


def test_a_member_of_the_second_fold_has_that_folds_constants(untrained, track):
    filt = with_parts(untrained, CASES[-1])
    x, P, *_ = kalman_filter(constants(filt._fitted.method, 2), track)
    found = filt.sample(track, draws=2).isel(chain=0, trajectory=0)
    assert_allclose(found.member_estimate[1], x[:, :2], atol=1e-9)
    assert_allclose(found.member_covariance[1], P[:, :2, :2], atol=1e-9)
    assert abs(found.member_estimate.diff("draw")).max() > 0.05


def test_a_members_smoother_equals_filterpys(untrained, track):
    filt = with_parts(untrained, {"push", "drift", "network"})
    x, P, F, Q = kalman_filter(constants(filt._fitted.method, 1), track)
    # filterpy takes the matrices that lead on from a row.
    x, P, *_ = rts_smoother(x, P, np.roll(F, -1, axis=0), np.roll(Q, -1, axis=0))
    found = filt.smooth(track, members=1).isel(trajectory=0)
    assert_allclose(found.estimate, x[:, :2], atol=1e-9)
    assert_allclose(found.covariance, P[:, :2, :2], atol=1e-9)


@pytest.mark.parametrize("spacing", [10, 20])
def test_damping_waits_until_a_slow_sensor_has_missed_a_reading(spacing):
    data = pbkn.simulate(SS, trajectories=8, steps=5 * spacing)
    data["observed"] = data.observed.where(np.arange(5 * spacing)[:, None] % spacing == 0)
    filt = quick_fit(SS, data, steps=0, folds=2)
    data["observed"][:, 4 * spacing] = np.nan
    damped, plain = (with_parts(filt, own).predict(data).estimate for own in ({"damping"}, ()))
    change = abs(damped - plain).sel(state="vx").max("trajectory")
    assert change[: 4 * spacing + 1].max() < 1e-12 < change[4 * spacing + 1]
