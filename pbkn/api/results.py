"""A filter's results as xarray Datasets."""

from typing import Any

import numpy as np
import torch
import xarray as xr

from pbkn.common.errors import warn
from pbkn.data.geodetic import origin_attrs
from pbkn.data.tracks import Tracks
from pbkn.data.values import Floats
from pbkn.inference.ensemble import Moments
from pbkn.storage.fitted import Fitted

_ROW = ("trajectory", "step")
_VECTOR, _MATRIX = (*_ROW, "state"), (*_ROW, "state", "state_bis")


def _dataset(fitted: Fitted, data: xr.Dataset, variables: dict[str, Any]) -> xr.Dataset:
    method = fitted.method
    states = np.array(method.ss.states)
    coords = {
        "trajectory": data["trajectory"].to_numpy(),
        "step": data["step"].to_numpy(),
        "state": states,
        "state_bis": states,
        "time": (_ROW, data["time"].to_numpy().copy()),
        "is_angle": ("state", method.ss._state_is_angle.tolist()),
        "is_labelled": ("state", method.scales.labelled.tolist()),
    }
    note = method.covariance_note(fitted.loss)
    attrs = {"method": fitted.name, **({"covariance_note": note} if note else {})}
    return xr.Dataset(variables, coords, attrs | origin_attrs(data))


def estimates(fitted: Fitted, data: xr.Dataset, tracks: Tracks, packed: Floats) -> xr.Dataset:
    """From the packed moments at each row of `tracks`."""
    method, steps = fitted.method, data.sizes["step"]
    found = Moments.unpack(packed, method.m)
    if (lost := ~np.isfinite(found.x).all(axis=1)).any():
        packed[lost] = np.nan
        places = np.argwhere(tracks.padded(np.asarray(lost, float), steps) == 1)
        warn(
            f"The estimate stopped being finite in {len(set(places[:, 0])):,} trajectories, first "
            f"in {data['trajectory'][places[0, 0]].item()!r} at step {places[0, 1]}; those rows "
            "are NaN. Check the data there, and that f, h and their derivatives are finite."
        )
    covariance, repaired = method.finished(torch.from_numpy(found.covariance), fitted.loss)
    variables = {
        "estimate": (_VECTOR, tracks.padded(found.x, steps)),
        "covariance": (_MATRIX, tracks.padded(covariance.numpy(), steps)),
        "epistemic": (_MATRIX, tracks.padded(found.epistemic, steps)),
        "nis": (_ROW, tracks.padded(found.nis, steps)),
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
