"""What the numbers in a Dataset must satisfy, whichever way they came in."""

from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import NDArray

from pbkn.common.errors import PbknError, warn

Floats = NDArray[np.float64]


def as_floats(what: str, value: Any) -> Floats:
    """`value` in float64, not copied if it already is. Masked entries become NaN."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().numpy()
    if isinstance(getattr(value, "dtype", None), pd.DatetimeTZDtype):
        value = pd.DatetimeIndex(value).tz_convert(None)
    try:
        array = np.asarray(value)
        if what == "time" and array.dtype.kind in "mM":
            span = array - np.datetime64(0, "s") if array.dtype.kind == "M" else array
            return span / np.timedelta64(1, "s")
        if array.dtype.kind in "cmM":
            raise TypeError(f"it holds {array.dtype}")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError) as error:
        raise PbknError(f"{what} must be an array of real numbers: {error}") from error
    return np.where(value.mask, np.nan, array) if np.ma.isMaskedArray(value) else array


def cleaned(data: xr.Dataset) -> xr.Dataset:
    """Refuse what no filter can run on. Infinities, and all after a track's end, become NaN."""
    inside = _check_time(data)[..., None]
    if "controls" in data:
        bad = ~np.isfinite(data["controls"].to_numpy()) & inside
        if bad.any():
            raise PbknError(
                f"controls is NaN or infinite at {_place(data, 'controls', bad)}. The model needs "
                "every input on every row: fill the gaps, for instance with the last value."
            )
    if "initial_state" in data:
        start = data["initial_state"].to_numpy()
        bad = ~np.isfinite(start) & ~np.isnan(start).all(-1, keepdims=True)
        if bad.any():
            raise PbknError(
                f"initial_state is NaN or infinite at {_place(data, 'initial_state', bad)}. Give "
                "every state, or make the whole row NaN if that trajectory's start is unknown."
            )
    infinities = []
    for name in ("observed", "truth", "context", "controls"):
        if name in data:
            array = data[name].to_numpy()
            infinite = np.isinf(array) & inside
            if infinite.any():
                where = _place(data, name, infinite)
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
            f"time is NaN or infinite at {_place(data, 'time', bad)}. Only the rows after a "
            "trajectory's end may lack a time; for a gap, keep the time and make observed NaN."
        )
    bad[:, 1:] = time[:, 1:] < time[:, :-1]
    if bad.any():
        track, step = np.argwhere(bad)[0]
        raise PbknError(
            f"time runs backwards at {_place(data, 'time', bad)}: from {time[track, step - 1]} "
            f"to {time[track, step]}. Sort the rows by time, or start a new trajectory there."
        )
    return inside


def _place(data: xr.Dataset, name: str, bad: NDArray[np.bool_]) -> str:
    """Where the first true entry of `bad` lies in a variable."""
    first = np.unravel_index(bad.argmax(), bad.shape)
    return ", ".join(
        f"{dim} {data[dim][index].item()!r}"
        for dim, index in zip(data[name].dims, first, strict=True)
    )
