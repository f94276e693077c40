"""Which of a log's streams are a robot's sensors, as the text of a rig's YAML file."""

import json
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pbkn.common.errors import listing
from pbkn.data.logs.log import has_fixes
from pbkn.data.logs.recording import Recording

LEAST_READINGS = 10
_SLOWEST_IMU = 0.05  # seconds between readings, if they are to be integrated
_STEPS = 0.1, 10.0  # seconds: the range of a planar rig's step
_FLAT = 0.1  # a plane's most: of the climb over the level extent, and of half the tilt in radians
# PX4's topics of each type, best first. Those in one line repeat the same device.
_PX4 = {
    "gps": "vehicle_gnss vehicle_gps_position sensor_gnss sensor_gps",
    "imu": "sensor_combined vehicle_imu",
    "magnetometer": "vehicle_magnetometer sensor_combined sensor_mag",
    "barometer": "vehicle_air_data sensor_combined sensor_baro",
    "pose": "vehicle_visual_odometry vehicle_mocap_odometry",
}
_NO_SENSORS = {
    "another filter's output": r"filtered|fused|fusion|(^|[/_])[eu]kf|estimator"
    r"|odometry/(gps|local|global)"
    r"|local_position|global_position(?!/raw)|vehicle_(attitude|odometry)|^/tf",
    "commands or truth": r"cmd|command|goal|initialpose|setpoint|target|desired|home|origin"
    r"|truth|(^|[/_])gt($|[/_])",
}
_NO_WHEELS = re.compile(
    r"visual|(^|[/_])(vi?o|lio|icp)($|[/_])|camera|zed|t265|vins|lidar|laser|loam|slam|mocap|vicon"
    r"|gps|gnss|fix|navsat|ublox|(^|/)vel$"  # the last is a receiver's, towards east and north
)
_FIELDS = {
    "gps": "latitude",
    "wheels": "vx",
    "imu": "gz",
    "magnetometer": "mx",
    "barometer": "height",
    "pose": "qw",
}


class Found(NamedTuple):
    stream: str
    frame: pd.DataFrame  # its rows that have a reading

    def has(self, field: str) -> bool:
        return field in self.frame and bool(self.frame[field].abs().max() > 0)

    @property
    def period(self) -> float:
        return float(np.median(np.diff(np.unique(self.frame["time"]))))


class Guess(NamedTuple):
    text: str  # empty if the log has no sensor at all
    lack: str  # why these sensors are too few for a filter, if they are
    notes: list[str]  # on the streams that were left out
    free_pose: str = ""  # the only sensor's stream, if it is a pose that leaves the plane


def guess_rig(recording: Recording) -> Guess:
    options, notes = _options(recording)
    chosen = {kind: found[0] for kind, found in options.items() if found}
    imu = chosen.get("imu")
    is_inertial = imu and imu.has("ax") and imu.period <= _SLOWEST_IMU and "wheels" not in chosen
    if not is_inertial and (barometer := chosen.pop("barometer", None)):
        notes.append(f"Left out, as a planar rig has no height: {barometer.stream!r}.")
    lack = _lack(set(chosen))
    if not chosen:
        return Guess("", lack, notes)
    lines = [f"# The sensors of {recording.name!r}."]
    if is_inertial:
        lines.append("motion: inertial  # an IMU without wheels; a car may add {type: rolling}")
    else:
        step = np.clip(min(found.period for found in chosen.values()), *_STEPS)
        cause = "it has wheels" if "wheels" in chosen else "it has no IMU to integrate"
        lines += [f"motion: planar  # {cause}", f"dt: {float(f'{step:.2g}')}  # the longest step"]
    lines.append("sensors:  # a sensor that is off the body's origin needs lever_arm: [x, y, z]")
    for kind, first in chosen.items():
        lines.append(f"  {_entry(kind, kind, first)}")
        if others := options[kind][1:]:
            lines.append(f"  # The choice of {kind} is open. These could replace it, or join it:")
            lines += [f"  # {_entry(f'{kind}{k}', kind, each)}" for k, each in enumerate(others, 2)]
    text = "\n".join([*lines, ""])
    is_free = set(chosen) == {"pose"} and not _is_flat(chosen["pose"].frame)
    return Guess(text, lack, notes, chosen["pose"].stream if is_free else "")


