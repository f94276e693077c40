"""A Kalman filter and its data in plain NumPy: another library, sharing no code with pbkn."""

import numpy as np
import xarray as xr

ROW = ("trajectory", "step")
VECTOR = (*ROW, "state")
MATRIX = (*VECTOR, "state_bis")
F = np.array([[1.0, 1.0], [0.0, 1.0]])
Q = np.array([[0.04, 0.03], [0.03, 0.06]])
R = 1.0


def run(trajectories=40, steps=30, *, seed=0, gap=slice(0, 0), told=1.0, tails=None):
    """Estimates and data for constant velocity on a line.

    The filter is told `told` times the true R. `tails` are the degrees of freedom of Student-t
    noise on the observations, of which there are none in the steps `gap`.
    """
    rng = np.random.default_rng(seed)
    size = (trajectories, steps)
    noise = rng.standard_t(tails, size) if tails else rng.normal(size=size)
    noise[:, gap] = np.nan
    x, mean, P = rng.normal(size=(trajectories, 2)), np.zeros((trajectories, 2)), np.eye(2)
    truth, estimate = np.empty((2, *size, 2))
    covariance, nis = np.empty((*size, 2, 2)), np.full(size, np.nan)
    for t in range(steps):
        x = x @ F.T + rng.normal(size=x.shape) @ np.linalg.cholesky(Q).T
        mean, P = mean @ F.T, F @ P @ F.T + Q
        if not np.isnan(noise[0, t]):
            innovation, S = x[:, 0] + noise[:, t] - mean[:, 0], P[0, 0] + told * R
            K = P[0] / S
            mean, P = mean + np.outer(innovation, K), P - S * np.outer(K, K)
            nis[:, t] = innovation**2 / S
        truth[:, t], estimate[:, t], covariance[:, t] = x, mean, P
    coords = {"trajectory": [f"run {i}" for i in range(trajectories)], "state": ["x", "v"]}
    estimates = {
        "estimate": (VECTOR, estimate),
        "covariance": (MATRIX, covariance),
        "nis": (ROW, nis),
    }
    data = {
        "truth": (VECTOR, truth),
        "observed": ((*ROW, "observation"), truth[..., :1] + noise[..., None]),
    }
    return xr.Dataset(estimates, coords | {"state_bis": ["x", "v"]}), xr.Dataset(data, coords)


def scaled(estimates, factor):
    return estimates.assign(covariance=estimates["covariance"] * factor)


def from_errors(errors, covariance=None):
    """Estimates of zero with one covariance (by default I), and data whose truth is `errors`."""
    m = errors.shape[-1]
    covariance = np.broadcast_to(
        np.eye(m) if covariance is None else covariance, (*errors.shape, m)
    )
    coords = {"state": [f"s{i}" for i in range(m)]}
    estimates = {
        "estimate": (VECTOR, np.zeros(errors.shape)),
        "covariance": (MATRIX, covariance.copy()),
    }
    return xr.Dataset(estimates, coords), xr.Dataset({"truth": (VECTOR, errors.copy())}, coords)


def correlated(trajectories, steps, correlation, seed=0):
    """Errors (trajectory, step, 1) of unit variance, from an autoregression of order one."""
    errors = np.random.default_rng(seed).normal(size=(trajectories, steps, 1))
    for t in range(1, steps):
        errors[:, t] = correlation * errors[:, t - 1] + (1 - correlation**2) ** 0.5 * errors[:, t]
    return errors
