"""Built-in models of an IMU. z is up, and an accelerometer at rest reads +9.81 upwards."""

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.common.errors import check_flag
from pbkn.statespace import gyroscope, units
from pbkn.statespace.builtin import recorded
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.gyroscope import size
from pbkn.statespace.model import Bounds, Covariance, ProcessNoise, StateSpace, system_of
from pbkn.statespace.quaternions import from_vector, inverse, multiply, rotate
from pbkn.statespace.units import GRAVITY

QUATERNION = ("qw", "qx", "qy", "qz")
# In seconds: how long an acceleration, a velocity and a magnetic disturbance last. They set the
# shape of the motion's spectrum; its size is learned.
ACCELERATION_TIME, VELOCITY_TIME, DISTURBANCE_TIME = 0.02, 0.3, 20.0
FIELD_TOLERANCE = 0.01  # a field whose size or dip is off by more is likely off in heading too
MAGNETOMETER_RATE = 1.0  # in rad/s: at this rate of turn, its errors of timing equal its noise
REST_SPEED = 0.5  # in m/s: a faster body is not at rest, however slowly it turns


def _turns(tilt: float, heading: float) -> dict[str, tuple[float, float]]:
    return {
        "qx": (tilt, gyroscope.NOISE),
        "qy": (tilt, gyroscope.NOISE),
        "qz": (heading, gyroscope.NOISE),
    }


def _field(q: Tensor, reading: Tensor) -> tuple[Tensor, Tensor]:
    """Its angle from north; and its size's logarithm beside its dip."""
    east, north, up = rotate(q, reading).split(1, dim=-1)
    level = east.hypot(north)
    return torch.atan2(east, north), torch.cat([level.hypot(up).log(), torch.atan2(-up, level)], -1)


def _upwards(like: Tensor) -> Tensor:
    return like.new_tensor([0.0, 0.0, 1.0])


def _levelled(acceleration: Tensor) -> Tensor:
    """The rotation, with no yaw, of a body at rest that reads this. Level where it is NaN."""
    x, y, z = torch.where(acceleration.isnan(), _upwards(acceleration), acceleration).split(1, -1)
    roll, pitch, zero = torch.atan2(y, z), torch.atan2(-x, y.hypot(z)), torch.zeros_like(x)
    return multiply(
        from_vector(torch.cat([zero, pitch, zero], -1)),
        from_vector(torch.cat([roll, zero, zero], -1)),
    )


