"""Which of a log's streams are a robot's sensors, as the text of a rig's YAML file."""

import json
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from pbkn.common.errors import listing
from pbkn.data.logs import fields
from pbkn.data.logs.log import has_fixes
from pbkn.data.logs.recording import Recording
from pbkn.data.logs.ros.placing import StaticFrames
from pbkn.statespace.rigs.file import TYPES
from pbkn.statespace.rigs.mountings.mounting import levelling
from pbkn.statespace.rigs.sensors.pose import restarts
from pbkn.statespace.units import GRAVITY

LEAST_READINGS = 10
_SLOWEST_IMU = 0.05  # seconds between readings, if they are to be integrated
_STEPS = 0.1, 10.0  # seconds: the range of a planar rig's step
_FLAT = 0.1  # a plane's most: of the climb over the level extent, and of half the tilt in radians
_SIDEWAYS = 0.1  # of the forward speed; less is noise, or a skid
_STEADY = 0.7  # of gravity: the mean force of an IMU that keeps one side up
_NO_READING = "it holds nothing that a rig reads"
_OPEN_CHOICE = "  # The choice of {} is open. These could replace it, or join it:"
# PX4's topics of each type, best first. Those in one line repeat the same device.
_PX4 = {
    "gps": "vehicle_gnss vehicle_gps_position sensor_gnss sensor_gps",
    "imu": "sensor_combined vehicle_imu",
    "magnetometer": "vehicle_magnetometer sensor_combined sensor_mag",
    "barometer": "vehicle_air_data sensor_combined sensor_baro",
    "pose": "vehicle_visual_odometry vehicle_mocap_odometry",
}
_NO_SENSORS = {
    "it is another filter's output": r"filtered|fused|fusion|(^|[/_])[eu]kf|estimator"
    r"|odometry/(gps|local|global)"
    r"|local_position|global_position(?!/raw)|vehicle_(attitude|odometry)|^/tf",
    "it holds commands or truth": r"cmd|command|goal|initialpose|setpoint|target|desired|home"
    r"|origin|truth|(^|[/_])gt($|[/_])",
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
    "odometry": "x",  # a pose that wheels have added up, without their twist
}


class Candidate(NamedTuple):
    stream: str
    frame: pd.DataFrame  # its rows that have a reading
    frame_id: str

    def has(self, field: str) -> bool:
        return field in self.frame and bool(self.frame[field].abs().max() > 0)

    @property
    def period(self) -> float:
        return float(np.median(np.diff(np.unique(self.frame["time"]))))


class Guess(NamedTuple):
    text: str  # empty if the log has no sensor at all
    lack: str  # why these sensors are too few for a filter, if they are
    notes: list[str]  # on the streams that were left out

    @property
    def reasons(self) -> str:
        return " ".join([self.lack, *self.notes])


