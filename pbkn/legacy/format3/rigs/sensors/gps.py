"""A satellite receiver."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import POSITION, VELOCITY, Body, Values, named, size, upwards
from pbkn.legacy.format3.rigs.sensor import Place, Sensor
from pbkn.statespace.units import GRAVITY

ACCURACY = {"x": 1.5, "y": 1.5, "z": 3.0, "vx": 0.1, "vy": 0.1, "vz": 0.2}  # without corrections
USUAL_DELAY = 0.1  # seconds
CLEAR_SPEED = 0.5  # m/s; the direction of a lower velocity is mostly noise


class GPS(Sensor):
    """The antenna's position in the world's frame, and optionally its velocity."""

    frame = "earth"
    options = ("source", "fields", "accuracy", "lever_arm", "velocity")

    def prepare(self, place: Place) -> None:
        self.axes = 2 if place.motion == "planar" else 3
        self.main = POSITION[: self.axes]
        names = self.main + VELOCITY[: self.axes] * self.velocity
        self.channels = {name: ACCURACY[name] for name in names}
        self.log_fields = dict(zip(POSITION, ("east", "north", "up"), strict=True))
        self.defines_world = place.defines_world
        if self.velocity and self.axes == 3:  # receivers often smooth it, and so it trails the fix
            self._expect_delay(0.0, USUAL_DELAY)

    def read(self, body: Body, own: Values) -> Tensor:
        position = body.position_of(self.arm)[..., : self.axes]
        if not self.velocity:
            return position
        velocity = body.velocity + body.to_world(body.swing_of(self.arm))
        if "velocity_delay" in own:
            acceleration = body.to_world(body.force) - upwards(torch.full_like(body.dt, GRAVITY))
            velocity = velocity - own["velocity_delay"] * acceleration.detach()
        return torch.cat([position, velocity[..., : self.axes]], dim=-1)

    def start(self, y: Tensor) -> Values:
        found = named(self.channels, y)
        if self.velocity:
            speed = size(y[..., self.axes : self.axes + 2])
            course = torch.atan2(found["vy"], found["vx"])
            found |= {
                "heading": torch.where(speed > CLEAR_SPEED, course, torch.nan),
                "speed": speed,
            }
        return found

    def _expect_delay(self, seconds: float, error: float) -> None:
        self.parameters = {"velocity_delay": dist.Normal(torch.tensor([seconds]).double(), error)}