def _check_units(accelerations: np.ndarray, rates: np.ndarray) -> None:
    units.check_accelerations(accelerations)
    units.check_rates(rates, "gx, gy, gz", units.HAND_RATE)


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
    sizes = [4, 4, 3, 3, 3 * magnetometer]

    def f(x: Tensor, u: Tensor, dt: Tensor, gyro_scale: Tensor) -> Tensor:
        q, gyro, acceleration, velocity, field = x.split(sizes, dim=-1)
        rates, gyro = gyroscope.step(gyro, u, size(u), dt)
        turn = from_vector(gyro_scale * rates * dt)
        q = multiply(q, turn)
        # Both are in the body's frame. There h needs no guess at the acceleration to be linear,
        # and a linearised filter cannot believe that they have shown it the heading.
        velocity = rotate(inverse(turn), velocity + dt * acceleration)
        up = rotate(inverse(q), _upwards(x))
        velocity = velocity - (velocity * up).sum(-1, keepdim=True) * up
        pull = dt / (ACCELERATION_TIME * VELOCITY_TIME)
        acceleration = (acceleration - pull * velocity) / (1 + dt / ACCELERATION_TIME + pull * dt)
        disturbance = field[..., 2:] * (-dt / DISTURBANCE_TIME).exp()
        return torch.cat([q, gyro, acceleration, velocity, field[..., :2], disturbance], dim=-1)

    def h(x: Tensor) -> Tensor:
        q, _, acceleration, _, field = x.split(sizes, dim=-1)
        read = [acceleration + rotate(inverse(q), GRAVITY * _upwards(x))]
        if magnetometer:
            log_size, dip, off_north = field.split(1, dim=-1)
            along = torch.cat([dip.cos() * off_north, dip.cos(), -dip.sin()], dim=-1)
            read.append(log_size.exp() * rotate(inverse(q), along))
        return torch.cat(read, dim=-1)

    def start(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        q, zeros = _levelled(y[..., :3]), torch.zeros_like(x[..., :6])
        motion = torch.cat([gyroscope.first_states(x), zeros], dim=-1)
        if not magnetometer:
            return torch.cat([q, motion], dim=-1)
        q = torch.where(x[..., :4].isnan(), q, x[..., :4])
        heading, field = _field(q, y[..., 3:])
        q = multiply(from_vector(torch.where(heading.isnan(), 0.0, heading) * _upwards(x)), q)
        return torch.cat([q, motion, field, zeros[..., :1]], dim=-1)

    def noise_factors(x: Tensor, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        q, *_, field = x.split(sizes, dim=-1)
        of_x, of_y = gyroscope.noise_factors(x, 0, u), torch.ones_like(y)
        if not magnetometer:
            return of_x, of_y
        off = size(_field(q, y[..., 3:])[1] - field[..., :2])
        off = torch.where(off < torch.inf, off, 0.0)
        doubt = (
            1 + (size(u) / MAGNETOMETER_RATE).square() + (off / FIELD_TOLERANCE).square()
        ).sqrt()
        return of_x, torch.cat([of_y[..., :3], doubt * of_y[..., 3:]], dim=-1)

    deviations = gyroscope.STATES | {f"acceleration_{axis}": (3.0, 50.0) for axis in "xyz"}
    deviations |= {f"velocity_{axis}": (0.3, 0.003) for axis in "xyz"}
    if magnetometer:
        deviations |= {
            "field_log_size": (0.3, 0.001),
            "field_dip": (0.3, 0.002),
            "field_off_north": (0.02, 0.005),
        }
    given: dict[str, Any] = {"dt": dt, "Q": Q, "R": R, "initial_covariance": initial_covariance}
    model = StateSpace(
        f,
        h,
        states=[*QUATERNION, *deviations],
        observations=["ax", "ay", "az", *(["mx", "my", "mz"] if magnetometer else [])],
        inputs=["gx", "gy", "gz"],
        rotations=[QUATERNION],
        parameters={"gyro_scale": dist.Normal(torch.ones(3, dtype=torch.float64), 0.01)},
        bounds=bounds,
        start=start,
        deviations=deviations | _turns(0.3, 0.6 if magnetometer else UNKNOWN_ANGLE),
        noise_factors=noise_factors,
        **given,
    )
    system_of(model).check_units = lambda y, u: _check_units(y[..., :3], u)
    return recorded(model, attitude, magnetometer=magnetometer)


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

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        position, velocity, q, gyro, accel_bias = x.split([3, 3, 4, 4, 3], dim=-1)
        motion = size(u[..., 3:]).maximum(size(velocity) * gyroscope.REST_RATE / REST_SPEED)
        rates, gyro = gyroscope.step(gyro, u[..., 3:], motion, dt)
        half_turn = from_vector(rates * dt / 2)
        q = multiply(q, half_turn)
        acceleration = rotate(q, u[..., :3] - accel_bias) - GRAVITY * _upwards(x)
        position = position + dt * (velocity + dt / 2 * acceleration)
        moved = [position, velocity + dt * acceleration, multiply(q, half_turn)]
        return torch.cat([*moved, gyro, accel_bias], dim=-1)

    def start(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        zeros = torch.zeros_like(x[..., :3])
        return torch.cat([y, zeros, _levelled(u[..., :3]), gyroscope.first_states(x), zeros], -1)

    def noise_factors(x: Tensor, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return gyroscope.noise_factors(x, 6, u[..., 3:]), torch.ones_like(y)

    biases = gyroscope.STATES | {f"accel_bias_{axis}": (0.1, 1e-3) for axis in "xyz"}
    given: dict[str, Any] = {"dt": dt, "Q": Q, "R": R, "initial_covariance": initial_covariance}
    model = StateSpace(
        f,
        lambda x: x[..., :3],
        states=["x", "y", "z", "vx", "vy", "vz", *QUATERNION, *biases],
        observations=["x", "y", "z"],
        inputs=["ax", "ay", "az", "gx", "gy", "gz"],
        rotations=[QUATERNION],
        bounds=bounds,
        start=start,
        deviations=biases | _turns(0.2, UNKNOWN_ANGLE),
        noise_factors=noise_factors,
        **given,
    )
    system_of(model).check_units = lambda y, u: _check_units(u[..., :3], u[..., 3:])
    return recorded(model, inertial)
