"""Built-in models of an IMU. z is up, and an accelerometer at rest reads +9.81 upwards."""

import numpy as np
import torch

from pbkn.common.errors import check_flag
from pbkn.statespace import units
from pbkn.statespace.builtin import recorded
from pbkn.statespace.model import Bounds, Covariance, ProcessNoise, StateSpace, system_of
from pbkn.statespace.rigs.assembly import Assembly, NamedSensor
from pbkn.statespace.rigs.motions.attitude import Accelerometer, Attitude, Gyroscope
from pbkn.statespace.rigs.motions.inertial import Inertial
from pbkn.statespace.rigs.sensor import Place
from pbkn.statespace.rigs.sensors.gps import GPS
from pbkn.statespace.rigs.sensors.imu import FORCE, IMU, RATE
from pbkn.statespace.rigs.sensors.magnetometer import Magnetometer


def _check_attitude(y: np.ndarray, u: np.ndarray, time: np.ndarray) -> None:
    readings = np.concatenate([y[..., :3], u], axis=-1)
    units.check_imu([*FORCE, *RATE], readings, time, units.HAND_RATE)


@torch.inference_mode(False)
def attitude(
    magnetometer: bool = True,
    *,
    dt: float = 0.01,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """An orientation from a gyroscope, an accelerometer and, optionally, a magnetometer.

    The body may accelerate, but its velocity must keep coming back to a constant: that is what
    tells motion from tilt. The magnetometer may have any unit. Its north is the world's y.

    Examples
    --------
    >>> attitude(magnetometer=False).observations
    ('ax', 'ay', 'az')
    """
    check_flag("magnetometer", magnetometer)
    sensors = [NamedSensor("accelerometer", Accelerometer(), "")]
    if magnetometer:
        compass = Magnetometer()
        compass.prepare(Place("attitude", Attitude.first, None, False, True))
        sensors.append(NamedSensor("magnetometer", compass, ""))
    sensors.append(NamedSensor("gyro", Gyroscope(), ""))
    groups = {each.name: each.channels for each in sensors}
    assembly = Assembly(Attitude(magnetometer), sensors, dt)
    model = assembly.model(groups, Q=Q, R=R, initial_covariance=initial_covariance, bounds=bounds)
    system_of(model).check_units = _check_attitude
    return recorded(model, attitude, magnetometer=magnetometer)


@torch.inference_mode(False)
def inertial(
    *,
    dt: float = 0.02,
    Q: ProcessNoise = None,
    R: Covariance = None,
    initial_covariance: Covariance = None,
    bounds: Bounds = None,
) -> StateSpace:
    """Strapdown navigation on a flat earth, with fixes of the position.

    The heading is found from the fixes, once the body accelerates sideways.

    Examples
    --------
    >>> inertial().inputs
    ('ax', 'ay', 'az', 'gx', 'gy', 'gz')
    """
    imu, gps = IMU(), GPS()
    for sensor in (imu, gps):
        sensor.prepare(Place("inertial", Inertial.first, gps.frame, sensor is gps, True))
    motion = Inertial(imu, shows=(), has_world=True)
    assembly = Assembly(motion, [NamedSensor("imu", imu, ""), NamedSensor("gps", gps, "")], dt)
    groups = {"gps": gps.main, "accelerometer": FORCE, "gyro": RATE}
    model = assembly.model(groups, Q=Q, R=R, initial_covariance=initial_covariance, bounds=bounds)
    return recorded(model, inertial)
