"""A filter's results as xarray Datasets."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from pbkn.common.errors import warn
from pbkn.data.geodetic import origin_attrs
from pbkn.data.quaternions import quaternion_parts
from pbkn.data.tracks import Tracks
from pbkn.data.values import Floats
from pbkn.filters.published.extraction import covariance_note, finished
from pbkn.inference.ensemble.moments import moment_layout
from pbkn.statespace.grouping import owners
from pbkn.statespace.model import system_of
from pbkn.storage.fitted import Fitted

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
}


def accuracy_note(fitted: Fitted) -> str | None:
    method = fitted.method
    if fitted.saved is not None:
        return fitted.saved.accuracy_note
    if fitted.loss is None or method.scales.structure is None or method.scales.structure.has_truth:
        return None
    stated = zip(
        method.system.channels.tangent_names, method.scales.structure.accuracy.tolist(), strict=True
    )
    listed = ", ".join(f"{name} {value:g}" for name, value in stated if np.isfinite(value))
    return (
        "The filter was fitted without truth: its error bars rest on the stated accuracy "
        f"({listed})."
    )


def _dataset(fitted: Fitted, data: xr.Dataset, variables: dict[str, Any]) -> xr.Dataset:
    method, ss = fitted.method, fitted.method.ss
    states = np.array(ss.states)
    coords = {
        "trajectory": data["trajectory"].to_numpy(),
        "step": data["step"].to_numpy(),
        "state": states,
        "state_bis": states,
        "time": (_ROW, data["time"].to_numpy().copy()),
        "is_angle": ("state", system_of(ss).space.is_angle.tolist()),
        "is_labelled": ("state", system_of(ss).space.spread_out(method.scales.labelled).tolist()),
    }
    if system_of(ss).space.rotations:
        coords["quaternion_part"] = ("state", quaternion_parts(ss))
    if "rotation_covariance" in variables:
        coords["rotation"] = states[[parts[0] for parts in system_of(ss).space.rotations]]
        coords["axis"] = coords["axis_bis"] = np.array(["x", "y", "z"])
    if "predicted_observation" in variables:
        coords["observation"] = np.array(ss.observations)
        coords["observation_is_angle"] = ("observation", system_of(ss).channels.is_angle.tolist())
    if "fault" in variables:
        coords["sensor"] = np.array(method.sensors)
        owner = owners(ss, method.sensors)
        coords["observation_sensor"] = ("observation", [owner[f"obs_{n}"] for n in ss.observations])
    notes = {
        "covariance_note": covariance_note(method, fitted.loss),
        "accuracy_note": accuracy_note(fitted),
    }
    attrs = {"method": fitted.name, **{name: note for name, note in notes.items() if note}}
    return xr.Dataset(variables, coords, attrs | origin_attrs(data))


def estimates(
    fitted: Fitted, data: xr.Dataset, tracks: Tracks, packed: Floats, ahead: int = 0
) -> xr.Dataset:
    """From the packed moments at each row of `tracks`. The first `ahead` may have none."""
    method, steps = fitted.method, data.sizes["step"]
    found = moment_layout(method).unpack(packed)
    packed[lost := ~np.isfinite(found["estimate"]).all(axis=1)] = np.nan
    lost &= np.arange(len(lost)) - tracks.offsets[tracks.track_of_row] >= ahead
    if lost.any():
        places = np.argwhere(tracks.padded(np.asarray(lost, float), steps) == 1)
        warn(
            f"The estimate stopped being finite in {len(set(places[:, 0])):,} trajectories, first "
            f"in {data['trajectory'][places[0, 0]].item()!r} at step {places[0, 1]}; those rows "
            "are NaN. Check the data there, and that f, h and their derivatives are finite."
        )
    covariance, repaired = finished(method, torch.from_numpy(found["covariance"]), fitted.loss)
    found["covariance"] = covariance.numpy()
    variables = {
        name: (_DIMENSIONS[name], tracks.padded(each, steps)) for name, each in found.items()
    }
    if repaired is not None:
        variables["repaired"] = (_ROW, tracks.padded(repaired.numpy(), steps) == 1)
    return _dataset(fitted, data, variables)


def ensemble(fitted: Fitted, data: xr.Dataset, sites: dict[str, Floats]) -> xr.Dataset:
    """From the sites that `Predictive` gives, each with a first axis of draws."""
    variables = {
        name: (("chain", "draw", *(_MATRIX if value.ndim == 5 else _VECTOR)), value[None])
        for name, value in sites.items()
    }
    draws = np.arange(len(sites["state_draw"]))
    return _dataset(fitted, data, variables).assign_coords(chain=[0], draw=draws)
