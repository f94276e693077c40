"""A filter's results as xarray Datasets."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray as xr

from pbkn.api.signs import warn_of_wrong_signs
from pbkn.calibration.conformal import Regions
from pbkn.calibration.faults import warn_of_faults
from pbkn.common import limits
from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.data import layout
from pbkn.data.geodetic import origin_attrs
from pbkn.data.quaternions import quaternion_parts
from pbkn.data.tracks import Tracks
from pbkn.runtime.familiar import warn_if_unfamiliar
from pbkn.statespace.grouping import owners
from pbkn.stepping.method import Stepping
from pbkn.stepping.runs import Ensemble, filtered, forecasts, smoothed, timed_forecasts
from pbkn.storage.container import Arrays
from pbkn.storage.fitted import Fitted, Standalone

_ROW = ("trajectory", "step")
_VECTOR, _MATRIX = (*_ROW, "state"), (*_ROW, "state", "state_bis")
_DIMENSIONS = {
    "estimate": _VECTOR,
    "covariance": _MATRIX,
    "epistemic": _MATRIX,
    "nis": _ROW,
    "predicted_observation": (*_ROW, "observation"),
    "innovation_variance": (*_ROW, "observation"),
    "fault": (*_ROW, "sensor"),
    "rotation_covariance": (*_ROW, "rotation", "axis", "axis_bis"),
    **dict.fromkeys(("member_estimate", "state_draw", "path_draw"), _VECTOR),
    "member_covariance": _MATRIX,
    **dict.fromkeys(("member_observation", "member_observation_variance"), (*_ROW, "observation")),
}


def accuracy_note(fitted: Fitted) -> str | None:
    method = fitted.method
    if fitted.loss is None or method.scales.structure is None or method.scales.structure.has_truth:
        return None
    names = method.system.channels.tangent_names
    accuracy = method.scales.structure.accuracy.numpy()
    stated = zip(names, accuracy.tolist(), strict=True)
    listed = ", ".join(f"{name} {value:g}" for name, value in stated if np.isfinite(value))
    if not listed:
        return (
            "The filter was fitted with neither truth nor a stated accuracy, so it takes the "
            "sensors' errors as white. Its error bars leave out what lasts, such as a bias."
        )
    note = (
        "The filter was fitted without truth: its error bars rest on the stated accuracy "
        f"({listed})."
    )
    if method.ss.R is not None and np.allclose(accuracy**2, np.diag(method.ss.R)):
        note += (
            " That is the model's R, and what the readings' jitter leaves of it counts as a bias."
            " If R was only a cautious guess, give `accuracy`, or leave R out."
        )
    return note + " Without truth, the context is not used." * bool(fitted.context)


def notes(fitted: Fitted | Standalone) -> dict[str, str]:
    if fitted.saved is not None:
        return fitted.saved.summary.notes
    assert isinstance(fitted, Fitted)
    found = {
        "covariance_note": fitted.method.covariance_note(fitted.loss),
        "accuracy_note": accuracy_note(fitted),
    }
    return {name: note for name, note in found.items() if note}


def parameters(draws: Arrays) -> xr.Dataset:
    found = xr.Dataset()
    for name, value in draws.items():
        found[name] = ("chain", "draw", f"{name}_entry")[: value.ndim], value.copy()
    return found.assign_coords({dim: np.arange(size) for dim, size in found.sizes.items()})


def noise(fitted: Fitted | Standalone) -> xr.Dataset:
    ss, system = fitted.method.ss, fitted.method.system
    matrices = fitted.noise
    if fitted.name == "ekf":
        Q = system.process_noise(torch.tensor([ss.dt], dtype=torch.float64))
        matrices = {"Q": Q.numpy(), "R": np.asarray(ss.R)}
    found = xr.Dataset(attrs={"dt": ss.dt})
    for key, dim, space in (("Q", "state", system.space), ("R", "observation", system.channels)):
        if np.shape(matrices.get(key, ())) != (space.dimension, space.dimension):
            raise PbknError(
                "This filter's file does not hold a Q and an R. Fit it again with this release."
            )
        coords = [(name, list(space.tangent_names)) for name in (dim, f"{dim}_bis")]
        found[key] = xr.DataArray(matrices[key].copy(), coords)
    return found


def extended(
    fitted: Fitted | Standalone, data: xr.Dataset, rows: int
) -> tuple[xr.Dataset, xr.DataArray]:
    """With more rows at each track's usual pace and with its last inputs; and which those are."""
    data = _checked(fitted, data.compute())
    values = rows * data.sizes["trajectory"] * fitted.outline.moments.size
    limits.check_memory("The forecasts", values, "Look less far ahead.")
    last = xr.DataArray(layout.lengths(data) - 1, dims="trajectory")
    pace = data["time"].diff("step").where(lambda own: own > 0).to_pandas().median(axis=1)
    pace = xr.DataArray(pace.fillna(fitted.outline.dt).to_numpy(), dims="trajectory")
    ends = data.drop_vars("step").isel(step=last.clip(min=0))
    data = data.pad(step=(0, rows)).assign_coords(step=_continued(data["step"].values, rows))
    beyond = xr.DataArray(np.arange(data.sizes["step"]), dims="step") - last
    is_new = (beyond > 0) & (beyond <= rows) & (last >= 0)
    new = {"time": ends["time"] + beyond * pace}
    if "controls" in data:
        new["controls"] = ends["controls"]
    filled = {k: data[k].variable.where(~is_new.variable, own.variable) for k, own in new.items()}
    return data.assign(filled), is_new


