"""A barometer."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.statespace.rigs.body import Body, Values
from pbkn.statespace.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.rigs.settings import SettingError

HIGHEST = 40_000  # metres; a larger reading is a pressure in pascals


class Barometer(Sensor):
    """A height in metres, with any offset, which drifts with the weather.

    Examples
    --------
    >>> import pbkn
    >>> from pbkn import sensors
    >>> pbkn.rig("inertial", {"imu": sensors.imu(), "baro": sensors.barometer()}).states[-1]
    'baro_offset'
    """

    options = ("source", "fields", "accuracy", "lever_arm")

    def prepare(self, place: Place) -> None:
        if place.motion == "planar":
            raise SettingError(
                "A planar rig has no height, so it cannot use a barometer. Leave it out, or use "
                "the motion 'inertial'."
            )
        # The weather moves it by some decimetres in ten minutes.
        self.defines_height = place.world is None and place.is_first
        self.channels = {"height": 0.3}
        self.states = {"offset": (1.0 if self.defines_height else 100.0, 0.005)}

    def read(self, body: Body, own: Values) -> Tensor:
        return body.position_of(self.arm)[..., 2:] + own["offset"]

    def start(self, y: Tensor) -> Values:
        return {"z": y} if self.defines_height else {}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        offset = y - self.read(body, own) + JUST_READ
        return {"offset": torch.where(own["offset"] == 0, offset, torch.nan)}

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        if np.isfinite(y).any() and np.nanmedian(y) > HIGHEST:
            warn(
                f"{names[0]} is about {np.nanmedian(y):.0f}, so it seems to be a pressure. Give "
                "the height in metres, 44330 (1 - (pressure / 101325) ** 0.1903)."
            )
