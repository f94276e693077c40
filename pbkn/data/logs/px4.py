"""PX4's ULog. North-east-down becomes east-north-up, and forward-right-down forward-left-up."""

import contextlib
import io
import mmap
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pbkn.common.errors import import_extra, warn
from pbkn.common.packing import Floats
from pbkn.data.geodetic import LOCAL, SEPARATION
from pbkn.data.logs import fields, frames
from pbkn.data.logs.fields import Fields, named, stacked
from pbkn.data.logs.log import Log, Wanted, end_of_data, progress_bar

_RECEIVERS = ["vehicle_gnss", "vehicle_gps_position", "sensor_gnss", "sensor_gps"]
_ESTIMATE = "vehicle_global_position"
_FILE_HEADER, _MESSAGE_HEADER = 16, 3  # bytes
_FIX_2D, _EXTRAPOLATED, _VELOCITY_IN_BODY = 2, 8, 3  # values of fix_type and velocity_frame
_NO_SAMPLE = 2**31 - 1  # as a relative timestamp
_TESLA_PER_GAUSS = 1e-4
# Vectors in the body's frame: the fields they give, the topics, their own names, and a scale.
_BODY = [
    (fields.ACCELERATION, "", "accelerometer_m_s2[{}]", 1.0),
    (fields.ACCELERATION, "vehicle_acceleration", "xyz[{}]", 1.0),
    (fields.ACCELERATION, "sensor_accel", "{}", 1.0),
    (fields.TURN_RATE, "", "gyro_rad[{}]", 1.0),
    (fields.TURN_RATE, "", "angular_velocity[{}]", 1.0),
    (fields.TURN_RATE, "vehicle_angular_velocity", "xyz[{}]", 1.0),
    (fields.TURN_RATE, "sensor_gyro", "{}", 1.0),
    (fields.MAGNETIC, "", "magnetometer_ga[{}]", _TESLA_PER_GAUSS),
    (fields.MAGNETIC, "sensor_mag", "{}", _TESLA_PER_GAUSS),
]
# Latitude, longitude, and the altitudes above sea level and the ellipsoid, in PX4's versions.
_GEODETIC = [
    ("latitude", "longitude", "altitude_msl", "altitude_ellipsoid"),
    ("latitude_deg", "longitude_deg", "altitude_msl_m", "altitude_ellipsoid_m"),
    ("lat", "lon", "alt", "alt_ellipsoid"),
]
_IN_WORLD = re.compile("local_position|odometry|home_position|trajectory_setpoint")


class _WatchedFile(io.FileIO):
    show: Callable[[int], None]
    end: int

    def readinto(self, buffer: Any) -> int | None:
        self.show(self.tell())
        return super().readinto(memoryview(buffer)[: max(self.end - self.tell(), 0)])


def read_ulog(source: str, path: Path, wanted: Wanted) -> Log:
    pyulog = import_extra("pyulog", "logs", f"Reading the PX4 log {source}")
    topics = None
    if wanted is not None:
        topics = [*_RECEIVERS, _ESTIMATE, *wanted, *(re.sub(r"_\d+$", "", name) for name in wanted)]
    size = end_of_data(path)
    with progress_bar(path.name, size) as show, _WatchedFile(path) as file:
        file.show, file.end = lambda place: show(place / size), size
        with contextlib.redirect_stdout(io.StringIO()):  # pyulog prints its complaints
            ulog = pyulog.ULog(io.BufferedReader(file, 2**18), topics)
    log = Log(source, "PX4 ULog", receivers=[*_RECEIVERS, _ESTIMATE])
    for data in ulog.data_list:
        if "timestamp" not in data.data:
            continue
        name = f"{data.name}_{data.multi_id}" if data.multi_id else data.name
        with np.errstate(invalid="ignore"):  # a signalling NaN
            own = {k: v.astype(float) for k, v in data.data.items() if "_padding" not in k}
        log.streams[name] = fields.stream(own["timestamp"] / 1e6, known(data.name, own), own)
    _share_separation(log)
    if ulog.file_corruption or size < path.stat().st_size or not _ends_with_a_whole_message(path):
        warn(f"{source} is cut short or damaged. Its whole messages were read.")
    log.kinds = dict.fromkeys(_topics_of(ulog) if wanted else log.streams, "")
    return log


def _share_separation(log: Log) -> None:
    """The estimator's own is a running mean that takes up its error in height."""
    receivers = (log.streams[name] for name in _RECEIVERS if name in log.streams)
    stated = next((frame[SEPARATION].median() for frame in receivers if SEPARATION in frame), None)
    for frame in log.streams.values():
        is_receiver = "fix_type" in frame or "receiver.fix_type" in frame
        if stated is not None and "latitude" in frame and not is_receiver:
            frame[SEPARATION] = stated


def _topics_of(ulog: Any) -> list[str]:
    return [name for name, form in ulog.message_formats.items() if form.fields]


