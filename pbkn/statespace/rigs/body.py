"""The body at one row, as every sensor sees it, whichever motion the rig has."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from pbkn.statespace.quaternions import cross, from_vector, inverse, rotate

Values = dict[str, Tensor]  # by name; a state has the shape (..., 1)
POSITION, VELOCITY, QUATERNION = ("x", "y", "z"), ("vx", "vy", "vz"), ("qw", "qx", "qy", "qz")


def named(names: Iterable[str], values: Tensor) -> Values:
    return dict(zip(names, values.split(1, dim=-1), strict=True))


def joined(values: Mapping[str, Tensor], names: Iterable[str]) -> Tensor:
    return torch.cat([values[name] for name in names], dim=-1)


def axes(name: str) -> list[str]:
    return [f"{name}_{axis}" for axis in "xyz"]


def upwards(length: Tensor) -> Tensor:
    """The vector (0, 0, length)."""
    return torch.cat([torch.zeros_like(length), torch.zeros_like(length), length], dim=-1)


def about_vertical(angle: Tensor) -> Tensor:
    return from_vector(upwards(angle))


def size(v: Tensor) -> Tensor:
    """The length, with a finite derivative at zero."""
    return (v.square().sum(-1, keepdim=True) + 1e-12).sqrt()


def unless_zero(y: Tensor) -> Tensor:
    """NaN for the zeros that a driver sends when it has no vector to report."""
    return torch.where(y.abs().sum(-1, keepdim=True) > 0, y, torch.nan)


@dataclass(frozen=True)
class Body:
    """What a sensor can read. Vectors have three entries on the last axis, in a plane too.

    The world's axes are east, north and up. The body's are forward, left and up.

    Attributes
    ----------
    states
        The motion's states by name, each of shape ``(..., 1)``.
    u, dt
        The row's inputs and its step. Outside of `read` and `move`, `dt` is the rig's own.
    position, velocity
        In the world's frame.
    orientation
        The quaternion that turns the body's frame into the world's.
    rate, force
        In the body's frame: the rates of turn, and what a perfect accelerometer would read.
    own_velocity
        In the body's frame, as dead reckoning measures it.
    is_still, is_level
        Whether the body is known to be parked, and whether its tilt has been found.
    travel
        Of the body after a step: its displacement as dead reckoning measures it.
    """

    states: Values
    u: Tensor
    dt: Tensor
    position: Tensor
    velocity: Tensor
    orientation: Tensor
    rate: Tensor
    force: Tensor
    own_velocity: Tensor
    is_still: Tensor
    is_level: Tensor
    travel: Tensor

    @property
    def realignment(self) -> Tensor:
        """Zero: f never turns the heading unless the body has turned."""
        return torch.zeros_like(self.position[..., :1])

    def to_world(self, vector: Tensor) -> Tensor:
        return rotate(self.orientation, vector)

    def to_body(self, vector: Tensor) -> Tensor:
        return rotate(inverse(self.orientation), vector)

    def position_of(self, lever_arm: Tensor) -> Tensor:
        """Where that point of the body is."""
        return self.position + self.to_world(lever_arm)

    def swing_of(self, lever_arm: Tensor) -> Tensor:
        """The velocity that turning gives to that point, in the body's frame."""
        return cross(self.rate, lever_arm)
