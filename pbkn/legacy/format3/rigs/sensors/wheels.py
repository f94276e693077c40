"""Wheel encoders."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values
from pbkn.legacy.format3.rigs.sensor import Place, Sensor

STILL = 1e-3  # m/s; wheels that read less stand still
# The body may slide a little while they turn, more at speed. This factor on the noise of `side` and
# `lift` leaves enough of them to show which way it faces.
SLIDING = 10.0


class Wheels(Sensor):
    """The forward speed, and optionally the rate of turn, each with a scale error.

    Wheels that stand still say that the body does.
    """

    main = ("speed",)
    options = ("source", "fields", "accuracy", "lever_arm", "turn_rate")

    def prepare(self, place: Place) -> None:
        channels, states = {"speed": 0.05}, {}
        self.log_fields = {"speed": "vx", "turn_rate": "gz"}
        # In a plane, the scale of the first wheels is a state of the motion.
        if place.motion != "planar" or not place.is_first:
            states["scale"] = (0.03, 3e-4)
        if self.turn_rate:
            channels["turn_rate"] = 0.05
            states["curvature"] = (0.01, 3e-4)  # rad/m, from wheels of unequal size
            # A vehicle that steers by skidding turns far less than its wheels say.
            self.parameters = {"turn_scale": dist.LogNormal(torch.zeros(1).double(), 0.3)}
        if place.motion != "planar":
            self.virtual = ("side", "lift")
            channels |= dict.fromkeys(self.virtual, 0.02)
        self.channels, self.states = channels, states

    def read(self, body: Body, own: Values) -> Tensor:
        velocity = body.own_velocity + body.swing_of(self.arm)
        found = [(1 + own.get("scale", 0.0)) * velocity[..., :1]]
        if self.turn_rate:
            bend = own["curvature"] * velocity[..., :1].detach()
            found.append(own["turn_scale"] * body.rate[..., 2:] + bend)
        if self.virtual:
            found.append(velocity[..., 1:])
        return torch.cat(found, dim=-1)

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        if not self.virtual:
            return y
        zero = torch.where(y[..., :1].isnan(), torch.nan, torch.zeros_like(y[..., :1]))
        return torch.cat([y[..., :-2], zero, zero], dim=-1)

    def noise_factors(self, body: Body, own: Values, y: Tensor) -> Values:
        speed = y[..., :1].abs()
        return dict.fromkeys(self.virtual, torch.where(speed < STILL, 1.0, SLIDING * (1 + speed)))

    def start(self, y: Tensor) -> Values:
        return {"speed": y[..., :1]}
