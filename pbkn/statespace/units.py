"""Warns of readings that a built-in model or a rig cannot have been meant to get."""

import re
from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from pbkn.common.errors import warn

GRAVITY = 9.81
# In rad/s: rates that one row in twenty would not pass. In degrees, even slow turns do.
VEHICLE_RATE, HAND_RATE = 5.0, 20.0
FEWEST_ROWS, MOST_ROWS = 5, 1024
# The unit of each name that a built-in model or a rig gives, by how it ends.
_UNITS = {
    "rad/s": r"rate(_[xyz])?|g[xyz]|gyro_bias_[xyz]|bias|bend",
    "m/s²": r"a[xyz]|accel\w*_[xyz]",
    "m/s": r"v[xyz]|speed(_error)?|velocity_[xyz]|side|lift",
    "rad/m": "curvature",
    "rad": r"q[xyz]|heading(_offset)?|yaw|dip|off_north|declination|rake",
    "m": r"[xyz]|r\d+|height|offset",
}


def units_of(names: Iterable[str]) -> dict[str, str]:
    pairs = ((name, unit, ends) for name in names for unit, ends in reversed(_UNITS.items()))
    return {name: unit for name, unit, ends in pairs if re.search(rf"(^|_)({ends})$", name)}


def _sizes(vectors: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(vectors, axis=-1)
    return np.asarray(sizes[sizes > 0])


def _steadiness(forces: np.ndarray, rates: np.ndarray, time: np.ndarray) -> float:
    """How much of the force keeps one direction in the world, at the start of the fullest track."""
    track = np.isfinite(forces).all(-1).sum(-1).argmax()
    rows = np.isfinite(forces[track]).all(-1).argmax() + np.arange(MOST_ROWS)
    rows = rows[rows < time.shape[1]]
    forces, rates, time = forces[track, rows], rates[track, rows], time[track, rows]
    turns = Rotation.from_rotvec(np.nan_to_num(rates * np.diff(time, prepend=time[0])[:, None]))
    for reach in (2**i for i in range(MOST_ROWS.bit_length()) if 2**i < len(time)):
        turns = Rotation.concatenate([turns[:reach], turns[:-reach] * turns[reach:]])
    turned = turns.apply(np.nan_to_num(forces))
    return float(np.linalg.norm(turned.sum(0)) / max(np.linalg.norm(turned, axis=1).sum(), 1e-30))


def check_imu(names: list[str], values: np.ndarray, time: np.ndarray, most_rate: float) -> None:
    """`values` is (trajectory, step, 6): the accelerations, and then the rates of turn."""
    forces, rates, listed = values[..., :3], values[..., 3:], ", ".join(names[:3])
    in_radians = check_rates(rates, ", ".join(names[3:]), most_rate)
    if len(sizes := _sizes(forces)) < FEWEST_ROWS or (size := np.median(sizes)) > 0.7 * GRAVITY:
        return
    if 0.7 < size < 1.5 and (not in_radians or _steadiness(forces, rates, time) > 0.6):
        warn(
            f"The accelerations {listed} have a size of about {size:.2g}, so they seem to be in "
            f"g. The model takes m/s², with gravity: multiply them by {GRAVITY}."
        )
    else:
        warn(
            f"The accelerations {listed} hold no gravity: their size is about {size:.2g}. The "
            "driver seems to have subtracted it, and the tilt cannot be found without it. Give the "
            f"raw readings, which are {GRAVITY} m/s² upwards at rest."
        )


def check_rates(values: np.ndarray, names: str, most: float) -> bool:
    """Whether they may be in rad/s."""
    if len(sizes := _sizes(values)) < FEWEST_ROWS or (size := np.quantile(sizes, 0.95)) <= most:
        return True
    warn(
        f"The rates of turn ({names}) often reach {size:.3g}, so they seem to be in degrees "
        "per second. The model takes rad/s: multiply them by π / 180."
    )
    return False
