"""What is known of any vehicle on wheels, without a reading."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.statespace.rigs.body import Body, Values
from pbkn.statespace.rigs.sensor import Place, Sensor

CLEAR_SPEED = 0.3  # m/s; the direction of a lower velocity is too uncertain to show the heading


class Rolling(Sensor):
    """The wheels neither slide sideways nor lift. It has no columns in the data.

    `lever_arm` is the middle of the axle that is not steered. If it is not given, how far that
    lies ahead is learned. A planar rig rolls already, so there this adds nothing.

    Examples
    --------
    >>> import pbkn
    >>> from pbkn import sensors
    >>> car = {"imu": sensors.imu(), "gps": sensors.gps(), "car": sensors.rolling()}
    >>> pbkn.rig("inertial", car).sensors["car"]
    ('obs_car_side', 'obs_car_lift')
    """

    shows = ("forward",)
    options = ("source", "accuracy", "lever_arm")

    def prepare(self, place: Place) -> None:
        if place.motion != "planar":
            self.virtual = ("side", "lift")
            self.channels = dict.fromkeys(self.virtual, 0.1)
            if self.lever_arm is None:
                self.parameters = {"axle": dist.Normal(torch.zeros(1).double(), 1.0)}

    def read(self, body: Body, own: Values) -> Tensor:
        arm = own["axle"] * self.arm.new_tensor([1, 0, 0]) if "axle" in own else self.arm
        return (body.own_velocity + body.swing_of(arm))[..., 1:]

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        zero = torch.zeros_like(y[..., :1])
        return torch.cat([torch.where(_is_clear(body), zero, torch.nan), zero], dim=-1)


def _is_clear(body: Body) -> Tensor:
    return body.velocity.square().sum(-1, keepdim=True) > CLEAR_SPEED**2
