"""How a sensor is turned against the body, and how that is said."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from pbkn.common.packing import Floats

UP = np.array([0.0, 0.0, 1.0])
Z_DOWN = Rotation.from_rotvec([np.pi, 0.0, 0.0])
ANGLES = ("roll", "pitch", "yaw")
TOLD = 0.15  # radians: the standard error below which the data counts as showing an angle


class Mounting:
    """`rotation` turns the sensor's frame into the body's.

    `note` says where it comes from, and `known` lists the angles that are more than an assumption.
    """

    @torch.inference_mode(False)
    def __init__(self, rotation: Rotation, note: str = "", known: Sequence[str] = ANGLES) -> None:
        self.rotation, self.note, self.known = rotation, note, known
        # Rounding leaves the exact zeros of a square mounting, which then cost nothing.
        self.matrix = torch.tensor(rotation.as_matrix().round(12))
        self.quaternion = torch.tensor(rotation.as_quat(scalar_first=True).round(12))

    def to_body(self, vector: Tensor) -> Tensor:
        return (self.matrix * vector[..., None, :]).sum(-1)

    def to_sensor(self, vector: Tensor) -> Tensor:
        return (self.matrix.T * vector[..., None, :]).sum(-1)

    def text(self, refinement: Floats | None = None) -> str:
        """`refinement` is a further small turn, about the body's axes."""
        rotation, note = self.rotation, self.note
        if refinement is not None:
            rotation = Rotation.from_rotvec(refinement) * rotation
            note = f"{note}; refined in training"
        if not self.known:
            return self.note
        with warnings.catch_warnings(action="ignore"):  # of gimbal lock, where any split is right
            degrees = rotation.as_euler("xyz", degrees=True).round(1) + 0.0
        told = [f"{n} {d:.1f}°" for n, d in zip(ANGLES, degrees, strict=True) if n in self.known]
        return f"{', '.join(told)} ({note})"


def levelling(up: Floats) -> Rotation:
    """The roll and pitch of a sensor in whose frame the vertical is `up`."""
    x, y, z = up
    if np.hypot(y, z) < 0.3 * abs(x):  # its x is upright, so roll would be mostly noise
        return Rotation.align_vectors([UP], [up])[0]
    return Rotation.from_euler("xy", [np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z))])


def yawed(rotation: Rotation, angle: float) -> Rotation:
    return Rotation.from_rotvec(angle * UP) * rotation


def angle_between(found: np.ndarray, expected: np.ndarray, samples: float) -> tuple[float, float]:
    """The angle that turns the complex series `found` onto `expected`, and its standard error.

    `samples` is the number of independent values that one entry is worth.
    """
    both = np.isfinite(found + expected)
    found, expected = found[both], expected[both]
    product = np.vdot(found, expected)
    if (count := samples * both.sum()) < 4 or abs(product) == 0:
        return 0.0, np.inf
    explained = abs(product) ** 2 / (np.vdot(found, found) * np.vdot(expected, expected)).real
    return float(np.angle(product)), float(np.sqrt(max(1 / explained - 1, 0) / (2 * count)))


def from_pairs(in_body: Floats, in_sensor: Floats, imu: Rotation | None) -> Mounting:
    """From the same vectors in both frames. If they show only the vertical, the yaw is assumed."""
    both = np.isfinite(in_body + in_sensor).all(axis=1)
    near = Rotation.identity() if imu is None else imu
    if not both.any():
        return Mounting(near, "it cannot be told, so its axes are taken as the IMU's", ())
    in_body, in_sensor = in_body[both], in_sensor[both]
    with warnings.catch_warnings(action="ignore"):  # of vectors that all lie along one line
        rotation, misfit = Rotation.align_vectors(in_body, in_sensor)[:2]
    # Noise alone also spreads the vectors, by about as much as they misfit.
    spread = np.linalg.svd(in_body.T @ in_sensor, compute_uv=False)[1:].sum()
    if spread > misfit**2 / 3 + 1e-6 * len(in_body):
        return Mounting(rotation, "found from the IMU's readings")
    tilt = Rotation.align_vectors([in_body.mean(0)], [near.apply(in_sensor.mean(0))])[0]
    return Mounting(tilt * near, "found from gravity; its yaw cannot be told", ("roll", "pitch"))
