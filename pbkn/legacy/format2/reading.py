"""A filter from a file of format 1 or 2. Such a file holds weights, and names the code for them."""

from typing import Any, NamedTuple

from torch import Tensor

from pbkn.common.errors import PbknError
from pbkn.legacy import format1
from pbkn.legacy.format2 import imu, learned, methods, models
from pbkn.legacy.format2.radius import LeftOutRadii
from pbkn.legacy.format2.smoother import Smoothing
from pbkn.legacy.format2.start import Starting
from pbkn.legacy.format2.step import AugmentedFilter
from pbkn.legacy.shared.base import Method
from pbkn.legacy.shared.published.names import PUBLISHED
from pbkn.statespace.model import Recipe, StateSpace, check_is_model, system_of
from pbkn.stepping.scales import Scales
from pbkn.storage import model
from pbkn.storage.container import Arrays, under
from pbkn.storage.fitted import Fitted, Saved, Summary
from pbkn.storage.functions import NOISE
from pbkn.storage.radii import Radii, RadiusTable
from pbkn.storage.weights import tensors

_KINDS: dict[str, type[Method]] = {
    **{name: type(kind.__name__, (Starting, kind), {}) for name, kind in PUBLISHED.items()},
    "bkn": methods.BKN,
    "ekf_tuned": AugmentedFilter,
    "ekf": methods.EKF,
}
_BUILDERS = {
    build.__name__: build
    for build in (
        *(models.constant_velocity, models.constant_acceleration, models.pendulum, models.lorenz),
        *(models.odometry, models.constant_turn, imu.attitude, imu.inertial),
    )
}


class Structure(NamedTuple):
    drives: Tensor  # (m, m) bool: F is not zero there; the diagonal is False
    has_arbitrary_origin: Tensor  # (m,) bool: a map position, or an angle
    spacing: Tensor  # (n,) usual steps between a channel's readings
    longest_step: Tensor  # () seconds
    accuracy: Tensor  # (n,) as the user stated it, or NaN
    has_truth: Tensor  # () bool


def method_of(
    description: dict[str, Any], arrays: Arrays, ss: StateSpace | None, source: str
) -> Method:
    name, version = description["method"], description["format_version"]
    if (kind := (_KINDS | format1.METHODS if version == 1 else _KINDS).get(name)) is None:
        raise PbknError(f"{source} holds the method {name!r}, from a newer pbkn. Upgrade pbkn.")
    ss = _model(description["model"], under("model.", arrays), ss, kind.reads_noise, source)
    structure: Any = None if version == 1 else Structure(**tensors("structure.", arrays))
    scales = Scales(**tensors("scales.", arrays), structure=structure)
    settings = {}
    if issubclass(kind, AugmentedFilter):
        settings = {"folds": description["folds"], "parts": description["parts"]}
    options = kind.Options(**description["options"])
    method = kind(ss, scales, description["guide"], options, **settings)
    method.load_state_dict(tensors("weights.", arrays))
    if isinstance(method, Smoothing) and "left_out.blend" in arrays:
        share, inflation, straightness = arrays["left_out.blend"].tolist()
        method.blend = share, inflation, straightness
    return method.requires_grad_(False)


def saved(fitted: Fitted, description: dict[str, Any], arrays: Arrays) -> Saved:
    dimensions = int(fitted.method.scales.labelled.sum())
    radii: Radii = RadiusTable(dimensions)
    if "left_out.quantiles" in arrays:
        radii = LeftOutRadii.of(arrays["left_out.quantiles"], fitted.name, dimensions)
    notes = {
        "covariance_note": fitted.method.covariance_note(fitted.loss),
        "accuracy_note": learned.accuracy_note(fitted),
    }
    said = Summary(
        learned.described(fitted, description["format_version"]),
        {str(name): own.to_numpy() for name, own in learned.parameters(fitted).items()},
        {name: note for name, note in notes.items() if note},
    )
    return Saved(description, arrays, radii, said)


def _model(
    saved: dict[str, Any],
    arrays: Arrays,
    ss: StateSpace | None,
    reads: tuple[str, ...],
    source: str,
) -> StateSpace:
    """A built-in model stands for the one that had its name then, which may have other states."""
    noise = {name: arrays.get(name) for name in NOISE}
    if ss is None:
        if (recipe := saved["recipe"]) is None:
            raise model.needs_code(saved, source)
        given = {"dt": saved["dt"], "bounds": saved.get("bounds"), **noise}
        return _built(recipe["name"], recipe["arguments"], given)
    check_is_model(ss)
    if (own := system_of(ss).recipe) is not None and own.build.__name__ in _BUILDERS:
        if ss.states == tuple(saved["states"]) or saved["recipe"] is None:
            noise = {name: getattr(ss, name) for name in NOISE}
        elif saved["recipe"] == model.recipe_of(ss):
            noise["R"] = ss.R
        else:
            noise = {}
        ss = _built(own.build.__name__, own.arguments, {"dt": ss.dt, "bounds": ss.bounds, **noise})
    model.check_same(ss, saved, arrays, reads, source)
    return ss


def _built(name: str, arguments: dict[str, Any], given: dict[str, Any]) -> StateSpace:
    if name == "linear":
        return StateSpace.linear(**arguments, **given)
    ss = _BUILDERS[name](**arguments, **given)
    system_of(ss).recipe = Recipe(_BUILDERS[name], arguments)
    if ss.inputs:  # today's warnings of wrong units change no number
        system_of(ss).check_units = system_of(model.BUILDERS[name](**arguments)).check_units
    return ss
