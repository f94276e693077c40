"""An orientation alone, driven by a gyroscope and levelled by an accelerometer."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import from_vector, inverse, multiply, rotate
from pbkn.statespace.rigs import gyroscope
from pbkn.statespace.rigs.body import (
    QUATERNION,
    Body,
    Values,
    axes,
    joined,
    named,
    size,
    unless_zero,
    upwards,
)
from pbkn.statespace.rigs.motion import Motion, at_rest, otherwise
from pbkn.statespace.rigs.sensor import JUST_READ, Sensor
from pbkn.statespace.rigs.sensors.imu import FORCE, RATE
from pbkn.statespace.units import GRAVITY

ACCELERATION, VELOCITY = axes("acceleration"), axes("velocity")
# In seconds: how long an acceleration and a velocity last. They set the shape of the motion's
# spectrum; its size is learned.
ACCELERATION_TIME, VELOCITY_TIME = 0.02, 0.3
# A hand seldom passes this speed, in m/s. A higher one comes from a lasting acceleration or from a
# wrong tilt. Each m/s more adds these multiples of the acceleration's and the tilt's noise.
USUAL_SPEED, ACCELERATION_GROWTH, TILT_GROWTH = 0.7, 1.0, 100.0
# A turn that is nearly all about the vertical is a vehicle's, where the acceleration is real. The
# tilt then follows it more slowly, by this factor. Rates below the second, in rad/s, are no turn.
TURN_HOLD, LEAST_TURN = 15.0, 0.02


class Attitude(Motion):
    """The acceleration is exactly zero until the accelerometer has levelled the body."""

    first = QUATERNION
    rotations = (QUATERNION,)

    def __init__(self, has_heading: bool) -> None:
        self.has_heading = has_heading
        self.deviations = gyroscope.STATES | dict.fromkeys(ACCELERATION, (3.0, 50.0))
        self.deviations |= dict.fromkeys(VELOCITY, (0.3, 0.003))
        self.deviations |= gyroscope.turns(0.3, UNKNOWN_ANGLE)
        self.parameters = {"gyro_scale": dist.Normal(torch.ones(3, dtype=torch.float64), 0.01)}

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        q = joined(states, QUATERNION)
        gravity = rotate(inverse(q), upwards(torch.full_like(dt, GRAVITY)))
        return at_rest(
            states,
            u,
            dt,
            orientation=q,
            rate=parameters["gyro_scale"] * (u - joined(states, gyroscope.BIAS)),
            force=joined(states, ACCELERATION) + gravity,
            is_level=joined(states, ACCELERATION).abs().sum(-1, keepdim=True) > 0,
        )

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor, Tensor]:
        dt, turn = body.dt, from_vector(body.rate * body.dt)
        q, acceleration = multiply(body.orientation, turn), joined(body.states, ACCELERATION)
        # Both are in the body's frame. There h needs no guess at the acceleration to be linear,
        # and a linearised filter cannot believe that they have shown it the heading.
        velocity = rotate(inverse(turn), joined(body.states, VELOCITY) + dt * acceleration)
        up = rotate(inverse(q), upwards(torch.ones_like(dt)))
        velocity = velocity - (velocity * up).sum(-1, keepdim=True) * up
        pull = dt / (ACCELERATION_TIME * VELOCITY_TIME)
        acceleration = (acceleration - pull * velocity) / (1 + dt / ACCELERATION_TIME + pull * dt)
        moved = named(QUATERNION, q) | named(ACCELERATION, acceleration) | named(VELOCITY, velocity)
        moved |= gyroscope.move(body, body.u, torch.zeros_like(dt), self.has_heading)
        return moved, body.travel, body.realignment

    def start(self, known: Values, u: Tensor) -> Values:
        q = joined(known, QUATERNION)
        found = named(QUATERNION, otherwise(q, q.new_tensor([1, 0, 0, 0])))
        is_given = ~known["qw"].isnan()
        return (
            found | gyroscope.start(known["qw"]) | {ACCELERATION[0]: JUST_READ * is_given.double()}
        )

    def noise_factors(self, body: Body) -> Values:
        excess = (size(joined(body.states, VELOCITY)) - USUAL_SPEED).clamp(min=0)
        level = body.to_world(body.rate)[..., 2:].square() / (
            size(body.rate).square() + LEAST_TURN**2
        )
        hold = 1 + TURN_HOLD * (10 * (level - 0.8)).clamp(0, 1)
        turning = gyroscope.noise_factors(body)["qx"]
        tilt = turning.hypot(TILT_GROWTH * excess / hold)
        pushing = (1 + (ACCELERATION_GROWTH * excess * hold).square()).sqrt()
        return dict.fromkeys(QUATERNION, tilt) | dict.fromkeys(ACCELERATION, pushing)


class Gyroscope(Sensor):
    channels = dict.fromkeys(RATE)
    drives = True


class Accelerometer(Sensor):
    channels = dict.fromkeys(FORCE)
    discounted = FORCE  # its innovations show how hard the body is moved

    def read(self, body: Body, own: Values) -> Tensor:
        return body.force

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        return unless_zero(y)

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        is_new = (
            ~body.is_level & (size(otherwise(y, 0.0)) > 1e-3) & ~y.isnan().any(-1, keepdim=True)
        )
        found = torch.cat([gyroscope.levelled(y), torch.full_like(y[..., :1], JUST_READ)], dim=-1)
        return named((*QUATERNION, ACCELERATION[0]), torch.where(is_new, found, torch.nan))
