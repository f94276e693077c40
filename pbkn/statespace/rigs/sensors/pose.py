"""Motion capture, a map, or visual odometry."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from pbkn.common.errors import warn
from pbkn.common.packing import Floats
from pbkn.statespace.geometry import UNKNOWN_ANGLE
from pbkn.statespace.quaternions import from_vector, inverse, multiply, rotate, to_vector
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import (
    POSITION,
    QUATERNION,
    Body,
    Values,
    about_vertical,
    axes,
    joined,
    named,
    size,
)
from pbkn.statespace.rigs.mountings.inertial import beside_imu
from pbkn.statespace.rigs.mountings.mounting import TOLD, UP, Mounting, angle_between, yawed
from pbkn.statespace.rigs.mountings.survey import STEP, Survey, in_plane, slope, smoothed
from pbkn.statespace.rigs.sensor import JUST_READ, Place, Sensor
from pbkn.statespace.units import GRAVITY

POSE_ACCURACY = 0.03  # metres
# A pose has leapt if it is off by so many metres and seconds of travel, or by so many radians.
LEAP, LEAP_TIME, LEAP_TURN = 0.5, 0.5, 0.5


def restarts(positions: Floats) -> bool:
    """Whether they leap to their origin, and go on from there."""
    positions = positions[np.isfinite(positions).all(axis=1)]
    away, steps = (np.linalg.norm(own, axis=1) for own in (positions, np.diff(positions, axis=0)))
    if len(steps) < 3:
        return False
    reach = LEAP + 3 * np.quantile(steps, 0.9)
    return bool(((steps[:-1] > 2 * reach) & (away[1:-1] < reach) & (away[2:] < 2 * reach)).any())


class Pose(Sensor):
    """A position and an orientation, in a frame whose z is up.

    That frame is the world's, unless a receiver, ranges or an earlier pose define the world. Then
    it may be turned about the vertical and shifted by any amount, and may drift. Its states are
    that turn, and the body's position in it. Where such a pose leaps, its frame has moved.

    With `differential`, it never defines the world. Only its changes count, so it may drift,
    restart or relocalise.

    Examples
    --------
    >>> import pbkn
    >>> pbkn.rig("planar", {"map": pbkn.sensors.pose()}).observations
    ('map_x', 'map_y', 'map_heading')
    """

    options = (*Sensor.options, "differential")

    def __init__(self, *, differential: bool = False, **given: Any) -> None:
        super().__init__(**given)
        self.differential = settings.flag("differential", differential)
        self.frame = None if differential else "own"

    def prepare(self, place: Place) -> None:
        self.is_planar, self.defines_world = place.motion == "planar", place.defines_world
        self.main = POSITION[: 2 if self.is_planar else 3]
        turn = ("heading",) if self.is_planar else QUATERNION
        self.channels = dict.fromkeys(self.main, POSE_ACCURACY) | dict.fromkeys(turn, 0.01)
        self.angles, self.rotations = (turn, ()) if self.is_planar else ((), (turn,))
        self.shows = ("heading", "turn") if self.defines_world else ("speed", "turn")
        self.in_frame = axes("frame")[: len(self.main)]  # the states of the position in its frame
        if not self.is_planar:
            self.parameters = {"mounting": dist.Normal(torch.zeros(3).double(), 0.02)}
        if not self.defines_world:
            self.states = dict.fromkeys(self.in_frame, (1.0, 0.01))
            self.states["frame_yaw"] = (UNKNOWN_ANGLE, 1e-3)
            self.angles = (*self.angles, "frame_yaw")
            delay = dist.Normal(torch.zeros(1).double(), 0.1)
            self.parameters = {**self.parameters, "delay": delay}

    def read(self, body: Body, own: Values) -> Tensor:
        count, q, position = len(self.in_frame), body.orientation, body.position
        if not self.defines_world:
            q, position = multiply(about_vertical(own["frame_yaw"]), q), joined(own, self.in_frame)
            velocity = rotate(about_vertical(own["frame_yaw"]), body.velocity).detach()
            position = position - own["delay"] * velocity[..., :count]
        position = position[..., :count] + rotate(q, self.arm)[..., :count]
        if self.is_planar:
            turn = body.states["heading"] + own.get("frame_yaw", 0.0) + self._yaw()
        else:
            turn = multiply(multiply(q, from_vector(own["mounting"])), self.mount.quaternion)
        return torch.cat([position, turn], dim=-1)

    def _yaw(self) -> float:
        return float(np.angle(in_plane(self.mount.rotation.apply([[1.0, 0, 0]])))[0])

    def move(self, before: Body, after: Body, own: Values) -> Values:
        if self.defines_world:
            return {}
        yaw, position = own["frame_yaw"], joined(own, self.in_frame)
        travel = rotate(about_vertical(yaw), after.travel)[..., : len(self.in_frame)]
        return named(self.in_frame, position + (position != 0) * travel)

    def start(self, y: Tensor) -> Values:
        if not self.defines_world:
            return {}
        position, turn = y[..., : len(self.in_frame)], y[..., len(self.in_frame) :]
        if self.is_planar:
            return named("xy", position) | {"heading": turn - self._yaw()}
        turn = multiply(turn, inverse(self.mount.quaternion))
        return named(self.channels, torch.cat([position, turn], dim=-1))

    def seat(self, body: Body, own: Values, y: Tensor) -> Values:
        """The frame is put where the reading says, at first and after a leap."""
        if self.defines_world:
            return {}
        count, place = len(self.in_frame), joined(own, self.in_frame)
        expected = self.read(body, own)
        if self.is_planar:
            turn = y[..., count:] - expected[..., count:]
            turn = torch.atan2(turn.sin(), turn.cos())
        else:
            turn = to_vector(multiply(y[..., count:], inverse(expected[..., count:])))[..., 2:]
        off = size(y[..., :count] - expected[..., :count])
        has_leapt = (off > LEAP + size(body.velocity) * LEAP_TIME) | (turn.abs() > LEAP_TURN)
        is_new = has_leapt | (place[..., :1] == 0)
        yaw = own["frame_yaw"] + turn
        arm = rotate(multiply(about_vertical(yaw), body.orientation), self.arm)
        found = torch.cat([y[..., :count] - arm[..., :count] + JUST_READ, yaw], dim=-1)
        return named([*self.in_frame, "frame_yaw"], torch.where(is_new, found, torch.nan))

    def check(self, names: Sequence[str], y: Floats, time: Floats) -> None:
        if self.defines_world and any(restarts(track[:, :2]) for track in y):
            warn(
                f"{names[0]} and {names[1]} leap back to zero, as odometry does when it restarts. "
                "This pose defines the world, so the estimate will be wrong from there on. Declare "
                "it with differential=True, and the other sensors will carry it over."
            )

    def tell(self, survey: Survey, y: Floats) -> None:
        if self.defines_world:
            survey.velocity = slope(in_plane(survey.series(y[:, :2])))

    def adapt(self, survey: Survey, y: Floats) -> None:
        if self.mounting is None:
            self.mount = self._along_travel(survey, y) if self.is_planar else _by_imu(survey, y)

    def _along_travel(self, survey: Survey, y: Floats) -> Mounting:
        series = survey.series(np.column_stack([y[:, :2], np.cos(y[:, 2]), np.sin(y[:, 2])]))
        facing = in_plane(series[:, 2:])
        travel = slope(in_plane(series) - facing * complex(*self.arm[:2].tolist()))
        travel = survey.facing(travel, 1.0)
        yaw, error = angle_between(travel, smoothed(facing, 1.0) * np.abs(travel), STEP / 2)
        if error > TOLD / 3:
            note = "it cannot be told, and is taken to face forward"
            return Mounting(Rotation.identity(), note, ())
        return Mounting(yawed(Rotation.identity(), yaw), "found from the travel", ("yaw",))


def _by_imu(survey: Survey, y: Floats) -> Mounting:
    """From the rates of turn and the specific force, which the IMU feels too."""
    known = np.isfinite(y[:, 3:]).all(axis=1)
    rows = np.full((len(y), 9), np.nan)
    if known.any():
        rows[known] = Rotation.from_quat(y[known, 3:], scalar_first=True).as_matrix().reshape(-1, 9)
    R = survey.series(rows).reshape(-1, 3, 3)
    spin = R.mT @ slope(R)
    rate = (spin - spin.mT)[:, [2, 0, 1], [1, 2, 0]] / 2
    force = slope(slope(smoothed(survey.series(y[:, :3]), 0.5))) + GRAVITY * UP
    return beside_imu(survey, np.einsum("tij,ti->tj", R, force), rate)