def _continued(labels: np.ndarray, count: int) -> np.ndarray:
    """The labels of the steps, such as numbers or dates, and `count` more at their last stride."""
    if labels.dtype.kind not in "iufmM":
        raise PbknError("extend needs steps that are numbers or dates. Use data.drop_vars('step').")
    stride = labels[-1] - labels[-2] if len(labels) > 1 else 1
    return np.concatenate([labels, labels[-1] + stride * np.arange(1, count + 1)])


def _checked(fitted: Fitted | Standalone, data: xr.Dataset) -> xr.Dataset:
    return layout.checked(fitted.method.ss, data, context=fitted.context, truth=False)


def tracks_of(fitted: Fitted | Standalone, data: xr.Dataset) -> tuple[xr.Dataset, Tracks]:
    data = _checked(fitted, data)
    return data, Tracks.of(fitted.method.ss, data, fitted.method.reads_variance)


def regions(
    fitted: Fitted | Standalone, predict: Callable[[xr.Dataset], xr.Dataset], held_out: Any
) -> Regions:
    method, parts = fitted.method, list(layout.batches(held_out))
    found = [predict(part).compute() for part in parts]
    parts = [layout.checked(method.ss, part, context=fitted.context) for part in parts]
    is_labelled = method.system.space.spread_out(method.scales.labelled).numpy()
    return Regions.from_estimates(found, parts, np.array(method.ss.states)[is_labelled].tolist())


def unknown_variance(method: Stepping) -> Floats:
    return method.system.space.spread_out(method.scales.unknown_variance).numpy()


def _dataset(
    fitted: Fitted | Standalone, data: xr.Dataset, variables: dict[str, Any]
) -> xr.Dataset:
    method, ss = fitted.method, fitted.method.ss
    states = np.array(ss.states)
    coords = {
        "trajectory": data["trajectory"].to_numpy(),
        "step": data["step"].to_numpy(),
        "state": states,
        "state_bis": states,
        "time": (_ROW, data["time"].to_numpy().copy()),
        "is_angle": ("state", method.system.space.is_angle.tolist()),
        "is_labelled": ("state", method.system.space.spread_out(method.scales.labelled).tolist()),
        "unknown_variance": ("state", unknown_variance(method)),
    }
    if method.system.space.rotations:
        coords["quaternion_part"] = ("state", quaternion_parts(ss))
    if "rotation_covariance" in variables:
        coords["rotation"] = states[[parts[0] for parts in method.system.space.rotations]]
        coords["axis"] = coords["axis_bis"] = np.array(["x", "y", "z"])
    if variables.keys() & {"predicted_observation", "member_observation"}:
        coords["observation"] = np.array(ss.observations)
        coords["observation_is_angle"] = ("observation", method.system.channels.is_angle.tolist())
    if "fault" in variables:
        coords["sensor"] = np.array(method.sensors)
        owner = owners(ss, method.sensors)
        coords["observation_sensor"] = ("observation", [owner[f"obs_{n}"] for n in ss.observations])
    attrs = {"method": fitted.name} | notes(fitted) | origin_attrs(data)
    return xr.Dataset(variables, coords, attrs)


