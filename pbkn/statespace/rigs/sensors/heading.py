"""The yaw that an IMU works out by itself."""

import numpy as np
import torch
from torch import Tensor

from pbkn.common.packing import Floats
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.rigs.body import Body, Values
from pbkn.statespace.rigs.mountings.mounting import TOLD, angle_between
from pbkn.statespace.rigs.mountings.survey import STEP, Survey, in_plane, smoothed
from pbkn.statespace.rigs.sensor import Place, Sensor
from pbkn.statespace.rigs.sensors.imu import IMU
from pbkn.statespace.rigs.sensors.magnetometer import ANY_DECLINATION

WANDER = 1e-3  # of its offset, in radians after a second


class Heading(Sensor):
    """It is counted from east, as REP 145 has it, give or take the declination.

    Many IMUs count from north, or from where they were switched on. So where the training drive
    shows it to be further off than that, its offset is unknown at the start of each track.
    """

    channels = {"heading": 0.05}  # noqa: RUF012
    log_fields = {"heading": "heading"}  # noqa: RUF012

    def __init__(self, imu: IMU) -> None:
        fields = {name: field for name, field in imu.fields.items() if name in self.channels}
        super().__init__(source=imu.source, fields=fields or None)
        self.imu = imu
        if isinstance(imu.accuracy, dict):
            self.accuracy = imu.accuracy.get("heading")

    def prepare(self, place: Place) -> None:
        self.has_world = place.world is not None
        self.shows = ("heading",) if place.world in (None, "earth") else ()
        self._expect(ANY_DECLINATION if self.shows else UNKNOWN_ANGLE)

    def _expect(self, deviation: float) -> None:
        self.states = {"heading_offset": (deviation, WANDER)} if self.has_world else {}
        self.angles = ("heading", *self.states)

    def read(self, body: Body, own: Values) -> Tensor:
        east, north, _ = body.to_world(self._axis.expand_as(body.position)).split(1, dim=-1)
        return torch.atan2(north, east) + own.get("heading_offset", 0.0)

    @property
    def _axis(self) -> Tensor:
        """The IMU's x in the body's frame; or forward, where that is upright and has no yaw."""
        axis = self.imu.mount.matrix[:, 0]
        return axis if axis[2].abs() < 0.9 else axis.new_tensor([1, 0, 0])

    def start(self, y: Tensor) -> Values:
        return {"heading": y - torch.atan2(self._axis[1], self._axis[0])}

    def adapt(self, survey: Survey, y: Floats) -> None:
        facing = smoothed(in_plane(survey.series(np.hstack([np.cos(y), np.sin(y)]))), 1.0)
        travel = survey.facing(survey.velocity, 1.0) * complex(*self._axis[:2].tolist())
        offset, error = angle_between(travel, facing * np.abs(travel), STEP / 2)
        if error < TOLD and abs(offset) > 2 * ANY_DECLINATION:
            self._expect(UNKNOWN_ANGLE)
