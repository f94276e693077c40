"""The errors of a consumer gyroscope, for the motions that integrate one. Rates are in rad/s."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.quaternions import from_vector, multiply
from pbkn.statespace.rigs.body import QUATERNION, Body, Values, axes, joined, named, size
from pbkn.statespace.rigs.motion import otherwise, roughly

BIAS = axes("gyro_bias")
# Further states, each with its deviation at the start and its wander in a second. The last one only
# keeps the recent rate of turn, which shows when the body is at rest.
STATES = dict.fromkeys(BIAS, (0.01, 2e-5)) | {"recent_rate": (3e-3, 3e-3)}
NOISE = 3e-4  # in radians, after a second
# A body is at rest once its rate of turn, as it is read, has faded to below this. The readings are
# then averaged into the bias. Both times are in seconds.
REST_RATE, FADING_TIME, AVERAGING_TIME = 0.03, 0.7, 3.0
# Where a sensor shows the heading, a turn about the vertical that is faster than this is real.
SLOWEST_TURN = 0.006


def parameters() -> dict[str, dist.Distribution]:
    """Errors of scale grow with the rate of turn, and equal the noise at the `doubling_rate`."""
    scale = dist.Normal(torch.ones(3, dtype=torch.float64), 0.01)
    return {"gyro_scale": scale, "doubling_rate": roughly(0.2)}


def turns(tilt: float, heading: float) -> dict[str, tuple[float, float]]:
    """The `deviations` of an orientation that starts with these errors."""
    return {"qx": (tilt, NOISE), "qy": (tilt, NOISE), "qz": (heading, NOISE)}


def levelled(force: Tensor) -> Tensor:
    """The rotation, with no yaw, of a body at rest that reads this. Level where it is NaN."""
    x, y, z = otherwise(force, 0.0).split(1, -1)
    roll, pitch, zero = torch.atan2(y, z), torch.atan2(-x, y.hypot(z)), torch.zeros_like(x)
    return multiply(
        from_vector(torch.cat([zero, pitch, zero], -1)),
        from_vector(torch.cat([roll, zero, zero], -1)),
    )


def start(like: Tensor) -> Values:
    """Not yet at rest."""
    return {"recent_rate": torch.full_like(like, 3 * REST_RATE)}


def move(body: Body, reading: Tensor, motion: Tensor, has_heading: bool) -> Values:
    """The next `STATES`. `motion` is any other sign of movement, scaled to a rate."""
    bias, recent, dt = joined(body.states, BIAS), body.states["recent_rate"], body.dt
    motion = lasting = size(reading).maximum(motion)
    if has_heading:
        turn = body.to_world(reading - bias)[..., 2:].abs()
        lasting = motion.maximum(turn * REST_RATE / SLOWEST_TURN)
    recent = motion.maximum(recent.lerp(lasting, dt / (dt + FADING_TIME))).detach()
    share = (5 * (1 - recent / REST_RATE)).clamp(0, 1) * dt / (dt + AVERAGING_TIME)
    return named(BIAS, bias + share * (reading - bias)) | {"recent_rate": recent}


def noise_factors(body: Body, parameters: Values) -> Values:
    ratio = size(body.rate) / parameters["doubling_rate"]
    return dict.fromkeys(QUATERNION, (1 + ratio.square()).sqrt())
