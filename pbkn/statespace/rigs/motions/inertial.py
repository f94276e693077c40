"""Strapdown navigation on a flat earth, driven by an IMU."""

from collections.abc import Collection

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
from pbkn.statespace.rigs.motions.planar import EXACT
from pbkn.statespace.rigs.sensors.imu import IMU
from pbkn.statespace.units import GRAVITY

ACCEL_BIAS, LAST_RATE = axes("accel_bias"), axes("last_rate")
# In m/s: a faster body is not at rest, however slowly it turns. A vehicle's speed is known better.
REST_SPEED, REST_SPEED_ROLLING, REST_SPEED_ON_WHEELS = 0.5, 0.2, 0.05
# The deviations, in radians, of how far a vehicle's nose points above its direction of travel. That
# changes with the load, and half a degree of it doubles the error in an outage.
RAKE = (0.01, 1e-5)


class Inertial(Motion):
    first = (*POSITION, *VELOCITY, *QUATERNION)
    rotations = (QUATERNION,)
    rates = VELOCITY
    wander = dict.fromkeys(POSITION, 0.003) | dict.fromkeys(VELOCITY, 0.03)
    alike = (("x", "y"), ("vx", "vy"), ("qx", "qy"))  # the next drive may lead another way

    def __init__(self, imu: IMU, shows: Collection[str], has_world: bool) -> None:
        self.imu, self.shows = imu, shows
        self.rest_speed = REST_SPEED_ROLLING if "forward" in shows else REST_SPEED
        self.rest_speed = REST_SPEED_ON_WHEELS if "speed" in shows else self.rest_speed
        is_relative = not has_world and "heading" not in shows
        self.deviations = {} if has_world else dict.fromkeys(POSITION, EXACT)
        self.deviations |= gyroscope.STATES | dict.fromkeys(ACCEL_BIAS, (0.1, 1e-3))
        self.deviations |= gyroscope.turns(0.2, EXACT[0] if is_relative else UNKNOWN_ANGLE)
        self.parameters = gyroscope.parameters()
        if "forward" in shows:
            self.deviations["rake"] = RAKE
        if imu.arm.any():
            self.deviations |= dict.fromkeys(LAST_RATE, (0.1, 1e-4))

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        force, rate = self.imu.in_body(u, parameters)
        velocity, q = joined(states, VELOCITY), joined(states, QUATERNION)
        own_velocity = rotate(inverse(q), velocity)
        if "rake" in states:
            own_velocity = own_velocity + upwards(states["rake"] * own_velocity[..., :1].detach())
        return at_rest(
            states,
            u,
            dt,
            position=joined(states, POSITION),
            velocity=velocity,
            orientation=q,
            rate=parameters["gyro_scale"] * (rate - joined(states, gyroscope.BIAS)),
            force=force - joined(states, ACCEL_BIAS),
            own_velocity=own_velocity,
            is_still=states["recent_rate"] < gyroscope.REST_RATE,
        )

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor]:
        dt, q = body.dt, body.orientation
        motion = size(body.velocity) * gyroscope.REST_RATE / self.rest_speed
        reading = self.imu.in_body(body.u, parameters)[1]
        moved = gyroscope.move(body, reading, motion, "heading" in self.shows)
        half_turn = from_vector(body.rate * dt / 2)
        halfway = multiply(q, half_turn)
        turned = multiply(halfway, half_turn)
        change = dt * (rotate(halfway, body.force) - upwards(torch.full_like(dt, GRAVITY)))
        if self.imu.arm.any():  # the IMU has felt its own swing about the origin too
            swung = rotate(q, cross(joined(body.states, LAST_RATE), self.imu.arm))
            change = change + swung - rotate(turned, body.swing_of(self.imu.arm))
            moved |= named(LAST_RATE, body.rate)
        travel = dt * (body.velocity + change / 2)
        first = torch.cat([body.position + travel, body.velocity + change, turned], dim=-1)
        return moved | named(self.first, first), travel

    def start(self, known: Values, u: Tensor) -> Values:
        force, rate = self.imu.in_body(u, {})
        heading = otherwise(known.get("heading", known["x"] * torch.nan), 0.0)
        q = multiply(about_vertical(heading), gyroscope.levelled(force))
        found = named(QUATERNION, otherwise(joined(known, QUATERNION), q))
        ahead = torch.cat([heading.cos(), heading.sin(), 0 * heading], dim=-1)
        found |= named(VELOCITY, otherwise(known.get("speed", 0.0) * ahead, 0.0))
        return found | gyroscope.start(heading) | named(LAST_RATE, rate)

    def noise_factors(self, body: Body, parameters: Values) -> Values:
        return gyroscope.noise_factors(body, parameters)