def guess_rig(recording: Recording) -> Guess:
    options, left_out = _options(recording)
    if options["odometry"] and not any(options[kind] for kind in ("gps", "pose", "wheels", "imu")):
        options["pose"], options["odometry"] = options["odometry"], []  # it is all that there is
    chosen = {kind: found[0] for kind, found in options.items() if found}
    imu = chosen.get("imu")
    is_driven = "wheels" in chosen or ("odometry" in chosen and _is_flat(chosen["odometry"].frame))
    is_inertial = bool(imu and imu.has("ax") and imu.period <= _SLOWEST_IMU and not is_driven)
    if not is_inertial and "barometer" in chosen:
        del chosen["barometer"]
        left_out |= {own.stream: "a planar rig has no height" for own in options["barometer"]}
    if "wheels" in chosen and "odometry" in chosen:
        del chosen["odometry"]
        left_out |= {own.stream: "the wheels give the same motion" for own in options["odometry"]}
    lack, notes = _lack(set(chosen)), _notes(left_out)
    if not chosen:
        return Guess("", lack, notes)
    lines = [f"# The sensors of {recording.name!r}."]
    if set(chosen) == {"pose"} and not _is_flat(chosen["pose"].frame):
        lines += [
            "motion: constant_velocity  # its only sensor is a pose that leaves the plane",
            "sensors:",
            f"  pose: {{type: pose, source: {_quoted(chosen['pose'].stream)}}}",
        ]
        return Guess("\n".join([*lines, ""]), lack, notes)
    if is_inertial:
        lines.append("motion: inertial  # an IMU without wheels; a car may add {type: rolling}")
    else:
        step = np.clip(min(own.period for own in chosen.values()), *_STEPS)
        cause = "it has wheels" if is_driven else "it has no IMU to integrate"
        lines += [f"motion: planar  # {cause}", f"dt: {float(f'{step:.2g}')}  # the longest step"]
    if bases := {StaticFrames(log).base for log in recording.logs} - {""}:
        lines.append(f"sensors:  # /tf_static places them on {listing(bases)}")
    else:
        lines.append("sensors:  # one that is off the body's origin needs lever_arm: [x, y, z]")
    for kind in chosen:
        for k, own in enumerate(options[kind], 1):
            settings = _settings(kind, own, chosen) | _placing(recording, kind, own, is_inertial)
            listed = ", ".join(f"{key}: {value}" for key, value in settings.items())
            entry = f"{{{listed}}}  # {len(own.frame):,} readings at {1 / own.period:.3g} Hz"
            if k == 2:
                lines.append(_OPEN_CHOICE.format(kind))
            lines.append(f"  {kind}: {entry}" if k == 1 else f"  # {kind}{k}: {entry}")
    return Guess("\n".join([*lines, ""]), lack, notes)


def _is_flat(poses: pd.DataFrame) -> bool:
    poses = poses.reindex(columns=["x", "y", "z", "qx", "qy"], fill_value=0.0)
    x, y, z = (poses[axis].max() - poses[axis].min() for axis in "xyz")
    return bool(z <= _FLAT * max(x, y) and np.hypot(poses["qx"], poses["qy"]).median() < _FLAT)


def _settings(kind: str, found: Candidate, chosen: dict[str, Candidate]) -> dict[str, str]:
    frame = found.frame
    is_own_frame = kind == "pose" and (
        restarts(frame[["x", "y"]].to_numpy())
        or ("odom" in found.frame_id and bool(chosen.keys() & {"gps", "wheels"}))
    )
    flags = {
        "velocity": kind == "gps" and found.has("vx"),
        "turn_rate": kind == "wheels" and found.has("gz"),
        "sideways": kind == "wheels"
        and found.has("vy")
        and frame["vy"].abs().quantile(0.99) > _SIDEWAYS * frame["vx"].abs().quantile(0.99),
        # Beside a magnetometer, the IMU's own heading would say the same thing twice.
        "heading": kind == "imu" and "magnetometer" not in chosen and found.has("heading"),
        "differential": kind == "odometry" or is_own_frame,
    }
    settings = {"type": kind.replace("odometry", "pose"), "source": _quoted(found.stream)}
    return settings | {name: "true" for name, is_set in flags.items() if is_set}


def _placing(
    recording: Recording, kind: str, found: Candidate, is_inertial: bool
) -> dict[str, str]:
    """The sensor's lever arm and mounting, where they are known and not zero."""
    log, stream = recording.places[found.stream]
    placement = StaticFrames(log).placement(stream)
    if placement is None and kind == "imu" and is_inertial and log.frames:
        # An inertial rig takes the IMU's axes for the body's, but base_link has its z up (REP 103).
        up = found.frame[list(fields.ACCELERATION)].mean().to_numpy()
        axis = np.abs(up).argmax()
        is_upright = axis == 2 and up[2] > 0
        if np.linalg.norm(up) > _STEADY * GRAVITY and not is_upright:
            placement = np.zeros(3), levelling(np.sign(up) * (np.arange(3) == axis))
    if placement is None:
        return {}
    with warnings.catch_warnings(action="ignore"):  # of gimbal lock, where any split is right
        values = {"lever_arm": placement[0], "mounting": placement[1].as_euler("xyz")}
    own = TYPES[kind.replace("odometry", "pose")].options
    return {
        key: str((value.round(4) + 0.0).tolist())
        for key, value in values.items()
        if key in own and value.round(4).any()
    }


