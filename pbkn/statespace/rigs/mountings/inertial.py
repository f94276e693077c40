"""The mounting of a sensor that shows the specific force and the rates of turn."""

import numpy as np
from scipy.spatial.transform import Rotation

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.statespace.rigs.mountings.mounting import (
    TOLD,
    UP,
    Mounting,
    angle_between,
    from_pairs,
    levelling,
    yawed,
)
from pbkn.statespace.rigs.mountings.survey import SPANS, STEP, Survey, in_plane, slope, smoothed
from pbkn.statespace.units import GRAVITY

CLEAR_CORRELATION = 0.6  # of a gyroscope with the turns that other sensors show
GRAVITY_TILT = 0.03  # radians: the usual error of a vehicle's vertical, as its mean force shows it


def steady_force(force: Floats) -> Floats | None:
    """The mean force, if it keeps to one direction as gravity does."""
    if not len(force := force[np.isfinite(force).all(axis=1)]):
        return None
    mean = force.mean(axis=0)
    return mean if np.linalg.norm(mean) > 0.7 * np.linalg.norm(force, axis=1).mean() else None


def upright(survey: Survey, force: Floats, rate: Floats) -> Mounting:
    """The vertical, from gravity or else from the turns that other sensors show."""
    rate = np.where(np.isfinite(rate).any(0), rate, 0.0)  # an axis may be absent
    span, turn, weight = SPANS[2], survey.wheel_turn, np.ones(len(rate))
    if not np.isfinite(turn).any():  # the course counts for more, the faster the body moves
        velocity = smoothed(survey.velocity, span)
        turn, weight = (slope(velocity) * velocity.conj()).imag, np.abs(velocity) ** 2
    turn, rate = smoothed(turn, span), smoothed(rate * weight[:, None], span)
    both = np.isfinite(turn + rate.sum(axis=1))
    axis = turn[both] @ rate[both]
    norms = np.linalg.norm(turn[both]) * np.linalg.norm(rate[both])
    is_clear = both.sum() * STEP > 8 * span and np.linalg.norm(axis) > CLEAR_CORRELATION * norms
    up, sign = steady_force(force), "gravity"
    if is_clear and up is not None and axis @ up < 0:
        warn(
            "An IMU turns the other way than the other sensors do, about the vertical that its "
            "accelerometer shows. The turns were believed. Check the signs of its readings."
        )
        up, sign = -up, "gravity and the turns"
    elif is_clear and up is None:
        up, sign = axis, "the turns"
    if up is None:
        return Mounting(Rotation.identity(), "it cannot be told, so its z is taken to be up", ())
    nearest = int(np.abs(up).argmax())
    note = (
        f"its {'-' * int(up[nearest] < 0)}{'xyz'[nearest]} axis is up, found from {sign}; its yaw "
        "cannot be told, and is not needed in a plane"
    )
    return Mounting(levelling(up), note, ("roll", "pitch"))


def _on_ground(force: Floats, rate: Floats) -> Rotation:
    """A vehicle's roll and pitch.

    Gravity is off by the accelerometer's bias and the ground's slope. The axis about which the
    vehicle turns is not, so it counts for as much as the turns show it.
    """
    up, span = steady_force(force), SPANS[1]
    level = levelling(UP if up is None else up)
    rate = smoothed(level.apply(rate), span)
    rate = rate[np.isfinite(rate).all(axis=1)]
    if (count := len(rate) * STEP / span / 2) < 4:
        return level
    covariance = np.cov(rate.T) + 1e-12 * np.eye(3)
    noise = covariance.diagonal()[:2].mean() / count
    weight = covariance[2, 2] + noise / GRAVITY_TILT**2
    axis = np.append(covariance[2, :2] / weight, 1.0)
    return levelling(level.inv().apply(axis))


def on_vehicle(survey: Survey, force: Floats, rate: Floats) -> tuple[Mounting, float]:
    """With the standard error of its yaw. A vehicle accelerates by its speed's change and turns."""
    level = _on_ground(force, rate)
    felt, turn = in_plane(level.apply(force)), level.apply(rate)[:, 2]

    def compared(span: float) -> tuple[float, float]:
        speed = survey.speed(span)
        expected = smoothed(slope(speed) + 1j * speed * smoothed(turn, span), span)
        return angle_between(smoothed(smoothed(felt, span), span), expected, STEP / span / 2)

    yaw, error = min(map(compared, SPANS), key=lambda found: found[1])
    if error < TOLD:
        return Mounting(yawed(level, yaw), "found from gravity and the motion"), error
    warn(
        "The data does not show which way the IMU faces on the vehicle, so its yaw is taken to be "
        "about 0. Give its mounting, or fit on a drive that speeds up, brakes and turns."
    )
    note = "found from gravity; its yaw cannot be told from this data, and was taken to be 0"
    return Mounting(level, note, ("roll", "pitch")), error


def beside_imu(survey: Survey, force: Floats, rate: Floats) -> Mounting:
    """From the same force and rate as the first IMU reads, in the sensor's own frame."""
    ours = np.vstack([smoothed(force, 1.0) / GRAVITY, smoothed(rate, 1.0)])
    theirs = np.vstack([smoothed(survey.force, 1.0) / GRAVITY, smoothed(survey.rate, 1.0)])
    return from_pairs(theirs, ours, survey.imu)
