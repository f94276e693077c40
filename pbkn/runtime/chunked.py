"""Lazy prediction on a Dataset that Dask holds in chunks."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pbkn.common.errors import import_extra
from pbkn.data.layout import DIMENSIONS


def is_chunked(data: xr.Dataset) -> bool:
    return "trajectory" in data.dims and any(v.chunks for v in data.variables.values())


def lazily(predict: Callable[[xr.Dataset], xr.Dataset], data: xr.Dataset) -> xr.Dataset:
    """`predict` on each chunk of trajectories. Nothing is read until the result is."""
    empty = import_extra("dask.array", "dask", "Predicting on chunked data").empty
    read = [name for name in DIMENSIONS if name in data and name not in ("truth", "group")]
    data = data.reset_coords()[read].unify_chunks()
    data = data.chunk({dim: -1 for dim in data.dims if dim != "trajectory"})
    if "trajectory" not in data.coords:
        data = data.assign_coords(trajectory=np.arange(data.sizes["trajectory"]))

    # A trajectory without observations shows the layout of the result, and any wrong names.
    first = data.isel(trajectory=[0])
    fills = {name: np.nan if name in ("observed", "initial_state") else 0.0 for name in read}
    blank = predict(first.copy(data={n: np.full(first[n].shape, fills[n]) for n in read}))

    def widened(variable: xr.Variable) -> xr.Variable:
        if "trajectory" not in variable.dims:
            return variable
        rest, chunks = variable.shape[1:], data.chunksizes["trajectory"]
        array = empty((sum(chunks), *rest), chunks=(chunks, *rest), dtype=variable.dtype)
        return xr.Variable(variable.dims, array, variable.attrs)

    by_track = [n for n, v in blank.variables.items() if "trajectory" in v.dims]
    by_track.remove("trajectory")
    template = xr.Dataset({name: widened(blank[name].variable) for name in by_track})
    template = template.assign_coords(trajectory=data["trajectory"])

    def chunk(part: xr.Dataset) -> xr.Dataset:
        found = predict(part)
        variables = {name: found[name].variable for name in by_track}
        return xr.Dataset(variables, {"trajectory": part["trajectory"]})

    result = xr.map_blocks(chunk, data, template=template)
    result = result.merge(blank.drop_dims("trajectory"))
    return result.set_coords(list(blank.coords)).assign_attrs(blank.attrs)
