"""A satellite receiver."""

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import POSITION, VELOCITY, Body, Values, named, size, upwards
from pbkn.statespace.rigs.mountings.survey import STEP, Survey, in_plane, slope, smoothed
from pbkn.statespace.rigs.sensor import Place, Sensor
from pbkn.statespace.units import GRAVITY

ACCURACY = {"x": 1.5, "y": 1.5, "z": 3.0, "vx": 0.1, "vy": 0.1, "vz": 0.2}  # without corrections
USUAL_DELAY = 0.1  # seconds
CLEAR_SPEED = 0.5  # m/s; the direction of a lower velocity is mostly noise


class GPS(Sensor):
    """The antenna's position in the world's frame, and optionally its velocity.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("planar", {"gps": pbkn.sensors.gps(velocity=True)}).observations
    ('gps_x', 'gps_y', 'gps_vx', 'gps_vy')
    """

    frame = "earth"
    options = ("source", "fields", "accuracy", "lever_arm", "velocity")

    def __init__(self, velocity: bool = False, **given: Any) -> None:
        super().__init__(**given)
        self.velocity = settings.flag("velocity", velocity)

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

    def tell(self, survey: Survey, y: Floats) -> None:
        if self.defines_world:
            series = survey.series(y)
            survey.velocity = slope(in_plane(series))
            if self.velocity and np.isfinite(series[:, self.axes]).any():
                survey.velocity = in_plane(series[:, self.axes :])

    def adapt(self, survey: Survey, y: Floats) -> None:
        """The velocity's delay behind the fixes, by least squares with its prior."""
        if self.parameters:
            series = smoothed(survey.series(y), 1.0)
            behind, change = slope(series[:, :2]) - series[:, 3:5], slope(series[:, 3:5])
            if (both := np.isfinite(behind + change)).any():
                noise = np.mean(behind[both] ** 2) * 2 / STEP + 1e-9  # a value each 2 s is new
                precision = (change[both] ** 2).sum() / noise + USUAL_DELAY**-2
                delay = (behind * change)[both].sum() / noise / precision
                self._expect_delay(delay, max(precision**-0.5, 0.01))

    def _expect_delay(self, seconds: float, error: float) -> None:
        self.parameters = {"velocity_delay": dist.Normal(torch.tensor([seconds]).double(), error)}
