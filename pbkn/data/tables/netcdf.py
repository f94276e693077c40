"""netCDF files, with the cells missing that the netCDF library itself would mask."""

import io
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pbkn.common import limits
from pbkn.common.errors import PbknError
from pbkn.data.tables.frames import read_frame
from pbkn.data.tables.margins import seconds_per
from pbkn.data.tables.naming import Naming, fold, listing
from pbkn.data.tables.sheet import Sheet
from pbkn.data.values import NETCDF_FILL

ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}
# NC_FILL_* of netcdf.h. By convention, single bytes have no default.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "i4": -(2**31) + 1,
    "i8": -(2**63) + 2,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": NETCDF_FILL,
    "f8": NETCDF_FILL,
}


def read_netcdf(name: str, content: bytes, naming: Naming) -> Sheet | xr.Dataset:
    with xr.open_dataset(io.BytesIO(content), engine=ENGINES[content[:4]], decode_cf=False) as raw:
        limits.check_memory(name, raw.nbytes / 8, "Divide it by trajectory into several files.")
        raw.load()
    clock = fold({fold(k): v for k, v in naming.columns.items()}.get("time", "time"))
    variables = {
        key: _with_units(_with_fill(variable), is_time=fold(str(key)) == clock)
        for key, variable in raw.variables.items()
    }
    data = xr.decode_cf(xr.Dataset(variables, attrs=raw.attrs), decode_timedelta=True)
    if "observed" in data:
        return data.load()
    if len(data.dims) != 1:
        raise PbknError(
            f"{name} holds {listing(map(str, data))}, but no variable 'observed'. Save a Dataset "
            "in pbkn's layout, or a table whose columns share one dimension."
        )
    frame = data.to_dataframe()
    if frame.index.name not in data.coords and fold(str(frame.index.name)) != clock:
        frame.index.name = None  # mere row numbers, which would keep a row from being empty
    for key, column in frame.items():
        stored = variables[key]
        packed = stored.attrs.keys() & {"scale_factor", "add_offset", "_Unsigned"}
        if stored.ndim and stored.dtype.kind in "iu" and column.dtype.kind == "f" and not packed:
            # Masking made floats of them, which long identifiers do not fit.
            whole = stored.to_numpy().astype(f"{stored.dtype.kind}8")
            frame[key] = pd.arrays.IntegerArray(whole, column.isna().to_numpy())
    sheet = read_frame(name, frame, naming)
    units = {key: str(variable.attrs.get("units")) for key, variable in raw.variables.items()}
    scaled = [key for key, unit in units.items() if seconds_per(unit)]
    places = {k for k, key in enumerate(sheet.header) if key in scaled and fold(key) == clock}
    return replace(sheet, in_seconds=sheet.in_seconds | places)


def _with_fill(variable: xr.Variable) -> xr.Variable:
    """xarray masks only what an attribute names: not the default fill, nor a valid range."""
    default = _DEFAULT_FILLS.get(variable.dtype.str[1:])
    if default is None:
        return variable
    values, attrs = variable.to_numpy(), dict(variable.attrs)
    fill = attrs.get("_FillValue", variable.dtype.type(default))
    bounds = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = attrs.get("valid_range", bounds)
    missing = (values == fill) | (values < low) | (values > high)
    if not missing.any():
        return variable
    missing |= np.isin(values, attrs.pop("missing_value", []))
    return xr.Variable(variable.dims, np.where(missing, fill, values), attrs | {"_FillValue": fill})


def _with_units(variable: xr.Variable, is_time: bool) -> xr.Variable:
    """Only the time is converted to seconds. Other columns stay as written."""
    if "time" in str(variable.attrs.get("dtype")) or "units" not in variable.attrs:
        return variable  # a timedelta that xarray saved has no unit of the user's choice
    variable = variable.copy(deep=False)
    if not is_time:
        del variable.attrs["units"]
    elif size := seconds_per(str(variable.attrs["units"])):
        del variable.attrs["units"]
        for key, neutral in (("scale_factor", 1.0), ("add_offset", 0.0)):
            variable.attrs[key] = np.float64(variable.attrs.get(key, neutral)) * size
    return variable
