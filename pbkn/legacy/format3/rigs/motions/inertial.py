"""Strapdown navigation on a flat earth, driven by an IMU."""

from collections.abc import Collection

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.legacy.format3.rigs import gyroscope, search
from pbkn.legacy.format3.rigs.body import (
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
    turn_error,
    upwards,
)
from pbkn.legacy.format3.rigs.motion import Motion, at_rest, otherwise
from pbkn.legacy.format3.rigs.motions.planar import EXACT
from pbkn.legacy.format3.rigs.sensors.imu import IMU
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import cross, from_vector, inverse, multiply, rotate
from pbkn.statespace.units import GRAVITY

ACCEL_BIAS, LAST_RATE = axes("accel_bias"), axes("last_rate")
# In m/s: a faster body is not at rest, however slowly it turns. A vehicle's speed is known better.
REST_SPEED, REST_SPEED_ROLLING, REST_SPEED_ON_WHEELS = 0.5, 0.2, 0.05
CLEAR_ACCELERATION = 0.5  # m/s²; a smaller one may be noise or tilt, and shows no heading
SCALE_WANDER, SCALE_TIME = 3e-4, 5.0  # it fades in that many seconds of clear acceleration
# The true scale is near zero. One beyond USUAL_SCALE shows that the search is not over, and that
# the tilt has taken up some of the heading's error. For each 1 beyond, they wander so fast.
USUAL_SCALE, LOST_HEADING, LOST_TILT = 0.02, 1.0, 0.06
# The deviations, in radians, of how far a vehicle's nose points above its direction of travel. That
# changes with the load, and half a degree of it doubles the error in an outage.
RAKE = (0.01, 1e-5)


