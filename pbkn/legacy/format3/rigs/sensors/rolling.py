"""What is known of any vehicle on wheels, without a reading."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values
from pbkn.legacy.format3.rigs.sensor import Place, Sensor

CLEAR_SPEED = 0.3  # m/s; the direction of a lower velocity is too uncertain to show the heading
# So is a track's first velocity. The noise starts larger by this factor, and settles in seconds.
FIRST_DOUBT, SETTLING = 1000.0, 1.0
FASTEST_REVERSING, SEARCH_TIME = 4.0, 20.0  # m/s, within a track's first seconds of motion


class Rolling(Sensor):
    """The wheels neither slide sideways nor lift. It has no columns in the data.

    `lever_arm` is the middle of the axle that is not steered. If it is not given, how far that
    lies ahead is learned. A planar rig rolls already, so there this adds nothing.
    """

    shows = ("forward",)
    options = ("source", "accuracy", "lever_arm")

    def prepare(self, place: Place) -> None:
        self.has_wheels = "speed" in place.shown
        if place.motion != "planar":
            self.virtual = ("side", "lift")
            self.channels = dict.fromkeys(self.virtual, 0.1)
            self.states = {"seconds": (1e-3, 1e-6)}  # spent in clear motion
            if self.lever_arm is None:
                self.parameters = {"axle": dist.Normal(torch.zeros(1).double(), 1.0)}

    def read(self, body: Body, own: Values) -> Tensor:
        arm = own["axle"] * self.arm.new_tensor([1, 0, 0]) if "axle" in own else self.arm
        return (body.own_velocity + body.swing_of(arm))[..., 1:]

    def move(self, before: Body, after: Body, own: Values) -> Values:
        if not self.states:
            return {}
        return {"seconds": (own["seconds"] + _is_clear(before) * before.dt).clamp(0, SEARCH_TIME)}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        """Rolling fits a heading that is the wrong way round too, so this turns it round."""
        if self.has_wheels or "acceleration_scale" not in body.states:
            return {}
        backwards, seconds = -body.to_body(body.velocity)[..., :1], own["seconds"]
        is_too_fast = (backwards > FASTEST_REVERSING) & (seconds < SEARCH_TIME)
        is_lost = (backwards > CLEAR_SPEED) & (body.states["acceleration_scale"] < -0.5)
        is_reversed = (is_too_fast | is_lost) & (seconds > 3 * SETTLING)
        return {
            "acceleration_scale": torch.where(is_reversed, torch.full_like(seconds, -2), torch.nan)
        }

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        zero = torch.zeros_like(y[..., :1])
        return torch.cat([torch.where(_is_clear(body), zero, torch.nan), zero], dim=-1)

    def noise_factors(self, body: Body, own: Values, y: Tensor) -> Values:
        return dict.fromkeys(self.virtual, 1 + FIRST_DOUBT * (-own["seconds"] / SETTLING).exp())


def _is_clear(body: Body) -> Tensor:
    return body.velocity.square().sum(-1, keepdim=True) > CLEAR_SPEED**2
