"""BROAD's IMU with simulated fixes, and an error-state filter that shares no code with pbkn."""

from pathlib import Path

import numba
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

ROWS_PER_FIX, FIX_NOISE, DT = 10, 0.05, 0.021
OUTAGE_SECONDS, SECONDS_BETWEEN = (1, 15), 20


def simulated_fixes(folder: Path, seconds: tuple[float, float] = OUTAGE_SECONDS) -> pd.DataFrame:
    """Each trial is turned by a random heading, so that none can be learned."""
    rng, parts = np.random.default_rng(0), []
    for _, trial in pd.read_csv(folder / "broad_imu.csv").groupby("track"):
        turn = Rotation.from_rotvec([0, 0, rng.uniform(-np.pi, np.pi)])
        place = trial[["label_x", "label_y", "label_z"]].to_numpy() @ turn.as_matrix().T
        q = trial[["true_qw", "true_qx", "true_qy", "true_qz"]].to_numpy().copy()
        known = ~np.isnan(q).any(axis=1)
        q[known] = (turn * Rotation.from_quat(q[known], scalar_first=True)).as_quat(
            scalar_first=True
        )
        fixes, time = place + rng.normal(0, FIX_NOISE, place.shape), trial.time.to_numpy()
        fixes[np.arange(len(fixes)) % ROWS_PER_FIX > 0] = np.nan
        for begin in np.arange(SECONDS_BETWEEN, time[-1] - 15, SECONDS_BETWEEN + 5):
            fixes[(time > begin) & (time < begin + rng.uniform(*seconds))] = np.nan
        part = trial[["sequence", "track", "time", "u_gx", "u_gy", "u_gz"]].copy()
        part[["u_ax", "u_ay", "u_az"]] = trial[["obs_ax", "obs_ay", "obs_az"]].to_numpy()
        part[["obs_x", "obs_y", "obs_z"]], part[["true_x", "true_y", "true_z"]] = fixes, place
        part[["true_qw", "true_qx", "true_qy", "true_qz"]] = q
        parts.append(part)
    return pd.concat(parts)


def last_fix(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """That fix at each row, and whether the row lies in an outage."""
    y = data.observed.values
    steps = np.arange(y.shape[1])
    last = np.maximum.accumulate(np.where(np.isnan(y[..., 0]), 0, steps), axis=1)
    return np.take_along_axis(y, last[..., None], axis=1), steps - last > ROWS_PER_FIX


@numba.njit
def _cross(v: np.ndarray) -> np.ndarray:
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


@numba.njit
def _turn(v: np.ndarray) -> np.ndarray:
    angle = np.sqrt(v @ v) + 1e-12
    K = _cross(v / angle)
    return np.eye(3) + np.sin(angle) * K + (1 - np.cos(angle)) * K @ K


@numba.njit
def _error_state(y: np.ndarray, u: np.ndarray, C: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Position, velocity, attitude and two biases. `noise` has the deviations of Q, then R's."""
    x, out = np.zeros(15), np.empty((len(y), 3))
    x[:3] = y[0]
    P = np.diag(np.repeat(np.array([noise[4], 0.5, 0.05, 0.01, 0.1]), 3) ** 2)
    Q = np.diag(np.repeat(np.array([0, noise[0], noise[1], noise[2], noise[3]]), 3) ** 2) * DT
    for t in range(len(y)):
        half = _turn((u[t, 3:] - x[9:12]) * DT / 2)
        force = C @ half @ (u[t, :3] - x[12:])
        acceleration = force - np.array([0, 0, 9.81])
        x[:3] += DT * (x[3:6] + DT / 2 * acceleration)
        x[3:6] += DT * acceleration
        C, F = C @ half @ half, np.eye(15)
        F[:3, 3:6], F[3:6, 6:9] = DT * np.eye(3), -DT * _cross(force)
        F[3:6, 12:], F[6:9, 9:12] = -DT * C, -DT * C
        P = F @ P @ F.T + Q
        if not np.isnan(y[t, 0]):
            K = P[:, :3].copy() @ np.linalg.inv(P[:3, :3] + noise[4] ** 2 * np.eye(3))
            change, P = K @ (y[t] - x[:3]), P - K @ P[:3].copy()
            x, C, P = x + change, _turn(change[6:9]) @ C, (P + P.T) / 2
        out[t] = x[:3]
    return out


def error_state(data: xr.Dataset, noise: np.ndarray) -> np.ndarray:
    """The positions. It is given the true attitude at the start, which pbkn is not."""
    found = np.full(data.observed.shape, np.nan)
    for i, (y, u, truth) in enumerate(
        zip(data.observed.values, data.controls.values, data.truth.values, strict=True)
    ):
        first = np.isfinite(y[:, 0] + truth[:, 6]).argmax()
        C = Rotation.from_quat(truth[first, 6:10], scalar_first=True).as_matrix()
        found[i, first:] = _error_state(y[first:].copy(), u[first:].copy(), C, noise)
    return found


def tuned(train: xr.Dataset, evaluations: int) -> np.ndarray:
    """The noise with the least position error while fixes come."""
    _, outage = last_fix(train)

    def error(logarithms: np.ndarray) -> float:
        errors = error_state(train, np.exp(logarithms)) - train.truth.values[..., :3]
        return np.log(np.nanmean(errors[~outage] ** 2))

    first = np.log([0.05, 0.005, 1e-4, 1e-3, FIX_NOISE])
    options = {"maxfev": evaluations, "initial_simplex": np.vstack([first, first + np.eye(5)])}
    return np.exp(minimize(error, first, method="Nelder-Mead", options=options).x)
