"""Wheel encoders."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.statespace import units
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import Body, Values
from pbkn.statespace.rigs.mountings.survey import Survey
from pbkn.statespace.rigs.sensor import Place, Sensor

STILL = 1e-3  # m/s; wheels that read less stand still
# The body may slide a little while they turn, more at speed. This factor on the noise of `side` and
# `lift` leaves enough of them to show which way it faces.
SLIDING = 10.0


class Wheels(Sensor):
    """The forward speed, and optionally the rate of turn, each with a scale error.

    Wheels that stand still say that the body does. With `sideways`, as for mecanum wheels, they
    also read the speed to the left, and a planar rig may move that way.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("planar", {"wheels": pbkn.sensors.wheels(turn_rate=True)}).observations
    ('wheels_speed', 'wheels_turn_rate')
    """

    main = ("speed",)
    options = ("source", "fields", "accuracy", "lever_arm", "turn_rate", "sideways")

    def __init__(self, turn_rate: bool = False, *, sideways: bool = False, **given: Any) -> None:
        super().__init__(**given)
        self.turn_rate = settings.flag("turn_rate", turn_rate)
        self.sideways = settings.flag("sideways", sideways)
        self.shows = ("speed", "forward", *["turn"] * turn_rate, *["side"] * sideways)

    def prepare(self, place: Place) -> None:
        channels, states = {"speed": 0.05}, {}
        self.log_fields = {"speed": "vx", "turn_rate": "gz", "side": "vy"}
        # In a plane, the scale of the first wheels is a state of the motion.
        if place.motion != "planar" or not place.is_first:
            states["scale"] = (0.03, 3e-4)
        if self.turn_rate:
            channels["turn_rate"] = 0.05
            states["curvature"] = (0.01, 3e-4)  # rad/m, from wheels of unequal size
            if place.motion == "planar" and place.shown.count("turn") == 1:
                states["bend"] = (1e-4, 1e-4)
            # A vehicle that steers by skidding turns far less than its wheels say.
            if not place.is_alone:
                self.parameters = {"turn_scale": dist.LogNormal(torch.zeros(1).double(), 0.3)}
        if self.sideways:
            channels["side"] = 0.05
        if place.motion != "planar":
            self.virtual = ("lift",) if self.sideways else ("side", "lift")
            channels |= dict.fromkeys(self.virtual, 0.02)
        self.channels, self.states = channels, states

    def read(self, body: Body, own: Values) -> Tensor:
        velocity = body.own_velocity + body.swing_of(self.arm)
        found = [(1 + own.get("scale", 0.0)) * velocity[..., :1]]
        if self.turn_rate:
            bend = own.get("bend", own["curvature"] * velocity[..., :1].detach())
            found.append(own.get("turn_scale", 1.0) * body.rate[..., 2:] + bend)
        across = len(self.channels) - len(found)
        return torch.cat([*found, velocity[..., 1 : 1 + across]], dim=-1)

    def move(self, before: Body, after: Body, own: Values) -> Values:
        """If no other sensor shows the turn, its error is a state that leaves the reading as it is.

        Otherwise the filter would believe that each change of speed had shown it the curvature.
        """
        if "bend" not in own:
            return {}
        bend = own["curvature"] * after.own_velocity[..., :1].detach()
        turn_rate = after.rate[..., 2:] + (own["bend"] - bend) / own.get("turn_scale", 1.0)
        return {"bend": bend, "turn_rate": turn_rate}

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        if not self.virtual:
            return y
        zero = torch.where(y[..., :1].isnan(), torch.nan, torch.zeros_like(y[..., :1]))
        return torch.cat([y[..., : -len(self.virtual)], *[zero] * len(self.virtual)], dim=-1)

    def noise_factors(self, body: Body, own: Values, y: Tensor) -> Values:
        speed = y[..., :1].abs()
        return dict.fromkeys(self.virtual, torch.where(speed < STILL, 1.0, SLIDING * (1 + speed)))

    def start(self, y: Tensor) -> Values:
        return {"speed": y[..., :1]}

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        if self.turn_rate:
            units.check_rates(y[..., 1:2], names[1], units.VEHICLE_RATE)

    def tell(self, survey: Survey, y: Floats) -> None:
        if not np.isfinite(survey.wheel_speed).any():
            series = survey.series(y)
            survey.wheel_speed = series[:, 0]
            survey.wheel_turn = series[:, 1] if self.turn_rate else survey.wheel_turn
