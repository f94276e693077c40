"""Estimates of a tumbling body whose errors are known by construction, from scipy's Rotation."""

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from tests.calibration.kalman import MATRIX, ROW, VECTOR

QUATERNION = ["qw", "qx", "qy", "qz"]
STATES = ["x", *QUATERNION, "y", "bias"]
AXES = ["x", "q_x", "q_y", "q_z", "y", "bias"]
COORDS = {"state": STATES, "quaternion_part": ("state", [-1, 0, 1, 2, 3, -1, -1])}
SCALES = np.array([1, 0.02, 0.05, 0.1, 2, 0.1])
S = np.outer(SCALES, SCALES) * (0.6 * np.eye(6) + 0.4)  # every pair is correlated


def turned(vector, q):
    """exp(vector) ⊗ q, with the scalar first."""
    vector, q = np.broadcast_to(vector, (*q.shape[:-1], 3)), np.roll(q, -1, -1)
    product = Rotation.from_rotvec(vector.reshape(-1, 3).copy()) * Rotation.from_quat(
        q.reshape(-1, 4)
    )
    return np.roll(product.as_quat().reshape(q.shape), 1, -1)


def tumble(trajectories=20, steps=60, *, rate=(0, 0.2, 0), errors=None, seed=0):
    """Estimates and data, and the same errors and covariance as six plain states.

    The body turns by `rate` each step, and every quaternion has a random sign.
    """
    rng, size = np.random.default_rng(seed), (trajectories, steps)
    if errors is None:
        errors = rng.multivariate_normal(np.zeros(6), S, size)
    start = turned(rng.normal(size=(trajectories, 1, 3)), np.tile([1.0, 0, 0, 0], (*size, 1)))
    true_q = turned(np.outer(np.arange(steps), rate), start) * rng.choice([-1, 1], (*size, 1))
    q = turned(-errors[..., 1:4], true_q) * rng.choice([-1, 1], (*size, 1))
    J = np.zeros((*size, 7, 6))
    J[..., [0, 5, 6], [0, 4, 5]] = 1
    for axis, nudge in enumerate(1e-5 * np.eye(3), 1):
        J[..., 1:5, axis] = (turned(nudge, q) - turned(-nudge, q)) / 2e-5
    truth = np.zeros((*size, 7))
    truth[..., 0], truth[..., 5] = np.arange(steps), 20 * np.sin(np.arange(steps) / 10)
    estimate = truth.copy()
    estimate[..., [0, 5]] -= errors[..., [0, 4]]
    truth[..., 1:5], estimate[..., 1:5], truth[..., 6] = true_q, q, np.nan
    estimates = {
        "estimate": (VECTOR, estimate),
        "covariance": (MATRIX, J @ S @ J.mT),
        "epistemic": (MATRIX, J @ np.diag(SCALES**2 * np.arange(1, 7) / 10) @ J.mT),
        "rotation_covariance": (
            (*ROW, "rotation", "axis", "axis_bis"),
            np.tile(S[1:4, 1:4], (*size, 1, 1, 1)),
        ),
    }
    flat = {
        "estimate": (VECTOR, np.zeros(errors.shape)),
        "covariance": (MATRIX, np.tile(S, (*size, 1, 1))),
        "epistemic": (MATRIX, np.tile(np.diag(SCALES**2 * np.arange(1, 7) / 10), (*size, 1, 1))),
    }
    labels = errors * [1, 1, 1, 1, 1, np.nan]
    return (
        xr.Dataset(estimates, COORDS | {"state_bis": STATES}),
        xr.Dataset({"truth": (VECTOR, truth)}, COORDS),
        (
            xr.Dataset(flat, {"state": AXES}),
            xr.Dataset({"truth": (VECTOR, labels)}, {"state": AXES}),
        ),
    )
