"""`attitude` and `inertial` as release 2 had them."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.model import StateSpace
from pbkn.statespace.quaternions import from_vector, inverse, multiply, rotate

GRAVITY = 9.81
# Further states, each with its deviation at the start and its wander in a second. The last one
# follows from the readings, so it is about as uncertain as one of them.
STATES = {f"gyro_bias_{axis}": (0.01, 2e-5) for axis in "xyz"} | {"recent_rate": (3e-3, 3e-3)}
NOISE = 3e-4  # in radians, after a second
DOUBLING_RATE = 0.3  # errors of scale grow with the rate of turn, and equal the noise at this one
# A body is at rest once its rate of turn has faded to below this. The readings are then averaged
# into the bias. Both times are in seconds.
REST_RATE, FADING_TIME, AVERAGING_TIME = 0.03, 0.7, 2.0


def size(v: Tensor) -> Tensor:
    """With a finite derivative at zero."""
    return (v.square().sum(-1, keepdim=True) + 1e-12).sqrt()


def first_states(like: Tensor) -> Tensor:
    """No bias, and not yet at rest."""
    return torch.zeros_like(like[..., :1]) + like.new_tensor([0, 0, 0, 3 * REST_RATE])


def step(states: Tensor, reading: Tensor, motion: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The rates of turn without their bias, and the next `STATES`. `motion` is a rate too."""
    bias, recent = states.split([3, 1], dim=-1)
    recent = motion.maximum(recent.lerp(motion, dt / (dt + FADING_TIME)))
    at_rest = (5 * (1 - recent / REST_RATE)).clamp(0, 1)
    bias = bias + at_rest * (reading - bias) * dt / (dt + AVERAGING_TIME)
    return reading - bias, torch.cat([bias, recent], dim=-1)


def _gyro_factors(x: Tensor, quaternion: int, reading: Tensor) -> Tensor:
    """On the process noise of x, whose quaternion begins at that index."""
    index = torch.arange(x.shape[-1])
    factor = (1 + (size(reading) / DOUBLING_RATE).square()).sqrt()
    return torch.where((index >= quaternion) & (index < quaternion + 4), factor, torch.ones_like(x))


QUATERNION = ("qw", "qx", "qy", "qz")
# In seconds: how long an acceleration, a velocity and a magnetic disturbance last. They set the
# shape of the motion's spectrum; its size is learned.
ACCELERATION_TIME, VELOCITY_TIME, DISTURBANCE_TIME = 0.02, 0.3, 20.0
FIELD_TOLERANCE = 0.01  # a field whose size or dip is off by more is likely off in heading too
MAGNETOMETER_RATE = 1.0  # in rad/s: at this rate of turn, its errors of timing equal its noise
REST_SPEED = 0.5  # in m/s: a faster body is not at rest, however slowly it turns


def _turns(tilt: float, heading: float) -> dict[str, tuple[float, float]]:
    return {
        "qx": (tilt, NOISE),
        "qy": (tilt, NOISE),
        "qz": (heading, NOISE),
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


def attitude(magnetometer: bool = True, **given: Any) -> StateSpace:
    """An orientation from a gyroscope, an accelerometer and, optionally, a magnetometer.

    The body may accelerate, but its velocity must keep coming back to a constant: that is what
    tells motion from tilt. The magnetometer may have any unit. Its north is the world's y."""
    sizes = [4, 4, 3, 3, 3 * magnetometer]

    def f(x: Tensor, u: Tensor, dt: Tensor, gyro_scale: Tensor) -> Tensor:
        q, gyro, acceleration, velocity, field = x.split(sizes, dim=-1)
        rates, gyro = step(gyro, u, size(u), dt)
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
        motion = torch.cat([first_states(x), zeros], dim=-1)
        if not magnetometer:
            return torch.cat([q, motion], dim=-1)
        q = torch.where(x[..., :4].isnan(), q, x[..., :4])
        heading, field = _field(q, y[..., 3:])
        q = multiply(from_vector(torch.where(heading.isnan(), 0.0, heading) * _upwards(x)), q)
        return torch.cat([q, motion, field, zeros[..., :1]], dim=-1)

    def noise_factors(x: Tensor, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        q, *_, field = x.split(sizes, dim=-1)
        of_x, of_y = _gyro_factors(x, 0, u), torch.ones_like(y)
        if not magnetometer:
            return of_x, of_y
        off = size(_field(q, y[..., 3:])[1] - field[..., :2])
        off = torch.where(off < torch.inf, off, 0.0)
        doubt = (
            1 + (size(u) / MAGNETOMETER_RATE).square() + (off / FIELD_TOLERANCE).square()
        ).sqrt()
        return of_x, torch.cat([of_y[..., :3], doubt * of_y[..., 3:]], dim=-1)

    deviations = STATES | {f"acceleration_{axis}": (3.0, 50.0) for axis in "xyz"}
    deviations |= {f"velocity_{axis}": (0.3, 0.003) for axis in "xyz"}
    if magnetometer:
        deviations |= {
            "field_log_size": (0.3, 0.001),
            "field_dip": (0.3, 0.002),
            "field_off_north": (0.02, 0.005),
        }
    return StateSpace(
        f,
        h,
        states=[*QUATERNION, *deviations],
        observations=["ax", "ay", "az", *(["mx", "my", "mz"] if magnetometer else [])],
        inputs=["gx", "gy", "gz"],
        rotations=[QUATERNION],
        parameters={"gyro_scale": dist.Normal(torch.ones(3, dtype=torch.float64), 0.01)},
        start=start,
        deviations=deviations | _turns(0.3, 0.6 if magnetometer else UNKNOWN_ANGLE),
        noise_factors=noise_factors,
        **given,
    )


def inertial(**given: Any) -> StateSpace:
    """Strapdown navigation on a flat earth, with fixes of the position.

    The heading is found from the fixes, once the body accelerates sideways."""

    def f(x: Tensor, u: Tensor, dt: Tensor) -> Tensor:
        position, velocity, q, gyro, accel_bias = x.split([3, 3, 4, 4, 3], dim=-1)
        motion = size(u[..., 3:]).maximum(size(velocity) * REST_RATE / REST_SPEED)
        rates, gyro = step(gyro, u[..., 3:], motion, dt)
        half_turn = from_vector(rates * dt / 2)
        q = multiply(q, half_turn)
        acceleration = rotate(q, u[..., :3] - accel_bias) - GRAVITY * _upwards(x)
        position = position + dt * (velocity + dt / 2 * acceleration)
        moved = [position, velocity + dt * acceleration, multiply(q, half_turn)]
        return torch.cat([*moved, gyro, accel_bias], dim=-1)

    def start(x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        zeros = torch.zeros_like(x[..., :3])
        return torch.cat([y, zeros, _levelled(u[..., :3]), first_states(x), zeros], -1)

    def noise_factors(x: Tensor, y: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        return _gyro_factors(x, 6, u[..., 3:]), torch.ones_like(y)

    biases = STATES | {f"accel_bias_{axis}": (0.1, 1e-3) for axis in "xyz"}
    return StateSpace(
        f,
        lambda x: x[..., :3],
        states=["x", "y", "z", "vx", "vy", "vz", *QUATERNION, *biases],
        observations=["x", "y", "z"],
        inputs=["ax", "ay", "az", "gx", "gy", "gz"],
        rotations=[QUATERNION],
        start=start,
        deviations=biases | _turns(0.2, UNKNOWN_ANGLE),
        noise_factors=noise_factors,
        **given,
    )
