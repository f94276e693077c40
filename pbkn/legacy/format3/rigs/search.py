"""The search for a heading that only the motion shows.

A track that is dead-reckoned from a wrong heading is the true one, turned. That is far from linear
in the heading, but linear in the complex factor c = scale · exp(i · the heading's error). So a rig
has the scale as a state, and reads each correction to its heading as one to the imaginary part of
c. Every step then turns the heading by the angle of c. Any first heading is as good as another.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SCALE = 1.5  # the deviation at the start, which has to cover c = −1
LEAST_FACTOR = 0.05  # where it divides
# This state leaves f as zero, with the heading's derivative. So it records the next correction.
CORRECTION, CORRECTION_DEVIATIONS = "heading_correction", (1e-5, 1e-5)


class Searched(NamedTuple):
    factor: Tensor  # the size of c
    angle: Tensor  # by which to turn the heading that the filter had before its correction
    error: Tensor  # zero, with the derivative of the new heading's error

    def scaled(self, level: Tensor) -> Tensor:
        """c times a level vector (..., 2) that was worked out with the new heading."""
        return self.factor * level + (1 - self.factor) * self.error * _across(level)

    def unscaled(self, vector: Tensor) -> Tensor:
        """The reverse, for the level part of a vector (..., 3)."""
        factor = self.factor.clamp(min=LEAST_FACTOR)
        level = vector[..., :2] / factor
        level = level + (1 - 1 / factor) * self.error * _across(level)
        return torch.cat([level, vector[..., 2:]], dim=-1)


def _across(level: Tensor) -> Tensor:
    return torch.cat([-level[..., 1:], level[..., :1]], dim=-1)


def searched(scale: Tensor, correction: Tensor, error: Tensor) -> Searched:
    """`scale` is the factor less 1, and `error` is zero, with the heading's derivative."""
    real, imaginary = 1 + scale, correction.detach() + error
    angle = torch.atan2(imaginary, real).detach()
    cosine, sine = angle.cos(), angle.sin()
    return Searched(real * cosine + imaginary * sine, angle, imaginary * cosine - real * sine)