class Inertial(Motion):
    """Where no sensor shows the heading, the level part of the acceleration has a scale of its own.

    It is `acceleration_scale`, and carries the search for the heading: see `search`.
    """

    first = (*POSITION, *VELOCITY, *QUATERNION)
    rotations = (QUATERNION,)
    wander = dict.fromkeys(POSITION, 0.003) | dict.fromkeys(VELOCITY, 0.03)
    alike = (("x", "y"), ("vx", "vy"), ("qx", "qy"))  # the next drive may lead another way

    def __init__(
        self, imu: IMU, shows: Collection[str], has_world: bool, is_plain: bool = False
    ) -> None:
        """A plain one has only the biases as further states, and no parameters."""
        self.imu, self.shows = imu, shows
        self.rest_speed = REST_SPEED_ROLLING if "forward" in shows else REST_SPEED
        self.rest_speed = REST_SPEED_ON_WHEELS if "speed" in shows else self.rest_speed
        is_relative = not has_world and "heading" not in shows
        self.deviations = {} if has_world else dict.fromkeys(POSITION, EXACT)
        self.deviations |= gyroscope.STATES | dict.fromkeys(ACCEL_BIAS, (0.1, 1e-3))
        self.deviations |= gyroscope.turns(0.2, EXACT[0] if is_relative else UNKNOWN_ANGLE)
        if is_plain:
            return
        self.deviations |= gyroscope.RESTED
        self.parameters = {"gyro_scale": dist.Normal(torch.ones(3, dtype=torch.float64), 0.01)}
        if has_world and "heading" not in shows:
            self.deviations["acceleration_scale"] = (search.SCALE, SCALE_WANDER)
            self.deviations[search.CORRECTION] = search.CORRECTION_DEVIATIONS
        if "forward" in shows:
            self.deviations["rake"] = RAKE
        if imu.arm.any():
            self.deviations |= dict.fromkeys(LAST_RATE, (0.1, 1e-4))

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        force, rate = self.imu.in_body(u, parameters)
        velocity, q = joined(states, VELOCITY), joined(states, QUATERNION)
        reckoned = velocity
        if search.CORRECTION in states:
            factor, error = 1 + states["acceleration_scale"], turn_error(q)[..., 2:]
            reckoned = search.Searched(factor, 0 * error, error).unscaled(velocity)
        own_velocity = rotate(inverse(q), reckoned)
        if "rake" in states:
            own_velocity = own_velocity + upwards(states["rake"] * own_velocity[..., :1].detach())
        return at_rest(
            states,
            u,
            dt,
            position=joined(states, POSITION),
            velocity=velocity,
            orientation=q,
            rate=parameters.get("gyro_scale", 1.0) * (rate - joined(states, gyroscope.BIAS)),
            force=force - joined(states, ACCEL_BIAS),
            own_velocity=own_velocity,
            is_still=states["recent_rate"] < gyroscope.REST_RATE,
        )

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor, Tensor]:
        states, dt, q, realignment = body.states, body.dt, body.orientation, body.realignment
        motion = size(body.velocity) * gyroscope.REST_RATE / self.rest_speed
        reading = self.imu.in_body(body.u, parameters)[1]
        moved = gyroscope.move(body, reading, motion, "heading" in self.shows)

        if searches := search.CORRECTION in states:
            correction, error = states[search.CORRECTION].detach(), turn_error(q)
            found = search.searched(states["acceleration_scale"], correction, error[..., 2:])
            # An error of tilt belongs to the body, and so turns with the whole correction.
            tilt = from_vector(error * error.new_tensor([1, 1, 0]))
            q = multiply(tilt, multiply(about_vertical(-correction), q.detach()))
            q = multiply(about_vertical(found.angle + found.error), q)
            realignment = found.angle + found.error - correction - error[..., 2:]
        half_turn = from_vector(body.rate * dt / 2)
        halfway = multiply(q, half_turn)
        turned = multiply(halfway, half_turn)
        acceleration = rotate(halfway, body.force) - upwards(torch.full_like(dt, GRAVITY))
        if searches:
            level = acceleration[..., :2]
            is_clear = (size(level) > CLEAR_ACCELERATION) & ~body.is_still
            level = torch.where(body.is_still, level, found.scaled(level))
            acceleration = torch.cat([level, acceleration[..., 2:]], dim=-1)
            moved["acceleration_scale"] = (found.factor - 1) * (-dt / SCALE_TIME * is_clear).exp()
            moved[search.CORRECTION] = turn_error(turned)[..., 2:]
        change = dt * acceleration
        if self.imu.arm.any():  # the IMU has felt its own swing about the origin too
            swung = rotate(q, cross(joined(states, LAST_RATE), self.imu.arm))
            change = change + swung - rotate(turned, body.swing_of(self.imu.arm))
            moved |= named(LAST_RATE, body.rate)
        travel = dt * (body.velocity + change / 2)
        first = torch.cat([body.position + travel, body.velocity + change, turned], dim=-1)
        return (
            moved | named(self.first, first),
            found.unscaled(travel) if searches else travel,
            realignment,
        )

    def start(self, known: Values, u: Tensor) -> Values:
        force, rate = self.imu.in_body(u, {})
        heading = otherwise(known.get("heading", known["x"] * torch.nan), 0.0)
        q = multiply(about_vertical(heading), gyroscope.levelled(force))
        found = named(QUATERNION, otherwise(joined(known, QUATERNION), q))
        ahead = torch.cat([heading.cos(), heading.sin(), 0 * heading], dim=-1)
        found |= named(VELOCITY, otherwise(known.get("speed", 0.0) * ahead, 0.0))
        return found | gyroscope.start(heading) | named(LAST_RATE, rate)

    def noise_factors(self, body: Body) -> Values:
        found = gyroscope.noise_factors(body)
        if "acceleration_scale" in body.states:
            lost = (body.states["acceleration_scale"].abs() - USUAL_SCALE).clamp(
                0, 1
            ) * ~body.is_still
            found["qz"] = found["qz"].hypot(LOST_HEADING / gyroscope.NOISE * lost)
            found["acceleration_scale"] = 1 + LOST_HEADING / SCALE_WANDER * lost
            found |= dict.fromkeys(
                ("qx", "qy"), found["qx"].hypot(LOST_TILT / gyroscope.NOISE * lost)
            )
        return found
