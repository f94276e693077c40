"""The standard fields of ROS messages, found by their parts, so that custom types get them too."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from pbkn.data.logs import fields, px4
from pbkn.data.logs.fields import Fields, named, stacked
from pbkn.data.values import Floats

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


def known(kind: str, own: Mapping[str, Floats]) -> Fields:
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
            has_fix = np.asarray(own.get("status.status", 0)) != -1  # STATUS_NO_FIX
            return fields.fix(np.column_stack([flat, altitude]), has_fix)
    return {}
