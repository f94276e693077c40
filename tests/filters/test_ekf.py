import numpy as np
import pytest
import scipy.linalg
import torch
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter

import pbkn
from pbkn.filters import kalman
from tests.systems import quick_fit, random_covariance

STEPS = 12


@pytest.fixture(scope="module", params=range(3))
def case(request):
    """A dense linear system in continuous time, seen at uneven times through gaps."""
    rng = np.random.default_rng(request.param)
    A, H = 0.4 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    Q, R, P0 = (random_covariance(rng, size) for size in (3, 2, 3))
    ss = pbkn.StateSpace(
        lambda x, dt: x + dt * (x @ torch.tensor(A).T),
        lambda x: x @ torch.tensor(H).T,
        states=list("abc"),
        observations=list("pq"),
        dt=0.5,
        Q=Q,
        R=R,
        initial_covariance=P0,
    )
    dts = np.concatenate([[0.5], rng.uniform(0.1, 1, STEPS - 1)])
    y, x0 = rng.normal(size=(STEPS, 2)), rng.normal(size=3)
    y[3] = y[6, 0] = y[8, 1] = np.nan
    data = pbkn.dataset(ss, observed=y[None], time=dts.cumsum()[None], initial_state=x0[None])
    Fs, Qs = [np.eye(3) + dt * A for dt in dts], [Q * dt / 0.5 for dt in dts]
    return pbkn.fit(ss, data, method="ekf"), data, (Fs, Qs, H, R, x0, P0, y)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_equals_filterpy(case, backend):
    filt, data, (Fs, Qs, H, R, x, P, y) = case
    found = filt.predict(data, backend=backend).isel(trajectory=0)
    for step, seen in enumerate(np.isfinite(y)):
        oracle = KalmanFilter(3, max(1, seen.sum()))
        oracle.x, oracle.P = x, P
        oracle.predict(F=Fs[step], Q=Qs[step])
        if seen.any():
            oracle.update(y[step, seen], R[np.ix_(seen, seen)], H[seen])
            assert found.nis[step] == pytest.approx(oracle.mahalanobis**2, rel=1e-10)
        x, P = oracle.x, oracle.P
        np.testing.assert_allclose(found.estimate[step], x, rtol=1e-10)
        np.testing.assert_allclose(found.covariance[step], P, rtol=1e-10)


def joint_gaussian(system, step, rows):
    """The state at `step`, or else the whole path, given the observations of the first `rows`."""
    Fs, Qs, H, R, x0, P0, y = system
    # Every state is a linear map of the start and of all process noises.
    maps = [np.eye(3, 3 * STEPS + 3)]
    for number, F in enumerate(Fs, start=1):
        maps.append(F @ maps[-1] + np.eye(3, 3 * STEPS + 3, 3 * number))
    G, big_H = np.vstack(maps[1:]), np.kron(np.eye(STEPS), H)
    mean, prior = G[:, :3] @ x0, G @ scipy.linalg.block_diag(P0, *Qs) @ G.T
    seen = np.isfinite(y.ravel()) & (np.arange(2 * STEPS) < 2 * rows)
    C, now = big_H[seen], slice(None) if step is None else slice(3 * step, 3 * step + 3)
    S = C @ prior @ C.T + np.kron(np.eye(STEPS), R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, C @ prior).T
    x, P = mean + gain @ (y.ravel()[seen] - C @ mean), prior - gain @ C @ prior
    return x[now], P[now, now]


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize(
    ("how", "more", "rows"),
    [
        ("predict", {}, lambda step: step + 1),
        ("smooth", {}, lambda step: STEPS),
        ("forecast", {"ahead": 1}, lambda step: step),
        ("forecast", {"ahead": 4}, lambda step: step - 3),
        ("forecast", {"ahead": 500}, lambda step: 0),
    ],
    ids=["predict", "smooth", "1 ahead", "4 ahead", "past the end"],
)
def test_equals_the_joint_gaussian(case, how, more, rows, backend):
    filt, data, system = case
    found = getattr(filt, how)(data, backend=backend, **more).isel(trajectory=0)
    for step in range(STEPS):
        x, P = joint_gaussian(system, step, rows(step))
        np.testing.assert_allclose(found.estimate[step], x, atol=1e-9)
        np.testing.assert_allclose(found.covariance[step], P, atol=1e-9)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
def test_distances_equal_the_joint_gaussians(case, backend):
    filt, data, system = case
    _, _, H, R, x0, _, y = system
    tracker, dts = filt.stream(initial_state=x0, backend=backend), np.diff(data.time[0], prepend=0)
    candidates = np.array([[0.5, -1.0], [3.0, 2.0], [np.nan, 1.0]])
    for step, dt in enumerate(dts):
        x, P = joint_gaussian(system, step, step)
        S, errors = H @ P @ H.T + R, candidates - H @ x
        wanted = [*(e @ np.linalg.solve(S, e) for e in errors[:2]), errors[2, 1] ** 2 / S[1, 1]]
        np.testing.assert_allclose(tracker.distances(candidates, dt=dt), wanted, rtol=1e-8)
        tracker.step(y[step], dt=dt)


