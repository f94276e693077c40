"""What the numbers in a Dataset must satisfy, whichever way they came in."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray

from pbkn.common.errors import PbknError, warn
from pbkn.common.packing import Floats
from pbkn.common.readings import known_variance

Indices = NDArray[np.intp]

NETCDF_FILL = 9.969209968386869e36  # a float that a netCDF file never had written to it
MOST_RADIANS = 1.25 * math.tau  # room for noise on a heading from 0 to 2π
LIKE_DEGREES = (
    "looks like degrees, but angles are read as radians. Multiply degrees by π/180; radians "
    "beyond a full turn are fine."
)


def as_floats(what: str, value: Any) -> Floats:
    """`value` in float64, not copied if it already is. Masked entries become NaN."""
    if isinstance(getattr(value, "dtype", None), pd.DatetimeTZDtype):
        value = pd.DatetimeIndex(value).tz_convert(None)
    try:
        array = np.asarray(_unmasked(value))
        if what == "time" and array.dtype.kind in "mM":
            span = array - np.datetime64(0, "s") if array.dtype.kind == "M" else array
            return span / np.timedelta64(1, "s")
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise PbknError(f"{what} must be an array of real numbers: {error}") from error
    unset = array == NETCDF_FILL
    return np.where(unset, np.nan, array) if unset.any() else array


def usable_variance(reported: Any) -> Floats:
    return known_variance(as_floats("variance", reported))


def _unmasked(value: Any) -> Any:
    """NumPy drops the masks of arrays that lie in a list, at any depth."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, np.ma.MaskedArray):
        blank = np.array("NaT", value.dtype) if value.dtype.kind in "mM" else np.nan
        return np.where(np.ma.getmaskarray(value), blank, value.data)
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value)
    if isinstance(value, list | tuple):
        return [entry if type(entry) is float else _unmasked(entry) for entry in value]
    return value


def check_radians(data: xr.Dataset, angles: Sequence[str]) -> None:
    for name in ("observed", "truth", "initial_state"):
        if name in data:
            is_angle = np.isin(data[data[name].dims[-1]], angles)
            beyond = is_angle & (np.abs(data[name].to_numpy()) > MOST_RADIANS)
            if beyond.any():
                value = data[name].to_numpy()[beyond][0]
                warn(f"{name} at {place(data, name, beyond)}: {value:g} {LIKE_DEGREES}")


def cleaned(data: xr.Dataset, optional_start: Sequence[str] = ()) -> xr.Dataset:
    """Refuse what no filter can run on. Infinities, and all after a track's end, become NaN."""
    inside = _check_time(data)[..., None]
    if "controls" in data:
        bad = ~np.isfinite(data["controls"].to_numpy()) & inside
        if bad.any():
            raise PbknError(
                f"controls is NaN or infinite at {place(data, 'controls', bad)}. The model needs "
                "every input on every row: fill the gaps, for instance with the last value."
            )
    if "initial_state" in data:
        start = data["initial_state"].to_numpy()
        bad = ~np.isfinite(start) & ~np.isnan(start).all(-1, keepdims=True)
        bad &= ~(np.isnan(start) & np.isin(data["state"], optional_start))
        if bad.any():
            raise PbknError(
                f"initial_state is NaN or infinite at {place(data, 'initial_state', bad)}. Give "
                "every state, or make the whole row NaN if that trajectory's start is unknown."
            )
    infinities = []
    for name in ("observed", "variance", "truth", "context", "controls"):
        if name in data:
            array = data[name].to_numpy()
            infinite = np.isinf(array) & inside
            if infinite.any():
                where = place(data, name, infinite)
                infinities.append(f"{infinite.sum():,} in {name}, the first at {where}")
            drop = infinite | (~inside & ~np.isnan(array))
            if drop.any():
                data[name] = (data[name].dims, np.where(drop, np.nan, array))
    if infinities:
        warn(f"Infinite values are treated as missing: {'; '.join(infinities)}.")
    return data


def _check_time(data: xr.Dataset) -> NDArray[np.bool_]:
    """Which rows (trajectory, step) lie before their trajectory's end."""
    time = data["time"].to_numpy()
    inside = ~np.isnan(time)
    bad = np.isinf(time)
    bad[:, :-1] |= ~inside[:, :-1] & inside[:, 1:]
    if bad.any():
        raise PbknError(
            f"time is NaN or infinite at {place(data, 'time', bad)}. Only the rows after a "
            "trajectory's end may lack a time; for a gap, keep the time and make observed NaN."
        )
    bad[:, 1:] = time[:, 1:] < time[:, :-1]
    if bad.any():
        track, step = np.argwhere(bad)[0]
        raise PbknError(
            f"time runs backwards at {place(data, 'time', bad)}: from {time[track, step - 1]} "
            f"to {time[track, step]}. Sort the rows by time, or start a new trajectory there."
        )
    return inside


def place(data: xr.Dataset, name: str, bad: NDArray[np.bool_]) -> str:
    """Where the first true entry of `bad` lies in a variable."""
    first = np.unravel_index(bad.argmax(), bad.shape)
    return ", ".join(
        f"{dim} {data[dim][index].item()!r}"
        for dim, index in zip(data[name].dims, first, strict=True)
    )
