"""Motion capture, a map, or visual odometry."""

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import (
    POSITION,
    QUATERNION,
    Body,
    Values,
    about_vertical,
    axes,
    joined,
    named,
)
from pbkn.legacy.format3.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import from_vector, inverse, multiply, rotate


class Pose(Sensor):
    """A position and an orientation, in a frame whose z is up.

    That frame is the world's, unless a receiver, ranges or an earlier pose define the world. Then
    it may be turned about the vertical and shifted by any amount, and may drift. Its states are
    that turn, and the body's position in it.
    """

    frame = "own"

    def prepare(self, place: Place) -> None:
        self.is_planar, self.defines_world = place.motion == "planar", place.defines_world
        self.main = POSITION[: 2 if self.is_planar else 3]
        turn = ("heading",) if self.is_planar else QUATERNION
        self.channels = dict.fromkeys(self.main, 0.03) | dict.fromkeys(turn, 0.01)
        self.angles, self.rotations = (turn, ()) if self.is_planar else ((), (turn,))
        self.shows = ("heading", "turn") if self.defines_world else ("speed", "turn")
        self.place = axes("frame")[: len(self.main)]
        if not self.is_planar:
            self.parameters = {"mounting": dist.Normal(torch.zeros(3).double(), 0.02)}
        if not self.defines_world:
            self.states = dict.fromkeys(self.place, (1.0, 0.01)) | {
                "frame_yaw": (UNKNOWN_ANGLE, 1e-3)
            }
            self.angles = (*self.angles, "frame_yaw")
            self.parameters = {
                **self.parameters,
                "delay": dist.Normal(torch.zeros(1).double(), 0.1),
            }

    def read(self, body: Body, own: Values) -> Tensor:
        count, q, position = len(self.place), body.orientation, body.position
        if not self.defines_world:
            q, position = multiply(about_vertical(own["frame_yaw"]), q), joined(own, self.place)
            velocity = rotate(about_vertical(own["frame_yaw"]), body.velocity).detach()
            position = position - own["delay"] * velocity[..., :count]
        position = position[..., :count] + rotate(q, self.arm)[..., :count]
        if self.is_planar:
            turn = body.states["heading"] + own.get("frame_yaw", 0.0) + self._yaw()
        else:
            turn = multiply(multiply(q, from_vector(own["mounting"])), self.mount.quaternion)
        return torch.cat([position, turn], dim=-1)

    def _yaw(self) -> float:
        return float(np.angle(in_plane(self.mount.rotation.apply([[1.0, 0, 0]])))[0])

    def move(self, before: Body, after: Body, own: Values) -> Values:
        if self.defines_world:
            return {}
        yaw, position = own["frame_yaw"] - after.realignment, joined(own, self.place)
        travel = rotate(about_vertical(yaw), after.travel)[..., : len(self.place)]
        return named(self.place, position + (position != 0) * travel) | {"frame_yaw": yaw}

    def start(self, y: Tensor) -> Values:
        if not self.defines_world:
            return {}
        position, turn = y[..., : len(self.place)], y[..., len(self.place) :]
        if self.is_planar:
            return named("xy", position) | {"heading": turn - self._yaw()}
        return named(
            self.channels, torch.cat([position, multiply(turn, inverse(self.mount.quaternion))], -1)
        )

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        if self.defines_world:
            return {}
        is_new = joined(own, self.place) == 0
        return named(
            self.place, torch.where(is_new, y[..., : len(self.place)] + JUST_READ, torch.nan)
        )


def in_plane(vectors: np.ndarray) -> np.ndarray:
    return vectors[:, 0] + 1j * vectors[:, 1]
