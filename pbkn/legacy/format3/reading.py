"""A filter from a file that holds weights: of format 3; or of format 4, for two methods that are
the same in both."""

from typing import Any, NamedTuple

from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.legacy.format3.bkn.method import BKN
from pbkn.legacy.format3.ekf import EKF
from pbkn.legacy.format3.ekf_tuned import TunedEKF
from pbkn.legacy.format3.rigs.declaration import Rig
from pbkn.legacy.format3.rigs.sensors import (
    barometer,
    custom,
    gps,
    imu,
    magnetometer,
    pose,
    ranges,
    rolling,
    wheels,
)
from pbkn.legacy.shared.base import Method
from pbkn.legacy.shared.published.names import PUBLISHED
from pbkn.statespace.model import StateSpace, check_is_model, system_of
from pbkn.stepping.scales import Scales
from pbkn.storage.container import Arrays
from pbkn.storage.model import model_of
from pbkn.storage.weights import tensors

_KINDS: dict[str, type[Method]] = {"bkn": BKN, "ekf": EKF, "ekf_tuned": TunedEKF, **PUBLISHED}
_SENSORS = {
    kind.__name__: kind
    for kind in (
        *(barometer.Barometer, custom.Custom, gps.GPS, imu.IMU, magnetometer.Magnetometer),
        *(pose.Pose, ranges.Ranges, rolling.Rolling, wheels.Wheels),
    )
}


class Structure(NamedTuple):
    drives: Tensor  # (m, m) bool: F is not zero there; the diagonal is False
    has_arbitrary_origin: Tensor  # (m,) bool: a map position, or an angle
    spacing: Tensor  # (n,) usual steps between a channel's readings
    longest_step: Tensor  # () seconds; infinite unless two steps of f make one of twice the length
    accuracy: Tensor  # (n,) as the user stated it, or NaN
    has_truth: Tensor  # () bool
    shows: Tensor  # (n, m) bool: H is not zero there
    variance: Tensor  # (n,) what a channel usually reports, or NaN
    owner: Tensor  # (observations + inputs,): the number of each one's sensor
    input_noise: Tensor  # (inputs,) a first guess
    input_change: Tensor  # (inputs,) the size of u_t − u_{t−1}
    moves: Tensor  # (inputs, m) bool: ∂f/∂u is not zero there


def method_of(
    description: dict[str, Any], arrays: Arrays, ss: StateSpace | None, source: str
) -> Method:
    if (kind := _KINDS.get(name := description["method"])) is None:
        raise PbknError(f"{source} holds the method {name!r}, from a newer pbkn. Upgrade pbkn.")
    if (
        ss is not None
        and description["model"]["functions"] is None
        and description["format_version"] == 3
    ):
        ss = _as_in_release_3(ss)
    ss = model_of(description, arrays, ss, kind.reads_noise, source)
    structure: Any = Structure(*map(tensors("structure.", arrays).__getitem__, Structure._fields))
    scales = Scales(**tensors("scales.", arrays), structure=structure)
    options = kind.Options(**description["options"])
    method = kind(ss, scales, description["guide"], options, **description["settings"])
    method.load_state_dict(tensors("weights.", arrays))
    return method.requires_grad_(False)


def _as_in_release_3(ss: StateSpace) -> StateSpace:
    """A rig with the equations that its sensors had then. Any other model is the user's own."""
    check_is_model(ss)
    if (declared := system_of(ss).declared) is None:
        return ss
    motion, sensors = declared
    old = Rig(motion, {name: _old_sensor(own) for name, own in sensors.items()}, ss.dt).model()
    system_of(old).check_units = system_of(ss).check_units
    system_of(old).columns = system_of(ss).columns
    return old


def _old_sensor(sensor: Any) -> Any:
    if not type(sensor).__module__.startswith("pbkn."):
        return sensor
    old = object.__new__(_SENSORS[type(sensor).__name__])
    vars(old).update(vars(sensor))
    return old