def _is_flat(poses: pd.DataFrame) -> bool:
    x, y, z = (poses[axis].max() - poses[axis].min() for axis in "xyz")
    return bool(z <= _FLAT * max(x, y) and np.hypot(poses["qx"], poses["qy"]).median() < _FLAT)


def _entry(name: str, kind: str, found: Found) -> str:
    settings = f"type: {kind}, source: {_quoted(found.stream)}"
    settings += ", velocity: true" * (kind == "gps" and found.has("vx"))
    settings += ", turn_rate: true" * (kind == "wheels" and found.has("gz"))
    return f"{name}: {{{settings}}}  # {len(found.frame):,} readings at {1 / found.period:.3g} Hz"


def _quoted(stream: str) -> str:
    return (
        stream if re.fullmatch(r"/[\w/]+|fix|pose|imu|\w+_[a-z]\w*", stream) else json.dumps(stream)
    )


def _options(recording: Recording) -> tuple[dict[str, list[Found]], list[str]]:
    """The streams that could be each type of sensor, best first; and what was left out."""
    options: dict[str, list[Found]] = {kind: [] for kind in _FIELDS}
    left_out: dict[str, list[str]] = {}
    for stream in recording.streams():
        frame, kinds = recording.frame(stream), _kinds(recording, stream)
        causes = [why for why, names in _NO_SENSORS.items() if re.search(names, stream.lower())]
        if causes and {"latitude", "x", "vx", "qw"} & set(frame) and "imu" not in kinds:
            left_out.setdefault(causes[0], []).append(stream.partition(":")[0])
            continue
        for kind in kinds:
            found = Found(stream, frame[frame[_FIELDS[kind]].notna()])
            if (count := found.frame["time"].nunique()) < LEAST_READINGS:
                why = f"having fewer than {LEAST_READINGS} usable readings"
                left_out.setdefault(why, []).append(f"{stream} ({count})")
            elif kind in ("gps", "pose") or found.has(_FIELDS[kind]):
                options[kind].append(found)
    for kind, held in options.items():
        held.sort(key=lambda each: (_rank(kind, each.stream), -len(each.frame)))
        repeats = [
            each for each in held[1:] if _rank(kind, each.stream) < np.inf and kind != "pose"
        ]
        held[:] = [each for each in held if all(each is not other for other in repeats)]
    notes = [f"Left out as {why}: {listing(dict.fromkeys(s), 4)}." for why, s in left_out.items()]
    return options, notes


def _px4_topic(stream: str) -> str:
    return stream.rpartition("/")[2].rpartition(":")[2]


def _rank(kind: str, stream: str) -> float:
    topics = _PX4.get(kind, "").split()
    return topics.index(_px4_topic(stream)) if _px4_topic(stream) in topics else np.inf


def _kinds(recording: Recording, stream: str) -> list[str]:
    (log, own), frame = recording.places[stream], recording.frame(stream)
    message = log.kinds.get(own, "")
    if log.format == "PX4 ULog" or message.startswith("px4_msgs"):
        topic = re.sub(r"_v?\d+$", "", _px4_topic(stream))
        return [k for k, known in _PX4.items() if topic in known.split() and _FIELDS[k] in frame]
    if has_fixes(frame):
        return ["gps"]
    kinds = ["imu"] * ({"ax", "gz"} <= set(frame) and "vx" not in frame)
    kinds += ["magnetometer"] * ("mx" in frame)
    kinds += ["barometer"] * (message.endswith("/FluidPressure"))
    is_twist = message.endswith(("/Odometry", "Stamped")) or re.search("wheel|odom", stream)
    if "vx" in frame and is_twist and not _NO_WHEELS.search(stream.lower()):
        return [*kinds, "wheels"]
    return kinds + ["pose"] * ({"x", "z", "qw"} <= set(frame) and "gps" not in stream)


def _lack(kinds: set[str]) -> str:
    if kinds & {"gps", "pose"} or ("wheels" in kinds and kinds & {"imu", "magnetometer"}):
        return ""
    if "wheels" in kinds:
        cause = "Its wheels have nothing to be checked against: it lacks fixes, a pose or an IMU."
    else:
        cause = "It lacks satellite fixes, a pose or wheels, from which a position could come."
        cause += " For an IMU's orientation alone, use --model attitude." * ("imu" in kinds)
    return cause
