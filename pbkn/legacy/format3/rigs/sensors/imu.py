"""An accelerometer and a gyroscope on common axes."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pbkn.legacy.format3.rigs.body import Body, Values, about_vertical, upwards
from pbkn.legacy.format3.rigs.gyroscope import REST_RATE
from pbkn.legacy.format3.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.quaternions import cross, rotate

FORCE, RATE = ("ax", "ay", "az"), ("gx", "gy", "gz")
ACCURACY = dict.fromkeys(FORCE, 0.1) | dict.fromkeys(RATE, 0.005)  # of one reading


class IMU(Sensor):
    """Specific force in m/s², with gravity, and rates of turn in rad/s.

    The first IMU of an inertial rig gives its inputs. A planar rig takes the turn about the
    vertical, and needs the accelerometer only to find where that points.
    """

    channels = ACCURACY
    main = RATE
    shows = ("turn",)

    def prepare(self, place: Place) -> None:
        self.is_planar, self.is_vehicle = place.motion == "planar", "forward" in place.shown
        self.has_wheels = "speed" in place.shown
        self.drives = place.is_first and not self.is_planar
        if self.is_planar:
            self.states = {"bias": (0.01, 2e-5)}
            self._choose_axis()
        elif self.drives and self.is_vehicle:
            self._refine(0.03)

    def _choose_axis(self) -> None:
        """The turn is put into the channel that is nearest to the vertical."""
        self.axis = 3 + int(self.mount.matrix[2].abs().argmax())
        self.discounted = [name for name in ACCURACY if name != RATE[self.axis - 3]]

    def _refine(self, error: float) -> None:
        """Wheels show the yaw more finely than anyone can measure it.

        Training cannot refine the tilt, since a change to it jolts a filter that has settled.
        """
        self.parameters = {"yaw": dist.Normal(torch.zeros(1).double(), error)}

    def in_body(self, u: Tensor, parameters: Values) -> tuple[Tensor, Tensor]:
        """The force and the rate. `parameters` are the motion's, with this IMU's own."""
        force, rate = self.mount.to_body(u[..., :3]), self.mount.to_body(u[..., 3:])
        if "yaw" not in parameters:
            return force, rate
        turn = about_vertical(parameters["yaw"])
        return rotate(turn, force), rotate(turn, rate)

    def read(self, body: Body, own: Values) -> Tensor:
        rate = body.rate + upwards(own["bias"]) if self.is_planar else body.rate
        force = body.force + cross(body.rate, body.swing_of(self.arm))
        force = force.detach() if self.is_planar else force
        return torch.cat([self.mount.to_sensor(force), self.mount.to_sensor(rate)], dim=-1)

    def _turn(self, y: Tensor) -> Tensor:
        """Axes that are about level may be absent."""
        vertical = self.mount.matrix[2]
        rates = torch.where(y[..., 3:].isnan() & (vertical.abs() < 0.1), 0.0, y[..., 3:])
        return (vertical * rates).sum(-1, keepdim=True)

    def condition(self, body: Body, own: Values, y: Tensor) -> Tensor:
        if not self.is_planar:
            return y
        turn = self._turn(y) * self.mount.matrix[2, self.axis - 3]
        return torch.where(torch.arange(6) == self.axis, turn, torch.nan)

    def start(self, y: Tensor) -> Values:
        return {"turn_rate": self._turn(y)} if self.is_planar else {}

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        """A rate of exactly zero tells a planar motion that this reading is the bias alone."""
        if not self.is_planar or not self.has_wheels:
            return {}
        at_rest = body.is_still & ((self._turn(y) - own["bias"]).abs() < REST_RATE)
        rate = body.states["turn_rate"]
        released = torch.where(rate == 0, rate + JUST_READ, torch.nan)
        return {"turn_rate": torch.where(at_rest, 0.0, released)}
