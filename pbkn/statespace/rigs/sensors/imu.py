"""An accelerometer and a gyroscope on common axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.statespace import units
from pbkn.statespace.quaternions import cross, rotate
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import Body, Values, about_vertical, upwards
from pbkn.statespace.rigs.gyroscope import REST_RATE
from pbkn.statespace.rigs.mountings.inertial import beside_imu, on_vehicle, steady_force, upright
from pbkn.statespace.rigs.mountings.mounting import Z_DOWN, Mounting
from pbkn.statespace.rigs.mountings.survey import Survey
from pbkn.statespace.rigs.sensor import JUST_READ, Place, Sensor

FORCE, RATE = ("ax", "ay", "az"), ("gx", "gy", "gz")
ACCURACY = dict.fromkeys(FORCE, 0.1) | dict.fromkeys(RATE, 0.005)  # of one reading


class IMU(Sensor):
    """Specific force in m/s², with gravity, and rates of turn in rad/s.

    The first IMU of an inertial rig gives its inputs. A planar rig takes the turn about the
    vertical, and needs the accelerometer only to find where that points.

    With `heading`, the rig also takes the yaw of the IMU's own orientation, as a further sensor.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("inertial", {"imu": pbkn.sensors.imu(), "gps": pbkn.sensors.gps()}).inputs
    ('imu_ax', 'imu_ay', 'imu_az', 'imu_gx', 'imu_gy', 'imu_gz')
    """

    channels = ACCURACY
    main = RATE
    shows = ("turn",)
    options = (*Sensor.options, "heading")

    def __init__(self, *, heading: bool = False, **given: Any) -> None:
        super().__init__(**given)
        self.heading = settings.flag("heading", heading)

    def prepare(self, place: Place) -> None:
        self.is_planar = place.motion == "planar"
        self.is_vehicle = "forward" in place.shown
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
        """A rate of exactly zero tells a planar motion that this reading is the bias alone.

        Rest is told from the reading as it is, or a wrong bias would confirm itself.
        """
        if not self.is_planar or not self.has_wheels:
            return {}
        at_rest = body.is_still & (self._turn(y).abs() < REST_RATE)
        rate = body.states["turn_rate"]
        released = torch.where(rate == 0, rate + JUST_READ, torch.nan)
        return {"turn_rate": torch.where(at_rest, 0.0, released)}

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        most = units.VEHICLE_RATE if self.is_planar or self.is_vehicle else units.HAND_RATE
        if self.is_planar:
            units.check_rates(y[..., 3:], ", ".join(names[3:]), most)
        else:
            units.check_imu(list(names), y, time, most)

    def _check_mounting(self, survey: Survey, force: Floats, rate: Floats) -> None:
        """A URDF's mounting of a frame named _ned is for axes that reading has since turned."""
        if self.is_planar:
            found = upright(survey, force, rate)
            up = found.matrix[2].numpy() if found.known else None
        else:
            up = steady_force(force)
        if up is None:
            return
        turned = self.mount.rotation * Z_DOWN
        if self.mount.rotation.apply(up)[2] < 0 and turned.apply(up)[2] > np.linalg.norm(up) / 2:
            warn(
                "With the mounting that was given, an IMU would be upside down. That is the "
                "mounting of axes with z down, as in a frame named _ned, and those are turned to z "
                "up when a log is read. So half a turn of roll was taken off it."
            )
            self.mount = Mounting(turned, "as given, for its axes with z up")
            survey.turned_mountings.append(self.mounting)
            if self.is_planar:
                self._choose_axis()

    def adapt(self, survey: Survey, y: Floats) -> None:
        force, rate = np.split(survey.series(y), 2, axis=1)
        if self.mounting is not None:
            self._check_mounting(survey, force, rate)
        elif self.is_planar:
            self.mount = upright(survey, force, rate)
            self._choose_axis()
        elif not self.drives:
            self.mount = beside_imu(survey, force, rate)
        elif self.is_vehicle:
            self.mount, error = on_vehicle(survey, force, rate)
            self._refine(float(np.clip(error, 0.01, 0.5)))
        else:
            self.mount = Mounting(Rotation.identity(), "its axes are the body's", ())
        if survey.imu is None:
            survey.imu = self.mount.rotation
            survey.force, survey.rate = survey.imu.apply(force), survey.imu.apply(rate)
