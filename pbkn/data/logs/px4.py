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
from pbkn.data.logs import fields
from pbkn.data.logs.fields import Fields, named, stacked
from pbkn.data.logs.log import Log, Wanted, progress_bar
from pbkn.data.values import Floats

_RECEIVERS = ["vehicle_gps_position", "sensor_gps", "vehicle_global_position"]
_FILE_HEADER, _MESSAGE_HEADER = 16, 3  # bytes
_FIX_2D, _VELOCITY_IN_BODY = 2, 3  # values of fix_type and velocity_frame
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
_IN_WORLD = re.compile("local_position|odometry|home_position|trajectory_setpoint")


class _WatchedFile(io.FileIO):
    show: Callable[[int], None]

    def readinto(self, buffer: Any) -> int | None:
        self.show(self.tell())
        return super().readinto(buffer)


def read_ulog(source: str, path: Path, wanted: Wanted) -> Log:
    pyulog = import_extra("pyulog", "logs", f"Reading the PX4 log {source}")
    topics = None
    if wanted is not None:
        topics = [*_RECEIVERS, *wanted, *(re.sub(r"_\d+$", "", name) for name in wanted)]
    size = path.stat().st_size
    with progress_bar(path.name, size) as show, _WatchedFile(path) as file:
        file.show = lambda place: show(place / size)
        with contextlib.redirect_stdout(io.StringIO()):  # pyulog prints its complaints
            ulog = pyulog.ULog(io.BufferedReader(file, 2**18), topics)
    log = Log(source, "PX4 ULog", receivers=_RECEIVERS)
    for data in ulog.data_list:
        if "timestamp" not in data.data:
            continue
        name = f"{data.name}_{data.multi_id}" if data.multi_id else data.name
        with np.errstate(invalid="ignore"):  # a signalling NaN
            own = {k: v.astype(float) for k, v in data.data.items() if "_padding" not in k}
        log.streams[name] = fields.stream(own["timestamp"] / 1e6, known(data.name, own), own)
    if ulog.file_corruption or not _ends_with_a_whole_message(path):
        warn(f"{source} is cut short or damaged. Its whole messages were read.")
    log.kinds = dict.fromkeys(_topics_of(ulog) if wanted else log.streams, "")
    return log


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
    found = _fix(own)
    for names, only, template, scale in _BODY:
        vector = stacked(own, template, "xyz" if template == "{}" else range(3))
        if vector is not None and topic.startswith(only):
            found |= named(names, scale * _left_up(vector))
    for names, change in ((fields.ACCELERATION, "velocity"), (fields.TURN_RATE, "angle")):
        vector = stacked(own, f"delta_{change}[{{}}]", range(3))
        if vector is not None and (micros := own.get(f"delta_{change}_dt")) is not None:
            seconds = np.where(micros > 0, micros / 1e6, np.nan)
            found |= named(names, _left_up(vector) / seconds[:, None])
    if (velocity := stacked(own, "vel_{}_m_s", "ned")) is not None:
        found |= named(fields.VELOCITY, _east_up(velocity))
    if _IN_WORLD.search(topic):
        found |= _in_world(own)
    if re.search("attitude|odometry", topic) and (q := stacked(own, "q[{}]", range(4))) is not None:
        w, x, y, z = q.T  # turned on the left from NED to ENU, and on the right from FLU to FRD
        found |= fields.orientation(np.column_stack([w + z, x + y, x - y, w - z]) / np.sqrt(2))
    return found


def _in_world(own: Mapping[str, Floats]) -> Fields:
    found: Fields = {}
    for names, word, valid in (
        (fields.POSITION, "position", ("xy_valid", "xy_valid", "z_valid")),
        (fields.VELOCITY, "velocity", ("v_xy_valid", "v_xy_valid", "v_z_valid")),
        (fields.ACCELERATION, "acceleration", ()),
    ):
        vector = stacked(own, "{}", names)
        vector = stacked(own, word + "[{}]", range(3)) if vector is None else vector
        if vector is None:
            continue
        turned = _east_up(vector)
        if word == "velocity" and "velocity_frame" in own:
            in_body = own["velocity_frame"][:, None] == _VELOCITY_IN_BODY
            turned = np.where(in_body, _left_up(vector), turned)
        # Simulators leave the flags of their truth unset.
        if valid and (flags := stacked(own, "{}", valid)) is not None and flags.any():
            turned = np.where(flags > 0, turned, np.nan)
        found |= named(names, turned)
    if (yaw := own.get("heading", own.get("yaw"))) is not None:
        with np.errstate(invalid="ignore"):
            found["heading"] = np.arctan2(np.cos(yaw), np.sin(yaw))
    return found


def _fix(own: Mapping[str, Floats]) -> Fields:
    geodetic = stacked(own, "{}", ("latitude_deg", "longitude_deg", "altitude_msl_m"))
    if geodetic is None and (geodetic := stacked(own, "{}", ("lat", "lon", "alt"))) is not None:
        # A receiver's topic has whole numbers, of 1e-7 degrees and millimetres.
        geodetic = geodetic / [1e7, 1e7, 1e3] if "fix_type" in own else geodetic
    if geodetic is None:
        return {}
    return fields.fix(geodetic, np.asarray(own.get("fix_type", _FIX_2D)) >= _FIX_2D)


def _left_up(forward_right_down: Floats) -> Floats:
    return forward_right_down * [1, -1, -1]


def _east_up(north_east_down: Floats) -> Floats:
    return north_east_down[:, [1, 0, 2]] * [1, 1, -1]
