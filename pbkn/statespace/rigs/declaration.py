"""From a motion's name and a user's sensors to a model, which finds its mountings in `fit`."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from pbkn.common.errors import PbknError
from pbkn.statespace.model import StateSpace, system_of
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.assembly import Assembly, NamedSensor
from pbkn.statespace.rigs.motion import Motion
from pbkn.statespace.rigs.motions.inertial import Inertial
from pbkn.statespace.rigs.motions.planar import Planar
from pbkn.statespace.rigs.mountings.survey import Survey
from pbkn.statespace.rigs.sensor import Place, Sensor
from pbkn.statespace.rigs.sensors.heading import Heading
from pbkn.statespace.rigs.sensors.imu import IMU
from pbkn.statespace.rigs.settings import SettingError

STEPS = {"planar": 0.1, "inertial": 0.02}  # seconds: each motion's usual `dt`
LONGEST_STEP = {"planar": 10.0, "inertial": 1.0}  # a longer one is a rate, or is in milliseconds
FRAMES = ("earth", "anchors", "own")  # the first of these that a sensor has is the world's
PLACING = ("lever_arm", "mounting", "anchors")  # the settings that change a rig's equations


class Rig:
    def __init__(self, motion: Any, sensors: Any, dt: Any = None) -> None:
        settings.check_known("motion", motion, STEPS, "motion")
        self.motion, self.declared = motion, _checked(motion, sensors)
        self.dt = STEPS[motion] if dt is None else _step(motion, dt)
        self.sensors = self._prepared()
        self.has_world = any(each.sensor.frame for each in self.sensors)

    def _prepared(self) -> list[NamedSensor]:
        declared = self.declared
        sensors = []
        framed = [name for frame in FRAMES for name, s in declared.items() if s.frame == frame]
        for name, sensor in declared.items():
            place = Place(
                motion=self.motion,
                first_states=(Planar if self.motion == "planar" else Inertial).first,
                world=declared[framed[0]].frame if framed else None,
                defines_world=framed[:1] == [name],
                is_first=name == next(n for n, s in declared.items() if type(s) is type(sensor)),
                shown=[what for each in declared.values() for what in each.shows],
                is_alone=len(declared) == 1,
            )
            own = copy.copy(sensor)
            sensors.append(NamedSensor(name, own, f"{name}_"))
            try:
                own.prepare(place)
                channels = [*own.channels]
                if isinstance(own, IMU) and own.heading:
                    if f"{name}_heading" in declared:
                        raise SettingError(
                            f"Its heading is the sensor {name}_heading. Rename yours."
                        )
                    yaw = Heading(own)
                    yaw.prepare(place)
                    sensors.append(NamedSensor(f"{name}_heading", yaw, f"{name}_"))
                    channels += yaw.channels
                for key in ("accuracy", "fields"):
                    for channel in given if isinstance(given := getattr(own, key), dict) else ():
                        settings.check_known(f"channel in {key}", channel, channels, key)
            except PbknError as error:
                keys = getattr(error, "keys", ())
                raise SettingError(f"{name}: {error}", "sensors", name, *keys) from None
        return sensors

    def _motion(self) -> Motion:
        sensors = [each.sensor for each in self.sensors]
        shows = {what for sensor in sensors for what in sensor.shows}
        if self.motion == "planar":
            return Planar(shows, self.has_world)
        return Inertial(next(s for s in sensors if isinstance(s, IMU)), shows, self.has_world)

    @torch.inference_mode(False)
    def model(self) -> StateSpace:
        assembly = Assembly(self._motion(), self.sensors, self.dt)
        if assembly.observations == assembly.virtual:
            raise SettingError(
                "The rig has no readings that could correct it. Add one, such as gps. For an IMU's "
                "orientation alone, use pbkn.models.attitude.",
                "sensors",
            )
        groups = {each.name: _columns(each) for each in self.sensors if each.channels}
        ss = assembly.model(groups)
        system = system_of(ss)
        if not self.has_world and system.observation(*system.trial_points(3))[1][..., :2].any():
            self.has_world = True  # a sensor of the user's own reads x or y
            return self.model()
        system.adapted, system.described = self.adapted, self.described
        system.declared = self.motion, self.declared
        system.unpredicted = system.discounted
        for each in self.sensors:
            system.accuracy |= {each.prefix + n: v for n, v in _accuracy(each.sensor).items()}
            system.columns |= _sources(each)
            given = (getattr(each.sensor, key, None) for key in PLACING)
            system.places[each.name] = [np.asarray(value).tolist() for value in given]
        return ss

    @torch.inference_mode(False)
    def adapted(self, data: list[Any]) -> StateSpace:
        """The same rig with the mountings that these checked Datasets show."""
        rig = Rig(self.motion, self.declared, self.dt)
        assembly = Assembly(rig._motion(), rig.sensors, rig.dt)
        times = [time[np.isfinite(time)] for part in data for time in part["time"].values]
        y, u = (
            np.concatenate([part[name].values[np.isfinite(part["time"].values)] for part in data])
            for name in ("observed", "controls" if assembly.inputs else "observed")
        )
        survey = Survey(times)
        for each in rig.sensors:
            each.sensor.tell(survey, assembly.readings(each, y, u))
        # The other sensors are compared with an IMU.
        for each in sorted(rig.sensors, key=lambda each: not isinstance(each.sensor, IMU)):
            each.sensor.adapt(survey, assembly.readings(each, y, u))
        return rig.model()

    def described(self, parameters: Mapping[str, np.ndarray]) -> list[tuple[str, str]]:
        """`parameters` has the draws of each."""
        lines = []
        for name, sensor, prefix in self.sensors:
            fine = None
            if "mounting" in sensor.parameters:
                fine = parameters[f"{prefix}mounting"].reshape(-1, 3).mean(axis=0)
            elif "yaw" in sensor.parameters:
                fine = np.array([0, 0, parameters[f"{prefix}yaw"].mean()])
            if sensor.mount.note:
                lines.append(("mounting", f"{name}: {sensor.mount.text(fine)}"))
        return lines


def _checked(motion: str, sensors: Any) -> dict[str, Sensor]:
    if not isinstance(sensors, Mapping) or not sensors:
        raise SettingError(
            f"sensors must map names to sensors, as in {{'gps': sensors.gps()}}, not {sensors!r}.",
            "sensors",
        )
    for name, sensor in sensors.items():
        if not isinstance(name, str) or not name.isidentifier():
            raise SettingError(
                f"A sensor cannot be called {name!r}, since its name becomes part of its columns'. "
                "Use letters, digits and underscores, beginning with a letter.",
                "sensors",
                str(name),
            )
        if not isinstance(sensor, Sensor):
            raise PbknError(
                f"{name!r} is {sensor!r}, which is no sensor. Call one of pbkn.sensors, as in "
                "sensors.gps(), or subclass pbkn.sensors.Sensor."
            )
    if motion == "inertial" and not any(isinstance(each, IMU) for each in sensors.values()):
        raise SettingError(
            "The motion 'inertial' needs a sensor of the type imu. Add one, or use 'planar'.",
            "motion",
        )
    return dict(sensors)


def _step(motion: str, dt: Any) -> float:
    step = settings.positive("dt", dt, "a plain positive number of seconds")
    if step > LONGEST_STEP[motion]:
        raise SettingError(
            f"dt is {step:g}, too long a step for the motion {motion!r}. Give it in seconds, such "
            f"as {STEPS[motion]}, not in hertz or milliseconds.",
            "dt",
        )
    return step


def _columns(named: NamedSensor) -> list[str]:
    return [("u_" if named.sensor.drives else "obs_") + name for name in named.channels]


def _accuracy(sensor: Sensor) -> dict[str, float]:
    given = sensor.accuracy or {}
    if not isinstance(given, dict):
        given = dict.fromkeys(sensor.main or sensor.channels, given)
    for scalar, *vector in sensor.rotations:  # as in `fit`, the first speaks for all axes
        given = dict.fromkeys(vector, given[scalar]) | given if scalar in given else given
    found = {name: given.get(name, usual) for name, usual in sensor.channels.items()}
    return {name: value for name, value in found.items() if value}


def _sources(named: NamedSensor) -> dict[str, str]:
    """Its columns as ``stream:field``, as far as they are known."""
    sensor, found = named.sensor, {}
    for channel, column in zip(sensor.channels, _columns(named), strict=True):
        field = sensor.fields.get(channel, sensor.log_fields.get(channel, channel))
        if channel not in sensor.virtual and (sensor.source or channel in sensor.fields):
            is_whole = ":" in field or not sensor.source
            found[column] = field if is_whole else f"{sensor.source}:{field}"
    return found
