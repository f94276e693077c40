"""Strapdown navigation on a flat earth, driven by an IMU."""

from collections.abc import Collection

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import cross, from_vector, inverse, multiply, rotate
from pbkn.statespace.rigs import gyroscope
from pbkn.statespace.rigs.body import (
    POSITION,
    QUATERNION,
    VELOCITY,
    Body,
    Values,
    about_vertical,
    axes,
    joined,
    named,
    size,
    upwards,
)
from pbkn.statespace.rigs.motion import Motion, at_rest, otherwise
from pbkn.statespace.rigs.motions.planar import EXACT, SEARCHING_SCALE, forwards
from pbkn.statespace.rigs.sensors.imu import IMU
from pbkn.statespace.units import GRAVITY

ACCEL_BIAS, LAST_RATE = axes("accel_bias"), axes("last_rate")
# In m/s: a faster body is not at rest, however slowly it turns. Wheels show a lower speed.
REST_SPEED, REST_SPEED_ON_WHEELS = 0.5, 0.05
CLEAR_ACCELERATION = 0.5  # m/s²; a smaller one may be noise or tilt, and shows no heading
LEAST_FACTOR = 0.2  # of the scale, where it divides


class Inertial(Motion):
    """Where no sensor shows the heading, the level part of the acceleration has a scale of its own.

    It is `acceleration_scale`, and carries the search for the heading: see `forwards`.
    """

    first = (*POSITION, *VELOCITY, *QUATERNION)
    rotations = (QUATERNION,)

    def __init__(
        self, imu: IMU, shows: Collection[str], has_world: bool, is_plain: bool = False
    ) -> None:
        """A plain one has only the biases as further states, and no parameters."""
        self.imu, self.shows = imu, shows
        is_relative = not has_world and "heading" not in shows
        self.deviations = {} if has_world else dict.fromkeys(POSITION, EXACT)
        self.deviations |= gyroscope.STATES | dict.fromkeys(ACCEL_BIAS, (0.1, 1e-3))
        self.deviations |= gyroscope.turns(0.2, EXACT[0] if is_relative else UNKNOWN_ANGLE)
        if is_plain:
            return
        self.parameters = {"gyro_scale": dist.Normal(torch.ones(3, dtype=torch.float64), 0.01)}
        if has_world and "heading" not in shows:
            self.deviations["acceleration_scale"] = (SEARCHING_SCALE, 1e-4)
        if imu.arm.any():
            self.deviations |= dict.fromkeys(LAST_RATE, (0.1, 1e-4))

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        force, rate = self.imu.in_body(u, parameters)
        velocity, q = joined(states, VELOCITY), joined(states, QUATERNION)
        speed = rotate(inverse(q), velocity)[..., :1]
        return at_rest(
            states,
            u,
            dt,
            position=joined(states, POSITION),
            velocity=velocity,
            orientation=q,
            rate=parameters.get("gyro_scale", 1.0) * (rate - joined(states, gyroscope.BIAS)),
            force=force - joined(states, ACCEL_BIAS),
            speed=speed / self._factor(states).clamp(min=LEAST_FACTOR),
            is_still=states["recent_rate"] < gyroscope.REST_RATE,
        )

    def _factor(self, states: Values) -> Tensor:
        return 1 + states.get("acceleration_scale", torch.zeros_like(states["x"]))

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor, Tensor]:
        states, dt, q, reversal = body.states, body.dt, body.orientation, body.reversal
        rest_speed = REST_SPEED_ON_WHEELS if "speed" in self.shows else REST_SPEED
        motion = size(body.velocity) * gyroscope.REST_RATE / rest_speed
        reading = self.imu.in_body(body.u, parameters)[1]
        moved = gyroscope.move(body, reading, motion, "heading" in self.shows)

        factor = self._factor(states)
        if "acceleration_scale" in states:
            factor, reversal = forwards(factor)
            q = multiply(about_vertical(reversal), q)
        half_turn = from_vector(body.rate * dt / 2)
        halfway = multiply(q, half_turn)
        turned = multiply(halfway, half_turn)
        acceleration = rotate(halfway, body.force) - upwards(torch.full_like(dt, GRAVITY))
        if "acceleration_scale" in states:
            level = acceleration * acceleration.new_tensor([1, 1, 0])
            is_clear = (size(level) > CLEAR_ACCELERATION) & ~body.is_still
            acceleration = acceleration + is_clear * (factor - 1) * level
            moved["acceleration_scale"] = factor - 1
        change = dt * acceleration
        if self.imu.arm.any():  # the IMU has felt its own swing about the origin too
            swung = rotate(q, cross(joined(states, LAST_RATE), self.imu.arm))
            change = change + swung - rotate(turned, body.swing_of(self.imu.arm))
            moved |= named(LAST_RATE, body.rate)
        travel = dt * (body.velocity + change / 2)
        first = torch.cat([body.position + travel, body.velocity + change, turned], dim=-1)
        return moved | named(self.first, first), travel / factor.clamp(min=LEAST_FACTOR), reversal

    def start(self, known: Values, u: Tensor) -> Values:
        force, rate = self.imu.in_body(u, {})
        heading = otherwise(known.get("heading", known["x"] * torch.nan), 0.0)
        q = multiply(about_vertical(heading), gyroscope.levelled(force))
        found = named(QUATERNION, otherwise(joined(known, QUATERNION), q))
        found |= named(VELOCITY, otherwise(joined(known, VELOCITY), 0.0))
        return found | gyroscope.start(heading) | named(LAST_RATE, rate)

    def noise_factors(self, body: Body) -> Values:
        return gyroscope.noise_factors(body)
