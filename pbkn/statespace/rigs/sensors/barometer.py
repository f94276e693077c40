"""A barometer."""

from collections.abc import Sequence

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.common.errors import warn
from pbkn.statespace.rigs.body import Body, Values
from pbkn.statespace.rigs.mountings.survey import Floats
from pbkn.statespace.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.rigs.settings import SettingError

HIGHEST = 40_000  # metres; a larger reading is a pressure in pascals


class Barometer(Sensor):
    """A height in metres, with any offset, which drifts with the weather.

    Its state is the height that it would read without noise. That climbs as the body does, and
    so the offset may be of any size.

    Examples
    --------
    >>> import pbkn
    >>> from pbkn import sensors
    >>> pbkn.rig("inertial", {"imu": sensors.imu(), "baro": sensors.barometer()}).states[-1]
    'baro_level'
    """

    options = ("source", "fields", "accuracy", "lever_arm")

    def prepare(self, place: Place) -> None:
        if place.motion == "planar":
            raise SettingError(
                "A planar rig has no height, so it cannot use a barometer. Leave it out, or use "
                "the motion 'inertial'."
            )
        self.channels, self.states = {"height": 0.3}, {"level": (3.0, 0.02)}
        self.parameters = {"delay": dist.Normal(torch.zeros(1).double(), 0.1)}
        self.defines_height = place.world is None and place.is_first

    def read(self, body: Body, own: Values) -> Tensor:
        climbed = own["delay"] * body.velocity[..., 2:].detach()
        return own["level"] - climbed + body.to_world(self.arm)[..., 2:]

    def move(self, before: Body, after: Body, own: Values) -> Values:
        climb = (after.position - before.position)[..., 2:]
        return {"level": own["level"] + (own["level"] != 0) * climb}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        height = torch.where(own["level"] == 0, y, torch.nan)
        return {"level": height + JUST_READ} | ({"z": height} if self.defines_height else {})

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        if np.isfinite(y).any() and np.nanmedian(y) > HIGHEST:
            warn(
                f"{names[0]} is about {np.nanmedian(y):.0f}, so it seems to be a pressure. Give "
                "the height in metres, 44330 (1 - (pressure / 101325) ** 0.1903)."
            )
