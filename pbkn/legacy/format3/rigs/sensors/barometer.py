"""A barometer."""

import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values
from pbkn.legacy.format3.rigs.sensor import JUST_READ, Place, Sensor

HIGHEST = 40_000  # metres; a larger reading is a pressure in pascals


class Barometer(Sensor):
    """A height in metres, with any offset, which drifts with the weather."""

    options = ("source", "fields", "accuracy", "lever_arm")

    def prepare(self, place: Place) -> None:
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