def _ends_with_a_whole_message(path: Path) -> bool:
    """pyulog stops at a cut without a word."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        place, size = _FILE_HEADER, len(content)
        while place + _MESSAGE_HEADER <= size:
            place += _MESSAGE_HEADER + content[place] + 256 * content[place + 1]
        return place == size


def known(topic: str, own: Mapping[str, Floats]) -> Fields:
    own = {name.removeprefix("receiver."): values for name, values in own.items()}
    found = _fix(own) | _in_body(topic, own) | _barometer(topic, own)
    if _IN_WORLD.search(topic):
        found |= _in_world(own)
    yaw = own.get("heading", own.get("yaw") if _IN_WORLD.search(topic) else None)
    if yaw is not None and (_IN_WORLD.search(topic) or re.search("gps|gnss", topic)):
        with np.errstate(invalid="ignore"):
            found["heading"] = np.arctan2(np.cos(yaw), np.sin(yaw))
        if "heading_accuracy" in own:
            found |= fields.from_deviations(["heading"], own["heading_accuracy"])
    if re.search("attitude|odometry", topic) and (q := stacked(own, "q[{}]", range(4))) is not None:
        found |= fields.orientation(frames.between(frames.NED, q, frames.FRD))
        if "vx" in found and np.any(own.get("velocity_frame") == _VELOCITY_IN_BODY):
            found |= frames.velocity_in_world(found)
    return found


def _in_body(topic: str, own: Mapping[str, Floats]) -> Fields:
    found: Fields = {}
    for names, only, template, scale in _BODY:
        vector = stacked(own, template, "xyz" if template == "{}" else range(3))
        if vector is not None and topic.startswith(only):
            age = np.asarray(own.get(template.partition("_")[0] + "_timestamp_relative", 0))
            found |= named(names, np.where(age[..., None] == _NO_SAMPLE, np.nan, scale * vector))
    for names, change in ((fields.ACCELERATION, "velocity"), (fields.TURN_RATE, "angle")):
        vector = stacked(own, f"delta_{change}[{{}}]", range(3))
        if vector is not None and (micros := own.get(f"delta_{change}_dt")) is not None:
            found[fields.MEAN_OVER] = np.where(micros > 0, micros / 1e6, np.nan)
            found |= named(names, vector / found[fields.MEAN_OVER][:, None])
    if "gyro_rad[0]" in own:
        micros = own.get("gyro_integral_dt", np.diff(own["timestamp"], prepend=np.nan))
        # Until 2017 this period was in seconds.
        found[fields.MEAN_OVER] = np.where(micros < 1, micros, micros / 1e6)
    for names in (fields.ACCELERATION, fields.TURN_RATE, fields.MAGNETIC):
        found = frames.turned(found, names, in_world=False)
    return found


def _barometer(topic: str, own: Mapping[str, Floats]) -> Fields:
    if "baro_pressure_pa" in own:
        return fields.barometer(own["baro_pressure_pa"])
    if topic == "sensor_baro" and "pressure" in own:  # in hectopascals before PX4 1.13
        return fields.barometer(own["pressure"])
    return {"height": own["baro_alt_meter"]} if "baro_alt_meter" in own else {}


def _in_world(own: Mapping[str, Floats]) -> Fields:
    found: Fields = {}
    for names, word, valid, errors in (
        (fields.POSITION, "position", ("xy_valid", "xy_valid", "z_valid"), ("eph", "eph", "epv")),
        (fields.VELOCITY, "velocity", ("v_xy_valid",) * 2 + ("v_z_valid",), ("evh", "evh", "evv")),
        (fields.ACCELERATION, "acceleration", (), ()),
    ):
        vector = stacked(own, "{}", names)
        vector = stacked(own, word + "[{}]", range(3)) if vector is None else vector
        if vector is None:
            continue
        # Simulators leave the flags of their truth unset.
        if valid and (flags := stacked(own, "{}", valid)) is not None and flags.any():
            vector = np.where(flags > 0, vector, np.nan)
        part = named(names, vector)
        if (variance := stacked(own, word + "_variance[{}]", range(3))) is not None:
            part |= fields.variances(names, variance)
        elif errors and (deviations := stacked(own, "{}", errors)) is not None:
            part |= fields.from_deviations(names, deviations)
        in_body = word == "velocity" and own.get("velocity_frame") == _VELOCITY_IN_BODY
        world, body = (frames.turned(part, names, in_world) for in_world in (True, False))
        found |= {name: np.where(in_body, body[name], world[name]) for name in part}
    return found


def _fix(own: Mapping[str, Floats]) -> Fields:
    names = next((names for names in _GEODETIC if own.keys() >= set(names[:3])), None)
    if names is None:
        return {}
    geodetic = np.column_stack([own.get(name, np.nan * own[names[0]]) for name in names])
    if names[0] == "lat" and "fix_type" in own:  # whole numbers, of 1e-7 degrees and millimetres
        geodetic /= [1e7, 1e7, 1e3, 1e3]
    kind = np.asarray(own.get("fix_type", _FIX_2D + 1))
    valid = (kind >= _FIX_2D) & (kind != _EXTRAPOLATED) & _flag(own, "lat_lon_valid")
    geodetic[:, 2] = np.where((kind > _FIX_2D) & _flag(own, "alt_valid"), geodetic[:, 2], np.nan)
    separation = np.where(geodetic[:, 3] != 0, geodetic[:, 3] - geodetic[:, 2], np.nan)
    found = fields.fix(geodetic[:, :3], valid, separation if names[3] in own else None)
    if (errors := stacked(own, "{}", ("eph", "eph", "epv"))) is not None:
        found |= fields.from_deviations(LOCAL, errors)
    for template, parts in (("vel_{}_m_s", "ned"), ("vel_{}", ("north", "east", "down"))):
        if (velocity := stacked(own, template, parts)) is not None:
            moving = np.asarray(valid & _flag(own, "vel_ned_valid"))[..., None]
            found |= named(fields.VELOCITY, np.where(moving, velocity, np.nan))
            # Despite its name, s_variance_m_s is a standard deviation.
            if (error := own.get("speed_accuracy", own.get("s_variance_m_s"))) is not None:
                found |= fields.from_deviations(fields.VELOCITY, error, error, error)
    return frames.turned(found, fields.VELOCITY, in_world=True)


def _flag(own: Mapping[str, Floats], name: str) -> Any:
    return np.asarray(own.get(name, 1)) > 0