def test_paths_follow_the_joint_gaussian(case):
    filt, data, system = case
    draws = filt.sample(data, draws=4000, paths=True).path_draw
    assert draws.dims == ("draw", "trajectory", "step", "state")
    x, P = joint_gaussian(system, None, STEPS)
    white = np.linalg.solve(np.linalg.cholesky(P), (draws.values.reshape(4000, -1) - x).T)
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(3 * STEPS), atol=0.08)


def test_a_forecast_past_the_end_is_the_prediction_over_missing_rows():
    ss = pbkn.models.constant_velocity(["x"], dt=0.5, Q=0.1, R=1.0)
    data = pbkn.simulate(ss, trajectories=2, steps=14)
    data.observed[:, 10:] = np.nan
    filt = pbkn.fit(ss, data, method="ekf")
    found = filt.forecast(data.isel(step=slice(10)), ahead=4, extend=True)
    for name in ("estimate", "covariance", "time"):
        np.testing.assert_allclose(found[name][:, 10:], filt.predict(data)[name][:, 10:])


def test_pendulum_equals_filterpys_extended_filter():
    ss = pbkn.models.pendulum(Q=[[2e-3, 1e-3], [1e-3, 3e-3]], R=0.05)
    data = pbkn.simulate(ss, trajectories=1, steps=30, initial_state=[0.5, 0])
    found = pbkn.fit(ss, data, method="ekf").predict(data).isel(trajectory=0)
    oracle = ExtendedKalmanFilter(2, 2)
    oracle.x, oracle.P, oracle.R = np.array([0.5, 0]), np.zeros((2, 2)), ss.R
    for y in data.observed.values[0]:
        theta, omega = oracle.x
        F = np.array([[1, 0.01], [-0.0981 * np.cos(theta), 1]])
        oracle.x = np.array([theta + 0.01 * omega, omega - 0.0981 * np.sin(theta)])
        oracle.P = F @ oracle.P @ F.T + ss.Q
        oracle.update(
            y,
            lambda x: np.array([[-np.sin(x[0]), 0], [np.cos(x[0]), 0]]),
            lambda x: np.array([np.cos(x[0]), np.sin(x[0])]),
        )
    np.testing.assert_allclose(found.estimate[-1], oracle.x, rtol=1e-9)
    np.testing.assert_allclose(found.covariance[-1], oracle.P, rtol=1e-9)


def test_a_function_Q_is_asked_for_each_step():
    ss = pbkn.StateSpace.linear([[1.0]], [[1.0]], Q=lambda dt: [[float(dt) ** 3]], R=1.0)
    observed = np.array([[[np.nan], [np.nan], [0.0]]])
    data = pbkn.dataset(ss, observed=observed, time=[[0, 2, 5]], initial_state=[[0.0]])
    filt = pbkn.fit(ss, data, method="ekf")
    wanted = [1, 9, 36 / 37]
    np.testing.assert_allclose(filt.predict(data).covariance.values.ravel(), wanted)
    tracker = filt.stream(initial_state=[0.0])
    found = [tracker.step(y, dt=dt).covariance.item() for y, dt in ((None, 1), (None, 2), (0, 3))]
    np.testing.assert_allclose(found, wanted)


def test_an_unknown_start_is_the_first_observation():
    ss = pbkn.models.constant_velocity(["x"], Q=0.1, R=4.0)
    data = pbkn.simulate(ss, trajectories=20, steps=10).drop_vars("initial_state")
    first = pbkn.fit(ss, data, method="ekf").predict(data).isel(step=0)
    np.testing.assert_allclose(first.estimate[:, 0], data.observed[:, 0, 0], atol=1e-6)
    np.testing.assert_allclose(first.covariance[:, 0, 0], 4.0, rtol=1e-3)


def test_the_update_for_many_channels_equals_the_usual_one():
    rng = np.random.default_rng(0)
    P, H, variances = random_covariance(rng, 3), rng.normal(size=(12, 3)), rng.uniform(1, 2, 12)
    innovation = rng.normal(size=12)
    S = H @ P @ H.T + np.diag(variances)
    K = P @ H.T @ np.linalg.inv(S)
    found = kalman.update_independent(*map(torch.tensor, (P, H, variances, innovation)))
    np.testing.assert_allclose(found.correction, K @ innovation)
    np.testing.assert_allclose(found.P, P - K @ H @ P)
    np.testing.assert_allclose(found.nis, innovation @ np.linalg.solve(S, innovation))


def test_ekf_tuned_comes_close_to_the_informed_filter():
    rng = np.random.default_rng(1)
    noise = {"Q": 0.1 * random_covariance(rng, 2), "R": 5 * random_covariance(rng, 2)}
    ss = pbkn.models.canonical(**noise)
    train, test = (pbkn.simulate(ss, trajectories=150, steps=40, seed=seed) for seed in (0, 1))
    tuned = pbkn.score(quick_fit(ss, train, None, method="ekf_tuned").predict(test), test)
    informed = pbkn.score(pbkn.fit(ss, train, method="ekf").predict(test), test)
    assert tuned.mse_db - informed.mse_db < 0.05
    assert tuned.nll - informed.nll < 0.01