def _notes(left_out: dict[str, str]) -> list[str]:
    topics: dict[str, dict[str, None]] = {}
    for stream, why in left_out.items():
        topics.setdefault(why, {})[re.sub(r"^([^:]*/tf\w*):.*", r"\1", stream)] = None
    return [f"Left out, as {why}: {listing(own, len(own))}." for why, own in topics.items()]


def _quoted(stream: str) -> str:
    is_plain = re.fullmatch(r"/[\w/]+|fix|pose|imu|\w+_[a-z]\w*", stream)
    return stream if is_plain else json.dumps(stream)


def _options(recording: Recording) -> tuple[dict[str, list[Candidate]], dict[str, str]]:
    """The streams that could be each type of sensor, best first; and why the others are not."""
    options: dict[str, list[Candidate]] = {kind: [] for kind in _FIELDS}
    left_out: dict[str, str] = {}
    for stream in recording.streams():
        log, own = recording.places[stream]
        frame = recording.frame(stream)
        frame_id, _ = log.frames.get(own, ("", ""))
        kinds = _kinds(recording, stream)
        causes = [why for why, names in _NO_SENSORS.items() if re.search(names, stream.lower())]
        left_out[stream] = _NO_READING
        if causes and {"latitude", "x", "vx", "qw"} & set(frame) and "imu" not in kinds:
            left_out[stream], kinds = causes[0], []
        for kind in kinds:
            found = Candidate(stream, frame[frame[_FIELDS[kind]].notna()], frame_id)
            if found.frame["time"].nunique() < LEAST_READINGS:
                left_out[stream] = f"it has fewer than {LEAST_READINGS} usable readings"
            elif (
                kind in ("gps", "pose")
                or found.has(_FIELDS[kind])
                or (kind == "wheels" and found.has("vy"))
                or (kind == "odometry" and found.has("y"))
            ):
                options[kind].append(found)
            else:
                left_out[stream] = "it reads zero throughout"
    for kind, held in options.items():
        held.sort(key=lambda each: (_rank(kind, each.stream), -len(each.frame)))
        of_px4 = {each.stream for each in held[1:] if _rank(kind, each.stream) < np.inf}
        repeats = set() if kind == "pose" else of_px4
        held[:] = [each for each in held if each.stream not in repeats]
        left_out |= dict.fromkeys(repeats, "it repeats another topic of the same device")
    for log in recording.logs:
        read = {*log.streams, *(own.partition(":")[0] for own in log.streams)}
        left_out |= {name: _NO_READING for name in log.kinds if name not in read}
    used = {each.stream for held in options.values() for each in held}
    used |= {stream for stream in left_out if "tf_static" in stream}
    return options, {stream: why for stream, why in left_out.items() if stream not in used}


def _px4_topic(stream: str) -> str:
    return stream.rpartition("/")[2].rpartition(":")[2]


def _rank(kind: str, stream: str) -> float:
    topics = _PX4.get(kind, "").split()
    return topics.index(_px4_topic(stream)) if _px4_topic(stream) in topics else np.inf


def _kinds(recording: Recording, stream: str) -> list[str]:
    log, own = recording.places[stream]
    frame = recording.frame(stream)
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
        is_moving = frame[[name for name in ("vx", "vy") if name in frame]].abs().max(axis=None) > 0
        return [*kinds, "odometry" if not is_moving and {"x", "qw"} <= set(frame) else "wheels"]
    return kinds + ["pose"] * ({"x", "y", "z", "qw"} <= set(frame) and "gps" not in stream)


def _lack(kinds: set[str]) -> str:
    can_dead_reckon = kinds & {"wheels", "odometry"} and kinds & {"imu", "magnetometer"}
    if kinds & {"gps", "pose"} or can_dead_reckon:
        return ""
    if "wheels" in kinds:
        return "Its wheels have nothing to be checked against: it lacks fixes, a pose or an IMU."
    hint = " For an IMU's orientation alone, use --model attitude." if "imu" in kinds else ""
    return f"It lacks satellite fixes, a pose or wheels, from which a position could come.{hint}"
