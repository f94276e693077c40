"""The errors of a consumer gyroscope, for the models that integrate one. Rates are in rad/s."""

import torch
from torch import Tensor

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


def noise_factors(x: Tensor, quaternion: int, reading: Tensor) -> Tensor:
    """On the process noise of x, whose quaternion begins at that index."""
    index = torch.arange(x.shape[-1])
    factor = (1 + (size(reading) / DOUBLING_RATE).square()).sqrt()
    return torch.where((index >= quaternion) & (index < quaternion + 4), factor, torch.ones_like(x))
