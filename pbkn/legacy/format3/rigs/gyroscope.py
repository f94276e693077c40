"""The errors of a consumer gyroscope, for the motions that integrate one. Rates are in rad/s."""

import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import (
    QUATERNION,
    Body,
    Values,
    axes,
    joined,
    named,
    size,
    upwards,
)
from pbkn.legacy.format3.rigs.motion import otherwise
from pbkn.statespace.quaternions import from_vector, multiply

BIAS = axes("gyro_bias")
# Further states, each with its deviation at the start and its wander in a second. The last one
# follows from the readings, so it is about as uncertain as one of them.
STATES = dict.fromkeys(BIAS, (0.01, 2e-5)) | {"recent_rate": (3e-3, 3e-3)}
NOISE = 3e-4  # in radians, after a second
DOUBLING_RATE = 0.2  # errors of scale grow with the rate of turn, and equal the noise at this one
# A body is at rest once its rate of turn has faded to below this. The readings are then averaged
# into the bias. Both times are in seconds.
REST_RATE, FADING_TIME, AVERAGING_TIME = 0.03, 0.7, 2.0
# A rig counts its seconds at rest, and averages over them, up to LONGEST_AVERAGE. The count fades
# over FORGETTING_TIME. Both are in seconds.
RESTED, LONGEST_AVERAGE, FORGETTING_TIME = {"rested": (1e-3, 1e-6)}, 20.0, 100.0
# Where a sensor shows the heading, a turn about the vertical that is faster than this is real.
SLOWEST_TURN = 0.006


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
        turn = body.to_world(reading - bias)[..., 2:].detach().abs()
        lasting = motion.maximum(turn * REST_RATE / SLOWEST_TURN)
    recent = motion.maximum(recent.lerp(lasting, dt / (dt + FADING_TIME)))
    at_rest = (5 * (1 - recent / REST_RATE)).clamp(0, 1)
    share, rested = _averaging(body.states.get("rested"), at_rest, dt)
    excess = reading - bias
    if "rested" in body.states:  # the tilt shows the rest of the bias, and a body may rock
        up = body.to_body(upwards(torch.ones_like(dt))).detach()
        excess = up * (up * excess).sum(-1, keepdim=True)
    return named(BIAS, bias + share * excess) | {"recent_rate": recent, "rested": rested}


def _averaging(rested: Tensor | None, at_rest: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """The share of a reading that goes into the bias, and the next `RESTED`."""
    if rested is None:
        return at_rest * dt / (dt + AVERAGING_TIME), dt
    rested, weight = rested.detach().clamp(0, LONGEST_AVERAGE), at_rest.detach() * dt
    share = weight / (dt + rested + FADING_TIME)
    return share, rested * (-dt / FORGETTING_TIME).exp() + weight


def noise_factors(body: Body) -> Values:
    return dict.fromkeys(QUATERNION, (1 + (size(body.rate) / DOUBLING_RATE).square()).sqrt())