def estimates(
    fitted: Fitted | Standalone,
    ensemble: Ensemble,
    data: xr.Dataset,
    ahead: int | None,
    smooths: bool,
) -> xr.Dataset:
    """Of the filter, of the smoother, or of forecasts `ahead`."""
    data, tracks = tracks_of(fitted, data)
    values = data["time"].size * fitted.outline.moments.size
    limits.check_memory("The estimates", values, "Predict in batches, or chunk with Dask.")
    is_unfamiliar = warn_if_unfamiliar(fitted.outline, tracks.rows, tracks.track_of_row)
    if ahead is not None:
        packed = forecasts(ensemble, tracks, ahead)
        return _estimates(fitted, data, tracks, packed, ahead).assign_attrs(ahead=ahead)
    packed = (smoothed if smooths else filtered)(ensemble, tracks)
    found = _estimates(fitted, data, tracks, packed, 0)
    if not is_unfamiliar:  # a wrong unit would look like either
        warn_of_wrong_signs(ensemble, tracks, packed)
        warn_of_faults(found)
    return found.assign_attrs(smoothed=1) if smooths else found


def seconds_ahead(
    fitted: Fitted | Standalone, ensemble: Ensemble, data: xr.Dataset, seconds: float
) -> xr.Dataset:
    """Forecasts of some of the rows with a reading, from at least so long before them."""
    data, tracks = tracks_of(fitted, data)
    packed = timed_forecasts(ensemble, tracks, seconds)
    rows = max(2, round(seconds / fitted.outline.usual_step))
    found = _estimates(fitted, data, tracks, packed, len(tracks.rows))
    return found.assign_attrs(ahead=rows, seconds_ahead=seconds)


def _estimates(
    fitted: Fitted | Standalone, data: xr.Dataset, tracks: Tracks, packed: Floats, ahead: int
) -> xr.Dataset:
    """From the packed moments at each row of `tracks`. The first `ahead` may have none."""
    method, steps = fitted.method, data.sizes["step"]
    found = method.moment_layout.unpack(packed)
    lost = ~np.isfinite(found["estimate"]).all(axis=1)
    packed[lost] = np.nan
    lost &= np.arange(len(lost)) - tracks.offsets[tracks.track_of_row] >= ahead
    if lost.any():
        places = np.argwhere(tracks.padded(np.asarray(lost, float), steps) == 1)
        warn(
            f"The estimate stopped being finite in {len(set(places[:, 0])):,} trajectories, first "
            f"in {data['trajectory'][places[0, 0]].item()!r} at step {places[0, 1]}; those rows "
            "are NaN. Check the data there, and that f, h and their derivatives are finite."
        )
    covariance, repaired = method.finished(torch.from_numpy(found["covariance"]), fitted.loss)
    found["covariance"] = covariance.numpy()
    variables = {
        name: (_DIMENSIONS[name], tracks.padded(each, steps)) for name, each in found.items()
    }
    if repaired is not None:
        variables["repaired"] = (_ROW, tracks.padded(repaired.numpy(), steps) == 1)
    return _dataset(fitted, data, variables)


def ensemble(fitted: Fitted | Standalone, data: xr.Dataset, sites: dict[str, Floats]) -> xr.Dataset:
    """From arrays with a first axis of draws."""
    data = _checked(fitted, data)
    variables = {
        name: (("chain", "draw", *_DIMENSIONS[name]), own[None]) for name, own in sites.items()
    }
    draws = np.arange(len(sites["state_draw"]))
    found = _dataset(fitted, data, variables).assign_coords(chain=[0], draw=draws)
    if "path_draw" in sites:
        found["path_draw"] = found["path_draw"].isel(chain=0, drop=True)
    return found
