"""An orientation alone, driven by a gyroscope and levelled by an accelerometer."""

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
from pbkn.statespace.rigs.motion import Motion, at_rest, otherwise, roughly
from pbkn.statespace.rigs.sensor import JUST_READ, Sensor
from pbkn.statespace.rigs.sensors.imu import FORCE, RATE
from pbkn.statespace.units import GRAVITY

ACCELERATION, VELOCITY = axes("acceleration"), axes("velocity")
# A wrong tilt makes the body seem to sink, which a level turn does not. So its upward velocity,
# which fades in so many seconds, measures the doubt in the orientation. It is kept in units of the
# `top_speed`, so that training on bodies at rest cannot unlearn the next two: a body that one
# reading has just levelled starts with up to this, and one that sinks faster is levelled again.
FADING_TIME, FIRST_DOUBT, UPSIDE_DOWN = 2.0, 5.0, 7.0
UNLIKE = 0.3  # m/s²: a first reading whose size is so far from gravity's leaves the whole doubt
MOST_DOUBT = 3000.0  # as a factor on the orientation's noise
# The heading and the dip are measured from the tilt, so their doubt must outlast the tilt's.
OUTLASTING = 300.0


class Attitude(Motion):
    """The acceleration is exactly zero until the accelerometer has levelled the body."""

    first = QUATERNION
    rotations = (QUATERNION,)

    def __init__(self, has_heading: bool) -> None:
        self.has_heading = has_heading
        self.deviations = gyroscope.STATES | dict.fromkeys(ACCELERATION, (3.0, 50.0))
        self.deviations |= dict.fromkeys(VELOCITY, (0.3, 0.003))
        self.deviations |= gyroscope.turns(0.3, UNKNOWN_ANGLE)
        # The two times, in seconds, shape the motion's spectrum. A body that turns more slowly than
        # the `calm_rate` is also moved less. Beyond the `top_speed`, its orientation is in doubt.
        guesses = {"acceleration_time": 0.02, "velocity_time": 0.3, "calm_rate": 0.3}
        guesses["top_speed"] = 2.0
        self.parameters = gyroscope.parameters() | {k: roughly(v) for k, v in guesses.items()}

    def body(self, states: Values, u: Tensor, dt: Tensor, parameters: Values) -> Body:
        is_given = states["recent_rate"] == 0  # a whole start, filled up with zeros
        states = states | {ACCELERATION[0]: states[ACCELERATION[0]] + JUST_READ * is_given.double()}
        q = joined(states, QUATERNION)
        gravity = rotate(inverse(q), upwards(torch.full_like(dt, GRAVITY)))
        sinking = -(joined(states, VELOCITY) * gravity).sum(-1, keepdim=True) / GRAVITY
        is_read = joined(states, ACCELERATION).abs().sum(-1, keepdim=True) > 0
        return at_rest(
            states,
            u,
            dt,
            orientation=q,
            rate=parameters["gyro_scale"] * (u - joined(states, gyroscope.BIAS)),
            force=joined(states, ACCELERATION) + gravity,
            is_level=is_read & (sinking < UPSIDE_DOWN),
        )

    def move(self, body: Body, parameters: Values) -> tuple[Values, Tensor]:
        dt, turn = body.dt, from_vector(body.rate * body.dt)
        q, acceleration = multiply(body.orientation, turn), joined(body.states, ACCELERATION)
        # Both are in the body's frame. There h needs no guess at the acceleration to be linear,
        # and a linearised filter cannot believe that they have shown it the heading.
        velocity = joined(body.states, VELOCITY) + dt * acceleration
        up = rotate(inverse(body.orientation), upwards(torch.ones_like(dt)))
        rising = ((velocity * up).sum(-1, keepdim=True) * up).detach()
        velocity = velocity - rising
        gained = (dt * acceleration * up).sum(-1, keepdim=True) * up
        rising = rising + (gained * (1 / parameters["top_speed"] - 1)).detach()
        velocity = rotate(inverse(turn), velocity - (velocity * up).sum(-1, keepdim=True) * up)
        lasting = parameters["acceleration_time"]
        pull = dt / (lasting * parameters["velocity_time"])
        acceleration = (acceleration - pull * velocity) / (1 + dt / lasting + pull * dt)
        velocity = velocity + rotate(inverse(turn.detach()), rising) / (1 + dt / FADING_TIME)
        moved = named(QUATERNION, q) | named(ACCELERATION, acceleration) | named(VELOCITY, velocity)
        moved |= gyroscope.move(body, body.u, torch.zeros_like(dt), self.has_heading)
        return moved, body.travel

    def start(self, known: Values, u: Tensor) -> Values:
        q = joined(known, QUATERNION)
        found = named(QUATERNION, otherwise(q, q.new_tensor([1, 0, 0, 0])))
        is_given = ~known["qw"].isnan()
        return (
            found | gyroscope.start(known["qw"]) | {ACCELERATION[0]: JUST_READ * is_given.double()}
        )

    def noise_factors(self, body: Body, parameters: Values) -> Values:
        rate = body.states["recent_rate"].abs() + gyroscope.REST_RATE
        vigour = (rate / (rate + parameters["calm_rate"])).sqrt()
        rising = body.to_world(joined(body.states, VELOCITY))[..., 2:]
        tilt, heading = ((factor * rising**4).clamp(max=MOST_DOUBT) for factor in (1, OUTLASTING))
        turns = {
            name: factor.hypot(heading if name == "qz" else tilt)
            for name, factor in gyroscope.noise_factors(body, parameters).items()
        }
        dip = {"field_dip": 1 + heading} if self.has_heading else {}
        return turns | dip | dict.fromkeys(ACCELERATION, vigour)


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
        # The less the reading is like gravity, the less it shows the tilt.
        is_again = joined(body.states, ACCELERATION).abs().sum(-1, keepdim=True) > 0
        doubt = FIRST_DOUBT * ((size(y) - GRAVITY).abs() / UNLIKE + is_again).clamp(max=1)
        parts = [gyroscope.levelled(y), 0 * y + JUST_READ, -doubt * y / size(y)]
        found = torch.where(is_new, torch.cat(parts, dim=-1), torch.nan)
        return named((*QUATERNION, *ACCELERATION, *VELOCITY), found)
