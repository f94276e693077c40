"""The standard fields of ROS messages, found by their parts, so that custom types get them too."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from pbkn.common.packing import Floats
from pbkn.data.geodetic import LOCAL
from pbkn.data.logs import fields, frames, px4
from pbkn.data.logs.fields import Fields, named, stacked

_POSES = ("pose.pose.", "pose.", "")
_TWISTS = ("twist.twist.", "twist.", "velocity.", "")
_TRANSFORMS = ("transform.", "")
_VECTORS = {
    fields.POSITION: [
        *(f"{prefix}position" for prefix in _POSES),
        *(f"{prefix}translation" for prefix in _TRANSFORMS),
        "point",
    ],
    fields.VELOCITY: [f"{prefix}linear" for prefix in _TWISTS],
    fields.ACCELERATION: ["linear_acceleration", "accel.accel.linear", "accel.linear"],
    fields.TURN_RATE: ["angular_velocity", *(f"{prefix}angular" for prefix in _TWISTS)],
    fields.MAGNETIC: ["magnetic_field"],
}
_ORIENTATIONS = [
    *(f"{prefix}orientation" for prefix in _POSES),
    *(f"{prefix}rotation" for prefix in _TRANSFORMS),
    "quaternion",
]
_ANGLES = ("roll", "pitch", "heading")
# The fields along the diagonal of each covariance.
_COVARIANCES = {
    "position_covariance": LOCAL,
    "pose.covariance": (*fields.POSITION, *_ANGLES),
    "twist.covariance": (*fields.VELOCITY, *fields.TURN_RATE),
    "accel.covariance": (*fields.ACCELERATION, "", "", ""),
    "linear_acceleration_covariance": fields.ACCELERATION,
    "angular_velocity_covariance": fields.TURN_RATE,
    "orientation_covariance": _ANGLES,
    "magnetic_field_covariance": fields.MAGNETIC,
}
_LOST = 9999.0  # the variance with which visual and lidar odometry say that they are lost
_POSE_FIELDS = (*fields.POSITION, *fields.QUATERNION, "heading")


def known(kind: str, own: Mapping[str, Floats], ids: tuple[str, str] = ("", "")) -> Fields:
    """`ids` are the messages' `frame_id` and `child_frame_id`."""
    package, name = kind.partition("/")[0], kind.rpartition("/")[2]
    if package == "px4_msgs":
        return px4.known(re.sub(r"(?<=.)(?=[A-Z])", "_", name).lower(), own)
    if name == "Accel":  # its parts are named as a twist's
        own = {f"accel.{key}": value for key, value in own.items()}
    found = _fix(own)
    for names, places in _VECTORS.items():
        if (vector := _first(own, places, "xyz")) is not None:
            found |= named(names, vector)
    if (q := _first(own, _ORIENTATIONS, "wxyz")) is not None:
        found |= fields.orientation(q)
    for prefix in _POSES:
        if (planar := stacked(own, prefix + "{}", ("x", "y", "theta"))) is not None:
            found |= named(("x", "y", "heading"), planar)
    if "fluid_pressure" in own:
        found |= fields.barometer(own["fluid_pressure"], own.get("variance"))
    found = _without_lost(found | _variances(own))
    if not name.startswith(("Transform", "TFMessage")):  # which say how two frames differ
        found = _right_way_up(found, *ids)
    if name == "Odometry" and found.keys() >= {"vx", "qw"}:
        found |= frames.velocity_in_world(found)
    return found


def _first(own: Mapping[str, Floats], places: Iterable[str], parts: str) -> Floats | None:
    for place in places:
        if (vector := stacked(own, place + ".{}", parts)) is not None:
            # An IMU marks what it does not measure by a covariance that begins with −1.
            absent = np.asarray(own.get(f"{place}_covariance[0]", 0)) == -1
            return np.where(absent[..., None], np.nan, vector)
    return None


def _fix(own: Mapping[str, Floats]) -> Fields:
    for prefix in ("", "position.", "pose.position."):
        if (flat := stacked(own, prefix + "{}", ("latitude", "longitude"))) is not None:
            altitude = own.get(f"{prefix}altitude", np.full(len(flat), np.nan))
            has_fix = np.asarray(own.get("status.status", 0)) >= 0  # −1 is none, −2 unknown
            return fields.fix(np.column_stack([flat, altitude]), has_fix)
    return {}


def _variances(own: Mapping[str, Floats]) -> Fields:
    found: Fields = {}
    for place, names in _COVARIANCES.items():
        diagonal = stacked(own, place + "[{}]", range(0, len(names) ** 2, len(names) + 1))
        if diagonal is not None:
            is_stated = np.asarray(own.get(f"{place}_type", 1)) != 0
            found |= fields.variances(names, np.where(is_stated[..., None], diagonal, np.nan))
    return fields.with_rotation_variance(found)


def _without_lost(found: Fields) -> Fields:
    """A pose of zeros is no pose, unless the topic never fills in the orientation."""
    if not found.keys() >= set(_POSE_FIELDS):
        return found
    is_zero = np.isnan(found["qw"]) & ~np.any([found[n] for n in fields.POSITION], axis=0)
    has_turned = np.maximum.accumulate(np.isfinite(found["qw"]))
    lost = is_zero & (has_turned | (found.get("var_x", np.nan) >= _LOST))
    blanks = dict.fromkeys(_POSE_FIELDS, lost)
    at_rest = lost & (found.get("var_vx", np.nan) >= _LOST)
    blanks |= {name: at_rest for name in (*fields.VELOCITY, *fields.TURN_RATE) if name in found}
    return found | {name: np.where(blank, np.nan, found[name]) for name, blank in blanks.items()}


def _right_way_up(found: Fields, frame: str, child: str) -> Fields:
    """A frame whose name ends in _ned has its z axis down (REP 103 and 145)."""
    is_down, child_is_down = (name.endswith(("_ned", "_frd")) for name in (frame, child))
    if not (is_down or child_is_down) or "latitude" in found:
        return found
    body = child_is_down if child else is_down
    # A twist without a child frame is in its header's, which may be the world's.
    in_world = not child and frame.endswith("_ned") and not re.search("link|base|imu|body", frame)
    for names in (fields.ACCELERATION, fields.TURN_RATE, fields.MAGNETIC, fields.VELOCITY):
        if body:
            found = frames.turned(found, names, in_world and names == fields.VELOCITY)
    if is_down:
        found = frames.turned(found, fields.POSITION, frame.endswith("_ned"))
    if (q := stacked(found, "{}", fields.QUATERNION)) is not None:
        world = frames.NED if frame.endswith("_ned") else frames.FRD if is_down else frames.SAME
        found |= fields.orientation(frames.between(world, q, frames.FRD if body else frames.SAME))
    return found
