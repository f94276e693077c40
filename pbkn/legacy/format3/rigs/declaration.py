"""From a motion's name and a user's sensors to a model."""

import copy
from typing import Any

import torch

from pbkn.legacy.format3.rigs.assembly import Assembly, Member
from pbkn.legacy.format3.rigs.motion import Motion
from pbkn.legacy.format3.rigs.motions.inertial import Inertial
from pbkn.legacy.format3.rigs.motions.planar import Planar
from pbkn.legacy.format3.rigs.sensor import Place, Sensor
from pbkn.legacy.format3.rigs.sensors.imu import IMU
from pbkn.statespace.model import StateSpace, system_of

FRAMES = ("earth", "anchors", "own")  # the first of these that a sensor has is the world's


class Rig:
    def __init__(self, motion: Any, sensors: Any, dt: Any) -> None:
        self.motion, self.declared, self.dt = motion, sensors, dt
        self.members = self._prepared()
        self.has_world = any(each.sensor.frame for each in self.members)

    def _prepared(self) -> list[Member]:
        declared, members = self.declared, []
        framed = [name for frame in FRAMES for name, s in declared.items() if s.frame == frame]
        for name, sensor in declared.items():
            place = Place(
                motion=self.motion,
                first_states=(Planar if self.motion == "planar" else Inertial).first,
                world=declared[framed[0]].frame if framed else None,
                defines_world=framed[:1] == [name],
                is_first=name == next(n for n, s in declared.items() if type(s) is type(sensor)),
                shown={what for each in declared.values() for what in each.shows},
            )
            members.append(Member(name, own := copy.copy(sensor), f"{name}_"))
            own.prepare(place)
        return members

    def _motion(self) -> Motion:
        sensors = [each.sensor for each in self.members]
        shows = {what for sensor in sensors for what in sensor.shows}
        if self.motion == "planar":
            return Planar(shows, self.has_world)
        return Inertial(next(s for s in sensors if isinstance(s, IMU)), shows, self.has_world)

    @torch.inference_mode(False)
    def model(self) -> StateSpace:
        assembly = Assembly(self._motion(), self.members, self.dt)
        groups = {each.name: _columns(each) for each in self.members if each.channels}
        system = system_of(ss := assembly.model(groups))
        if not self.has_world and system.observation(*system.trial_points(3))[1][..., :2].any():
            self.has_world = True  # a sensor of the user's own reads x or y
            return self.model()
        system.unpredicted = system.discounted
        for each in self.members:
            system.accuracy |= {each.prefix + n: v for n, v in _accuracy(each.sensor).items()}
        return ss


def _columns(member: Member) -> list[str]:
    return [("u_" if member.sensor.drives else "obs_") + name for name in member.channels]


def _accuracy(sensor: Sensor) -> dict[str, float]:
    given = sensor.accuracy or {}
    if not isinstance(given, dict):
        given = dict.fromkeys(sensor.main or sensor.channels, given)
    for scalar, *vector in sensor.rotations:  # as in `fit`, the first speaks for all axes
        given = dict.fromkeys(vector, given[scalar]) | given if scalar in given else given
    return {name: value for name, value in {**sensor.channels, **given}.items() if value}
