"""`ekf_robust` against a NumPy filter that is written from the equations in docs/methods.md.

It gets the values of the constants, and takes its Jacobians by differences.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import pbkn
from tests.systems import quick_fit, with_layers

LAYERS = ("weight", "bias", "offset", "disturbance", "damping", "delay", "calibration")
SENSORS, START, DT = ([0, 1], [2]), [0.3, -0.5, 1.0], 0.5
X, PUSH, OFFSET, BIAS = slice(3), slice(3, 5), slice(5, 7), slice(7, 10)
PUSHED, DAMPED, SETTLING = [1, 2], 1, 2  # the states that those layers act on


def f(x, u, dt):
    return x + dt * np.array([x[1], u[0], np.sin(u[1]) - 0.2 * x[2]])


def h(x):
    return np.array([x[0], np.tanh(x[0] / 5) + x[2], x[2]])


SS = pbkn.StateSpace.from_numpy(
    f,
    h,
    states=["x", "speed", "heat"],
    observations=["a", "b", "c"],
    inputs=["thrust", "power"],
    sensors={"pair": ["a", "b"], "single": ["c"]},
    dt=DT,
    Q=0.02,
    R=0.25,
)


def logs(count, seed):
    rng = np.random.default_rng(seed)
    controls = np.sin(np.arange(30)[:, None] / [4, 7]) + rng.normal(0, 0.05, (count, 30, 2))
    sizes = {"trajectories": count, "steps": 30, "initial_state": START}
    return pbkn.simulate(SS, **sizes, controls=controls, seed=seed)


def slope(function, at):
    return (
        np.transpose([function(at + d) - function(at - d) for d in 1e-5 * np.eye(len(at))]) / 2e-5
    )


def covariance(deviations, correlations):
    """From the correlations above the diagonal, row by row."""
    upper = np.zeros((3, 3))
    upper[tuple(each[: len(correlations)] for each in np.triu_indices(3, 1))] = correlations
    return np.outer(deviations, deviations) * (np.eye(3) + upper + upper.T)


def decays(c, dt):
    rates = [*c.disturbance_rate.repeat(2), *c.offset_rate.repeat(2), *c.bias_rate]
    return np.exp(-dt * np.array(rates))


def moved(c, z, u, dt):
    x = f(z[X], (u + c.offset * z[OFFSET]) * (1 + c.u_gain), dt)
    change = np.exp(c.x_pace[SETTLING]) * (x - z[X])[SETTLING]
    x[SETTLING] = z[SETTLING] + change + 0.2 * dt * c.x_offset[SETTLING]
    x[DAMPED] *= np.exp(-c.damping[DAMPED] * dt)
    x[PUSHED] += c.disturbance[PUSHED] * z[PUSH] * dt
    return np.r_[x, decays(c, dt) * z[3:]]


def process_noise(c, F, G, dt):
    entry = np.eye(3)
    entry[:, DAMPED] += c.earliness * (F[X, DAMPED] - entry[:, DAMPED])
    Q = np.diag(np.r_[np.zeros(3), 1 - decays(c, dt) ** 2]) + G @ np.diag(c.u**2 * DT / dt) @ G.T
    Q[X, X] += entry @ covariance(c.q, c.q_correlations) @ entry.T * dt / DT
    return Q


def read(c, z):
    y = h(z[X])
    return y + c.y_offset + c.y_gain * (y - c.centre) + c.bias * z[BIAS]


def step(c, z, P, y, u, dt):
    F, G = slope(lambda z: moved(c, z, u, dt), z), slope(lambda u: moved(c, z, u, dt), u)
    prior = moved(c, z, u, dt)
    P = prior_P = F @ P @ F.T + process_noise(c, F, G, dt)
    H, R = slope(lambda z: read(c, z), prior), covariance(c.r, c.r_correlations)
    late = c.delay[:, None] / dt * H[:, X]
    e, H = y - read(c, prior) + late @ (prior - z)[X], H - late @ (F - np.eye(10))[X]
    z = prior
    for own, nu in zip(SENSORS, 1 / c.tails, strict=False):
        if own := [i for i in own if np.isfinite(y[i])]:
            C, V = H[own], R[np.ix_(own, own)]
            d2 = e[own] @ np.linalg.solve(C @ prior_P @ C.T + V, e[own]) / len(own)
            w = min(1, c.far_squared[0] / d2) ** 2 / np.sqrt(1 + d2 / nu)
            K = w * P @ C.T @ np.linalg.inv(C @ P @ C.T + V)
            z, P = z + K @ (e[own] - C @ (z - prior)), P - K @ C @ P
    return SimpleNamespace(z=z, P=P, F=F, prior=prior, prior_P=prior_P)


@pytest.fixture(scope="module")
def case():
    """Constants far from their first values, and rows with gaps, outliers and uneven steps."""
    filt = with_layers(quick_fit(SS, logs(6, seed=0), 0, method="ekf_robust"), LAYERS)
    method, rng = filt._fitted.method, np.random.default_rng(0)
    method.mean.copy_(torch.tensor(rng.normal(0, 0.3, method.mean.shape)))
    method.widening.fill_(1.0)
    c = SimpleNamespace(**{name: own.numpy() for name, own in method.member({}).items()})
    c.centre = method.scales.channel_centre.numpy()
    data, dts = logs(1, seed=1), np.r_[DT, rng.uniform(0.3, DT, 29)]
    data["time"][0], y = dts.cumsum(), data.observed.values[0]
    y[1::2, 2] = y[8, 0] = y[15:19] = np.nan
    y[[5, 12], [0, 2]] += [6, 1e4]
    rows = [SimpleNamespace(z=np.r_[START, np.zeros(7)], P=np.diag([*c.given_variance, *[1] * 7]))]
    for given in zip(y, data.controls.values[0], dts, strict=True):
        rows.append(step(c, rows[-1].z, rows[-1].P, *given))
    return filt, data, rows[1:]


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_the_filter(case, backend):
    filt, data, rows = case
    found = filt.predict(data, backend=backend).isel(trajectory=0)
    assert_allclose(found.estimate, [row.z[X] for row in rows], atol=1e-6)
    assert_allclose(found.covariance, [row.P[X, X] for row in rows], atol=1e-6)


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_the_smoother_is_rauch_tung_and_striebels(case, backend):
    filt, data, rows = case
    found, z, P = filt.smooth(data, backend=backend).isel(trajectory=0), rows[-1].z, rows[-1].P
    for number in reversed(range(len(rows) - 1)):
        row, later = rows[number : number + 2]
        G = row.P @ later.F.T @ np.linalg.inv(later.prior_P)
        z, P = row.z + G @ (z - later.prior), row.P + G @ (P - later.prior_P) @ G.T
        assert_allclose(found.estimate[number], z[X], atol=1e-6)
        assert_allclose(found.covariance[number], P[X, X], atol=1e-6)
