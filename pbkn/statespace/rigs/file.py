"""`rig`, and the YAML file that says the same."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from pbkn.common.errors import PbknError
from pbkn.statespace.builtin import constant_velocity
from pbkn.statespace.model import StateSpace, system_of
from pbkn.statespace.rigs import settings
from pbkn.statespace.rigs.body import POSITION
from pbkn.statespace.rigs.declaration import STEPS, Rig
from pbkn.statespace.rigs.sensor import Sensor
from pbkn.statespace.rigs.sensors.barometer import Barometer
from pbkn.statespace.rigs.sensors.gps import GPS
from pbkn.statespace.rigs.sensors.imu import IMU
from pbkn.statespace.rigs.sensors.magnetometer import Magnetometer
from pbkn.statespace.rigs.sensors.pose import POSE_ACCURACY, Pose
from pbkn.statespace.rigs.sensors.ranges import Ranges
from pbkn.statespace.rigs.sensors.rolling import Rolling
from pbkn.statespace.rigs.sensors.wheels import Wheels
from pbkn.statespace.rigs.settings import SettingError

_KINDS = (GPS, Wheels, IMU, Magnetometer, Barometer, Pose, Ranges, Rolling)
TYPES: dict[str, type[Sensor]] = {kind.__name__.lower(): kind for kind in _KINDS}
LARGEST_FILE = 2**20  # bytes


def rig(
    motion: str | os.PathLike[str],
    sensors: Mapping[str, Sensor] | None = None,
    *,
    dt: float | None = None,
) -> StateSpace:
    """The model of a robot, from a list of its sensors.

    Parameters
    ----------
    motion
        ``"planar"``, whose first states are x, y, heading, speed and turn_rate. Or ``"inertial"``,
        which needs an IMU, and whose first states are x, y, z, vx, vy, vz, qw, qx, qy and qz. Or
        the path of a YAML file that has the motion and the sensors.
    sensors
        By name, each from `pbkn.sensors`. A channel is then called ``<name>_<channel>``.
    dt
        The step where the data has no times, and the longest step between the rows of a log. The
        default is 0.1 s in a plane, and 0.02 s otherwise.

    Examples
    --------
    >>> import pbkn
    >>> from pbkn import sensors
    >>> pbkn.rig("planar", {"gps": sensors.gps(), "wheels": sensors.wheels()}).observations
    ('gps_x', 'gps_y', 'wheels_speed')
    """
    is_path = isinstance(motion, os.PathLike) or (isinstance(motion, str) and "." in motion)
    if sensors is not None or not is_path:
        return Rig(motion, sensors, dt).model()
    try:
        with Path(motion).expanduser().open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise PbknError(
            f"The rig {motion} cannot be read: {error.strerror}. Check the path."
        ) from None
    if len(content) > LARGEST_FILE:
        raise PbknError(f"{motion} is too large to be a rig. Give the YAML file of the sensors.")
    return rig_from_text(content, os.fspath(motion), dt)


def rig_from_text(text: str | bytes, source: str, dt: float | None = None) -> StateSpace:
    """`source` names the text in errors."""
    lines: dict[tuple[str, ...], int] = {(): 1}
    try:
        _note_lines(yaml.compose(text, yaml.SafeLoader), (), lines, set())
        return _declared(_loaded(text), dt)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise PbknError(
            f"{source}, line {mark.line + 1 if mark else 1}: this is not plain YAML "
            f"({getattr(error, 'problem', None) or error}). Check the indentation, the colons and "
            "the brackets."
        ) from None
    except SettingError as error:
        known = (error.keys[:count] for count in range(len(error.keys), -1, -1))
        line = next(lines[keys] for keys in known if keys in lines)
        raise PbknError(f"{source}, line {line}: {error}") from None


def _loaded(text: str | bytes) -> Any:
    try:
        return yaml.safe_load(text)
    except ValueError as error:  # of a value that looks like a date or a number, and is none
        raise yaml.YAMLError(f"{error}; put such a value in quotes") from None


def _note_lines(node: Any, keys: tuple[str, ...], lines: dict[Any, int], seen: set[int]) -> None:
    """It also refuses a key that comes twice, of which YAML would keep the last in silence."""
    if id(node) in seen:
        raise SettingError("A rig cannot refer to another entry by an alias. Write it out.", *keys)
    seen.add(id(node))
    if isinstance(node, yaml.SequenceNode):
        for entry in node.value:
            _note_lines(entry, keys, lines, seen)
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        own = (*keys, str(key.value))
        earlier, lines[own] = lines.get(own), key.start_mark.line + 1
        if earlier:
            raise SettingError(
                f"{own[-1]!r} is already on line {earlier}. Rename or drop one.", *own
            )
        _note_lines(value, own, lines, seen)


def _declared(content: Any, dt: float | None) -> StateSpace:
    form = (
        "A rig needs `motion: planar` or `motion: inertial`, and under `sensors:` a name for each, "
        "as in `gps: {type: gps, source: /fix}`."
    )
    for key in content if isinstance(content, dict) else ():
        settings.check_known("key", key, ("motion", "sensors", "dt"))
    if not isinstance(content, dict) or "motion" not in content:
        raise SettingError(form)
    if not isinstance(entries := content.get("sensors"), dict) or not entries:
        raise SettingError(form, "sensors")
    sensors = {}
    for name, entry in entries.items():
        try:
            sensors[name] = _sensor(entry)
        except SettingError as error:
            raise SettingError(f"{name}: {error}", "sensors", str(name), *error.keys) from None
    dt = content.get("dt") if dt is None else dt
    if content["motion"] == "constant_velocity":
        return _free(list(sensors.values()), dt)
    return Rig(content["motion"], sensors, dt).model()


def _free(sensors: list[Sensor], dt: Any) -> StateSpace:
    """A body that leaves the plane, and has no IMU to say how it turns."""
    if [sensor.kind for sensor in sensors] != ["pose"] or not (pose := sensors[0]).source:
        raise SettingError(
            "The motion 'constant_velocity' takes one pose, with its source.", "sensors"
        )
    step = STEPS["planar"] if dt is None else settings.positive("dt", dt, "a number of seconds")
    ss = constant_velocity(POSITION, dt=step)
    given = pose.accuracy
    by_axis = given if isinstance(given, dict) else dict.fromkeys(POSITION, given)
    system = system_of(ss)
    system.columns = {f"obs_{axis}": f"{pose.source}:{axis}" for axis in POSITION}
    system.accuracy = {axis: by_axis.get(axis) or POSE_ACCURACY for axis in POSITION}
    return ss


def _sensor(entry: Any) -> Sensor:
    if not isinstance(entry, dict) or "type" not in entry:
        raise SettingError(f"It needs a type, as in {{type: gps}}. The types: {', '.join(TYPES)}.")
    given = {str(key): value for key, value in entry.items()}
    if (kind := given.pop("type")) == "custom":
        raise SettingError(
            "A custom sensor needs code, and a YAML file holds none. Write the rig in Python, and "
            "pass it as --model FILE.py:ss.",
            "type",
        )
    settings.check_known("type", kind, TYPES, "type")
    for key in given:
        settings.check_known(f"setting of {kind}", key, TYPES[kind].options)
    return TYPES[kind](**given)
