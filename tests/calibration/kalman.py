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


def without_truth(trajectories=30, steps=40, *, told=1.0, ahead=1, seed=0):
    """A random walk seen by two sensors, of which the second reports every third row.

    The filter is told `told` times their noise, and predicts each row from `ahead` rows before.
    """
    rng, size, noise = np.random.default_rng(seed), (trajectories, steps), np.array([0.25, 1.0])
    walk = rng.normal(size=size).cumsum(1)
    observed = walk[..., None] + np.sqrt(noise) * rng.normal(size=(*size, 2))
    observed[:, np.arange(steps) % 3 > 0, 1] = np.nan
    estimate, P, nis = np.zeros(size), np.zeros(steps), np.empty(size)
    mean, variance = np.zeros(trajectories), 0.0
    for t in range(steps):
        seen = ~np.isnan(observed[0, t])
        innovation = observed[:, t, seen] - mean[:, None]
        inverse = np.linalg.inv(variance + 1 + np.diag(told * noise[seen]))
        K = (variance + 1) * inverse.sum(0)
        nis[:, t] = np.einsum("ni,ij,nj->n", innovation, inverse, innovation)
        mean, variance = mean + innovation @ K, (variance + 1) * (1 - K.sum())
        estimate[:, t], P[t] = mean, variance
    predicted, spread = np.full((2, *size, 2), np.nan)
    predicted[:, ahead:] = estimate[:, :-ahead, None]
    spread[:, ahead:] = P[:-ahead, None] + ahead + told * noise
    channels, coords = (*ROW, "observation"), {"observation": ["near", "far"], "state": ["x"]}
    estimates = {
        "estimate": (VECTOR, estimate[..., None]),
        "covariance": (MATRIX, np.tile(P[:, None, None], (trajectories, 1, 1, 1))),
        "nis": (ROW, nis),
        "predicted_observation": (channels, predicted),
        "innovation_variance": (channels, spread),
    }
    attrs = {"ahead": ahead} if ahead > 1 else {}
    return xr.Dataset(estimates, coords, attrs), xr.Dataset(
        {"observed": (channels, observed)}, coords
    )
